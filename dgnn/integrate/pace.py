"""The steps that follow the formulas of boundaries and sources in time.

A step can be stable and still be longer than the period of an oscillating wall, or than a pulse. The flow then hears
another frequency, or gets another impulse.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgnn.physics.formula import Formula, formulas_in
from dgnn.solver import Solver
from dgnn.solver.inset import has_jumps

TIMES, ELEMENTS, RUNGS = 128, 100, 100
MOST_BEND = 0.03
"""A formula's second difference over a step, against its range. A sine then has about thirteen steps in a period."""
SCANNED_TIMES, MOST_JUMPS = 20_000, 1000
"""More jumps than that are a front that moves through the nodes."""
Times = Float[np.ndarray, " time"]
History = Callable[[Times], Float[np.ndarray, "time point"]]


class Pace(NamedTuple):
    """What formulas ask of a run's steps."""

    longest: float = math.inf
    """Of the steps that follow their smooth changes."""
    jumps: tuple[float, ...] = ()
    """Times just after each jump, in order. Steps that end on them see one side of the jump alone."""


def _longest_step(values: History, start: float, end: float) -> float:
    t = np.random.default_rng(0).uniform(start, end, TIMES)
    now = values(t)
    swing, followed = np.ptp(now, axis=0).max(), None
    if not swing > 1e-9 * np.abs(now).max():
        return math.inf
    # From short steps up, since a step of a whole period would see no change at all.
    for dt in np.geomspace(1e-7, 1, RUNGS) * (end - start):
        bends = np.abs(now - 2 * values(t + dt / 2) + values(t + dt)).max(axis=1)
        # No step follows a jump, so what happens at few of the times does not count.
        if np.quantile(bends, 0.9) > MOST_BEND * swing:
            return followed or float(dt)
        followed = float(dt)
    return math.inf


def _jump_times(values: History, start: float, end: float) -> Times:
    t = np.linspace(start, end, SCANNED_TIMES)
    scanned = values(t)
    changes = np.pad(np.abs(np.diff(scanned, axis=0)).max(axis=1), 1)
    stands_out = changes[1:-1] > 10 * np.minimum(changes[:-2], changes[2:]) + 1e-6 * np.abs(scanned).max()
    if not 0 < stands_out.sum() <= MOST_JUMPS:
        return np.zeros(0)
    before, after = t[:-1][stands_out], t[1:][stands_out]
    for _ in range(40):  # bisection, towards the half that changes more
        middle = (before + after) / 2
        first, second = (np.abs(values(middle) - values(side)).max(axis=1) for side in (before, after))
        before, after = np.where(first > second, before, middle), np.where(first > second, middle, after)
    return after[first + second > 0.5 * changes[1:-1][stands_out]]


def _some_nodes(solver: Solver) -> list[np.ndarray]:
    """From all over the mesh, and from each boundary."""
    groups = [np.arange(solver.mesh.size), *(own // (2 * solver.mesh.dim) for own in solver.boundaries.slots.values())]
    elements = np.concatenate([group[:: -(-len(group) // ELEMENTS) or 1] for group in groups])
    nodes = solver.geometry.part(np.unique(elements)).x.reshape(solver.mesh.dim, -1)
    return list(nodes[:, np.random.default_rng(0).permutation(nodes.shape[1])[: 3 * ELEMENTS]])


def pace_of_formulas(solver: Solver, start: float, end: float) -> Pace:
    """In a run of `solver` from `start` to `end`.

    Example:
        For a wall whose speed is where(t > 1, sin(100 t), 0), `pace_of_formulas(solver, 0.0, 10.0)` has a `longest`
        step of about 0.005, and one jump at 1.
    """
    problem = solver.problem
    changing = [each for each in formulas_in((problem.boundaries, problem.source)) if each.changes_in_time]
    if not changing or end <= start:
        return Pace()
    x = _some_nodes(solver)

    def history(formula: Formula, t: Times) -> Float[np.ndarray, "time point"]:
        return np.nan_to_num(np.asarray(formula(x, t[:, None])) + 0 * t[:, None], posinf=0.0, neginf=0.0)

    longest = min(_longest_step(partial(history, each), start, end) for each in changing)
    found = [_jump_times(partial(history, each), start, end) for each in changing if has_jumps(each)]
    # Far enough past each jump that the kernel's precision tells the time from it.
    past = max(1e-10, 4 * float(np.finfo(solver.dtype).eps)) * end
    return Pace(longest, tuple(np.unique(np.concatenate([np.zeros(0), *found]) + past).tolist()))

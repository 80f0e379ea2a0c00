"""The longest step that follows the formulas of boundaries and sources in time.

A step can be stable and still be longer than the period of an oscillating wall. The flow then hears another frequency.
"""

import math

import numpy as np

from dgnn.physics.formula import Formula, formulas_in
from dgnn.solver import Solver

TIMES, ELEMENTS, RUNGS = 128, 100, 100
MOST_BEND = 0.03
"""A formula's second difference over a step, against its range. A sine then has about thirteen steps in a period."""


def _longest_for(formula: Formula, x: list[np.ndarray], start: float, end: float) -> float:
    t = np.random.default_rng(0).uniform(start, end, TIMES)[:, None]

    def values(delay: float) -> np.ndarray:
        return np.nan_to_num(np.asarray(formula(x, t + delay)) + 0 * t * x[0], posinf=0.0, neginf=0.0)

    now = values(0.0)
    swing, followed = np.ptp(now, axis=0).max(), None
    if not swing > 1e-9 * np.abs(now).max():
        return math.inf
    # From short steps up, since a step of a whole period would see no change at all.
    for dt in np.geomspace(1e-7, 1, RUNGS) * (end - start):
        bends = np.abs(now - 2 * values(dt / 2) + values(dt)).max(axis=1)
        # No step follows a jump, so what happens at few of the times does not count.
        if np.quantile(bends, 0.9) > MOST_BEND * swing:
            return followed or float(dt)
        followed = float(dt)
    return math.inf


def formula_step(solver: Solver, start: float, end: float) -> float:
    """It is infinite if no formula changes from `start` to `end`.

    Example:
        For a wall whose speed is sin(100 t), `formula_step(solver, 0.0, 10.0)` is about 0.005.
    """
    problem = solver.problem
    changing = [each for each in formulas_in((problem.boundaries, problem.source)) if each.changes_in_time]
    if not changing or end <= start:
        return math.inf
    # Some elements from all over the mesh, and some from each boundary.
    groups = [np.arange(solver.mesh.size), *(own // (2 * solver.mesh.dim) for own in solver.boundaries.slots.values())]
    elements = np.concatenate([group[:: -(-len(group) // ELEMENTS) or 1] for group in groups])
    nodes = solver.geometry.part(np.unique(elements)).x.reshape(solver.mesh.dim, -1)
    x = list(nodes[:, np.random.default_rng(0).permutation(nodes.shape[1])[: 5 * ELEMENTS]])
    return min(_longest_for(formula, x, start, end) for formula in changing)

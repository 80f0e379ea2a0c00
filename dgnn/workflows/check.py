"""Whether a general model helps on a case: a short window of the plain, the corrected and a high-order run."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dgnn.analysis.forces import NEGLIGIBLE, History
from dgnn.analysis.norms import headline, norms
from dgnn.config.solvers import Solvers
from dgnn.learning.model import Model
from dgnn.solver import Solver
from dgnn.support import console

LEAD_IN, WINDOW = 48, 144
"""In steps of the low order. In the lead-in, the high order grows the fine scales that the state lacks."""
SHARE_OF_LIMIT = 0.85
WORTHWHILE, HARMFUL = 1.5, 0.9
"""As the plain error over the corrected one."""
FLICKER_STEPS = 64
"""Of the model, from the run's own last state. A run's records may be too far apart to show a flicker."""
State = Float[np.ndarray, "variable element *node"]


class _Stepper(NamedTuple):
    """advance(q, t, span) carries a state on, and forces(q, t, span) gives those on its walls."""

    advance: Callable[[State, float, float], jax.Array]
    forces: Callable[[State, float, float], dict[str, jax.Array]]

    def run(self, q: State, start: float, span: float, count: int) -> tuple[State, History]:
        """The state after `count` spans, and the forces after each."""
        times, records = start + span * np.arange(count + 1), []
        for before, after in zip(times.tolist(), times[1:].tolist()):
            q = np.asarray(self.advance(q, before, span))
            records.append(self.forces(q, after, span))
        forces = {wall: np.array([record[wall] for record in records], float) for wall in records[0]}
        return q, History(times[1:], forces, np.zeros((0, 0)), np.zeros((count, 0, 0)), (), None)


class Check(NamedTuple):
    start: float
    end: float
    plain: float
    corrected: float
    """The two errors of the momentum."""
    force_errors: tuple[tuple[str, float, float], ...] = ()
    """Each wall, with the root mean square of its force's error without the model and with it."""
    worse_walls: tuple[str, ...] = ()
    flickers: tuple[tuple[str, float], ...] = ()
    """Each wall whose force flips from step to step with the model alone, and by what share of it."""

    def _on_forces(self) -> list[str]:
        sentences = [
            f"It makes the force on {wall} flicker from one step to the next, by {100 * share:.2g}% of its size."
            for wall, share in self.flickers
        ]
        sentences += [
            f"The error of the force on {wall} is {plain:.3g} without it and {corrected:.3g} with it."
            for wall, plain, corrected in self.force_errors
            if wall in self.worse_walls or len(self.force_errors) <= 4
        ]
        return sentences + ["Take forces from a run without the model."] * bool(self.flickers or self.worse_walls)

    def verdict(self, high: int) -> str:
        window = f"from t={self.start:.4g} to {self.end:.4g}"
        if not math.isfinite(self.plain):
            failure = f"The check says nothing: the plain or the P{high} run diverged {window}."
            return " ".join([failure, "Refine the mesh.", *self._on_forces()])
        gain = self.plain / self.corrected if self.corrected > 0 else 1.0
        finding = "helps" if gain > WORTHWHILE else "makes little difference" if gain > HARMFUL else "does harm"
        finding += " here"
        if self.flickers or self.worse_walls:
            finding += f" in the flow, {'but' if gain > HARMFUL else 'and'} does harm to the forces on walls"
        momentum = (
            f"The model {finding}. Against P{high} {window}, the momentum's error is {self.plain:.3g} "
            f"without it and {self.corrected:.3g} with it: a gain of {gain:.2g}."
        )
        return " ".join([momentum, *self._on_forces()])


def _limit(solver: Solver, q: np.ndarray) -> float:
    return SHARE_OF_LIMIT * float(jax.jit(solver.stability_limits)(q).min())


def _plain(solver: Solver, steps_in: Callable[[State, float], int]) -> _Stepper:
    advance, forces = jax.jit(solver.advance), jax.jit(solver.forces)

    def carried(q: State, t: float, span: float) -> jax.Array:
        steps = steps_in(q, span)
        return advance(q, t, span / steps, steps)

    return _Stepper(carried, lambda q, t, span: forces(q, t))


def _force_errors(found: History, truth: History) -> dict[str, float]:
    squares = {wall: ((found.forces[wall] - force) ** 2).sum(axis=1) for wall, force in truth.forces.items()}
    return {
        wall: float(np.nan_to_num(np.sqrt(each.mean()), nan=np.inf, posinf=np.inf)) for wall, each in squares.items()
    }


def check(model: Model, solvers: Solvers, high: int, q: State, t: float, step: float | None = None) -> Check:
    """It carries on from the low-order state `q` at time `t`. `step` is the corrected run's own, if it is known."""
    low, fine, hold = solvers.at(model.order), solvers.at(high), model.hold
    dt, count, fine_limits = _limit(low, q), max(1, WINDOW // hold), jax.jit(fine.stability_limits)
    console.say(f"Checking the model against P{high}, over {LEAD_IN + count * hold} steps")

    def fine_steps(state: State, span: float) -> int:
        limit = SHARE_OF_LIMIT * float(fine_limits(state).min())
        return math.ceil(span / limit) if limit > 0 else 1

    with_model = model.corrected(low)
    advance = jax.jit(with_model.advance)
    corrected = _Stepper(lambda q, t, span: advance(q, t, span, 1)[0], jax.jit(with_model.forces))
    plain, reference = _plain(low, lambda q, span: hold), _plain(fine, fine_steps)

    start = t + LEAD_IN * dt
    first = np.asarray(reference.advance(low.geometry.filtered(q, fine.geometry), t, LEAD_IN * dt))
    last, true_forces = reference.run(first, start, hold * dt, count)
    begin, truth = (fine.geometry.filtered(state, low.geometry) for state in (first, last))
    runs = [stepper.run(begin, start, hold * dt, count) for stepper in (plain, corrected)]
    errors = [float(headline(norms(end - truth, low.geometry)[1], low.equation.variables)) for end, _ in runs]
    found = Check(start, start + count * hold * dt, errors[0], errors[1] if math.isfinite(errors[1]) else math.inf)
    if not true_forces.forces:
        return found

    own, theirs = (each.run(q, t, step or hold * dt, FLICKER_STEPS)[1].flickers() for each in (corrected, plain))
    found = found._replace(flickers=tuple(item for item in own.items() if item[1] > 2 * theirs.get(item[0], 0)))
    if not math.isfinite(found.plain):
        return found
    without, within = (_force_errors(forces, true_forces) for _, forces in runs)
    sizes = true_forces.sizes
    worse = [wall for wall in sizes if within[wall] > max(without[wall] / HARMFUL, NEGLIGIBLE * sizes[wall])]
    pairs = tuple((wall, without[wall], within[wall]) for wall in sizes)
    return found._replace(force_errors=pairs, worse_walls=tuple(worse))

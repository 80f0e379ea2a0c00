"""Whether a general model helps on a case: a short window of the plain, the corrected and a high-order run."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from dgnn.analysis.forces import NEGLIGIBLE, History
from dgnn.analysis.front import cost_at_error
from dgnn.analysis.norms import headline, norms
from dgnn.analysis.timing import interleaved, step_timer
from dgnn.config.solvers import Solvers
from dgnn.integrate.callbacks import Callback
from dgnn.integrate.rollout import rollout
from dgnn.integrate.solve import solve
from dgnn.integrate.stepping import AnySolver, advance, correction_interval, uncorrected
from dgnn.learning.model import Model
from dgnn.solver import Solver
from dgnn.support import console
from dgnn.support.errors import Diverged

LEAD_IN, WINDOW = 48, 144
"""In steps of the low order. In the lead-in, the high order grows the fine scales that the state lacks."""
SHARE_OF_LIMIT = 0.85
WORTHWHILE, HARMFUL = 1.5, 0.9
"""As the plain error over the corrected one."""
FLICKER_STEPS = 64
"""Of the model, from the run's own last state. A run's records may be too far apart to show a flicker."""
TIMINGS = 3
State = Float[np.ndarray, "variable element *node"]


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
    speed_up: float | None = None
    """The wall time in which a higher order reaches the corrected error, over the corrected run's."""
    rival: int | None = None
    """The lowest order that is as accurate. With a `speed_up` and no `rival`, none below the reference's is."""

    def _on_speed(self) -> list[str]:
        if self.speed_up is None:
            return []
        if self.rival is None:
            return [f"No order that can be judged is as accurate, so its speed-up is more than {self.speed_up:.2g}."]
        finding = (
            f"An uncorrected run needs P{self.rival} to match it. At equal error, the speed-up is {self.speed_up:.2g}"
        )
        return [finding + ("." if self.speed_up > 1 else ", so the model saves no time.")]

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
            failure = f"The check says nothing: the uncorrected or the P{high} run diverged {window}."
            return " ".join([failure, "Refine the mesh.", *self._on_forces()])
        gain = self.plain / self.corrected if self.corrected > 0 else 1.0
        finding = "helps" if gain > WORTHWHILE else "makes little difference" if gain > HARMFUL else "does harm"
        finding += " here"
        if self.flickers or self.worse_walls:
            finding += f" in the flow, {'but' if gain > HARMFUL else 'and'} does harm to the forces on walls"
        momentum = (
            f"The model {finding}. Against P{high} {window}, the momentum's error is {self.plain:.3g} "
            f"without it and {self.corrected:.3g} with it: an error reduction of {gain:.2g}."
        )
        return " ".join([momentum, *self._on_speed(), *self._on_forces()])


def _limit(solver: Solver, q: np.ndarray) -> float:
    return SHARE_OF_LIMIT * float(jax.jit(solver.stability_limits)(q).min())


def _history(times: np.ndarray, forces: Mapping[str, ArrayLike]) -> History:
    by_wall = {wall: np.asarray(force, float) for wall, force in forces.items()}
    return History(times, by_wall, np.zeros((0, 0)), np.zeros((len(times), 0, 0)), (), None)


def _window(solver: AnySolver, q: State, start: float, span: float, steps: int, count: int) -> tuple[State, History]:
    """The state after `count` spans of `steps` solver steps each, and the forces after each span."""

    def forces(q: jax.Array, t: float) -> dict[str, jax.Array]:
        return solver.forces(q, t) if isinstance(solver, Solver) else solver.forces(q, t, span)

    last, found = rollout(solver, q, t=start, dt=span / steps, steps=count * steps, every=steps, observe=forces)
    return np.asarray(last), _history(start + span * np.arange(1, count + 1), found)


def _reference(fine: Solver, q: State, t: float, start: float, span: float, count: int) -> tuple[State, State, History]:
    """From `q` at time `t`: the states at `start` and `count` spans later, and the forces after each span."""
    times, forces = start + span * np.arange(1, count + 1), Callback(jax.jit(fine.forces), span, "forces")
    # Between the low order's nodes, the state may be unphysical from the start.
    with suppress(Diverged):
        if np.isfinite(fine.equation.checked(tuple(q))).all():
            first = solve(fine, q, t_start=t, t_end=start).q[-1]
            run = solve(fine, first, t_start=start, t_end=times[-1], callbacks=[forces] * bool(fine.walls.names))
            by_wall = run.records["forces"].values if run.records else {}
            return first, run.q[-1], _history(times, {wall: force[1:] for wall, force in by_wall.items()})
    failed = np.full_like(q, np.nan)
    return failed, failed, _history(times, dict.fromkeys(fine.walls.names, np.full((count, fine.dim), np.nan)))


def _force_errors(found: History, truth: History) -> dict[str, float]:
    squares = {wall: ((found.forces[wall] - force) ** 2).sum(axis=1) for wall, force in truth.forces.items()}
    return {
        wall: float(np.nan_to_num(np.sqrt(each.mean()), nan=np.inf, posinf=np.inf)) for wall, each in squares.items()
    }


def _error(end: State, truth: State, low: Solver) -> float:
    error = float(headline(norms(end - truth, low.geometry)[1], low.equation.variables))
    return error if math.isfinite(error) else math.inf


def _timer(solver: AnySolver, q: State, dt: float, steps: int) -> Callable[[], float]:
    """Measures the seconds of so many solver steps. A corrected step's cost depends on its length, so `dt` is true."""
    hold = correction_interval(solver)
    per_call = step_timer(lambda q, *clock: advance(solver, q, None, *clock)[0], q, hold * dt)
    return lambda: per_call() * steps / hold


def _with_speed_up(
    found: Check, corrected: AnySolver, solvers: Solvers, high: int, ends: tuple[State, State], steps: int
) -> Check:
    """Against each higher order on this mesh, up to the first that is as accurate. `ends` are the reference's."""
    low, fine, duration = uncorrected(corrected), solvers.at(high).geometry, found.end - found.start
    begin, truth = (fine.filtered(state, low.geometry) for state in ends)
    timers = [_timer(solver, begin.astype(low.dtype), duration / steps, steps) for solver in (corrected, low)]
    errors, order = [found.plain], low.basis.degree
    while errors[-1] > found.corrected and order + 1 < high:
        rival = solvers.at(order := order + 1)
        q = fine.filtered(ends[0], rival.geometry).astype(rival.dtype)
        if not (limit := _limit(rival, q)) > 0:
            return found
        count = math.ceil(duration / limit)
        end = np.asarray(rollout(rival, q, t=found.start, dt=duration / count, steps=count))
        errors.append(_error(rival.geometry.filtered(end, low.geometry), truth, low))
        timers.append(_timer(rival, q, duration / count, count))
    own, *costs = interleaved(timers, TIMINGS)
    if errors[-1] > found.corrected:
        return found._replace(speed_up=costs[-1] / own)
    return found._replace(speed_up=(cost_at_error(costs, errors, found.corrected) or costs[-1]) / own, rival=order)


def check(model: Model, solvers: Solvers, high: int, q: State, t: float, step: float | None = None) -> Check:
    """It carries on from the low-order state `q` at time `t`. `step` is the corrected run's own, if it is known."""
    low, fine = solvers.at(model.order), solvers.at(high)
    corrected = model.corrected(low)
    hold = correction_interval(corrected)
    dt, count = min(_limit(low, q), model.longest_step), max(1, WINDOW // hold)
    console.say(f"Checking the model against P{high}, over {LEAD_IN + count * hold} steps")

    start = t + LEAD_IN * dt
    first, last, true_forces = _reference(fine, low.geometry.filtered(q, fine.geometry), t, start, hold * dt, count)
    begin, truth = (fine.geometry.filtered(state, low.geometry) for state in (first, last))
    runs = [_window(solver, begin, start, hold * dt, hold, count) for solver in (low, corrected)]
    found = Check(start, start + count * hold * dt, _error(runs[0][0], truth, low), _error(runs[1][0], truth, low))
    if found.corrected < found.plain < math.inf:
        found = _with_speed_up(found, corrected, solvers, high, (first, last), count * hold)
    if not true_forces.forces:
        return found

    own, theirs = (
        _window(each, q, t, step or hold * dt, hold, FLICKER_STEPS)[1].flickers() for each in (corrected, low)
    )
    found = found._replace(flickers=tuple(item for item in own.items() if item[1] > 2 * theirs.get(item[0], 0)))
    if not math.isfinite(found.plain):
        return found
    without, within = (_force_errors(forces, true_forces) for _, forces in runs)
    sizes = true_forces.sizes
    worse = [wall for wall in sizes if within[wall] > max(without[wall] / HARMFUL, NEGLIGIBLE * sizes[wall])]
    pairs = tuple((wall, without[wall], within[wall]) for wall in sizes)
    return found._replace(force_errors=pairs, worse_walls=tuple(worse))

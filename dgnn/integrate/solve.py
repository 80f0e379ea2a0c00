"""`solve`: a solver run to a time, in memory or into a store."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import jax
import numpy as np

from dgnn.integrate.adaptive import AdaptiveIntegrator
from dgnn.integrate.advice import StepWarning, remedy_for_divergence, warn_of_formulas
from dgnn.integrate.averaging import statistics_of
from dgnn.integrate.callbacks import Callback
from dgnn.integrate.calling import GivenCallbacks, named
from dgnn.integrate.history import history_of
from dgnn.integrate.identity import run_key
from dgnn.integrate.integrator import Integrator
from dgnn.integrate.pace import Pace, pace_of_formulas
from dgnn.integrate.resuming import REMEDY, Finished, final_progress
from dgnn.integrate.sharding import Piece, reader_of
from dgnn.integrate.snapshots import Snapshots, StoredSnapshots, size_of, times_of
from dgnn.integrate.stepper import Stepper, ambient_pressure
from dgnn.integrate.stepping import (
    AnySolver,
    AnyState,
    Carry,
    CorrectedState,
    on_one_device,
    state_and_carry,
    uncorrected,
)
from dgnn.integrate.steps import FIXED_SHARE, require_feasible
from dgnn.integrate.trajectory import Trajectory
from dgnn.physics.physical import require_physical
from dgnn.solver import Schedule, Solver
from dgnn.storage import StoreWriter
from dgnn.storage.stored_solver import config_of
from dgnn.storage.writer import require_space, without_round_off
from dgnn.support import jobs
from dgnn.support.errors import DgnnError, Diverged, require, require_above
from dgnn.support.locks import exclusive, exists

STEP_TOLERANCE = 1e-4
"""So that a model's own step may be typed with a few digits."""


def _number(key: str, value: float) -> float:
    is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "fiu" and np.isfinite(value)
    require(is_number, f"{key}={value!r} is not a finite number. Give one.")
    return float(value)


def _interval(key: str, value: float | None) -> float | None:
    if value is None:
        return None
    require_above(key, _number(key, value))
    return float(value)


def _first_state(solver: Solver, q: AnyState | None) -> Piece:
    """In float64, which a float32 run may have a use for."""
    if q is None:
        if solver.problem.initial is None:
            raise DgnnError("This problem has no initial state of its own. Give one: solve(solver, q).")
        q = solver.problem.initial(solver.geometry.x)
    first = np.asarray(q)
    require(
        first.shape == solver.shape and first.dtype.kind in "fiu",
        f"The first state has shape {first.shape}, and the solver's states are real numbers of shape {solver.shape} "
        "(variable, element, nodes).",
    )
    require_physical(solver.equation, first := first.astype(float), "The first state")
    return first


def _fixed_step(solver: AnySolver, dt: float | None) -> float | None:
    """The solver step that the user gave, or that the model is bound to."""
    if isinstance(solver, Solver):
        return dt
    if solver.fixed_step is None:
        if dt is not None and hasattr(solver, "check_step"):
            solver.check_step(dt * solver.correction.hold)
        return dt
    if dt is not None and not math.isclose(dt, solver.fixed_step, rel_tol=STEP_TOLERANCE):
        raise DgnnError(
            f"The model is for a solver step of dt={solver.fixed_step:g}, and this run asks for dt={dt:g}. "
            "Drop dt for the model's, or train a model for it."
        )
    return solver.fixed_step


@dataclass(frozen=True)
class _Call:
    """The checked arguments of one call of `solve`."""

    solver: AnySolver
    stored: Solver
    first: Piece
    carry: Carry
    start: float
    end: float
    save_every: float | None
    dt: float | None
    callbacks: dict[str, Callback]

    @cached_property
    def stepper(self) -> Stepper:
        return Stepper(self.solver, ambient_pressure(self.solver, reader_of(self.first)))

    @cached_property
    def _state(self) -> Piece:
        return self.first.astype(self.stepper.dtype)

    @cached_property
    def _safe_step(self) -> float:
        """A step that could stay fixed. It spans a correction interval."""
        q = self.stepper.sharding.place(reader_of(self._state))
        return FIXED_SHARE * self.stepper.estimate(q, self.carry, self.start)

    @cached_property
    def _pace(self) -> Pace:
        return pace_of_formulas(self.stepper.uncorrected, self.start, self.end)

    @cached_property
    def schedule(self) -> Schedule:
        interval = self.stepper.interval
        dt = interval * self.dt if self.dt else min(self._safe_step, interval * self.stepper.longest_step)
        require(
            dt > 0, "The first state gives no stable step, as the correction is not finite on it. Check its weights."
        )
        require(dt < 1e100, "Nothing moves in the first state, so it gives no stable step. Give dt.")
        # A run that is far shorter than a step is still run.
        schedule = Schedule(self.start, self.end, min(dt, 1e3 * (self.end - self.start) or dt), self.save_every)
        require_feasible(schedule)
        return schedule

    def integrator(self, schedule: Schedule, output: Callback) -> Integrator:
        callbacks = {"the snapshots": output} | self.callbacks
        if self.dt is None:
            return AdaptiveIntegrator(self.stepper, schedule, callbacks, self._pace)
        is_bound = getattr(self.solver, "fixed_step", None) is not None
        warn_of_formulas(self.dt, self._pace)
        callbacks["the warning"] = StepWarning("The run", "a model trained at dt={:.2g}" if is_bound else "dt={:.2g}")
        return Integrator(self.stepper, schedule, callbacks, doubts_step=schedule.dt > (1 + 1e-6) * self._safe_step)

    def in_memory(self) -> Trajectory:
        snapshots = Snapshots(self.stored)
        run = self.integrator(self.schedule, snapshots)
        run.integrate(reader_of(self._state), self.carry)
        times = without_round_off(times_of(run.schedule, run.snapshot))
        made, statistics = Trajectory(times, snapshots.q[: run.snapshot], self.stored), statistics_of(run.callbacks)
        made.records, made.history = run.callbacks.records(), history_of(run.callbacks, run)
        made.statistics = statistics.statistics if statistics else None
        made.carry, made.attributes = run.carry, run.attributes()
        return made

    def in_store(self, path: Path, overwrite: bool) -> Trajectory:
        require(not path.is_dir(), f"out={path} is a folder. Give a file name, such as {path / 'run.h5'}.")
        start = [self._state, jax.tree.leaves(self.carry), self.start, self.save_every, self.dt, self.stored.shape]
        key = run_key(self.solver, *start)
        with jobs.alone(self.stepper.uncorrected.shards == 1), exclusive(path):
            earlier = Finished.at(path, key, self.schedule) if exists(path) and not overwrite else None
            schedule = earlier.extended(self.schedule) if earlier and not earlier.is_whole else self.schedule
            output = self._output(path, key, schedule)
            run = self.integrator(schedule, output)
            if earlier:
                earlier.require_callbacks(run)
            if earlier and earlier.is_whole:
                earlier.read_back(run)
            else:
                self._prepare_store(run, output, earlier, overwrite)
                run.integrate(reader_of(self._state), self.carry, output.writer)
                path = output.destination(run)
                output.finish(run, path, final_progress(run, output), run_key=key)
        made = Trajectory.open(path, self.stored)
        made.carry = run.carry
        return made

    def _output(self, path: Path, key: str, schedule: Schedule) -> StoredSnapshots:
        """Saved progress belongs to one list of snapshots."""
        times = hashlib.sha256(without_round_off(times_of(schedule)).tobytes()).hexdigest()[:8]
        config = config_of(self.stored) | {"order": self.stepper.uncorrected.basis.degree}
        return StoredSnapshots(StoreWriter(path, f"{key}-{times}"), self.stored, config)

    def _prepare_store(
        self, run: Integrator, output: StoredSnapshots, earlier: Finished | None, overwrite: bool
    ) -> None:
        writer = output.writer
        require(
            overwrite or not writer.holds_another_run(),
            f"out={writer.path} is taken by an unfinished run with another solver, start, t_end, save_every or dt. "
            f"The call that began it resumes it. {REMEDY}",
        )
        if writer.saved_progress():
            return
        require_space(writer.path, size_of(run.schedule, self.stored), "Free some, or raise save_every.")
        if earlier:
            earlier.copy_to(output, run.schedule)
            earlier.resume(run)


def solve(
    solver: AnySolver,
    q: AnyState | CorrectedState | None = None,
    *,
    t_end: float,
    t_start: float = 0.0,
    save_every: float | None = None,
    dt: float | None = None,
    callbacks: GivenCallbacks = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    filter_to: Solver | None = None,
) -> Trajectory:
    """Runs a solver from `t_start` to `t_end`, and lands on each snapshot's time. It is not differentiable.

    Args:
        solver: an uncorrected or a corrected solver. With `shards`, it runs on so many devices.
        q: the first state, by default the problem's own. For a recurrent network it may be the pair `(q, carry)`.
        t_end: when the run ends.
        t_start: the time of the first state.
        save_every: the time between snapshots. By default there are the first and the last state.
        dt: a fixed solver step, which is shortened only to land on a snapshot. By default the step is the model's, if
            that is bound to one, and else it is CFL-adaptive.
        callbacks: a list of functions `f(q, t)` or of `Callback`s, or a dictionary of them by name.
        out: a store to write, so that the snapshots stay on disk. With the same solver, start, `save_every` and `dt`,
            a run that was stopped resumes, a finished one is read back, and a later `t_end` carries it on. Any other
            file there is refused.
        overwrite: lets the run replace whatever file `out` names.
        filter_to: a solver of a lower order on the same mesh, to which each snapshot is filtered.

    Returns:
        The snapshots, with what the callbacks recorded.

    Raises:
        Diverged: if the state ceases to be physical. The error's `trajectory` holds the run up to then.

    Example:
        ```python
        run = dgnn.solve(solver, t_end=2, save_every=0.1, out="run.h5")
        last = run.q[-1]
        ```
    """
    inner = uncorrected(solver)
    inputs = [q, t_end, t_start, save_every, dt, inner.problem.parameters, inner is solver or solver.weights]
    require(
        not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs)),
        "solve runs on the host, so it cannot be under jax.jit, jax.grad or jax.vmap. Use dgnn.rollout there.",
    )
    start, end = _number("t_start", t_start), _number("t_end", t_end)
    require(end >= start, f"t_end={end:g} is before t_start={start:g}. It is a time and no duration, so raise it.")
    stored = uncorrected(on_one_device(inner if filter_to is None else filter_to))
    require(stored.shape[:2] == inner.shape[:2], "filter_to must be a solver of the same equation on the same mesh.")
    q, carry = state_and_carry(solver, q)
    first, step = _first_state(inner, q), _fixed_step(solver, _interval("dt", dt))
    if hasattr(solver, "check_state"):
        solver.check_state(first)

    every = _interval("save_every", save_every)
    call = _Call(solver, stored, first, carry, start, end, every, step, named(callbacks))
    run = call.in_memory() if out is None else call.in_store(Path(out).expanduser(), overwrite)
    if "diverged_at" in run.attributes:
        raise Diverged(
            f"The run diverged: its state was no longer physical at t={run.attributes['diverged_at']:.6g}. Its "
            f"{len(run)} snapshots up to t={run.t[-1]:.6g} are this error's `trajectory`"
            + (f", and are in {run.path}. " if run.path else ". ")
            + remedy_for_divergence(solver, step),
            run,
        )
    return run

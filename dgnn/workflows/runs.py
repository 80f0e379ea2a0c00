"""Runs as artifacts. Each is made once, and found again by the settings that determine it."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from dgnn.config.artifacts import digest, exclusive, exists, tell
from dgnn.config.case import Case
from dgnn.config.schema import GuardConfig, guard_settings
from dgnn.integrate.adaptive import AdaptiveIntegrator
from dgnn.integrate.advice import StepWarning, advice_on_shocks, warn_of_formulas
from dgnn.integrate.averaging import Averaging, Statistics
from dgnn.integrate.callbacks import Callback, Progress
from dgnn.integrate.history import Forces, Probes, Recording, history_of, record_interval, write_csv
from dgnn.integrate.history import print_forces as print_forces
from dgnn.integrate.integrator import Integrator
from dgnn.integrate.loads import write_tables
from dgnn.integrate.pace import Pace, pace_of_formulas
from dgnn.integrate.snapshots import StoredSnapshots, filtered, size_of
from dgnn.integrate.stepper import Stepper, ambient_pressure
from dgnn.integrate.stepping import AnySolver, Carry, advance, carry_like, initial_carry
from dgnn.integrate.steps import FIXED_SHARE, follows_flow, require_feasible
from dgnn.integrate.steps import MOST_SNAPSHOTS as MOST_SNAPSHOTS
from dgnn.solver import Schedule
from dgnn.storage import Store, StoreWriter
from dgnn.storage.grids import is_store
from dgnn.storage.trees import tree_in
from dgnn.storage.writer import require_space
from dgnn.support import console, jobs
from dgnn.support.errors import Diverged, require
from dgnn.workflows.statistics import carried_over, physics_dataset, physics_of

if TYPE_CHECKING:
    from dgnn.learning.model import Model


def require_writable(out: Path, key: str, overwrite: bool) -> bool:
    """Whether `out` still has to be written: not if it holds this very result."""
    require(not out.is_dir(), f"out={out} is a folder. Give a file name, such as {out / 'run.h5'}.")
    if not exists(out) or overwrite:
        return True
    try:
        with Store(out) as store:
            same = store.attributes.get("key") == key
    except ValueError:
        same = False
    require(same, f"out={out} exists already. Choose another name, or add overwrite=true to replace it.")
    return False


@dataclass(frozen=True)
class Run:
    case: Case
    order: int
    schedule: Schedule
    origin: int
    """The order at which the initial state is sampled, and carried to the start time, before it is projected."""
    stored_order: int
    model: "Model | None" = None
    guard: GuardConfig | None = None
    adaptive: bool = False
    """Whether the step follows the flow. The schedule's is then only an estimate."""

    def __post_init__(self) -> None:
        schedule = self.schedule
        require(
            schedule.end >= schedule.start - 1e-9,
            f"t_end={schedule.end:g} is before the start, t={schedule.start:g}. Time carries on from an "
            "initial_state, so give a later t_end.",
        )
        require_feasible(schedule)

    @property
    def spin_up(self) -> "Run | None":
        case, start = self.case, self.schedule.start
        if start <= case.start.initial_time:
            return None
        schedule = Schedule(
            case.start.initial_time, start, case.steps.fitted(self.origin, start - case.start.initial_time)
        )
        return Run(
            case, self.origin, schedule, self.origin, self.origin, adaptive=follows_flow(case.solvers.at(self.origin))
        )

    @property
    def settings(self) -> dict[str, Any]:
        own = {"orders": [self.order, self.origin, self.stored_order], "schedule": dataclasses.asdict(self.schedule)}
        settings = self.case.settings | own | {"spin_up": self.spin_up and self.spin_up.schedule.dt}
        if self.adaptive:
            settings["adaptive"] = True
        if self.case.recording != Recording([]):
            settings["recording"] = dataclasses.asdict(self.case.recording)
        if self.case.centre:
            settings["centre"] = self.case.centre
        if self._averaging:
            settings["statistics"] = dataclasses.asdict(self._averaging)
        if self.model is not None:
            settings |= {
                "model": self.model.digest,
                "guard": self.guard is not None and guard_settings(dataclasses.asdict(self.guard)),
            }
        return settings

    @property
    def _averaging(self) -> Averaging | None:
        """A run that is stored at another order has no nodes for its means."""
        return self.case.averaging if self.stored_order == self.order else None

    @property
    def label(self) -> str:
        return f"P{self.order}" + " corrected" * (self.model is not None)

    def path(self, folder: str = "runs") -> Path:
        label = self.label.lower().replace(" ", "-") + f"-to-p{self.stored_order}" * (self.stored_order != self.order)
        return self.case.artifacts.path(folder, label, self.settings, ".h5")

    def require_space(self, path: Path, copies: int = 1) -> None:
        size = copies * size_of(self.schedule, self.case.solvers.at(self.stored_order))
        require_space(path, size, "Free some, or save fewer snapshots: see save_every and training.duration.")

    def first_state(self, elements: np.ndarray | None = None, dtype: DTypeLike | None = None) -> np.ndarray:
        """On all elements, or on some of them alone."""
        case, spin_up = self.case, self.spin_up
        if spin_up is None:
            q = case.start.state(self.origin, elements, dtype)
        else:
            with Store(spin_up.finished()) as store:
                q = store[-1] if elements is None else store.on_elements(-1, elements)
        solver = case.solvers.at(self.order)
        if self.origin != self.order:
            q = filtered(q, case.solvers.at(self.origin), solver, elements)
        return np.asarray(q, dtype or solver.dtype)

    def make(self, folder: str = "runs", out: Path | None = None, devices: int = 1) -> Path:
        """The store, whole or marked as diverged. Runs on one device are left to whichever process is first."""
        path, key = out or self.path(folder), digest(self.settings)
        if not self.adaptive:
            warn_of_formulas(self.schedule.dt / self._hold, self._pace)
        with jobs.alone(devices == 1), exclusive(path):
            if require_writable(path, key, self.case.artifacts.overwrite) if out else not exists(path):
                path = self._compute(path, key, devices)
                tell("Wrote", path)
            else:
                tell("Reused", path)
                with Store(path) as store:
                    if "unstable_at" in store.attributes:
                        self._step_warning().warn(self.schedule.dt / self._hold, float(store.attributes["unstable_at"]))
        return path

    @property
    def _hold(self) -> int:
        return self.model.hold if self.model else 1

    @cached_property
    def _pace(self) -> Pace:
        return pace_of_formulas(self.case.solvers.at(self.order), self.schedule.start, self.schedule.end)

    def _step_warning(self) -> StepWarning:
        return StepWarning(f"The {self.label} run", "{:.2g} (dt, or poly_order.dt_low and dt_high)")

    def finished(self, folder: str = "runs", out: Path | None = None, devices: int = 1) -> Path:
        """As `make`, but a divergence is an error."""
        path = self.make(folder, out, devices)
        if failure := self.divergence(path):
            raise failure
        return path

    def divergence(self, path: Path) -> Diverged | None:
        remedy = f"Use a step below {self.schedule.dt:.3g} (dt, or poly_order.dt_low and dt_high), or a finer mesh."
        if self.adaptive:
            remedy = "Shorter steps did not help, so refine the mesh, or try scheme.volume_flux=ranocha."
        remedy += advice_on_shocks(self.case.solvers.at(self.order))
        if self.model is not None and self.model.scope.fades:
            remedy += " If `dgnn simulate` holds on this case, run it without the model."
        elif self.model is not None:
            remedy = "Train with a longer n_unroll or more epochs, or set guard.enabled=true."
        with Store(path) as store:
            if store.diverged_at is None:
                return None
            return Diverged(
                f"The {self.label} run diverged: its state was no longer physical at t={store.diverged_at:.6g}. "
                f"Its {len(store)} snapshots up to t={store.times[-1]:.6g} are in {path}. {remedy}"
            )

    def solver(self, devices: int = 1) -> AnySolver:
        """With the run's model and guard, if it has them."""
        solver, guard = self.case.solvers.at(self.order, devices), self.guard
        if self.model is None:
            return solver
        from dgnn.correction import Guard

        limits = Guard(guard.energy_rate, guard.margin, guard.entropy, guard.fade, guard.roughness) if guard else None
        corrected = self.model.corrected(solver, limits, check=False)
        return dataclasses.replace(corrected, longest_step=self.model.longest_step)

    def stepper(self, devices: int = 1) -> Any:
        """advance(q, t, dt, steps, first) -> (q, steps on which the guard acted), for timing."""
        solver = self.solver(devices)
        return lambda q, t, dt, steps, first=0: advance(solver, q, initial_carry(solver), t, dt, steps, first)[::2]

    def _first_carry(self, own: Carry) -> Carry:
        """That of the store that the run starts from, if the same model ended there."""
        file = self.case.start.file
        if own is None or self.model is None or file is None or not is_store(file):
            return None
        with Store(file) as store:
            solver, saved = self.case.solvers.at(self.order), tree_in(store).get("carry")
            goes_on = store.shape[1:] == solver.shape and np.isclose(store.times[-1], self.schedule.start, 1e-9, 0)
            is_same = store.attributes.get("model") == self.model.digest and store.diverged_at is None
            return carry_like(own, saved) if saved and goes_on and is_same and store.lies_on(solver.mesh) else None

    @cached_property
    def _physics(self) -> dict[str, str]:
        return physics_of(self.case.record, self.model.digest if self.model else None)

    def _recorders(self) -> list[Callback]:
        """Forces, probes and statistics share their times."""
        solver, recording, averaging = self.case.solvers.at(self.order), self.case.recording, self._averaging
        every = recording.every or record_interval(self.schedule, 2 * self._pace.longest)
        callbacks: list[Callback] = []
        if averaging:
            every = min(every, averaging.spacing(self.schedule) or every)
            earlier = carried_over(self.case.start, averaging, solver, self.schedule.start, self._physics)
            callbacks.append(Statistics(averaging.start, averaging.every, earlier=earlier, checked_every=every))
        if solver.walls.names:
            callbacks.append(Forces(every or None, recording.length, recording.area, recording.lift))
        if len(recording.probes):
            callbacks.append(Probes(recording.probes, every or None))
        return callbacks

    def _integrator(self, output: StoredSnapshots, devices: int) -> Integrator:
        case, schedule, solver = self.case, self.schedule, self.solver(devices)
        stepper = Stepper(solver, ambient_pressure(solver, partial(case.start.state, self.origin)))
        first = min(schedule.dt / FIXED_SHARE / self._hold, stepper.longest_step)
        step = f"dt from {first:.3g}" if self.adaptive else f"dt={schedule.dt / self._hold:.4g}"
        progress = Progress(f"{case.name} {self.label} to t={schedule.end:g} ({stepper.backend}, {step})")
        callbacks = [output, *self._recorders(), progress]
        if self.adaptive:
            return AdaptiveIntegrator(stepper, schedule, callbacks, self._pace)
        doubts = case.steps.is_doubtful(self.order, schedule.dt / self._hold)
        return Integrator(stepper, schedule, [*callbacks, self._step_warning()], doubts_step=doubts)

    def _compute(self, path: Path, key: str, devices: int) -> Path:
        case, writer = self.case, StoreWriter(path, key)
        if not writer.saved_progress():
            self.require_space(path)
        config = case.record | {"order": self.order, "dt": self.schedule.dt}
        output = StoredSnapshots(writer, case.solvers.at(self.stored_order), config, case.solvers.mesh)
        run = self._integrator(output, devices)
        if self.spin_up:  # made now, by all the devices
            self.spin_up.finished(devices=devices)
        run.integrate(partial(self.first_state, dtype=run.stepper.dtype), self._first_carry(run.carry), writer)
        if isinstance(run, AdaptiveIntegrator) and run.retreats and run.has_ended:
            console.say(f"The run went back to a sound state, and on with a shorter step, {run.retreats} time(s).")
        path = output.destination(run)
        if jobs.is_primary() and (history := history_of(run.callbacks, run)):
            tell("Wrote", write_csv(path, history))
        model = {"model": self.model.digest} if self.model and run.carry is not None else {}
        output.finish(run, path, physics_dataset(self._physics) if self._averaging else {}, **model)
        for table in write_tables(path, output.loads) if output.loads else ():
            tell("Wrote", table)
        return path


def plain_run(case: Case, order: int, end: float, dt: float | None, save_every: float | None) -> Run:
    start = case.start.time
    adaptive = dt is None and follows_flow(case.solvers.at(order))
    dt = dt or case.steps.fitted(order, min(save_every or end - start, end - start))
    origin = order if start == case.start.initial_time else max(order, case.steps.orders.high)
    return Run(case, order, Schedule(start, end, dt, save_every), origin, order, adaptive=adaptive)

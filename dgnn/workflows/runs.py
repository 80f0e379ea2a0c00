"""Runs as artifacts. Each is made once, and found again by the settings that determine it."""

import dataclasses
import logging
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from dgnn.config.artifacts import digest, exclusive, exists, tell
from dgnn.config.case import Case
from dgnn.config.schema import GuardConfig
from dgnn.config.steps import FIXED_SHARE, follows_flow
from dgnn.integrate.adaptive import AdaptiveMarch
from dgnn.integrate.averaging import Averager, Averaging, physics_of
from dgnn.integrate.blends import blends_of
from dgnn.integrate.history import Recorder, Recording, Shares, write_csv
from dgnn.integrate.history import print_forces as print_forces
from dgnn.integrate.march import March
from dgnn.integrate.pace import Pace, pace_of_formulas
from dgnn.integrate.spread import OnManyDevices, OnOneDevice
from dgnn.physics import Euler
from dgnn.solver import Schedule, Solver
from dgnn.solver.gauge import GaugedSolver, can_gauge
from dgnn.storage import Store, StoreWriter
from dgnn.storage.writer import require_space
from dgnn.support import console, jobs
from dgnn.support.errors import Diverged, require
from dgnn.support.files import spare_name

if TYPE_CHECKING:
    from dgnn.learning.model import Model

MOST_SNAPSHOTS = 10**7
log = logging.getLogger(__name__)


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


def _has_diverged(path: Path) -> bool:
    with suppress(ValueError), Store(path) as store:
        return store.diverged_at is not None
    return False


def _advice_on_shocks(solver: Solver) -> str:
    scheme = solver.scheme
    if not scheme.shock_capturing:
        nodes = " and scheme.nodes=lobatto" * (scheme.nodes != "lobatto")
        return f" If the flow has shocks or jumps, set scheme.shock_capturing=true{nodes}."
    if scheme.positivity is None and isinstance(solver.equation, Euler):
        return " If its shocks are strong, set scheme.positivity to a millionth of the lowest density and pressure."
    return ""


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
        require(
            (schedule.end - schedule.start) / schedule.dt < 1e15 and schedule.snapshots <= MOST_SNAPSHOTS,
            f"This run has too many steps or snapshots to fit on a disk or in time ({schedule.snapshots:.3g} "
            f"snapshots, dt={schedule.dt:g}). Raise save_every or dt, or lower t_end.",
        )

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
        if self._averaging:
            settings["statistics"] = dataclasses.asdict(self._averaging)
        if self.model is not None:
            settings |= {"model": self.model.digest, "guard": self.guard is not None and dataclasses.asdict(self.guard)}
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
        solver = self.case.solvers.at(self.stored_order)
        size = copies * self.schedule.snapshots * np.prod(solver.shape, dtype=float) * solver.dtype.itemsize
        require_space(path, size, "Free some, or save fewer snapshots: see save_every and training.duration.")

    def first_state(self, elements: np.ndarray | None = None, dtype: DTypeLike | None = None) -> np.ndarray:
        """On all elements, or on some of them alone."""
        case, spin_up = self.case, self.spin_up
        if spin_up is None:
            q = case.start.state(self.origin, elements, dtype)
        else:
            with Store(spin_up.finished()) as store:
                q = store[-1] if elements is None else store.on_elements(-1, elements)
        return np.asarray(
            self._filtered(q, self.origin, self.order, elements), dtype or case.solvers.at(self.order).dtype
        )

    def _filtered(self, q: np.ndarray, order: int, to_order: int, elements: np.ndarray | None) -> np.ndarray:
        if order == to_order:
            return q
        source, target = (self.case.solvers.at(each).geometry for each in (order, to_order))
        if elements is not None:
            source, target = source.part(elements), target.part(elements)
        return source.filtered(q, target)

    def make(self, folder: str = "runs", out: Path | None = None, devices: int = 1) -> Path:
        """The store, whole or marked as diverged. Runs on one device are left to whichever process is first."""
        path, key = out or self.path(folder), digest(self.settings)
        if not self.adaptive and self.schedule.dt / self._hold > 2 * self._pace.longest:
            log.warning(
                "The fixed step, %.4g, is too long to follow a formula that changes in time. Try %.2g.",
                *(self.schedule.dt / self._hold, self._pace.longest),
            )
        with jobs.alone(devices == 1), exclusive(path):
            if require_writable(path, key, self.case.artifacts.overwrite) if out else not exists(path):
                path = self._compute(path, key, devices)
                tell("Wrote", path)
            else:
                tell("Reused", path)
                with Store(path) as store:
                    if "unstable_at" in store.attributes:
                        self._warn_of_step(float(store.attributes["unstable_at"]))
        return path

    @property
    def _hold(self) -> int:
        return self.model.hold if self.model else 1

    @cached_property
    def _pace(self) -> Pace:
        return pace_of_formulas(self.case.solvers.at(self.order), self.schedule.start, self.schedule.end)

    def _warn_of_step(self, t: float) -> None:
        dt = self.schedule.dt / self._hold
        log.warning(
            "The %s run's fixed step, %.4g, is beyond the stability limit at t=%.4g: it breeds a mode that half of it "
            "does not, so the flow from there on may be wrong. Try %.2g (dt, or poly_order.dt_low and dt_high).",
            *(self.label, dt, t, 0.7 * dt),
        )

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
        remedy += _advice_on_shocks(self.case.solvers.at(self.order))
        if self.model is not None and self.model.is_general:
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

    def _gauged(self, devices: int) -> GaugedSolver | None:
        """For a plain float32 run whose pressure varies little. The paper's scheme keeps its numbers."""
        solver = self.case.solvers.at(self.order, devices)
        if self.model is not None or not (follows_flow(solver) and can_gauge(solver)):
            return None
        sample = np.unique(np.linspace(0, solver.mesh.size - 1, 200).astype(int))
        pressure = solver.equation.positive(tuple(self.case.start.state(self.origin, sample)))["pressure"]
        return GaugedSolver(solver, float(pressure.mean())) if pressure.max() < 2 * pressure.min() else None

    def stepper(self, devices: int = 1) -> Any:
        solver, guard = self.case.solvers.at(self.order, devices), self.guard
        solver.backend  # noqa: B018 (the kernel is built now, so that a failure comes before any file is made)
        if self.model is None:
            return lambda *arguments: (solver.advance(*arguments), 0)
        from dgnn.correction import Guard

        return self.model.corrected(
            solver, Guard(guard.energy_rate, guard.margin) if guard else None, check=False
        ).advance

    def _wall_shares(self) -> Shares | None:
        solver = self.case.solvers.at(self.order)
        general = self.model.corrected(solver, check=False).general if self.model and solver.walls.names else None
        return general.wall_shares if general else None

    def _march(self, devices: int, recorder: Recorder | None, averager: Averager | None) -> tuple[March, str]:
        """And the name of its back end."""
        if self.spin_up:  # made now, by all the devices
            self.spin_up.finished(devices=devices)
        solver, gauged = self.case.solvers.at(self.order, devices), self._gauged(devices)
        backend = (gauged.inner if gauged else solver).backend
        advance = (lambda *arguments: (gauged.advance(*arguments), 0)) if gauged else self.stepper(devices)
        first = partial(self.first_state, dtype=float if gauged else None)
        spread = OnOneDevice() if devices == 1 else OnManyDevices(devices, solver.shape, solver)
        if not self.adaptive:
            doubts = self.case.steps.is_doubtful(self.order, self.schedule.dt / self._hold)
            march = March(
                advance, self.schedule, first, devices, recorder, spread, averager, solver, self._hold, doubts
            )
            march.on_unstable = self._warn_of_step
            return march, backend
        march = AdaptiveMarch(
            advance, solver, self.schedule, first, devices, recorder, spread, self._hold, averager, self._pace
        )
        return march, backend

    def _compute(self, path: Path, key: str, devices: int) -> Path:
        case, schedule = self.case, self.schedule
        solver, stored = case.solvers.at(self.order), case.solvers.at(self.stored_order)
        writer = StoreWriter(path, key)
        if not writer.saved_progress():
            self.require_space(path)
        recorder = Recorder(solver, case.recording, self._wall_shares(), 2 * self._pace.longest)
        physics = physics_of(case.record, self.model.digest if self.model else None)
        averager = Averager(solver, self._averaging, schedule, case.start, physics) if self._averaging else None
        march, backend = self._march(devices, recorder if recorder.active or averager else None, averager)

        def create() -> None:
            times = np.array([schedule.time(index) for index in range(schedule.snapshots)])
            config = case.record | {"order": self.order, "dt": schedule.dt}
            writer.create(stored.geometry, solver.equation.variables, times, solver.dtype, config, case.solvers.mesh)

        def keep(q: np.ndarray, elements: np.ndarray | None = None) -> np.ndarray:
            return self._filtered(q, self.order, self.stored_order, elements)

        step = f"dt from {schedule.dt / FIXED_SHARE:.3g}" if self.adaptive else f"dt={schedule.dt:.4g}"
        march.run(writer, create, keep, f"{case.name} {self.label} to t={schedule.end:g} ({backend}, {step})")
        if isinstance(march, AdaptiveMarch) and march.retreats and march.has_ended:
            console.say(f"The run went back to a sound state, and on with a shorter step, {march.retreats} time(s).")
        attributes: dict[str, Any] = {"guard_actions": march.guarded} if self.guard else {}
        if march.diverged_at is not None:
            attributes |= {"status": "diverged", "diverged_at": march.diverged_at}
            if exists(path):  # a failed run never replaces an earlier result
                path = spare_name(path.with_name(f"{path.stem}.diverged{path.suffix}"), _has_diverged)
        if march.unstable_at is not None:
            attributes["unstable_at"] = march.unstable_at
        if jobs.is_primary():
            datasets = averager.datasets() if averager else {}
            if recorder.active:
                history = recorder.history(np.array(march.rows))
                datasets |= history.datasets(np.array([schedule.time(index) for index in range(march.snapshot)]))
                tell("Wrote", write_csv(path, history))
            if solver.scheme.shock_capturing and self.stored_order == self.order:
                datasets["blend"] = blends_of(solver, writer.written, march.snapshot)
            attributes |= {"dt": march.dt, "retreats": march.retreats} if isinstance(march, AdaptiveMarch) else {}
            attributes |= {"wall_seconds": march.seconds, "steps": march.steps_made}
            writer.finish(march.snapshot, path, datasets=datasets, **attributes)
        return path


def plain_run(case: Case, order: int, end: float, dt: float | None, save_every: float | None) -> Run:
    start = case.start.time
    adaptive = dt is None and follows_flow(case.solvers.at(order))
    dt = dt or case.steps.fitted(order, min(save_every or end - start, end - start))
    origin = order if start == case.start.initial_time else max(order, case.steps.orders.high)
    return Run(case, order, Schedule(start, end, dt, save_every), origin, order, adaptive=adaptive)

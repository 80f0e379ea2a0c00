"""Steady states as artifacts: found once, shown as they converge, and resumed."""

import dataclasses
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from dgnn.analysis.forces import History
from dgnn.analysis.loads import Loads, datasets_of
from dgnn.config.artifacts import Settings, digest, exclusive, exists, tell
from dgnn.config.case import Case
from dgnn.integrate.blends import blends_of
from dgnn.integrate.history import Probes, force_reference, probed_variables, write_csv
from dgnn.integrate.loads import LoadMeter, write_tables
from dgnn.integrate.steady.advice import failure_of
from dgnn.integrate.steady.aim import Aim
from dgnn.integrate.steady.continuation import Continuation, HostState, SteadyStep
from dgnn.integrate.steady.state import inputs_of
from dgnn.physics import FreeStream
from dgnn.solver import Solver
from dgnn.storage import Store, StoreWriter
from dgnn.storage.convergence import Convergence
from dgnn.storage.stored_solver import description_of
from dgnn.support import console
from dgnn.support.errors import DgnnError
from dgnn.support.files import spare_name
from dgnn.workflows.runs import require_writable


def _failure_in(path: Path) -> str | None:
    with suppress(DgnnError), Store(path) as store:
        return store.not_converged
    return None


def _turned(q: HostState, history: History | None, stream: FreeStream | None) -> HostState:
    """The state of another angle of attack, with its velocities turned as the stream is. Far away that is exact."""
    if not (history and history.reference and stream):
        return q
    old, new = (np.array(own) / np.linalg.norm(own) for own in (history.reference.velocity, stream.velocity))
    swirl = np.outer(new, old) - np.outer(old, new)
    rotation = np.eye(len(old)) + swirl + swirl @ swirl / max(1 + old @ new, 1e-9)  # by Rodrigues' formula
    return np.concatenate([q[:1], np.tensordot(rotation, q[1:-1], 1), q[-1:]])


class _Log:
    """The steps so far. It shows each new one, and saves all that a resumed search needs."""

    def __init__(self, run: "SteadyRun", writer: StoreWriter, earlier: Convergence | None) -> None:
        self._run, self._writer, self._meters = run, writer, dict[int, LoadMeter]()
        self._rows = list(zip(*earlier)) if earlier else []
        self._began = time.monotonic() - (earlier.seconds[-1] if earlier else 0.0)
        self._has_heading = False

    @property
    def convergence(self) -> Convergence:
        return Convergence(*map(np.array, zip(*self._rows)))

    def loads(self, order: int, q: HostState) -> Loads:
        case = self._run.case
        if order not in self._meters:
            solver = case.solvers.at(order, precision="float64")
            self._meters[order] = LoadMeter(solver, force_reference(solver, case.recording), case.centre)
        return self._meters[order](q)

    def add(self, step: SteadyStep, guess: str) -> None:
        found = self.loads(step.order, step.q)
        force, shown = np.zeros(self._run.solver.dim), {}
        if found.walls:
            name, wall = next(iter(found.walls.items()))
            force = wall.pressure_force + wall.friction_force
            values = wall.reference.coefficients(force) if wall.reference else dict(zip(("Fx", "Fy", "Fz"), force))
            shown = {f"{quantity} {name}": value for quantity, value in values.items()}
        seconds = time.monotonic() - self._began
        self._rows[step.number :] = [(step.order, step.residual, step.cfl, step.iterations, seconds, force)]
        self._writer.save_progress(q=step.q, blend=step.blend, guess=guess, **self.convergence._asdict())

        if not self._has_heading:
            console.say("  step order  residual      CFL  Krylov  seconds" + "".join(f"  {name:>13}" for name in shown))
            self._has_heading = True
        line = f"{step.number:6d}{step.order:6d}{step.residual:10.1e}{step.cfl:9.0e}{step.iterations:8d}{seconds:9.1f}"
        console.say(line + "".join(f"  {value:{max(13, len(name))}.7g}" for name, value in shown.items()))


@dataclass(frozen=True)
class SteadyRun:
    """`SteadyRun(case, order, aim).make()` gives the store of the case's steady state."""

    case: Case
    order: int
    aim: Aim

    @cached_property
    def solver(self) -> Solver:
        return self.case.solvers.at(self.order)

    @property
    def settings(self) -> Settings:
        """`max_steps` is not among them, so that a higher one carries on."""
        own = {"order": self.order, "steady": [self.aim.tolerance, self.aim.hold_energy], "centre": self.case.centre}
        return self.case.settings | own | {"recording": dataclasses.asdict(self.case.recording)}

    @property
    def polar(self) -> str:
        """Equal for runs that differ in their angle of attack alone."""
        equation = {key: value for key, value in self.settings["equation"].items() if key != "angle_of_attack"}
        return digest(self.settings | {"equation": equation, "scales": None})

    def make(self, out: Path | None = None, guess: Path | None = None) -> Path:
        """The store, converged or marked as not. The search starts from the store `guess`, unless that fails."""
        path = out or self.case.artifacts.path("runs", f"p{self.order}-steady", self.settings, ".h5")
        key, may_replace = digest(self.settings), bool(out and self.case.artifacts.overwrite)
        with exclusive(path):
            is_new = require_writable(path, key, may_replace) if out else not exists(path)
            if not is_new and not self._may_go_further(path):
                tell("Reused", path)
                return path
            return self._compute(path, key, guess, None if is_new else path)

    def _may_go_further(self, path: Path) -> bool:
        with Store(path) as store:
            return bool(store.not_converged) and int(store.attributes["max_steps"]) < self.aim.max_steps

    def _progress_in(self, unfinished: Path) -> dict[str, np.ndarray] | None:
        """From the store of a search that ran out of steps at its last order, in the form that a stopped one saves."""
        with Store(unfinished) as store:
            earlier, blend, allowed = Convergence.of(store), store.blend(-1), int(store.attributes["max_steps"])
            if not (earlier and earlier.order[-1] == self.order and len(earlier.order) > allowed):
                return None
            blend = np.zeros(store.shape[2]) if blend is None else blend
            return {"q": store[-1], "blend": blend, "guess": np.array("")} | earlier._asdict()

    def _search(self, guess: str) -> Continuation:
        case = self.case
        if guess:
            with Store(guess) as store:
                start = _turned(store[-1], History.of(store), case.solvers.problem.free_stream)
        else:
            start = case.start.state(self.order, dtype=float)
        return Continuation(self.solver, inputs_of(self.solver, start), self.aim, bool(guess or case.start.file))

    def _converge(
        self, writer: StoreWriter, guess: str, saved: dict[str, np.ndarray] | None
    ) -> tuple[Continuation, SteadyStep, _Log]:
        earlier, last = None, None
        if saved:
            earlier = Convergence(*(saved[name] for name in Convergence._fields))
            order, residual, cfl, iterations = (values[-1].item() for values in earlier[:4])
            last = SteadyStep(
                len(earlier.order) - 1, order, saved["q"], residual, cfl, iterations, saved["blend"], False
            )
        origin = f", resumed at step {last.number}" if last else f", from {guess}" * bool(guess)
        console.say(f"{self.case.name} P{self.order} to a steady state{origin}")
        log, search = _Log(self, writer, earlier), self._search(guess)
        for last in search.steps(last):  # noqa: B020
            log.add(last, guess)
        assert last is not None
        return search, last, log

    def _compute(self, path: Path, key: str, guess: Path | None, unfinished: Path | None) -> Path:
        case, solver, writer = self.case, self.solver, StoreWriter(path, key)
        case.start.state(self.order)  # any fault in the start shows before a file is made
        saved = writer.saved_progress()
        if saved is None:
            saved = self._progress_in(unfinished) if unfinished else None
            config, times = case.record | {"order": self.order}, np.array([case.start.initial_time])
            writer.create(solver.geometry, solver.equation.variables, times, solver.dtype, config, case.solvers.mesh)
        start = str(saved["guess"]) if saved else str(guess or "")
        search, last, log = self._converge(writer, start if Path(start).is_file() else "", saved)
        if start and not last.converged:
            console.say("That start did not lead to a steady state, so the search begins again from the case's own.")
            search, last, log = self._converge(writer, "", None)

        attributes: dict[str, object] = {"converged": last.converged, "max_steps": self.aim.max_steps}
        if not last.converged:
            attributes |= {
                "status": "not converged",
                "failure": failure_of(search, last, log.convergence.residual.tolist()),
            }
            if exists(path) and not _failure_in(path):  # a failed run never replaces an earlier result
                path = spare_name(path.with_suffix(f".unconverged{path.suffix}"), lambda own: bool(_failure_in(own)))
        self._finish(writer, path, search.state_of(last), log, attributes)
        return path

    def _history(self, q: HostState, found: Loads) -> History:
        """Of one record, so that all which reads forces and probes reads a steady store too."""
        solver, recording = self.solver, self.case.recording
        forces = {name: (wall.pressure_force + wall.friction_force)[None] for name, wall in found.walls.items()}
        names, points = probed_variables(solver), np.zeros((0, solver.dim))
        values = np.zeros((1, 0, len(names)))
        if len(recording.probes):
            probes = Probes(recording.probes)
            probes.attach(solver)
            points, values = probes.points, np.asarray(probes.sample(q[:, probes.elements], 0.0, 0.0))[None]  # type: ignore[arg-type]
        t = np.array([self.case.start.initial_time])
        return History(t, forces, points, values, names, force_reference(solver, recording))

    def _finish(self, writer: StoreWriter, path: Path, q: HostState, log: _Log, attributes: dict[str, object]) -> None:
        solver, convergence, found = self.solver, log.convergence, log.loads(self.order, q)
        history, datasets, tables = self._history(q, found), convergence.datasets(), []
        writer.write(0, q)
        if history.forces or len(history.points):
            datasets |= history.datasets(history.t)
            tables.append(write_csv(path, history))
        if found.walls or found.mass_flows:
            datasets |= datasets_of([found])
            tables += write_tables(path, found)
        if solver.scheme.shock_capturing:
            datasets["blend"] = blends_of(solver, writer.written, 1)
        costs = {"steps": len(convergence.order) - 1, "wall_seconds": convergence.seconds[-1]}
        described = {"residual": convergence.residual[-1], "solver": description_of(solver, self.case.solvers.mesh)}
        writer.finish(1, path, datasets, **attributes | costs | described)
        for each in (*tables, path):
            tell("Wrote", each)

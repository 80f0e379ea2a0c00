"""The candidates of a work-precision study: their steps, their errors against one reference, and their speed."""

import dataclasses
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np

from dgnn.analysis import fields
from dgnn.analysis.front import largest_stable
from dgnn.analysis.norms import headline, norms
from dgnn.analysis.of_states import has_spectrum as has_spectrum
from dgnn.analysis.timing import step_timer
from dgnn.analysis.transfer import transferred
from dgnn.config.artifacts import exclusive
from dgnn.config.case import Case
from dgnn.integrate.adaptive import FRACTION_OF_LIMIT
from dgnn.integrate.callbacks import Observer
from dgnn.integrate.integrator import Integrator
from dgnn.integrate.sharding import reader_of
from dgnn.integrate.stepper import Stepper
from dgnn.integrate.stepping import AnySolver, advance, correction_interval, initial_carry
from dgnn.integrate.steps import follows_flow
from dgnn.learning.model import Model
from dgnn.learning.scope import SECOND_GENERAL
from dgnn.mesh import AnyMesh, Mesh
from dgnn.solver import Schedule, Solver, whole_steps
from dgnn.storage import Store
from dgnn.support import targets
from dgnn.support.files import write_text
from dgnn.workflows.runs import Run

STEP_SHARE = 0.9
TRIAL_STEPS = 200


def remembered(path: Path, compute: Callable[[], Any]) -> Any:
    with exclusive(path):
        if not path.exists():
            write_text(path, json.dumps(compute()))
    return json.loads(path.read_text())


@dataclass(frozen=True)
class TestFlow:
    case: Case
    end: float
    interval: float

    @cached_property
    def reference(self) -> Run:
        case, orders, start = self.case, self.case.steps.orders, self.case.start.time
        given = orders.dt_high
        dt = given if given and whole_steps(self.interval, given) else case.steps.fitted(orders.high, self.interval)
        schedule = Schedule(start, start + self.end, dt, self.interval)
        return Run(case, orders.high, schedule, orders.high, orders.low)

    def start(self, solver: Solver) -> np.ndarray:
        """Every solver starts from the projection of the reference's first state."""
        fine = self.case.solvers.at(self.reference.order).geometry
        return transferred(self.reference.first_state(), fine, solver.geometry).astype(solver.dtype)

    def measure(self, q: np.ndarray, truth: np.ndarray) -> dict[str, Any]:
        solver = self.case.solvers.at(self.reference.stored_order)
        geometry = solver.geometry
        ours, theirs = (fields.vorticity(state, geometry) for state in (q, truth))
        product = [
            fields.mean((a * b).sum(axis=0), geometry) for a, b in ((ours, theirs), (ours, ours), (theirs, theirs))
        ]
        return {
            "error": float(headline(norms(q - truth, geometry)[1], solver.equation.variables)),
            "correlation": product[0] / math.sqrt(product[1] * product[2]) if product[1] * product[2] else 1.0,
            "energy": fields.kinetic_energy(q, geometry),
            "spectrum": fields.energy_spectrum(q, geometry)[1].tolist() if has_spectrum(solver) else [],
        }


@dataclass(frozen=True)
class Entrant:
    """A plain solver, or with `model` a corrected one. `flow` is where its step is tuned and timed."""

    label: str
    flow: TestFlow
    order: int
    elements: tuple[int, ...]
    flux: Any
    model: Model | None = None
    refine: int = 0
    """On an unstructured mesh, this takes the place of `elements`."""
    changes: Mapping[str, str | float] = dataclasses.field(default_factory=dict)
    """To the case's scheme."""
    precision: str | None = None

    @cached_property
    def mesh(self) -> AnyMesh:
        mesh = self.flow.case.solvers.mesh
        return (
            dataclasses.replace(mesh, elements=self.elements) if isinstance(mesh, Mesh) else mesh.refined(self.refine)
        )

    def solver(self, backend: str) -> Solver:
        solvers, flux = self.flow.case.solvers, targets.function_from("scheme.surface_flux", self.flux)
        changes: dict[str, Any] = {**self.changes, "surface_flux": flux}
        scheme, compute = (
            dataclasses.replace(solvers.scheme, **changes),
            dataclasses.replace(solvers.compute, backend=backend),
        )
        return dataclasses.replace(solvers, mesh=self.mesh, scheme=scheme, compute=compute).at(
            self.order, precision=self.precision
        )

    def _with_model(self, solver: Solver) -> AnySolver:
        return solver if self.model is None else self.model.corrected(solver, check=False)

    def advance(self, solver: Solver) -> Callable[..., Any]:
        """advance(q, t, dt, steps, first) -> q, for timing."""
        own = self._with_model(solver)
        return lambda q, t, dt, steps, first=0: advance(own, q, initial_carry(own), t, dt, steps, first)[0]

    @cached_property
    def _fastest(self) -> Stepper:
        """Errors do not depend on the back end."""
        return Stepper(self._with_model(self.solver("auto")))

    def _run(self, q: np.ndarray, schedule: Schedule, *callbacks: Observer) -> Integrator:
        """The step is the study's own choice, so nothing watches it."""
        run = Integrator(self._fastest, schedule, callbacks, watched=False)
        run.integrate(reader_of(q))
        return run

    def _file(self, label: str, settings: dict[str, Any]) -> Path:
        flux = [self.flux, targets.code_digests(self.flux)]
        own = {
            "entrant": [self.order, self.elements, flux, self.model and self.model.digest],
            "variant": [self.refine, dict(self.changes), self.precision],
        }
        return self.flow.case.artifacts.path("pareto", label, settings | own, ".json")

    @cached_property
    def dt(self) -> float:
        """Unless a model has its own: 90% of its largest stable step, rounded up to divide the snapshot interval."""
        if self.model is not None and self.model.fixed_step:
            return self.model.dt
        hold = correction_interval(self._with_model(self.solver("auto"))) if self.model else 1

        def search() -> float:
            solver = self._fastest.uncorrected
            q = self.flow.start(solver)
            advective, diffusive = solver.step_limits(q)
            guess = min(advective, 0.5 * diffusive) / solver.mesh.dim
            if follows_flow(solver):
                guess = float(jax.jit(solver.stability_limits)(q).min())
            if self.model is not None and self.model.settings["network"].get("_target_") != SECOND_GENERAL:
                # Its interval would grow with a longer step, so it keeps that of a short `dgnn infer`.
                return hold * guess / STEP_SHARE * FRACTION_OF_LIMIT

            def is_stable(dt: float) -> bool:
                return self._run(q, Schedule(0.0, math.ceil(TRIAL_STEPS / hold) * dt, dt)).has_ended

            return largest_stable(is_stable, hold * guess)

        start = self.flow.reference
        trial = self.flow.case.settings | {"start": [start.order, start.schedule.start]}
        limit = remembered(self._file("step", trial), search)
        longest = min(0.95 * limit, hold * self.model.longest_step if self.model else math.inf)
        return self.flow.interval / max(
            1, math.floor(self.flow.interval / (STEP_SHARE * limit)), math.ceil(self.flow.interval / longest)
        )

    def history(self, flow: TestFlow, snapshots: int | None = None) -> list[dict[str, Any]]:
        """`TestFlow.measure` at each snapshot, up to a divergence."""

        def compute() -> list[dict[str, Any]]:
            solver, times, rows = self._fastest.uncorrected, flow.reference.schedule, list[dict[str, Any]]()
            coarse = flow.case.solvers.at(flow.reference.stored_order).geometry
            with Store(flow.reference.finished()) as truth:

                def measure(q: np.ndarray, t: float) -> None:
                    rows.append(flow.measure(transferred(q.astype(float), solver.geometry, coarse), truth[len(rows)]))

                end = times.time(min(snapshots or len(truth), len(truth)) - 1)
                self._run(flow.start(solver), dataclasses.replace(times, end=end, dt=self.dt), measure)
            return rows

        return remembered(
            self._file("errors", flow.reference.settings | {"dt": self.dt, "snapshots": snapshots}), compute
        )

    def timer(self, backend: str) -> Callable[[], float]:
        """Measures seconds per step. A step's cost does not depend on its length, and a short one stays stable."""
        solver = self.solver(backend)
        return step_timer(self.advance(solver), self.flow.start(solver), self.dt / 100)

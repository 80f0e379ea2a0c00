"""Solvers that compete on test flows: their steps, their errors against one reference, and their speed."""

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
from dgnn.analysis.norms import headline, norms
from dgnn.analysis.timing import step_timer
from dgnn.analysis.transfer import transferred
from dgnn.config.artifacts import exclusive
from dgnn.config.case import Case
from dgnn.config.steps import follows_flow
from dgnn.integrate.adaptive import SHARE_OF_LIMIT
from dgnn.learning.model import Model
from dgnn.mesh import AnyMesh, Mesh
from dgnn.solver import Schedule, Solver, whole_steps
from dgnn.storage import Store
from dgnn.studies.front import largest_stable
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


def has_spectrum(solver: Solver) -> bool:
    return solver.boundaries.is_periodic_box and not solver.geometry.curved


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

    def advance(self, solver: Solver) -> Callable[..., Any]:
        if self.model is None:
            return solver.advance
        corrected = self.model.corrected(solver, check=False)
        return lambda *arguments: corrected.advance(*arguments)[0]

    @cached_property
    def _fastest(self) -> tuple[Solver, Callable[..., Any]]:
        """Errors do not depend on the back end."""
        solver = self.solver("auto")
        return solver, jax.jit(self.advance(solver))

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
        if self.model is not None and not self.model.is_general:
            return self.model.dt

        def search() -> float:
            solver, advance = self._fastest
            q = self.flow.start(solver)
            advective, diffusive = solver.step_limits(q)
            guess = min(advective, 0.5 * diffusive) / solver.mesh.dim
            if follows_flow(solver):
                guess = float(jax.jit(solver.stability_limits)(q).min())
            if self.model is not None:
                return self.model.hold * guess / STEP_SHARE * SHARE_OF_LIMIT  # the step of `dgnn infer`

            def is_stable(dt: float) -> bool:
                state = q
                for _ in range(TRIAL_STEPS // 20):
                    if not np.isfinite(state := advance(state, 0.0, dt, 20, 0)).all():
                        return False
                return True

            return largest_stable(is_stable, guess)

        start = self.flow.reference
        trial = self.flow.case.settings | {"start": [start.order, start.schedule.start]}
        limit = remembered(self._file("step", trial), search)
        return self.flow.interval / max(
            1, math.floor(self.flow.interval / (STEP_SHARE * limit)), math.ceil(self.flow.interval / (0.95 * limit))
        )

    def history(self, flow: TestFlow, snapshots: int | None = None) -> list[dict[str, Any]]:
        """`TestFlow.measure` at each snapshot, up to a divergence."""

        def compute() -> list[dict[str, Any]]:
            solver, advance = self._fastest
            schedule, q, rows = dataclasses.replace(flow.reference.schedule, dt=self.dt), flow.start(solver), []
            coarse = flow.case.solvers.at(flow.reference.stored_order).geometry
            with Store(flow.reference.finished()) as truth:
                for index in range(snapshots or len(truth)):
                    if index:
                        q = np.asarray(advance(q, schedule.time(index - 1), self.dt, schedule.steps(index)[0], 0))
                    if not np.isfinite(q).all():
                        break
                    rows.append(flow.measure(transferred(q.astype(float), solver.geometry, coarse), truth[index]))
            return rows

        return remembered(
            self._file("errors", flow.reference.settings | {"dt": self.dt, "snapshots": snapshots}), compute
        )

    def timer(self, backend: str) -> Callable[[], float]:
        """Measures seconds per step. A step's cost does not depend on its length, and a short one stays stable."""
        solver = self.solver(backend)
        return step_timer(self.advance(solver), self.flow.start(solver), self.dt / 100)

"""Error against wall time on test flows, for corrected and for tuned plain solvers."""

import dataclasses
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from dgnn.analysis.timing import interleaved
from dgnn.config.case import Case
from dgnn.config.schema import Config
from dgnn.learning.model import load_model
from dgnn.mesh import Mesh
from dgnn.solver import whole_steps
from dgnn.studies.contest import Entrant, TestFlow
from dgnn.support import console
from dgnn.support.errors import require
from dgnn.workflows.training import Plan, Training

FAST: dict[str, str | float] = {"time": "paired", "acoustic_dissipation": 0.5}
SCREENING_FLOWS = 2
SCREENING_SLACK = 1.25


def statistic(histories: list[list[dict[str, Any]]], key: str, count: int, missing: Any = np.nan) -> np.ndarray:
    """(flow, snapshot, ...), with `missing` after a divergence."""
    return np.array(
        [
            [rows[i][key] if i < len(rows) else np.full_like(rows[0][key], missing) for i in range(count)]
            for rows in histories
        ]
    )


class Pareto:
    def __init__(self, config: Config) -> None:
        self.case, self.settings = case, settings = Case(config), config.pareto
        mesh = case.solvers.mesh
        self.low, self.high = config.poly_order.low, config.poly_order.high
        require(
            mesh.dim > 1 and "rho" in case.solvers.problem.equation.variables,
            "dgnn pareto compares gas flows in 2D or 3D. Try model=dhit2d-p3, or else report.timings=true.",
        )
        require(
            settings.times and all(whole_steps(time, settings.interval) for time in settings.times),
            f"pareto.times={settings.times} must be multiples of pareto.interval={settings.interval:g}.",
        )
        seeds = range(settings.first_seed, settings.first_seed + (settings.flows if case.seeded else 1))
        used = config.training.flows
        trained = (
            range(used.first_seed, used.first_seed + used.train + used.validation) if used.train else [config.seed]
        )
        require(
            config.model or not case.seeded or not set(seeds) & set(trained),
            "Some test flows have the seeds of training flows. Change pareto.first_seed.",
        )
        # A model's dt_high suited its training flows, and may not suit these.
        orders = dataclasses.replace(config.poly_order, dt_high=None) if config.model else config.poly_order
        cases = [case.varied(seed=seed, poly_order=orders) for seed in seeds]
        self.flows = [TestFlow(each, max(settings.times), settings.interval) for each in cases]
        self.snapshots = [round(time / settings.interval) for time in settings.times]

        models = {
            name: load_model(name, trust=config.trust_model) for name in filter(None, [config.model, *settings.models])
        }
        if config.model and models[config.model].scope.fades:
            models[config.model] = models[config.model].with_hold(case.steps.hold)
        if not config.model:
            models = {"corrected": Training(case, Plan.of(config)).model()} | models
        elements = tuple(mesh.elements) if isinstance(mesh, Mesh) else ()
        # None is the case's own precision.
        precisions = [None, *(name for name in settings.precisions if name == "float32" != config.precision)]
        self.models = [
            Entrant(
                f"{name} {precision or ''}".strip(),
                self.flows[0],
                model.order,
                elements,
                model.settings["scheme"]["surface_flux"],
                model,
                precision=precision,
            )
            for (name, model), precision in product(models.items(), precisions)
        ]
        for entrant in self.models:
            require(
                whole_steps(settings.interval, entrant.dt),
                f"pareto.interval must be a multiple of the model's step, {entrant.dt:.12g}.",
            )
        self.reference = Entrant("reference", self.flows[0], self.high, elements, config.scheme.surface_flux)
        self.plain = list(self._plain_entrants(precisions))

    def _meshes(self) -> Iterator[tuple[str, tuple[int, ...], int, float]]:
        """Its label, its elements or its refinement, and how much finer than the case's it is."""
        own = self.reference.elements
        if not own:
            yield from ((f"refine={times}", own, times, 2.0**times) for times in sorted({0, *self.settings.refine}))
        for grid in dict.fromkeys([own, *((count,) * len(own) for count in self.settings.elements)]) if own else ():
            yield "×".join(map(str, grid)), grid, 0, grid[0] / own[0]

    def _plain_entrants(self, precisions: list[str | None]) -> Iterator[Entrant]:
        own = self.case.solvers.scheme
        fluxes = [*self.settings.fluxes, *[own.surface_flux] * (own.surface_flux == "damped_roe")]
        schemes: list[tuple[str, Any, dict[str, str | float]]] = [(str(flux), flux, {}) for flux in fluxes]
        if self.settings.fast_scheme and (own.time, own.sound_damping) != tuple(FAST.values()):
            schemes.append(("roe fast", "roe", FAST))
        for order, (size, grid, refine, finer), (name, flux, changes), precision in product(
            sorted({self.low, *self.settings.orders}), self._meshes(), schemes, precisions
        ):
            # A solver about as fine as the reference cannot be judged by it. Only the fastest scheme tries float32.
            if (order + 1) * finer <= 0.9 * (self.high + 1) and (precision is None or name == schemes[-1][0]):
                label = f"P{order} {size} {name} {precision or ''}".strip()
                yield Entrant(label, self.flows[0], order, grid, flux, None, refine, changes, precision)

    def costs(self, entrants: list[Entrant], repeats: int) -> dict[str, list[float]]:
        """Seconds per unit of simulated time on each back end, all measured in one go."""
        console.say(f"Timing {len(entrants)} solvers; keep the machine quiet")
        return {
            backend: [
                step / e.dt for step, e in zip(interleaved([e.timer(backend) for e in entrants], repeats), entrants)
            ]
            for backend in self.settings.backends
        }

    def histories(self, entrants: list[Entrant], flows: list[TestFlow], snapshots: int | None = None) -> list[Any]:
        for flow in flows:
            flow.reference.finished()
        with console.progress(f"Running {len(entrants)} solvers on {len(flows)} flows", len(entrants)) as update:
            results = []
            for done, entrant in enumerate(entrants):
                update(done, entrant.label)
                results.append([entrant.history(flow, snapshots) for flow in flows])
        return results

    def is_base(self, entrant: Entrant) -> bool:
        return entrant.order == self.low and self.is_like_reference(entrant, any_flux=True)

    def is_like_reference(self, entrant: Entrant, any_flux: bool = False) -> bool:
        """In all but its order."""
        same_mesh = (entrant.elements, entrant.refine) == (self.reference.elements, 0)
        same_scheme = not entrant.changes and (any_flux or entrant.flux == self.reference.flux)
        return same_mesh and same_scheme and entrant.precision is None

    def shortlist(self) -> list[Entrant]:
        """Short runs drop the plain solvers that are well behind the front at the two earliest times."""
        if len(self.flows) <= SCREENING_FLOWS:
            return self.plain
        early = sorted(self.snapshots)[:2]
        runs = self.histories(self.plain, self.flows[:SCREENING_FLOWS], early[-1] + 1)
        errors = np.array([statistic(h, "error", early[-1] + 1, np.inf).mean(axis=0)[early] for h in runs])
        kept = np.array([self.is_base(entrant) for entrant in self.plain])
        for cost, error in product(map(np.array, self.costs(self.plain, 3).values()), errors.T):
            kept |= ~((cost[:, None] > cost) & (error[:, None] > SCREENING_SLACK * error)).any(axis=1)
        return [entrant for entrant, keep in zip(self.plain, kept) if keep]

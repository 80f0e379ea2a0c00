"""`dgnn pareto`: error against wall time on test flows, for corrected and for tuned plain solvers."""

from itertools import product
from typing import Any

import numpy as np

from dgnn import console
from dgnn.analysis import fields
from dgnn.analysis.front import cost_at_error, front
from dgnn.analysis.timing import interleaved
from dgnn.errors import require
from dgnn.learning import load_model
from dgnn.report import Page, Panel, Series, curves
from dgnn.report.figures import COLOURS
from dgnn.solver import whole_steps
from dgnn.stages.artifacts import slug, tell
from dgnn.stages.case import Case
from dgnn.stages.config import Config
from dgnn.stages.contest import Entrant, TestFlow
from dgnn.stages.train import Training
from dgnn.storage import Store

SCREENING_FLOWS = 2
SCREENING_SLACK = 1.25
CORRELATED = 0.95
LABEL_GAP = 0.045  # of the error axis


def _statistic(histories: list[list[dict[str, Any]]], key: str, count: int, missing: Any = np.nan) -> np.ndarray:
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
        self.low, self.high = config.poly_order.low, config.poly_order.high
        require(
            case.mesh.dim > 1 and case.mesh.mapping is None and "rho" in case.problem.equation.variables,
            "dgnn pareto compares gas flows on 2D or 3D boxes. Try model=dhit2d-p3, or else report.timings=true.",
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
        self.flows = [TestFlow(case.varied(seed=seed), max(settings.times), settings.interval) for seed in seeds]
        self.snapshots = [round(time / settings.interval) for time in settings.times]

        models = {
            name: load_model(name, trust=config.trust_model) for name in filter(None, [config.model, *settings.models])
        }
        elements = tuple(case.mesh.elements)
        self.models = [
            Entrant(name, self.flows[0], model.order, elements, model.settings["scheme"]["surface_flux"], model)
            for name, model in (models if config.model else {"corrected": Training(case).model()} | models).items()
        ]
        for entrant in self.models:
            require(
                whole_steps(settings.interval, entrant.dt),
                f"pareto.interval must be a multiple of the model's step, {entrant.dt:g}.",
            )
        grids = dict.fromkeys([elements, *((count,) * case.mesh.dim for count in settings.elements)])
        self.reference = Entrant("reference", self.flows[0], self.high, elements, config.scheme.surface_flux)
        self.plain = [
            Entrant(f"P{order} {'×'.join(map(str, grid))} {flux}", self.flows[0], order, grid, flux)
            for order, grid, flux in product(sorted({self.low, *settings.orders}), grids, settings.fluxes)
            # A solver about as fine as the reference cannot be judged by it.
            if (order + 1) * grid[0] <= 0.9 * (self.high + 1) * elements[0]
        ]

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
        return (entrant.order, entrant.elements) == (self.low, self.reference.elements)

    def shortlist(self) -> list[Entrant]:
        """Short runs drop the plain solvers that are well behind the front at the two earliest times."""
        if len(self.flows) <= SCREENING_FLOWS:
            return self.plain
        early = sorted(self.snapshots)[:2]
        runs = self.histories(self.plain, self.flows[:SCREENING_FLOWS], early[-1] + 1)
        errors = np.array([_statistic(h, "error", early[-1] + 1, np.inf).mean(axis=0)[early] for h in runs])
        kept = np.array([self.is_base(entrant) for entrant in self.plain])
        for cost, error in product(map(np.array, self.costs(self.plain, 3).values()), errors.T):
            kept |= ~((cost[:, None] > cost) & (error[:, None] > SCREENING_SLACK * error)).any(axis=1)
        return [entrant for entrant, keep in zip(self.plain, kept) if keep]


def _fronts(
    page: Page, study: Pareto, entrants: list[Entrant], errors: np.ndarray, costs: dict[str, list[float]]
) -> None:
    count, panels, rows = len(study.models), [], []
    for (backend, rates), (time, error) in product(costs.items(), zip(study.settings.times, errors.T)):
        cost = time * np.array(rates[: len(entrants)])
        best = [count + index for index in front(cost[count:].tolist(), error[count:].tolist())]
        series = [
            Series("plain solvers", cost[count:], error[count:], "o", "", "0.75"),
            Series("best plain front", cost[best], error[best], "o", "-", "black"),
            *(
                Series(entrants[i].label, cost[i : i + 1], error[i : i + 1], "*", "", COLOURS[(3 - 3 * i) % 10])
                for i in range(count)
            ),
        ]
        notes: list[tuple[str, float, float]] = []
        for i in best:
            if not notes or error[i] < notes[-1][2] * (error[best[-1]] / error[best[0]]) ** LABEL_GAP:
                notes.append((entrants[i].label.partition("×")[0].replace(" ", "/"), cost[i], error[i]))
        panels.append(
            Panel("wall time (s)", "momentum error", series, f"{backend}, to t={time:g}", log_x=True, notes=notes)
        )
        for i, entrant in enumerate(study.models):
            equal = cost_at_error(cost[count:].tolist(), error[count:].tolist(), error[i])
            assert entrant.model is not None
            record = entrant.model.settings["training"]
            outlay = record["seconds"] + record["reference_time"] * min(rates[-1] for rates in costs.values())
            repaid = int(np.ceil(outlay / (equal - cost[i]))) if equal and equal > cost[i] else "never"
            rows.append(
                [
                    entrant.label,
                    backend,
                    time,
                    error[i],
                    cost[i],
                    *([equal, equal / cost[i], repaid] if equal else ["off the front", None, None]),
                ]
            )
    columns = ["model", "back end", "t", "error", "seconds", "plain seconds at that error", "speed-up", "runs to repay"]
    console.table("Speed-up at equal error", columns, rows)
    page.figure(
        "pareto",
        "Median error against wall time. Labels give order / elements per side.",
        curves(panels, len(study.settings.times)),
    )
    page.table(
        "speed_up", "Speed-up at equal error, and the runs that repay the references and the training", columns, rows
    )


def _physics(page: Page, study: Pareto, shown: dict[str, Any]) -> None:
    count, flow = max(study.snapshots) + 1, study.flows[0]
    truths = []
    for each in study.flows:
        with Store(each.reference.finished()) as store:
            truths.append([each.measure(store[i], store[i]) for i in range(count)])
    everything = shown | {f"P{study.high}, filtered": truths}
    styles = {label: {"colour": COLOURS[i % 10]} for i, label in enumerate(shown)} | {
        f"P{study.high}, filtered": {"colour": "black", "line": ":"}
    }
    times = study.settings.interval * np.arange(count)
    solver = flow.case.solver(study.low)
    k = fields.energy_spectrum(flow.start(solver), solver.geometry)[0]

    def lines(runs: dict[str, Any], x: np.ndarray, key: str, pick: Any = lambda values: values) -> list[Series]:
        return [
            Series(label, x, np.median(pick(_statistic(h, key, count)), axis=0), **styles[label])
            for label, h in runs.items()
        ]

    dissipation = lines(everything, times[1:] - times[1] / 2, "energy", lambda energy: -np.diff(energy) / times[1])
    panels = [
        Panel("t", "momentum error", lines(shown, times[1:], "error", lambda errors: errors[:, 1:])),
        Panel("t", "correlation of vorticity", lines(shown, times, "correlation"), log_y=False),
        Panel("t", "dissipation rate", dissipation, log_y=False),
    ]
    for time, index in zip(study.settings.times, study.snapshots):
        spectra = lines(everything, k, "spectrum", lambda values, index=index: values[:, index])
        floor = spectra[-1].y.max() / 1e9  # shells that symmetry leaves empty hold round-off
        panels.append(Panel("wavenumber k", "E(k)", spectra, f"t={time:g}", log_x=True, y_range=(floor, 1e10 * floor)))
    page.figure("histories", f"Medians over the test flows, after filtering to P{study.low}.", curves(panels))


def main(config: Config) -> None:
    study = Pareto(config)
    entrants, count = study.models + study.shortlist(), max(study.snapshots) + 1
    histories = study.histories(entrants, study.flows)
    errors = np.array([np.median(_statistic(h, "error", count, np.inf), axis=0)[study.snapshots] for h in histories])
    costs = study.costs([*entrants, study.reference], 9)

    page = Page(
        "Error against wall time",
        study.case.output / "reports" / slug(config.report.name or f"pareto-{study.case.name}"),
    )
    page.text(
        f"{len(study.flows)} test flows, {config.precision}, threads={config.threads}. Errors are L2 norms of the "
        f"momentum against P{study.high}, both projected to P{study.low} on {config.mesh.elements} elements. "
        f"{len(study.plain)} plain solvers were tried."
    )
    _fronts(page, study, entrants, errors, costs)
    rows = []
    for index, (entrant, history) in enumerate(zip(entrants, histories)):
        lost = _statistic(history, "correlation", count, 0.0) < CORRELATED
        apart = np.median(np.where(lost.any(axis=1), lost.argmax(axis=1), np.inf)) * config.pareto.interval
        seconds = [rates[index] for rates in costs.values()]
        diverged = sum(len(rows) < count for rows in history)
        rows.append(
            [entrant.label, entrant.dt, *errors[index], *seconds, apart if np.isfinite(apart) else "later", diverged]
        )
    columns = [
        "solver",
        "dt",
        *(f"error, t={t:g}" for t in config.pareto.times),
        *(f"s per unit time, {b}" for b in costs),
    ]
    columns += [f"correlation below {CORRELATED} at t", "diverged"]
    console.table("All solvers", columns, rows)
    page.table("solvers", "All solvers", columns, rows)
    same_mesh = [
        (e.label, h)
        for e, h in zip(entrants, histories)
        if e.model or (e.elements, e.flux) == (study.reference.elements, study.reference.flux)
    ]
    _physics(page, study, dict(same_mesh))
    tell("Wrote", page.write())

"""Running a `Pareto` study, and its figures and tables."""

from itertools import product
from typing import Any

import numpy as np

from dgnn.analysis import fields
from dgnn.analysis.front import cost_at_error, front
from dgnn.config.artifacts import slug, tell
from dgnn.report import Page, Panel, Series, curves
from dgnn.report.figures import COLOURS
from dgnn.storage import Store
from dgnn.studies.contest import Entrant, has_spectrum
from dgnn.studies.pareto import Pareto, statistic
from dgnn.support import console

CORRELATED = 0.95
LABEL_GAP = 0.045  # of the error axis


def _fronts(
    page: Page, study: Pareto, entrants: list[Entrant], errors: np.ndarray, costs: dict[str, list[float]]
) -> None:
    count, panels, rows = len(study.models), [], []
    for (backend, rates), (time, error) in product(costs.items(), zip(study.settings.times, errors.T)):
        cost = time * np.array(rates[: len(entrants)])
        best = [count + index for index in front(cost[count:].tolist(), error[count:].tolist())]
        series = [
            Series("uncorrected solvers", cost[count:], error[count:], "o", "", "0.75"),
            Series("best uncorrected front", cost[best], error[best], "o", "-", "black"),
            *(
                Series(entrants[i].label, cost[i : i + 1], error[i : i + 1], "*", "", COLOURS[(3 - 3 * i) % 10])
                for i in range(count)
            ),
        ]
        notes: list[tuple[str, float, float]] = []
        for i in best:
            if not notes or error[i] < notes[-1][2] * (error[best[-1]] / error[best[0]]) ** LABEL_GAP:
                notes.append(
                    (entrants[i].label.partition("×")[0].partition(" refine")[0].replace(" ", "/"), cost[i], error[i])
                )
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
    solver = flow.case.solvers.at(study.low)

    def lines(runs: dict[str, Any], x: np.ndarray, key: str, pick: Any = lambda values: values) -> list[Series]:
        return [
            Series(label, x, np.median(pick(statistic(h, key, count)), axis=0), **styles[label])
            for label, h in runs.items()
        ]

    dissipation = lines(everything, times[1:] - times[1] / 2, "energy", lambda energy: -np.diff(energy) / times[1])
    panels = [
        Panel("t", "momentum error", lines(shown, times[1:], "error", lambda errors: errors[:, 1:])),
        Panel("t", "correlation of vorticity", lines(shown, times, "correlation"), log_y=False),
        Panel("t", "dissipation rate", dissipation, log_y=False),
    ]
    for time, index in zip(study.settings.times, study.snapshots) if has_spectrum(solver) else ():
        k = fields.energy_spectrum(flow.start(solver), solver.geometry)[0]
        spectra = lines(everything, k, "spectrum", lambda values, index=index: values[:, index])
        floor = spectra[-1].y.max() / 1e9  # shells that symmetry leaves empty hold round-off
        panels.append(Panel("wavenumber k", "E(k)", spectra, f"t={time:g}", log_x=True, y_range=(floor, 1e10 * floor)))
    page.figure("histories", f"Medians over the test flows, after filtering to P{study.low}.", curves(panels))


def write_study(study: Pareto, name: str | None) -> None:
    compute, mesh = study.case.solvers.compute, study.case.solvers.mesh
    entrants, count = study.models + study.shortlist(), max(study.snapshots) + 1
    histories = study.histories(entrants, study.flows)
    errors = np.array([np.median(statistic(h, "error", count, np.inf), axis=0)[study.snapshots] for h in histories])
    costs = study.costs([*entrants, study.reference], 9)

    page = Page(
        "Error against wall time",
        study.case.artifacts.output / "reports" / slug(name or f"pareto-{study.case.name}"),
    )
    page.text(
        f"{len(study.flows)} test flows, {compute.precision}, threads={compute.threads}. Errors are L2 norms of the "
        f"momentum against P{study.high}, both projected to P{study.low} on {mesh.size} elements. "
        f"{len(study.plain)} uncorrected solvers were tried."
    )
    _fronts(page, study, entrants, errors, costs)
    rows = []
    for index, (entrant, history) in enumerate(zip(entrants, histories)):
        lost = statistic(history, "correlation", count, 0.0) < CORRELATED
        apart = np.median(np.where(lost.any(axis=1), lost.argmax(axis=1), np.inf)) * study.settings.interval
        seconds = [rates[index] for rates in costs.values()]
        diverged = sum(len(rows) < count for rows in history)
        rows.append(
            [entrant.label, entrant.dt, *errors[index], *seconds, apart if np.isfinite(apart) else "later", diverged]
        )
    columns = [
        "solver",
        "dt",
        *(f"error, t={t:g}" for t in study.settings.times),
        *(f"s per unit time, {b}" for b in costs),
    ]
    columns += [f"correlation below {CORRELATED} at t", "diverged"]
    console.table("All solvers", columns, rows)
    page.table("solvers", "All solvers", columns, rows)
    same_mesh = [
        (e.label, h)
        for e, h in zip(entrants, histories)
        if (e.model and e.precision is None) or study.is_like_reference(e)
    ]
    _physics(page, study, dict(same_mesh))
    tell("Wrote", page.write())

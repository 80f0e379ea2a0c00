"""The report's first half: errors, losses and costs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dgnn.analysis.norms import NORMS, fit_growth, headline
from dgnn.analysis.timing import interleaved, step_timer
from dgnn.config.schema import ReportConfig
from dgnn.report.figures import Panel, Series, curves
from dgnn.report.lines import Groups, Result, member_names, results, seeds_of
from dgnn.report.page import Page, stored_name
from dgnn.report.seeds import add_spread, spread_note
from dgnn.report.spectra import add_spectra
from dgnn.report.training import add_training
from dgnn.workflows.inference import Inference

WINDOWS_IN_CLOSE_UP = 12.5
SEED_KEYS = ("seed", "training.seed")


def _shown(value: float) -> Any:
    return float(value) if np.isfinite(value) else "diverged"


def _error_tables(page: Page, first: Inference, lines: list[Result], close_up: float, moments: list[float]) -> None:
    start, history = first.schedule.start, lines[0].histories[0]
    rows = []
    for line in lines:
        stops = [h.diverged_at for h in line.histories if h.diverged_at is not None]
        early = line.times <= close_up + 1e-9
        growth = fit_growth(line.times[early], np.median(headline(line.values[:, early, 1], history.variables), axis=0))
        largest = np.median(line.values[:, :, 2, 1 % len(history.variables)].max(axis=1))
        diverged = f"{len(stops)}, first at t={min(stops):.3g}" if stops else "none"
        rows.append(
            [
                line.label,
                len(line.histories),
                *(_shown(line.at(t)) for t in moments),
                _shown(largest),
                diverged,
                *growth,
            ]
        )
    columns = [
        "run",
        "seeds",
        *(f"L2 at t={t:g}" for t in moments),
        f"largest in {history.variables[1 % len(history.variables)]}",
    ]
    caption = (
        f"Error of {history.headline_name} against P{first.high} filtered to P{first.low}, as the median over seeds. "
        f"ε and C fit e = ε (exp(C t) − 1) / C on t in [{start:g}, {close_up:g}]."
    )
    page.table("summary", caption, [*columns, "diverged", "ε", "C"], rows)
    page.csv(
        "error_histories",
        ["run", "member", "t", *(f"{norm}_{name}" for norm in NORMS for name in history.variables), *SEED_KEYS],
        [
            [stored_name(line.label), member, t, *row.ravel(), *seeds]
            for line in lines
            for member, seeds, h in zip(member_names(line.seeds), line.seeds, line.histories)
            for t, row in zip(h.times, h.values)
        ],
    )


def _error_figure(
    page: Page, name: str, first: Inference, lines: list[Result], plain: list[Result], until: float
) -> None:
    variables = lines[0].histories[0].variables
    shown = (
        [(norm, 0) for norm in range(len(NORMS))] if len(variables) == 1 else [(1, v) for v in range(len(variables))]
    )
    marks = {"end of training data": first.window_end} if first.window_end and first.window_end <= until else {}

    def panel(norm: int, variable: int) -> Panel:
        sizes = np.concatenate([line.series(norm, variable, until).y.ravel() for line in plain])
        top = sizes[np.isfinite(sizes)].max()
        series = [line.series(norm, variable, until) for line in lines]
        return Panel(
            "t", f"{NORMS[norm]} error of {variables[variable]}", series, marks=marks, y_range=(top / 1e6, 30 * top)
        )

    page.figure(name, f"Error up to t={until:g}. Bands span the seeds.", curves([panel(*pair) for pair in shown]))


def _costs(page: Page, first: Inference, lines: list[Result]) -> None:
    runs = {line.label: line.run for line in lines} | {f"uncorrected P{first.high}": first.plain(first.high)}
    per_step = interleaved(
        [step_timer(run.stepper(), run.first_state(), run.schedule.dt / 100) for run in runs.values()], 9
    )
    totals = [
        cost * (run.schedule.end - run.schedule.start) / run.schedule.dt for cost, run in zip(per_step, runs.values())
    ]
    rows = [
        [label, run.schedule.dt, 1e3 * cost, total, total / totals[0] if totals[0] else None]
        for (label, run), cost, total in zip(runs.items(), per_step, totals)
    ]
    backend = first.case.solvers.at(first.low).backend
    caption = f"Wall time at these steps, without compilation ({backend}). For tuned steps, see dgnn pareto."
    page.table(
        "costs", caption, ["run", "dt", "ms per step", "seconds in total", f"relative to {lines[0].label}"], rows
    )
    plain = [(run.order, row) for run, row in zip(runs.values(), rows) if run.model is None]
    panels = [
        Panel(
            "order",
            name,
            [
                Series("uncorrected", [order for order, _ in plain], [row[column] for _, row in plain], marker="o"),
                Series("corrected", [first.low], [rows[0][column]], marker="*", line=""),
            ],
        )
        for name, column in (("ms per step", 2), ("seconds in total", 3))
    ]
    page.figure("costs", "Time per step and in total.", curves(panels))


def verdict(groups: Groups) -> str:
    """A sentence with the error of every one of `groups`, and of its plain run, as the median over its seeds."""
    members = [member for group in groups.values() for member in group]
    corrected, plain = results(groups, dict.fromkeys(members, ()))
    end = min(member.schedule.end for member in members)
    outcomes = [
        f"{line.label} "
        + (f"has an error of {line.at(end):.3g}" if np.isfinite(line.at(end)) else "has diverged")
        + spread_note([history.at(end) for history in line.histories])
        for line in corrected + plain
    ]
    seeds = sorted(set(member_names([seeds_of(member) for member in members])))
    medians = f", as the median over seeds {', '.join(map(str, seeds))}, with their range" * (
        len(members) > len(groups)
    )
    return f"At t={end:g}{medians}: {'; '.join(outcomes)}."


def add(page: Page, groups: Groups, options: ReportConfig, orders_beside: Mapping[Inference, Sequence[int]]) -> None:
    """`orders_beside` gives the plain orders to show beside each job, which a sweep may vary."""
    first = next(iter(groups.values()))[0]
    corrected, plain = results(groups, orders_beside)
    start, end, window = first.schedule.start, max(line.times[-1] for line in corrected), first.window_end
    close_up = min(end, start + WINDOWS_IN_CLOSE_UP * (window - start)) if window else end
    last = first.schedule.end
    moments = sorted({min(t, last) for t in (window or last, *options.field_times, close_up, last)})
    _error_tables(page, first, corrected + plain, close_up, moments)
    add_spread(page, corrected, plain, moments)
    _error_figure(page, "errors", first, corrected + plain, plain, end)
    if close_up < end:
        _error_figure(page, "errors_early", first, corrected + plain, plain, close_up)
    add_spectra(page, corrected, plain, options.spectrum_times)
    add_training(page, groups)
    if options.timings:
        _costs(page, first, [corrected[-1], *plain])

"""The energy spectra of the reference, the uncorrected and the corrected runs, on one axis."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgnn.analysis.of_states import has_spectrum, spectrum
from dgnn.report.figures import Panel, Series, curves
from dgnn.report.lines import Result
from dgnn.report.page import Page
from dgnn.storage import Store
from dgnn.workflows.inference import Inference
from dgnn.workflows.runs import Run

Runs = Sequence[tuple[Inference, Run]]
DECADES = 10
"""Below the peak. Shells that a symmetry leaves empty hold round-off, which would stretch the axis."""


def _series(style: Series, runs: Runs, time: float) -> Series | None:
    """Over those seeds whose runs reach `time`, each filtered to the low order."""
    spectra = []
    for member, run in runs:
        solver = member.case.solvers.at(member.low)
        with Store(run.make()) as store:
            if has_spectrum(solver) and (store.diverged_at is None or time <= store.times[-1] + 1e-9):
                spectra.append(spectrum(store.filtered(_nearest(store.times, time), solver.geometry), solver))
    return replace(style, x=spectra[0].k, y=np.array([each.energy for each in spectra])) if spectra else None


def _nearest(times: np.ndarray, time: float) -> int:
    return int(np.abs(times - time).argmin())


def _references(corrected: Sequence[Result]) -> list[tuple[Series, Runs]]:
    """One that several lines share appears once."""
    found: dict[frozenset[object], tuple[str, Runs]] = {}
    for line in corrected:
        runs = {member.plain(member.high).path(): (member, member.plain(member.high)) for member, _ in line.runs}
        found.setdefault(frozenset(runs), (line.label, list(runs.values())))
    return [
        (Series(f"reference P{runs[0][0].high}" + f" ({label})" * (len(found) > 1), (), (), ".", "", "black"), runs)
        for label, runs in found.values()
    ]


def add_spectra(page: Page, corrected: Sequence[Result], uncorrected: Sequence[Result], times: Sequence[float]) -> None:
    """A panel for each of `times` that the runs cover, or else one for their end. It needs a periodic box."""
    first, saved = corrected[0].runs[0][0], corrected[0].times
    solver = first.case.solvers.at(first.low)
    if not has_spectrum(solver):
        return
    lines = _references(corrected)
    lines += [(Series(line.label, (), (), **line.style), line.runs) for line in (*uncorrected, *corrected)]
    moments = sorted({saved[_nearest(saved, time)] for time in times if saved[0] < time <= saved[-1] + 1e-9})
    marks = {"π / mean node spacing": np.pi * solver.basis.size / solver.geometry.box.spacing.max()}
    panels = []
    for time in moments or [saved[-1]]:
        series = [found for style, runs in lines if (found := _series(style, runs, time))]
        if not series or not len(series[0].x):  # the box is too small to hold a whole shell
            return
        y_range = float(series[0].y.max()) / 10**DECADES, None
        panels.append(Panel("k", "E(k)", series, f"t={time:g}", log_x=True, marks=marks, y_range=y_range))
    caption = (
        f"Energy spectra, after filtering to P{first.low}. Bands span the seeds, and runs that diverged are left out."
    )
    page.figure("compared_spectra", caption, curves(panels))

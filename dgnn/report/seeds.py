"""The spread over seeds: the median and the range of each error, and of each error reduction."""

from collections.abc import Sequence

import numpy as np

from dgnn.report.lines import Result
from dgnn.report.page import Page
from dgnn.support import console

COLUMNS = ("run", "quantity", "seeds", "median", "least", "most")


def spread(values: Sequence[float]) -> list[float]:
    """The median, the least and the largest."""
    return [float(pick(values)) for pick in (np.median, np.min, np.max)]


def spread_note(errors: Sequence[float]) -> str:
    """What follows a median in a sentence, as in " (0.1 to 0.3)". One seed has no range."""
    if len(errors) < 2 or not np.isfinite(errors).any():
        return ""
    least, most = (f"{value:.3g}" if np.isfinite(value) else "diverged" for value in spread(errors)[1:])
    return f" ({least} to {most})"


def _reductions(line: Result, moments: Sequence[float]) -> np.ndarray:
    """(moment, seed). Each corrected run is set against the uncorrected run of its own flow."""
    uncorrected = [member.errors(member.plain(member.low).make()) for member, _ in line.runs]
    before, after = (np.array([[h.at(t) for h in each] for t in moments]) for each in (uncorrected, line.histories))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.isfinite(after), before / after, 0.0)


def add_spread(page: Page, corrected: Sequence[Result], uncorrected: Sequence[Result], moments: list[float]) -> None:
    """A table on the page and on the console, if any line has several seeds."""
    if all(len(line.runs) == 1 for line in corrected):
        return
    rows: list[list[object]] = []
    for line in (*corrected, *uncorrected):
        quantities = {f"L2 at t={t:g}": [history.at(t) for history in line.histories] for t in moments}
        if line in corrected:
            names = [f"error reduction at t={t:g}" for t in moments]
            quantities |= dict(zip(names, _reductions(line, moments).tolist()))
        rows += [[line.label, name, len(values), *spread(values)] for name, values in quantities.items()]
    console.table("The spread over seeds", COLUMNS, rows)
    caption = "The spread over seeds. A run that has diverged has an infinite error, and an error reduction of 0."
    page.table("seeds", caption, COLUMNS, rows)

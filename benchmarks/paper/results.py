"""Reading a sweep's report: its tables, and the error history of each run."""

import csv
from collections import defaultdict
from functools import cached_property
from pathlib import Path

import numpy as np
from jaxtyping import Float

from dgnn.analysis.norms import NORMS, ErrorHistory
from dgnn.learning.evaluation import Comparison
from dgnn.support.errors import require

OURS = "corrected"
"""The name of a sweep's only corrected run."""


def unroll(horizon: int) -> str:
    return f"n_unroll={horizon}"


def plain(order: int) -> str:
    return f"plain P{order}"


class Results:
    """All its figures are medians over the seeds."""

    def __init__(self, folder: Path) -> None:
        require((folder / "index.html").exists(), f"There is no report in {folder}. Run `make paper`.")
        self.folder = folder

    def table(self, name: str) -> list[dict[str, str]]:
        with (self.folder / f"{name}.csv").open(newline="", encoding="utf-8") as file:
            return list(csv.DictReader(file))

    def column(self, name: str, column: str) -> dict[str, float]:
        """By the first cell of each row."""
        return {next(iter(row.values())): float(row[column] or "nan") for row in self.table(name)}

    @cached_property
    def histories(self) -> dict[str, list[ErrorHistory]]:
        """One for each seed of each run. That of a run which diverged ends at its last snapshot."""
        rows = self.table("error_histories")
        variables = tuple(name.removeprefix("l2_") for name in rows[0] if name.startswith("l2_"))
        members: dict[tuple[str, str], list[dict[str, str]]] = defaultdict(list)
        for row in rows:
            members[row["run"], row["member"]].append(row)
        longest, found = max(map(len, members.values())), defaultdict(list)
        for (run, _), own in members.items():
            t = np.array([row["t"] for row in own], float)
            values = np.array([[[row[f"{norm}_{name}"] for name in variables] for norm in NORMS] for row in own], float)
            found[run].append(ErrorHistory(t, values, variables, t[-1] if len(own) < longest else None))
        return dict(found)

    @cached_property
    def _uncorrected(self) -> list[ErrorHistory]:
        return self.histories[min(run for run in self.histories if run.startswith("plain"))]

    def comparisons(self, run: str) -> list[Comparison]:
        """With the uncorrected run of the same flow. Burgers' seeds share one."""
        ours = self.histories[run]
        theirs = self._uncorrected * (len(ours) // len(self._uncorrected))
        return [Comparison(run, before.times, before, after) for before, after in zip(theirs, ours)]

    def error(self, run: str, time: float) -> float:
        return float(np.median([history.at(time) for history in self.histories[run]]))

    def norms_at_end(self, run: str) -> Float[np.ndarray, " norm"]:
        lost = np.full(len(NORMS), np.inf)
        return np.median(
            [lost if own.diverged_at is not None else own.values[-1, :, 0] for own in self.histories[run]], 0
        )

    def largest(self, run: str) -> float:
        """Of the first variable, at any node and time."""
        return float(
            np.median([np.inf if h.diverged_at is not None else h.values[:, 2, 0].max() for h in self.histories[run]])
        )

    def reduction(self, run: str, time: float) -> float:
        return float(np.median([flow.ratio_at(time) for flow in self.comparisons(run)]))

    def least_reduction(self, run: str) -> float:
        """Of each seed, the least at any time after the start."""
        return float(np.median([flow.ratio[1:].min() for flow in self.comparisons(run)]))

    def helps_until(self, run: str) -> float:
        return float(np.median([flow.helps_until for flow in self.comparisons(run)]))

    def lasts_until(self, run: str) -> float:
        """The last snapshot before the first seed diverges. It is infinite if none does."""
        return min(np.inf if history.diverged_at is None else history.diverged_at for history in self.histories[run])

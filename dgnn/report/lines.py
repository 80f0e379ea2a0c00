"""The runs that a report compares, gathered into lines: one for each kind of run, over all its seeds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dgnn.analysis.norms import ErrorHistory
from dgnn.report.figures import COLOURS, Series
from dgnn.workflows.inference import Inference
from dgnn.workflows.runs import Run

Groups = dict[str, list[Inference]]
PLAIN_STYLES = ("--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


def seeds_of(member: Inference) -> tuple[int, int]:
    """The flow's, and the training's."""
    return member.case.record["seed"], member.case.record["training"]["seed"]


def member_names(seeds: Sequence[tuple[int, int]]) -> list[int]:
    """By the flow's seed, unless only the training's tells them apart."""
    flows, trainings = zip(*seeds)
    return list(trainings if len(set(trainings)) > len(set(flows)) == 1 else flows)


class Result:
    """One line of the report: a kind of run, with an error history for each seed."""

    def __init__(self, label: str, runs: Sequence[tuple[Inference, Run]], **style: Any) -> None:
        self.label, self.style, self.run = label, style, runs[0][1]
        self.runs = runs
        self.seeds = [seeds_of(inference) for inference, _ in runs]
        self.histories: list[ErrorHistory] = [inference.errors(run.make()) for inference, run in runs]
        self.times = np.array([self.run.schedule.time(index) for index in range(self.run.schedule.snapshots)])
        # (seed, snapshot, norm, variable), infinite after a divergence
        self.values = np.full((len(runs), len(self.times), *self.histories[0].values.shape[1:]), np.inf)
        for values, history in zip(self.values, self.histories):
            values[: len(history.values)] = history.values

    def series(self, norm: int, variable: int, until: float) -> Series:
        shown = self.times <= until + 1e-9
        shown[0] = len(shown) == 1  # the first error is round-off, and would stretch the axis
        return Series(self.label, self.times[shown], self.values[:, shown, norm, variable], **self.style)

    def at(self, time: float) -> float:
        return float(np.median([history.at(time) for history in self.histories]))


def results(groups: Groups, orders_beside: Mapping[Inference, Sequence[int]]) -> tuple[list[Result], list[Result]]:
    """The corrected runs, and the plain ones. A plain run that several groups share appears once."""
    corrected = [
        Result(label, [(member, member.corrected) for member in members], colour=COLOURS[index % len(COLOURS)])
        for index, (label, members) in enumerate(groups.items())
    ]
    plain: dict[frozenset[Any], tuple[str, list[tuple[Inference, Run]]]] = {}
    for label, members in groups.items():
        first = members[0]
        for order in sorted({first.low, *orders_beside[first]} - {first.high}):
            runs = {member.plain(order).path(): (member, member.plain(order)) for member in members}
            plain.setdefault(frozenset(runs), (label, list(runs.values())))
    orders = [runs[0][1].order for _, runs in plain.values()]
    return corrected, [
        Result(
            f"uncorrected P{order}" + f" ({label})" * (orders.count(order) > 1),
            runs,
            colour=str(min(0.7, 0.15 * index)),
            line=PLAIN_STYLES[index % len(PLAIN_STYLES)],
        )
        for index, (order, (label, runs)) in enumerate(zip(orders, plain.values()))
    ]

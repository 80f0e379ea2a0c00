"""The part of a report that scores each model on flows that its training never saw."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dgnn.learning.evaluation import Comparison, Evaluation
from dgnn.report.figures import COLOURS, Panel, Series, curves
from dgnn.report.lines import Groups, seeds_of
from dgnn.report.page import Page
from dgnn.workflows.held_out import HeldOut, held_out_scores
from dgnn.workflows.inference import Inference

Scores = dict[Inference, HeldOut]


def _scores(members: Sequence[Inference]) -> Scores:
    """Seeds that share a saved model share its held-out flows too, so each model counts once."""
    firsts = {member.model.digest: member for member in reversed(members)}
    return {member: held_out_scores(member) for member in members if member in firsts.values()}


def _pooled(scores: Scores) -> Evaluation:
    return Evaluation(flow for score in scores.values() for flow in score.evaluation or ())


def _sentence(scores: Scores) -> str:
    pooled = _pooled(scores)
    if len(scores) == 1 or not pooled:
        return next(iter(scores.values())).text
    return f"Over {len(scores)} trained models, and {len(pooled)} runs of held-out flows: {pooled.verdict()}"


def _panels(pooled: dict[str, Evaluation]) -> list[Panel]:
    errors, reductions = [], []
    for number, (label, evaluation) in enumerate(pooled.items()):
        colour, uncorrected = COLOURS[number % len(COLOURS)], "uncorrected" + f" ({label})" * (len(pooled) > 1)
        # A user's references may differ in length, and only flows with the same times can share a band.
        alike: dict[tuple[float, ...], list[Comparison]] = defaultdict(list)
        for flow in evaluation:
            alike[tuple(flow.t[1:])].append(flow)  # the first error is round-off, and would stretch the axis
        for t, flows in alike.items():
            before, after, ratio = np.array([[f.uncorrected, f.corrected, f.ratio] for f in flows]).swapaxes(0, 1)[
                ..., 1:
            ]
            marker = "o" * (len(t) < 3)
            errors += [
                Series(label, t, after, marker, "-", colour),
                Series(uncorrected, t, before, marker, "--", colour),
            ]
            reductions.append(Series(label, t, ratio, marker, "-", colour))
    return [Panel("t", "L2 error", errors), Panel("t", "error reduction", reductions, log_y=False)]


def add_held_out(page: Page, groups: Groups, title: str, prefix: str) -> None:
    """A section of `page`, unless `held_out=0` turned the scores off."""
    scores = {label: _scores(members) for label, members in groups.items()}
    sentences = {label: text for label, each in scores.items() if (text := _sentence(each))}
    if not sentences:
        return
    page.section(title, prefix)
    pooled = {label: evaluation for label, each in scores.items() if (evaluation := _pooled(each))}
    if not pooled:
        for text in dict.fromkeys(sentences.values()):
            page.text(text)
        return
    for label, text in sentences.items():
        page.verdict(f"{label}. " * (len(groups) > 1) + text)
    named = [
        ([label, *(seeds_of(member) if member.training else (None, None))], score.evaluation)
        for label, each in scores.items()
        for member, score in each.items()
        if score.evaluation
    ]
    job = ["run", "seed", "training.seed"]
    rows = [[*name, *row] for name, evaluation in named for row in evaluation.rows()]
    page.table("held_out", "The error on each held-out flow, at its end.", [*job, *Evaluation.columns], rows)
    caption = "The error on held-out flows. Lines are medians, and bands span the flows and the seeds."
    page.figure("held_out_errors", caption, curves(_panels(pooled)))
    histories = [[*name, *row] for name, evaluation in named for row in evaluation.csv_rows()]
    page.csv("held_out_histories", [*job, *Evaluation.csv_columns], histories)

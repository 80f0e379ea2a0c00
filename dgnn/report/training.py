"""The part of a report that compares trainings: their losses and their cost."""

from collections.abc import Mapping, Sequence

import numpy as np

from dgnn.report.figures import COLOURS, Panel, Series, curves
from dgnn.report.page import Page
from dgnn.workflows.inference import Inference
from dgnn.workflows.training import Training

Groups = Mapping[str, Sequence[Inference]]
Losses = dict[str, float | None]
LOSS_COLUMNS = ("validation loss", "test loss", "training loss", "recorded loss", "uncorrected loss")


def _trainings(members: Sequence[Inference]) -> list[Training]:
    return [member.training for member in members if member.training]


def _stored_losses(member: Inference) -> Losses:
    record = member.model.settings["training"]
    if "validated" not in record:  # earlier releases called every loss a validation loss
        return {"recorded loss": record["validation_loss"]}
    kind = "validation" if record["validated"] else "training"
    return {
        f"{kind} loss": record[f"{kind}_loss"],
        "test loss": record["test_loss"],
        "uncorrected loss": record[f"uncorrected_{kind}_loss"],
    }


def _common_duration(trainings: Sequence[Training]) -> float | None:
    """The longest window that all of them have data for, if they were scored on windows of different lengths."""
    if not all(training.stores for training in trainings):
        return None  # `training.data` gives trajectories, each with a spacing of its own
    durations = [max(training.horizons) * training.spacing for training in trainings]
    if all(training.validation for training in trainings) or np.allclose(durations, durations[0], atol=0):
        return None  # a validation flow is scored whole, whatever the horizon
    available = [(store.snapshots - 1) * training.spacing for training in trainings for store in training.stores]
    return min(max(durations), *available)


def _losses(groups: Groups) -> tuple[dict[Inference, Losses], str]:
    """Those of each member that may stand in one table, and a sentence on what they are."""
    members = [member for group in groups.values() for member in group]
    trainings = _trainings(members)
    if len(groups) > 1 and len(trainings) < len(members):
        return {}, "Saved models had their own data and horizons, so compare them by the errors above."
    if len({str(member.case.record["training"].get("loss")) for member in members}) > 1:
        note = "The runs differ in training.loss, so compare them by the errors above."
        return {member: _stored_losses(member) for member in members}, note
    duration = _common_duration(trainings) if trainings else None
    if duration is None:
        return {member: _stored_losses(member) for member in members}, "Losses are medians over seeds."
    names = ("training loss", "uncorrected loss")
    losses: dict[Inference, Losses] = {
        member: dict(zip(names, training.losses_over(member.model, duration)))
        for member, training in zip(members, trainings)
    }
    return losses, f"Losses are medians over seeds, all on windows of the training data that last t={duration:.4g}."


def _median(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None


def _horizons_label(horizons: Sequence[int]) -> int | str | None:
    if len(set(horizons)) > 1:
        return " → ".join(map(str, horizons))
    return horizons[0] if horizons else None


def _loss_figure(page: Page, groups: Groups) -> None:
    during, after, validated = [], [], []
    for number, (label, members) in enumerate(groups.items()):
        if trainings := _trainings(members):
            files = [training.folder / "losses.csv" for training in trainings]
            tables = np.array([np.genfromtxt(file, delimiter=",", names=True, ndmin=1) for file in files])
            epochs, colour = tables["epoch"][0], COLOURS[number % len(COLOURS)]
            marker = "o" * (len(epochs) < 20)
            during.append(Series(label, epochs, tables["train_loss"], marker, colour=colour))
            after.append(Series(label, epochs, tables["validation_loss"], marker, colour=colour))
            if "uncorrected_loss" in (tables.dtype.names or ()):  # earlier releases did not write it
                name = "uncorrected" + f" ({label})" * (len(groups) > 1)
                after.append(Series(name, epochs, tables["uncorrected_loss"], line="--", colour=colour))
            validated += ["validation loss" in _stored_losses(member) for member in members]
    if not during:
        return
    name = "validation loss" if all(validated) else "loss after the epoch"
    caption = "Loss histories: the mean loss of a rollout."
    if len({tuple(training.horizons) for members in groups.values() for training in _trainings(members)}) > 1:
        caption += " A longer window has a larger loss, so compare the runs by the table below."
    page.figure("losses", caption, curves([Panel("epoch", "training loss", during), Panel("epoch", name, after)]))


def _time_figure(page: Page, costs: Sequence[tuple[Sequence[int], float]]) -> None:
    """A curriculum has no one horizon, so it is a level line of its own."""
    points = sorted((horizons[0], seconds) for horizons, seconds in costs if len(set(horizons)) == 1)
    if len({horizon for horizon, _ in points}) < 2:
        return
    x, y = zip(*points)
    series = [Series("one horizon", x, y, marker="o")]
    for horizons, seconds in costs:
        if len(set(horizons)) > 1:
            series.append(Series(f"n_unroll {_horizons_label(horizons)}", [x[0], x[-1]], [seconds] * 2, line="--"))
    caption = "Training time. A longer horizon leaves fewer windows."
    page.figure("training_time", caption, curves([Panel("n_unroll", "seconds", series, log_y=False)]))


def add_training(page: Page, groups: Groups) -> None:
    """Adds to `page` the losses and times of `groups`, which lists under each label the jobs that differ by a seed."""
    _loss_figure(page, groups)
    losses, note = _losses(groups)
    rows, costs = [], []
    for label, members in groups.items():
        records = [member.model.settings["training"] for member in members]
        horizons, seconds = records[0].get("n_unroll", []), float(np.median([each["seconds"] for each in records]))
        medians = [_median([losses.get(member, {}).get(name) for member in members]) for name in LOSS_COLUMNS]
        rows.append([label, _horizons_label(horizons), seconds, *medians])
        costs.append((horizons, seconds))
    page.table(
        "training", f"Training, compilation included. {note}", ["run", "n_unroll", "seconds", *LOSS_COLUMNS], rows
    )
    _time_figure(page, costs)

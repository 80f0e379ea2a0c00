"""A model's score on flows that its training never saw."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from dgnn.config.artifacts import exclusive, say_once, tell
from dgnn.config.carrying_on import record_beside
from dgnn.config.case import Case
from dgnn.config.keys.effects import has_random_flow
from dgnn.config.overlay import Section
from dgnn.config.schema import Config, GuardConfig, StatisticsConfig
from dgnn.integrate.trajectory import Trajectory
from dgnn.learning.evaluation import Comparison, Evaluation, evaluate
from dgnn.learning.model import Model
from dgnn.learning.model_file import find_model
from dgnn.support import console, jobs
from dgnn.support.errors import DgnnError, Diverged
from dgnn.workflows.inference import Inference
from dgnn.workflows.training import Plan, Training

FOLDER = "held_out"
FIRST_SEED = 1_000_000
"""Far from any that people choose, as a model of an earlier release does not record its own."""
MOST_INTERVALS = 20
"""Between the snapshots of a held-out run. Each flow makes three stores, and only their errors are wanted."""
STEPS_BEYOND, MOST_WINDOWS_BEYOND = 1000, 25
"""A model that has seen a single flow is followed past its data for whole windows, until it has taken so many steps."""
TO_LAST = (
    "For a model that lasts, train longer, or raise training.duration, training.flows.train or training.coarse_copies. "
    "With guard.enabled=true guard.fade=true, this one may stay stable, though no more accurate."
)


@dataclass(frozen=True)
class HeldOut:
    """`text` states the outcome, or why there is none. It is empty with `held_out=0`."""

    evaluation: Evaluation | None
    text: str

    def print(self) -> None:
        if self.evaluation:
            console.table("Error on held-out flows", self.evaluation.columns, self.evaluation.rows())
        if self.text:
            console.say(self.text)


def _seeds_in(record: Section) -> set[int]:
    """Those of the flows that the `record` of a config trains and validates on."""
    flows = record["training"].get("flows") or {}
    first, count = flows.get("first_seed", 0), flows.get("train", 0) + flows.get("validation", 0)
    return {record.get("seed", 0), record["equation"].get("seed", 0), *range(first, first + count)}


def _unseen_seeds(config: Config, model: Model) -> list[int]:
    records = [dataclasses.asdict(config), config.model and record_beside(find_model(config.model))]
    seen = {*model.settings["training"].get("seeds", ())}.union(*(_seeds_in(each) for each in records if each))
    return list(itertools.islice((seed for seed in itertools.count(FIRST_SEED) if seed not in seen), config.held_out))


def _on_seed(inference: Inference, seed: int) -> Inference:
    """The same runs of another flow, with few snapshots and no records."""
    config, schedule = inference.config, inference.schedule
    stride = math.ceil((schedule.snapshots - 1) / MOST_INTERVALS)
    orders = config.poly_order
    if not inference.model.scope.takes_any_step:
        orders = dataclasses.replace(orders, dt_low=inference.case.steps.low)
    other = dataclasses.replace(
        config,
        seed=seed,
        equation=config.equation | ({"seed": seed} if "seed" in config.equation else {}),
        poly_order=orders,
        save_every=schedule.save_every and schedule.save_every * stride,
        out=None,
        probes=[],
        record_every=None,
        statistics=StatisticsConfig(),
    )
    return Inference(other, inference.model)


def _over_seeds(inference: Inference) -> HeldOut:
    comparisons: list[Comparison] = []
    lost = ""
    say_once("Scoring the model on flows that training never saw. held_out=0 skips this.")
    for seed in _unseen_seeds(inference.config, inference.model):
        try:
            comparison = _on_seed(inference, seed).comparison(folder=FOLDER)
            comparisons.append(dataclasses.replace(comparison, name=f"seed {seed}"))
        except Diverged:
            lost += f" Seed {seed} is left out, as its reference diverged."
    if not comparisons:
        return HeldOut(None, f"No held-out flow could be scored.{lost}")
    evaluation, end = Evaluation(comparisons), inference.schedule.end
    flows = f"{len(evaluation)} held-out flow{'s' * (len(evaluation) > 1)}"
    return HeldOut(evaluation, f"On {flows}, which training never saw, at t={end:g}: {evaluation.verdict()}{lost}")


def _over_references(training: Training, model: Model, count: int) -> HeldOut:
    """A user's own data have no seed, so those that validate are all that is held out."""
    solver = training.case.solvers.at(model.order)
    evaluation = evaluate(model, [Trajectory.open(store.make(), solver) for store in training.validation[:count]])
    named = [dataclasses.replace(flow, name=f"validation {index}") for index, flow in enumerate(evaluation)]
    flows = f"{len(named)} validation reference{'s' * (len(named) > 1)}"
    note = "which were not trained on, but did choose the best epoch"
    return HeldOut(Evaluation(named), f"On {flows}, {note}: {evaluation.verdict()}")


def _has_validation_references(training: Training | None) -> bool:
    return bool(training and training.case.data.names and training.validation)


def _none_unseen(config: Config) -> HeldOut:
    cause, remedy = "this case takes no seed", "To test the model, run it with other values of the equation's keys"
    if config.training.references:
        cause, remedy = "all of training.references are trained on", "Hold one out by training.flows.validation=1"
    elif config.initial_state:
        cause, remedy = "initial_state gives the one start", "To test the model, run it from another"
    return HeldOut(None, f"There is no unseen flow to score on, as {cause}. {remedy}.")


def _written(scores: HeldOut, case: Case) -> HeldOut:
    """`scores`, once their errors are in a CSV file."""
    if scores.evaluation:
        rows = list(scores.evaluation.csv_rows())
        path = case.artifacts.path(FOLDER, "errors", {"errors": str(rows)}, ".csv")
        with exclusive(path):
            if not path.exists():
                scores.evaluation.to_csv(path)
                tell("Wrote", path)
            tell("Reused", path)
    return scores


def _attempted(score: Callable[[], HeldOut]) -> HeldOut:
    """The model and its own run are on disk already, so a failure here costs only the score."""
    try:
        with jobs.alone():
            return score()
    except DgnnError as failure:
        return HeldOut(None, f"The model could not be scored on held-out flows (held_out=0 skips that): {failure}")


def _of_run(inference: Inference) -> HeldOut:
    config, training = inference.config, inference.training
    if training and _has_validation_references(training):
        return _written(_over_references(training, inference.model, config.held_out), inference.case)
    if has_random_flow(config, inference.case):
        return _written(_over_seeds(inference), inference.case)
    return _none_unseen(config)


def held_out_scores(inference: Inference) -> HeldOut:
    """The score of its model on `held_out` unseen flows, to the same end time. Call it on the primary process only."""
    if not inference.config.held_out or inference.schedule.snapshots < 2:
        return HeldOut(None, "")
    return _attempted(partial(_of_run, inference))


def run_and_score(inference: Inference, out: Path | None, devices: int) -> None:
    """`Inference.run`. Where that compares with a reference, the model is scored on unseen flows too."""
    inference.run(out, devices)
    if inference.config.compares and jobs.is_primary():
        held_out_scores(inference).print()


def _of_training(config: Config, training: Training, model: Model) -> HeldOut:
    if _has_validation_references(training):
        return _written(_over_references(training, model, config.held_out), training.case)
    if training.plan.data:
        return HeldOut(None, "training.data gives the flows. To score the model on this case's, use `dgnn infer`.")
    if training.case.data.names or not has_random_flow(config, training.case):
        return _none_unseen(config)
    duration = ((training.validation or training.stores)[0].snapshots - 1) * training.spacing
    return _written(_over_seeds(_run_of(config, model, training.case.start.time + duration)), training.case)


def _run_of(config: Config, model: Model, end: float, save_every: float | None = None) -> Inference:
    """`dgnn train` has no use for a run's keys, and has said so."""
    return Inference(
        dataclasses.replace(config, t_end=end, save_every=save_every, check=False, guard=GuardConfig()), model
    )


def _beyond_the_window(config: Config, training: Training, model: Model) -> HeldOut:
    """Of the one flow that was trained on, at times that training never saw."""
    start, steps = training.case.start.time, training.stores[0].snapshots - 1
    window, stride = steps * training.spacing, steps if steps % 2 else steps // 2  # a snapshot must fall on its end
    end = start + window * (1 + min(math.ceil(STEPS_BEYOND / steps), MOST_WINDOWS_BEYOND))
    flow = _run_of(config, model, end, stride * training.spacing).comparison(folder=FOLDER)
    ending = f"The training window ends at t={start + window:g}"
    return HeldOut(None, f"{ending}, with an error reduction of {flow.ratio_at(start + window):.3g}. {_later(flow)}")


def _later(flow: Comparison) -> str:
    end, ratio, diverged_at = flow.t[-1], flow.ratio[-1], flow.corrected_errors.diverged_at
    if flow.helps_until >= end:
        return f"Beyond it the model keeps helping: at t={end:g} the reduction is {ratio:.3g}."
    fate = f"diverges at t={diverged_at:.3g}" if diverged_at else f"at t={end:g} the reduction is {ratio:.3g}"
    return f"The model helps only until t={flow.helps_until:g}, and {fate}. {TO_LAST}"


def train_and_score(config: Config) -> None:
    """Trains, and scores the model on unseen flows that last as long as the training's, and past a single one's end."""
    training = Training(Case(config), Plan.of(config))
    plan, model = training.plan, training.model()
    if config.held_out and jobs.is_primary():
        _attempted(partial(_of_training, config, training, model)).print()
        if not (plan.data or plan.flows.train or training.case.data.names) and training.stores[0].snapshots > 1:
            _attempted(partial(_beyond_the_window, config, training, model)).print()

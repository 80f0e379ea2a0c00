"""Fitting a case's correction, or carrying on fitting it."""

import copy
import dataclasses
import json
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from dgnn.config.artifacts import Settings, exclusive, exists, slug, tell
from dgnn.config.case import Case
from dgnn.config.schema import Config, Flows
from dgnn.correction import build_correction
from dgnn.learning.loss import Loss
from dgnn.learning.model import Model, load_model
from dgnn.learning.model_file import is_general
from dgnn.learning.recipe import Recipe
from dgnn.learning.requirements import require_trainable
from dgnn.learning.scores import Scores
from dgnn.learning.trainer import COLUMNS, Trained, train
from dgnn.learning.windows import Flow, Windows
from dgnn.storage import Store
from dgnn.support import console, jobs, targets
from dgnn.support.errors import require
from dgnn.support.files import write_text
from dgnn.workflows.training_data import Filtered, training_set

OPEN_STORES = 200
COMPARED_WINDOWS = 16


@dataclass(frozen=True)
class Plan:
    """What to train, and how."""

    network: Settings
    horizons: list[int]
    recipe: Recipe
    flows: Flows
    duration: float | None
    precision: str | None
    tensorboard: bool
    devices: int
    start: Model | None = None
    """A general model to fine-tune."""

    @classmethod
    def of(cls, config: Config) -> "Plan":
        training = config.training
        recipe = Recipe(**{field.name: getattr(training, field.name) for field in dataclasses.fields(Recipe)})
        return cls(
            network=config.network,
            horizons=config.horizons(),
            recipe=recipe,
            flows=training.flows,
            duration=training.duration,
            precision=training.precision,
            tensorboard=training.tensorboard,
            devices=config.devices,
            start=load_model(config.model, trust=config.trust_model) if config.model else None,
        )


class _ClosedStore:
    """A store that is opened for each read. A public data set has more samples than a process may open files."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with Store(path) as store:
            self.times = store.times

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int | slice) -> np.ndarray:
        with Store(self._path) as store:
            return store[index]


class _Progress:
    """Shows each epoch's losses, and hands them to TensorBoard if `add_scalar` is set."""

    def __init__(self, update: Callable[[float, str], None]) -> None:
        self._update, self._validated, self._logged = update, False, 0
        self.add_scalar: Callable[[str, float, int], None] = lambda name, value, epoch: None

    def start(self, validated: bool) -> None:
        self._validated = validated

    def report(self, history: np.ndarray) -> None:
        epoch, score = len(history) - 1, "validation" if self._validated else "after it"
        if epoch and not self._logged:
            console.say(f"Resumed after epoch {epoch}")
        self._update(epoch, f"epoch {epoch}, loss {history[-1, 2]:.3e}, {score} {history[-1, 3]:.3e}")
        names = [name if self._validated else name.replace("validation", "after_epoch_train") for name in COLUMNS]
        for row in history[max(self._logged, 1) :]:
            for name, value in zip(names[1:], row[1:]):
                self.add_scalar(name, value, int(row[0]))
        self._logged = len(history)


class Training:
    """Making one checks every setting, and does no work."""

    def __init__(self, case: Case, plan: Plan) -> None:
        self.case, self.plan, self.recipe, self.horizons = case, plan, plan.recipe, plan.horizons
        self.solver = case.solvers.at(case.steps.orders.low, precision=plan.precision)
        if plan.start:
            plan.start.corrected(self.solver, check=False)  # checks that it fits
        self.correction = build_correction(plan.network, self.solver)
        self.stores, self.validation = training_set(case, plan.flows, plan.duration)
        self.substeps = self.stores[0].substeps
        snapshots = min(store.snapshots for store in self.stores)
        require_trainable(self.solver, self.recipe, self.horizons, snapshots, self.substeps)
        require(
            not plan.tensorboard or find_spec("tensorboardX"),
            'training.tensorboard needs an extra. In the checkout, run: pip install ".[tensorboard]"',
        )

    def _folder(self, revision: int | None) -> Path:
        """Its name under a `revision` of the numerics. Release 0.1 had none."""

        def under_revision(settings: Settings) -> Settings:
            others = {key: value for key, value in settings.items() if key != "numerics"}
            return others if revision is None else others | {"numerics": revision}

        free = ("epochs", "remat", "checkpoint_seconds")
        data = [[under_revision(store.settings) for store in stores] for stores in (self.stores, self.validation)]
        settings = {
            "data": data,
            "recipe": {key: value for key, value in dataclasses.asdict(self.recipe).items() if key not in free},
            "network": [self.plan.network, targets.code_digests(self.plan.network)],
            "steps": [self.horizons, self.case.steps.low, self.solver.dtype.name],
        }
        if self.plan.start:
            settings["start"] = self.plan.start.digest
        label = slug("u" + "-".join(map(str, self.horizons)))
        return self.case.artifacts.path("training", label, settings, f"-e{self.recipe.epochs}")

    @cached_property
    def folder(self) -> Path:
        return self._folder(self.case.settings["numerics"])

    def model(self) -> Model:
        path = self.folder / "model.npz"
        with exclusive(self.folder):
            if exists(path):
                tell("Reused", path)
            else:
                self._fit(path)
        # The folder may be a stranger's, so its model may import only what this case names itself.
        return load_model(path, trust=set(targets.foreign_targets(self.case.record)))

    def _shorter_runs(self, folder: Path) -> list[Path]:
        """The finished runs that differ from `folder` only by having fewer epochs, the longest first."""
        stem = folder.name.rpartition("-e")[0]
        lengths = [path.parent.name.rpartition("-e")[2] for path in folder.parent.glob(f"{stem}-e*/model.npz")]
        shorter = [int(length) for length in lengths if length.isdigit() and int(length) < self.recipe.epochs]
        return [folder.with_name(f"{stem}-e{length}") for length in sorted(shorter, reverse=True)]

    def _earlier_runs(self) -> list[Path]:
        """Where this training may have begun: before an upgrade, or with fewer epochs. `train` checks each."""
        folders = [self._folder(revision) for revision in (*range(self.case.settings["numerics"], 1, -1), None)]
        shorter = [run for folder in folders for run in self._shorter_runs(folder)[:1]]
        begun = [folder for folder in folders if (folder / "checkpoints").exists()]
        if self.recipe.can_be_extended(self.horizons):
            return begun + shorter
        if shorter and not begun:
            self._explain_fresh_start(shorter[0])
        return begun

    def _explain_fresh_start(self, shorter: Path) -> None:
        cause = "cosine decay spreads" if self.recipe.decay == "cosine" else "several horizons are spread"
        carry_on = f"add model={shorter}" if is_general(self.plan.network) else "give them to `train` as `start`"
        console.say(
            f"This training starts afresh, and does not carry on {shorter}: {cause} over all of training.epochs, so "
            "that run is not the start of this one. With training.decay=exponential and one n_unroll, raising "
            f"training.epochs carries on. To go on from that run's weights, {carry_on}."
        )

    def _flows(self, stack: ExitStack) -> tuple[list[Flow], list[Flow]]:
        """The training and the validation data, made if need be. They stay open as long as `stack`."""
        many = len(self.stores) + len(self.validation) > OPEN_STORES

        def flow(filtered: Filtered) -> Flow:
            store = _ClosedStore(filtered.make()) if many else stack.enter_context(Store(filtered.make()))
            solver = filtered.case.solvers.at(self.solver.basis.degree)
            return Flow(store, float(store.times[0]), solver.problem.parameters)

        return [flow(store) for store in self.stores], [flow(store) for store in self.validation]

    @property
    def spacing(self) -> float:
        """The time from one snapshot of the data to the next."""
        return self.substeps * self.case.steps.corrected

    def losses_over(self, model: Model, duration: float) -> tuple[float, float]:
        """The loss of `model`, and of the uncorrected solver, on windows of the training data that last `duration`.

        Models that were trained at different horizons can be compared by it.
        """
        horizon, correction, substeps = max(1, round(duration / self.spacing)), self.correction, self.substeps
        dt, weights = self.case.steps.corrected, self.recipe.weights
        with ExitStack() as stack:
            flows = self._flows(stack)[0]
            windows = Windows(self.solver, self.spacing, correction.hold * substeps, flows, [], self.recipe, horizon)
            scores = Scores(Loss(self.solver, correction, model.scalings, dt, weights, substeps=substeps), windows)
            names = windows.spread(horizon, COMPARED_WINDOWS)
            return scores.corrected(model.params, names), scores.uncorrected(names)

    def _fit(self, path: Path) -> None:
        with ExitStack() as stack:
            flows, validation = self._flows(stack)
            label = f"Training {self.case.name}, n_unroll={self.case.record['n_unroll']} ({self.solver.backend})"
            earlier = self._earlier_runs()
            progress = _Progress(stack.enter_context(console.progress(label, self.recipe.epochs)))
            if self.plan.tensorboard and jobs.is_primary():
                from tensorboardX import SummaryWriter

                board = stack.enter_context(SummaryWriter(str(self.folder / "tensorboard"), purge_step=0))
                progress.add_scalar = board.add_scalar
            trained = train(
                self.solver,
                self.correction,
                flows,
                dt=self.case.steps.corrected,
                n_unroll=self.horizons,
                recipe=self.recipe,
                validation=validation,
                folder=self.folder,
                devices=self.plan.devices,
                substeps=self.substeps,
                start=(self.plan.start.params, self.plan.start.scalings) if self.plan.start else None,
                earlier=earlier,
                say=console.say,
                on_start=progress.start,
                on_epoch=progress.report,
            )
        if jobs.is_primary():
            self._save(path, trained)

    def _save(self, path: Path, trained: Trained) -> None:
        config, losses = copy.deepcopy(self.case.record), trained.history[:, 3]
        best, kind = int(losses.argmin()), "validation" if trained.validated else "training"
        summary: dict[str, Any] = {
            "seconds": trained.seconds,
            "best_epoch": best,
            "n_unroll": self.horizons,
            "validated": trained.validated,
            # Scripts read these two under their released names, whether or not the loss is `validated`.
            "validation_loss": losses[best],
            "uncorrected_validation_loss": trained.uncorrected_loss,
            "test_loss": trained.test_loss,
            "reference_time": sum(store.snapshots - 1 for store in self.stores + self.validation) * self.spacing,
        }
        summary |= {f"{kind}_loss": losses[best], f"uncorrected_{kind}_loss": trained.uncorrected_loss}
        write_text(self.folder / "summary.json", json.dumps(summary | {"config": config}, indent=2))
        settings = self.case.flow_record | {key: config[key] for key in ("poly_order", "network")}
        settings["poly_order"]["dt_low"] = self.case.steps.low
        settings |= {"discretisation": trained.discretisation, "ranges": trained.ranges, "training": summary}
        Model(settings, trained.params, trained.scalings).save(path)
        before = f"before fine-tuning {losses[0]:.3e} and " if self.plan.start else ""
        console.say(
            f"Best {kind} loss {losses[best]:.3e} at epoch {best}; "
            f"{before}with no correction {trained.uncorrected_loss:.3e}"
        )
        if not trained.validated:
            console.say("Training saw the steps that this loss is measured on, so it says nothing of other flows.")
        for written in (self.folder / "checkpoints", self.folder / "losses.csv", path):
            tell("Wrote", written)

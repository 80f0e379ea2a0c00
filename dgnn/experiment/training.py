"""Fitting a case's correction, or carrying on fitting it."""

import copy
import dataclasses
import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from dgnn.correction import build_correction
from dgnn.experiment.artifacts import Settings, exclusive, exists, slug, tell
from dgnn.experiment.case import Case
from dgnn.experiment.config import Config, Flows
from dgnn.experiment.training_data import Filtered, training_set
from dgnn.learning.model import Model, discretisation, load_model, regime
from dgnn.learning.model_file import is_general
from dgnn.learning.recipe import Recipe
from dgnn.learning.trainer import COLUMNS, Trained, train
from dgnn.learning.windows import Flow
from dgnn.storage import Store
from dgnn.support import console, jobs, targets
from dgnn.support.errors import require
from dgnn.support.files import write_text
from dgnn.support.formats import NUMERICS_REVISION
from dgnn.support.machine import require_memory

OPEN_STORES = 200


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


class Training:
    """Making one checks every setting, and does no work."""

    def __init__(self, case: Case, plan: Plan) -> None:
        self.case, self.plan, self.recipe, self.horizons = case, plan, plan.recipe, plan.horizons
        self.solver = case.solvers.at(case.steps.orders.low, precision=plan.precision)
        if plan.start:
            plan.start.corrected(self.solver)  # checks that it fits
        self.correction = build_correction(plan.network, self.solver)
        self.stores, self.validation = training_set(case, plan.flows, plan.duration)
        self.substeps = self.stores[0].substeps
        self.recipe.check_data(
            self.horizons, min(store.snapshots for store in self.stores), self.solver.equation.variables
        )
        states = 6 * self.recipe.batch_size * (max(self.horizons) * self.substeps + 30) + 3 * self.recipe.pool
        require_memory(
            states * np.prod(self.solver.shape, dtype=float) * self.solver.dtype.itemsize,
            "This training",
            "Lower n_unroll, training.batch_size or training.pool.",
        )
        require(
            not plan.tensorboard or find_spec("tensorboardX"),
            'training.tensorboard needs an extra. In the checkout, run: pip install ".[tensorboard]"',
        )

    def _folder(self, left_out: str | None = None) -> Path:
        free = ("epochs", "remat", "checkpoint_seconds")
        data = [
            [{key: value for key, value in store.settings.items() if key != left_out} for store in stores]
            for stores in (self.stores, self.validation)
        ]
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
        return self._folder()

    def model(self) -> Model:
        path = self.folder / "model.npz"
        with exclusive(self.folder):
            if exists(path):
                tell("Reused", path)
            else:
                self._fit(path)
        # The folder may be a stranger's, so its model may import only what this case names itself.
        return load_model(path, trust=set(targets.foreign_targets(self.case.record)))

    def _earlier_runs(self, folder: Path) -> Iterator[Path]:
        """Where the schedule does not depend on the number of epochs, a shorter run is the start of this one."""
        yield folder
        if self.recipe.decay == "exponential" and len(self.horizons) == 1:
            stem = folder.name.rpartition("-e")[0]
            finished = folder.parent.glob(f"{stem}-e*/model.npz")
            lengths = [path.parent.name.rpartition("-e")[2] for path in finished]
            shorter = [int(length) for length in lengths if length.isdigit() and int(length) < self.recipe.epochs]
            yield folder.with_name(f"{stem}-e{max(shorter, default=0)}")

    def _take_over_checkpoints(self) -> None:
        # Revision 2 of the numerics changed no sound run, so the trainings of version 0.1, which had none, carry on.
        folders = [self.folder, *[self._folder(left_out="numerics")] * (NUMERICS_REVISION == 2)]
        earlier = [run / "checkpoints" for folder in folders for run in self._earlier_runs(folder)]
        found = next(filter(Path.exists, earlier), None)
        if found and found != self.folder / "checkpoints":
            shutil.copytree(found, self.folder / ".copy", dirs_exist_ok=True)
            (self.folder / ".copy").rename(self.folder / "checkpoints")

    @contextmanager
    def _reporter(self) -> Iterator[Callable[[np.ndarray], None]]:
        logged = 0
        label = f"Training {self.case.name}, n_unroll={self.case.record['n_unroll']} ({self.solver.backend})"
        with ExitStack() as stack:
            update = stack.enter_context(console.progress(label, self.recipe.epochs))
            board = None
            if self.plan.tensorboard and jobs.is_primary():
                from tensorboardX import SummaryWriter

                board = stack.enter_context(SummaryWriter(str(self.folder / "tensorboard"), purge_step=0))

            def report(history: np.ndarray) -> None:
                nonlocal logged
                if not logged and len(history) > 1:
                    console.say(f"Resumed after epoch {len(history) - 1}")
                update(
                    len(history) - 1,
                    f"epoch {len(history) - 1}, loss {history[-1, 2]:.3e}, validation {history[-1, 3]:.3e}",
                )
                for row in history[max(logged, 1) :] if board else ():
                    for name, value in zip(COLUMNS[1:], row[1:]):
                        board.add_scalar(name, value, int(row[0]))  # type: ignore[union-attr]
                logged = len(history)

            yield report

    def _fit(self, path: Path) -> None:
        ranges: dict[str, list[float]] = {}
        with ExitStack() as stack:

            def flow(filtered: Filtered) -> Flow:
                many = len(self.stores) + len(self.validation) > OPEN_STORES
                store = _ClosedStore(filtered.make()) if many else stack.enter_context(Store(filtered.make()))
                solver = filtered.case.solvers.at(self.solver.basis.degree)
                for name, values in regime(solver, store[0]).items():
                    ranges.setdefault(name, []).extend(values + regime(solver, store[-1])[name])
                return Flow(store, float(store.times[0]), solver.problem.parameters)

            flows, validation = ([flow(store) for store in stores] for stores in (self.stores, self.validation))
            if jobs.is_primary():
                self._take_over_checkpoints()
            jobs.barrier()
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
                on_epoch=stack.enter_context(self._reporter()),
            )
        if jobs.is_primary():
            self._save(path, trained, {name: [min(values), max(values)] for name, values in ranges.items()})

    def _save(self, path: Path, trained: Trained, ranges: dict[str, list[float]]) -> None:
        config, history = copy.deepcopy(self.case.record), trained.history
        best = int(history[:, 3].argmin())
        summary: dict[str, Any] = {
            "seconds": trained.seconds,
            "best_epoch": best,
            "validation_loss": history[best, 3],
            "uncorrected_validation_loss": history[0, 3],
            "test_loss": trained.test_loss,
            "reference_time": sum(store.snapshots - 1 for store in self.stores + self.validation)
            * self.substeps
            * self.case.steps.corrected,
        }
        write_text(self.folder / "summary.json", json.dumps(summary | {"config": config}, indent=2))
        settings = self.case.flow_record | {key: config[key] for key in ("poly_order", "network")}
        settings["poly_order"]["dt_low"] = self.case.steps.low
        if is_general(self.plan.network):
            ranges = {}  # it fades out by itself
        settings |= {"discretisation": discretisation(self.solver), "ranges": ranges, "training": summary}
        Model(settings, trained.params, trained.scalings).save(path)
        before = "before fine-tuning" if self.plan.start else "with no correction"
        console.say(f"Best validation loss {history[best, 3]:.3e} at epoch {best}; {before} {history[0, 3]:.3e}")
        if best == 0 and self.plan.start:
            console.say(
                "No epoch did better, so this model is the one that it started from. Lower training.learning_rate."
            )
        elif best == 0:
            console.say("No epoch beat the plain solver, so this model corrects nothing. Lower training.learning_rate.")
        for written in (self.folder / "checkpoints", self.folder / "losses.csv", path):
            tell("Wrote", written)

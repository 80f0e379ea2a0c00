"""`dgnn train`: fit the correction, or carry on fitting it."""

import dataclasses
import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from dgnn import console, jobs, targets
from dgnn.correction import build_correction
from dgnn.errors import require
from dgnn.files import write_text
from dgnn.learning import Flow, Model, Trained, load_model, train
from dgnn.learning.model import discretisation, regime
from dgnn.learning.trainer import COLUMNS
from dgnn.recipe import Recipe
from dgnn.stages.artifacts import exclusive, exists, slug, tell
from dgnn.stages.case import Case, require_memory
from dgnn.stages.config import Config
from dgnn.stages.filter import Filtered, training_set
from dgnn.storage import Store


class Training:
    """Making one checks every setting, and does no work."""

    def __init__(self, case: Case) -> None:
        self.case, config = case, case.config
        self.recipe = Recipe(
            **{field.name: getattr(config.training, field.name) for field in dataclasses.fields(Recipe)}
        )
        self.solver = case.solver(config.poly_order.low, precision=config.training.precision)
        self.correction = build_correction(config.network, self.solver)
        self.horizons = config.horizons()
        self.stores, self.validation = training_set(case)
        self.recipe.check_data(
            self.horizons, min(store.snapshots for store in self.stores), self.solver.equation.variables
        )
        states = 6 * self.recipe.batch_size * (max(self.horizons) + 30) + 3 * self.recipe.pool
        require_memory(
            states * np.prod(self.solver.shape, dtype=float) * self.solver.dtype.itemsize,
            "This training",
            "Lower n_unroll, training.batch_size or training.pool.",
        )
        require(
            not config.training.tensorboard or find_spec("tensorboardX"),
            'training.tensorboard needs an extra. In the checkout, run: pip install ".[tensorboard]"',
        )

    @cached_property
    def folder(self) -> Path:
        config = self.case.config
        free = ("epochs", "remat", "checkpoint_seconds")
        settings = {
            "data": [[store.settings for store in stores] for stores in (self.stores, self.validation)],
            "recipe": {key: value for key, value in dataclasses.asdict(self.recipe).items() if key not in free},
            "network": [config.network, targets.code_digests(config.network)],
            "steps": [self.horizons, self.case.dt_low, self.solver.dtype.name],
        }
        label = slug("u" + "-".join(map(str, self.horizons)))
        return self.case.artifact("training", label, settings, f"-e{self.recipe.epochs}")

    def model(self) -> Model:
        path = self.folder / "model.npz"
        with exclusive(self.folder):
            if exists(path):
                tell("Reused", path)
            else:
                self._fit(path)
        return load_model(path, trust=True)  # its targets are this config's own

    def _continue_shorter_run(self) -> None:
        """Where the schedule does not depend on the number of epochs, a shorter run is the start of this one."""
        ours, stem = self.folder / "checkpoints", self.folder.name.rpartition("-e")[0]
        if self.recipe.decay != "exponential" or len(self.horizons) > 1 or ours.exists():
            return
        lengths = [
            int(path.parent.name.rpartition("-e")[2]) for path in self.folder.parent.glob(f"{stem}-e*/model.npz")
        ]
        shorter = self.folder.with_name(f"{stem}-e{max((n for n in lengths if n < self.recipe.epochs), default=0)}")
        if (shorter / "checkpoints").exists():
            shutil.copytree(shorter / "checkpoints", self.folder / ".copy", dirs_exist_ok=True)
            (self.folder / ".copy").rename(ours)

    @contextmanager
    def _reporter(self) -> Iterator[Callable[[np.ndarray], None]]:
        config, logged = self.case.config, 0
        label = f"Training {self.case.name}, n_unroll={config.n_unroll} ({self.solver.backend})"
        with ExitStack() as stack:
            update = stack.enter_context(console.progress(label, self.recipe.epochs))
            board = None
            if config.training.tensorboard and jobs.is_primary():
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
        config = self.case.config
        ranges: dict[str, list[float]] = {}
        with ExitStack() as stack:

            def flow(filtered: Filtered) -> Flow:
                store, solver = stack.enter_context(Store(filtered.make())), filtered.case.solver(config.poly_order.low)
                for name, values in regime(solver, store[0]).items():
                    ranges.setdefault(name, []).extend(values + regime(solver, store[-1])[name])
                return Flow(store, float(store.times[0]), list(solver.equation.parameters.values()))

            flows, validation = ([flow(store) for store in stores] for stores in (self.stores, self.validation))
            if jobs.is_primary():
                self._continue_shorter_run()
            jobs.largest(0)
            trained = train(
                self.solver,
                self.correction,
                flows,
                dt=self.case.dt_corrected,
                n_unroll=self.horizons,
                recipe=self.recipe,
                validation=validation,
                folder=self.folder,
                devices=config.devices,
                on_epoch=stack.enter_context(self._reporter()),
            )
        if jobs.is_primary():
            self._save(path, trained, {name: [min(values), max(values)] for name, values in ranges.items()})

    def _save(self, path: Path, trained: Trained, ranges: dict[str, list[float]]) -> None:
        config, history = dataclasses.asdict(self.case.config), trained.history
        best = int(history[:, 3].argmin())
        summary: dict[str, Any] = {
            "seconds": trained.seconds,
            "best_epoch": best,
            "validation_loss": history[best, 3],
            "uncorrected_validation_loss": history[0, 3],
            "test_loss": trained.test_loss,
            "reference_time": sum(store.snapshots - 1 for store in self.stores + self.validation)
            * self.case.dt_corrected,
        }
        write_text(self.folder / "summary.json", json.dumps(summary | {"config": config}, indent=2))
        settings = {key: config[key] for key in ("equation", "mesh", "scheme", "poly_order", "network")}
        settings["poly_order"]["dt_low"] = self.case.dt_low
        settings |= {"discretisation": discretisation(self.solver), "ranges": ranges, "training": summary}
        Model(settings, trained.params, trained.scalings).save(path)
        console.say(
            f"Best validation loss {history[best, 3]:.3e} at epoch {best}; with no correction {history[0, 3]:.3e}"
        )
        if best == 0:
            console.say("No epoch beat the plain solver, so this model corrects nothing. Lower training.learning_rate.")
        for written in (self.folder / "checkpoints", self.folder / "losses.csv", path):
            tell("Wrote", written)


def main(config: Config) -> None:
    Training(Case(config)).model()

"""The training loop: epochs, validation, and resuming."""

import logging
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from dgnn.correction import Correction, GeneralCorrection
from dgnn.correction.base import Scalings
from dgnn.learning.identity import Identity
from dgnn.learning.limits import Ranges, discretisation, regime
from dgnn.learning.loss import Loss, Window
from dgnn.learning.optimizers import direction
from dgnn.learning.recipe import Recipe
from dgnn.learning.requirements import require_fitting, require_trainable, warn_of_copies
from dgnn.learning.scores import CHUNK_BYTES, Scores
from dgnn.learning.trained import Trained
from dgnn.learning.updates import Batches, Learner, make_updates
from dgnn.learning.windows import Flow, Windows
from dgnn.mesh import DEVICE_AXIS
from dgnn.solver import Solver
from dgnn.solver.sharding import distribute
from dgnn.support import jobs
from dgnn.support.errors import Diverged, require, require_above, require_count
from dgnn.support.files import write_text
from dgnn.support.signals import deferred_stop

log = logging.getLogger(__name__)

COLUMNS = ("epoch", "n_unroll", "train_loss", "validation_loss", "dropped_windows")


class Trainer:
    """`state` is all that a run carries. An epoch's windows depend only on it and the seed, so a resumed
    run repeats an unbroken one bit for bit."""

    def __init__(
        self,
        correction: Correction,
        windows: Windows,
        horizons: Sequence[int],
        devices: int,
        substeps: int = 1,
        start: tuple[Any, Scalings] | None = None,
    ) -> None:
        self.substeps = substeps
        self.correction, self.windows, self.horizons, self.devices = correction, windows, horizons, devices
        self.solver, self.recipe = solver, recipe = windows.solver, windows.recipe
        samples = windows.samples()
        if not all(np.isfinite(target).all() for _, _, target in samples):
            raise Diverged("The plain low-order step is not finite on the training data. Lower poly_order.dt_low.")
        scalings = start[1] if start else correction.fit_scalings(solver, samples)
        params = start[0] if start else correction.init(jax.random.key(recipe.seed), solver, scalings)
        pool = np.zeros((recipe.pool + 1, *solver.shape), solver.dtype)
        self.state: dict[str, Any] = {
            "learner": Learner(params, direction(recipe).init(params), pool),
            "scalings": scalings,
            "best": params,
            "history": np.zeros((1, len(COLUMNS))),  # row 0 is the untrained network
            "cursors": np.full((recipe.pool + 1, 2), -1),
            "done": np.zeros(2, int),  # updates made in all, and in the current epoch
            "totals": np.zeros(2),
            "seconds": np.zeros(()),
        }

    def _loss_with(self, scalings: Scalings) -> Loss:
        recipe, dt = self.recipe, self.windows.dt / self.substeps
        options = recipe.weights, recipe.cut_gradients, recipe.remat, self.substeps
        return Loss(self.solver, self.correction, scalings, dt, *options)

    def best_loss(self, state: dict[str, PyTree]) -> float:
        """The score of the best parameters in `state`, which may be a checkpoint's, on this training's data."""
        scores = Scores(self._loss_with(state["scalings"]), self.windows)
        return scores.corrected(state["best"], self.windows.validation())

    def prepare(self) -> None:
        self.loss = self._loss_with(self.state["scalings"])
        self.scores = Scores(self.loss, self.windows)
        self._updates = {static: make_updates(self.loss, self.recipe, static, self.devices) for static in (False, True)}
        if self.epoch == 0:
            self.state["history"][0] = (
                0,
                self.horizons[0],
                np.nan,
                self.evaluate(self.state["best"], self.windows.validation()),
                0,
            )

    @property
    def epoch(self) -> int:
        return len(self.state["history"]) - 1

    @property
    def best_epoch(self) -> int:
        return int(self.state["history"][:, 3].argmin())

    def evaluate(self, params: Any, names: Sequence[tuple[int, int, int, int]]) -> float:
        return self.scores.corrected(params, names)

    def _batches(self, plan: np.ndarray, size: int, horizon: int, static: bool) -> Batches:
        """`size` updates, with as many windows each as the devices can share evenly. The rest is padding."""
        width = -(-plan.shape[1] // self.devices) * self.devices
        padded = np.full((size, width, 4), [-1, 0, self.recipe.pool, 1])
        padded[: len(plan), : plan.shape[1]] = plan
        names = np.where(padded[..., :1] >= 0, padded[..., :2], plan[0, 0, :2]).reshape(-1, 2).tolist()
        read = [self.windows.read(flow, first, horizon, 1, static) for flow, first in names]
        windows = Window(*(np.stack(x).reshape(size, width, *x[0].shape) for x in zip(*read)))
        if self.recipe.noise:
            windows = windows._replace(start=self.windows.perturbed(windows.start, int(self.state["done"][0])))
        batches = Batches(windows, padded[..., 0] >= 0, padded[..., 2], padded[..., 3] > 0)
        if self.devices == 1:
            return batches
        return jax.tree.map(lambda x: distribute(x, self.devices, PartitionSpec(None, DEVICE_AXIS)), batches)

    def work(self) -> None:
        """One compiled loop of updates: a whole epoch, where its windows fit in `CHUNK_BYTES`."""
        state, recipe, began = self.state, self.recipe, time.perf_counter()
        horizon = self.horizons[self.epoch * len(self.horizons) // recipe.epochs]
        static = horizon == self.substeps == self.correction.hold == 1 and not (recipe.pool or recipe.noise)
        static = static and not isinstance(self.correction, GeneralCorrection)  # whose forcing acts inside the step
        cursors = state["cursors"].copy()
        plan = self.windows.plan(self.epoch, horizon, cursors)
        most = max(1, CHUNK_BYTES // (plan.shape[1] * (horizon + 1) * state["learner"].pool[0].nbytes))
        size, first = -(-len(plan) // -(-len(plan) // most)), state["done"][1]
        part = plan[first : first + size]
        epochs = self.epoch + (first + np.arange(size)) / len(plan)
        batches = self._batches(part, size, horizon, static)
        result = self._updates[static](state["learner"], state["totals"], batches, epochs, len(part), state["scalings"])
        state["learner"], state["totals"] = jax.tree.map(np.asarray, result)
        state["done"] += len(part)
        if state["done"][1] == len(plan):
            (total, used), params = state["totals"], state["learner"].params
            validation = self.evaluate(params, self.windows.validation())
            row = (
                self.epoch + 1,
                horizon,
                total / used if used else np.inf,
                validation,
                (plan[..., 0] >= 0).sum() - used,
            )
            state.update(history=np.vstack([state["history"], row]), cursors=cursors, totals=np.zeros(2))
            state["done"][1] = 0
            if self.best_epoch == self.epoch:
                state["best"] = params
            elif used < row[-1]:  # most windows blew up, and no gradient leads back from there
                state["learner"] = state["learner"]._replace(
                    params=state["best"], optimizer=direction(recipe).init(params)
                )
        state["seconds"] += time.perf_counter() - began


def _write_losses(path: Path, history: np.ndarray, validated: bool) -> None:
    """The columns keep their released names, so a last one says whether `validation_loss` is one."""
    rows = [f"{e:.0f},{n:.0f},{a:.9g},{b:.9g},{dropped:.0f},{validated:d}" for e, n, a, b, dropped in history[1:]]
    write_text(path, "\n".join([",".join([*COLUMNS, "validated"]), *rows, ""]))


def _ranges(windows: Windows) -> Ranges:
    """Over the first and the last state of every flow."""
    seen: dict[str, list[float]] = {}
    for flow in windows.flows:
        solver = windows.solver if flow.parameters is None else windows.solver.with_parameters(list(flow.parameters))
        for state in (flow.states[0], flow.states[len(flow.states) - 1]):
            for name, values in regime(solver, state).items():
                seen.setdefault(name, []).extend(values)
    return {name: [min(values), max(values)] for name, values in seen.items()}


def _result(trainer: Trainer, validated: bool) -> Trained:
    state, windows = trainer.state, trainer.windows
    tests = [(flow, first, windows.longest, 1) for flow, first in windows.test]
    is_tested = tests and windows.unseen(tests, trainer.horizons)
    is_general = isinstance(trainer.correction, GeneralCorrection)  # it takes any step, and fades out by itself
    return Trained(
        trainer.correction,
        state["best"],
        state["scalings"],
        state["history"],
        test_loss=trainer.evaluate(state["best"], tests) if is_tested else None,
        seconds=float(state["seconds"]),
        validated=validated,
        uncorrected_loss=trainer.scores.uncorrected(windows.validation()),
        dt=None if is_general else trainer.loss.dt,
        ranges={} if is_general else _ranges(windows),
        discretisation=discretisation(trainer.solver),
        solvers=[trainer.solver],
        steps=(trainer.loss.dt / trainer.correction.hold,) * 2,
    )


def _shortfall(trained: Trained, is_fine_tuning: bool) -> str | None:
    """What to say of a training that achieved nothing."""
    losses, plain = trained.history[:, 3], trained.uncorrected_loss or 0.0
    if losses.argmin() == 0 and is_fine_tuning:
        return "No epoch did better, so this model is the one that it started from. Lower training.learning_rate."
    if np.isinf(losses.min()):
        return "Every epoch's model diverged. Lower training.learning_rate or the step."
    if losses.argmin() == 0 and np.isclose(losses[0], plain, rtol=1e-4, atol=0):
        return "No epoch beat the plain solver, so this model corrects nothing. Lower training.learning_rate."
    if losses.min() >= plain:
        return (
            "No epoch beat the plain solver, so this model does harm. Try more epochs or another "
            "training.learning_rate, and start the network's last layer at zero."
        )
    if losses.argmin() == 0:
        return "No epoch beat the untrained network, so this model is that one. Lower training.learning_rate."
    return None


def train(
    solver: Solver,
    correction: Correction,
    flows: Sequence[Flow],
    *,
    dt: float,
    n_unroll: int | Sequence[int],
    recipe: Recipe | None = None,
    validation: Sequence[Flow] = (),
    folder: str | Path | None = None,
    devices: int = 1,
    on_epoch: Callable[[np.ndarray], None] | None = None,
    substeps: int = 1,
    start: tuple[Any, Scalings] | None = None,
    earlier: Sequence[Path] = (),
    say: Callable[[str], None] = log.warning,
    on_start: Callable[[bool], None] | None = None,
) -> Trained:
    """Fit `correction` to flows whose snapshots are `substeps` corrected steps of `dt` apart.

    `n_unroll` counts snapshots, and several horizons share the epochs evenly.
    With a `folder`, checkpoints and losses go there. The same call resumes from them, and any other is refused.
    While it has none, a checkpoint of this very training in one of the `earlier` folders serves.
    `start` gives the parameters and scalings of a model to carry on from.
    `say` hears why a checkpoint was passed over, or that training achieved nothing. `on_start` hears whether the
    epochs will be scored on unseen data, and `on_epoch` gets the history so far.
    """
    recipe = recipe or Recipe()
    horizons = list(n_unroll) if isinstance(n_unroll, Sequence | np.ndarray) else [n_unroll]
    require_above("dt", dt)
    require_count("substeps", substeps)
    require_count("devices", devices)
    require(devices <= jax.device_count(), f"devices={devices} is more than JAX has, {jax.device_count()}. Lower it.")
    require(len(flows), "There is no flow to train on. Give a list of `Flow`s.")
    require_trainable(solver, recipe, horizons, min(len(flow.states) for flow in flows), substeps)
    require_fitting(flows, "training", solver, dt * substeps)
    require_fitting(validation, "validation", solver, dt * substeps)
    windows = Windows(solver, dt * substeps, correction.hold * substeps, flows, validation, recipe, max(horizons))
    warn_of_copies(windows)
    validated = windows.unseen(windows.validation(), horizons)
    trainer = Trainer(correction, windows, horizons, devices, substeps, start)
    checkpoints = None
    if folder is not None:
        from dgnn.learning.checkpoints import Checkpoints  # Orbax takes a second to import
        from dgnn.learning.resuming import Resumption

        checkpoints = Checkpoints(Path(folder) / "checkpoints")
        identity = Identity.of(correction, windows, horizons, substeps, start)
        resumption = Resumption(identity, recipe.epochs, trainer.state, trainer.best_loss)
        trainer.state = resumption.state(Path(folder), earlier, say)
    if on_start:
        on_start(validated)
    trainer.prepare()
    state, saved_at = trainer.state, time.monotonic()

    with deferred_stop() as stop:
        while True:
            if on_epoch:
                on_epoch(state["history"])
            ending = stop.agreed() or trainer.epoch >= recipe.epochs
            due = ending or time.monotonic() - saved_at >= recipe.checkpoint_seconds
            if checkpoints and due and jobs.is_primary():
                checkpoints.save("latest", int(state["done"][0]), state | {"identity": identity.packed()})
                checkpoints.save("best", trainer.best_epoch, {name: state[name] for name in ("best", "scalings")})
                _write_losses(checkpoints.folder.parent / "losses.csv", state["history"], validated)
                saved_at = time.monotonic()
            if ending:
                break
            trainer.work()

    trained = _result(trainer, validated)
    if shortfall := _shortfall(trained, start is not None):
        say(shortfall)
    return trained

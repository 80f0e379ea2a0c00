"""The training loop: epochs, validation, and resuming."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from dgnn.correction import CorrectedSolver, Correction, GeneralCorrection
from dgnn.correction.base import Scalings
from dgnn.learning.loss import Loss, Window
from dgnn.learning.optimizers import direction
from dgnn.learning.recipe import Recipe
from dgnn.learning.updates import Batches, Learner, make_updates
from dgnn.learning.windows import Flow, Windows
from dgnn.mesh import DEVICE_AXIS
from dgnn.solver import Solver
from dgnn.solver.sharding import distribute
from dgnn.support import jobs
from dgnn.support.errors import Diverged
from dgnn.support.files import write_text
from dgnn.support.signals import deferred_stop

CHUNK_BYTES = 2**24  # of windows at a time; a few copies of it set the peak memory
COLUMNS = ("epoch", "n_unroll", "train_loss", "validation_loss", "dropped_windows")


@dataclass(frozen=True)
class Trained:
    """The parameters with the lowest validation loss. `history` has a row of `COLUMNS` per epoch."""

    correction: Correction
    params: Any
    scalings: Scalings
    history: np.ndarray
    test_loss: float | None
    seconds: float

    def corrected(self, solver: Solver) -> CorrectedSolver:
        return CorrectedSolver(solver, self.correction, self.correction.weights(self.params, self.scalings, solver))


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

    def prepare(self) -> None:
        recipe = self.recipe
        self.loss = Loss(
            self.solver,
            self.correction,
            self.state["scalings"],
            self.windows.dt / self.substeps,
            recipe.weights,
            recipe.cut_gradients,
            recipe.remat,
            self.substeps,
        )
        self._updates = {static: make_updates(self.loss, recipe, static, self.devices) for static in (False, True)}

        def rollouts(params: Any, scalings: Scalings, *inputs: Any) -> jax.Array:
            return jax.lax.map(lambda x: replace(self.loss, scalings=scalings).rollout(params, *x), inputs)

        self._rollouts = jax.jit(rollouts)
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
        size = max(1, CHUNK_BYTES // ((names[0][2] + 1) * self.state["learner"].pool[0].nbytes))
        total = 0.0
        for start in range(0, len(names), size):
            part = names[start : start + size]
            windows = jax.tree.map(lambda *x: np.stack(x), *(self.windows.read(*name) for name in part))
            total += float(
                np.sum(self._rollouts(params, self.state["scalings"], windows, np.array([name[3] for name in part])))
            )
        return total / len(names) if np.isfinite(total) else np.inf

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


def _write_losses(path: Path, history: np.ndarray) -> None:
    rows = [f"{epoch:.0f},{n:.0f},{a:.9g},{b:.9g},{dropped:.0f}" for epoch, n, a, b, dropped in history[1:]]
    write_text(path, "\n".join([",".join(COLUMNS), *rows, ""]))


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
) -> Trained:
    """Fit `correction` to flows whose snapshots are `substeps` corrected steps of `dt` apart.

    `n_unroll` counts snapshots, and several horizons share the epochs evenly.
    With a `folder`, checkpoints and losses go there, and a second call resumes from them.
    `start` gives the parameters and scalings of a model to carry on from.
    """
    recipe = recipe or Recipe()
    recipe.check()
    horizons = list(n_unroll) if isinstance(n_unroll, Sequence) else [n_unroll]
    recipe.check_data(horizons, min((len(flow.states) for flow in flows), default=0), solver.equation.variables)
    windows = Windows(solver, dt * substeps, correction.hold * substeps, flows, validation, recipe, max(horizons))
    trainer = Trainer(correction, windows, horizons, devices, substeps, start)
    checkpoints = None
    if folder is not None:
        from dgnn.learning.checkpoints import Checkpoints  # Orbax takes a second to import

        checkpoints = Checkpoints(Path(folder) / "checkpoints")
        trainer.state = checkpoints.load("latest", trainer.state) or trainer.state
    trainer.prepare()
    state, saved_at = trainer.state, time.monotonic()

    with deferred_stop() as stop:
        while True:
            if on_epoch:
                on_epoch(state["history"])
            ending = stop.agreed() or trainer.epoch >= recipe.epochs
            due = ending or time.monotonic() - saved_at >= recipe.checkpoint_seconds
            if checkpoints and due and jobs.is_primary():
                checkpoints.save("latest", int(state["done"][0]), state)
                checkpoints.save("best", trainer.best_epoch, {name: state[name] for name in ("best", "scalings")})
                _write_losses(checkpoints.folder.parent / "losses.csv", state["history"])
                saved_at = time.monotonic()
            if ending:
                break
            trainer.work()

    tests = [(flow, first, max(horizons), 1) for flow, first in windows.test]
    test_loss = trainer.evaluate(state["best"], tests) if tests else None
    return Trained(correction, state["best"], state["scalings"], state["history"], test_loss, float(state["seconds"]))

"""The trainer's state, and how it moves on: by updates, and by a score at each epoch's end."""

import time
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import takewhile

import jax
import numpy as np
from jaxtyping import PyTree

from dgnn.correction import CorrectedSolver, Correction, as_correction
from dgnn.correction.base import Scalings
from dgnn.learning.batches import batches_of
from dgnn.learning.groups import Group
from dgnn.learning.history import COLUMNS, LOGGED, Epoch, log_of
from dgnn.learning.loss import Loss
from dgnn.learning.objective import Objective
from dgnn.learning.optimizers import Optimizer
from dgnn.learning.plans import Plan
from dgnn.learning.replay import ReplayBuffer
from dgnn.learning.requirements import require_same_network
from dgnn.learning.scores import CHUNK_BYTES, Scores, bytes_of
from dgnn.learning.timetable import Timetable
from dgnn.learning.updates import TOTALS, Learner, make_updates
from dgnn.learning.windows import Name, Windows
from dgnn.support.errors import Diverged

VALIDATION = COLUMNS.index("validation_loss")
Start = tuple[PyTree, Scalings]
"""The parameters and the scalings of a model to carry on from."""


def losses_of(
    correction: Correction, windows: Windows, scalings: Scalings, objective: Objective | None
) -> dict[Group, Loss]:
    """The loss of a rollout in each group of `windows`."""
    recipe, losses = windows.recipe, {}
    for group in windows.groups:
        dt, substeps = correction.hold * windows.step_of(min(group.mesh_of)), group.steps // correction.hold
        options = recipe.weights, recipe.cut_gradients, recipe.remat, substeps, objective, group.solvers
        losses[group] = Loss(group.solvers[0], correction, scalings, dt, *options)
    return losses


class Trainer:
    """`state` is all that a training carries. An epoch's windows depend only on it and the seed, so a resumed
    training repeats an unbroken one bit for bit.

    The `objective` and the `optimizer` are the recipe's unless they are given. `windows` knows the `substeps`.
    """

    def __init__(
        self,
        correction: Correction,
        windows: Windows,
        horizons: Sequence[int] | Timetable,
        devices: int,
        substeps: int = 1,
        start: Start | None = None,
        objective: Objective | None = None,
        optimizer: Optimizer | None = None,
    ) -> None:
        self.correction, self.windows, self.devices = as_correction(correction), windows, devices
        self.solver, self.recipe, self.substeps = windows.solver, windows.recipe, substeps
        self.given_correction = correction
        self.timetable = horizons if isinstance(horizons, Timetable) else Timetable(horizons, self.recipe.epochs)
        self.horizons, self.objective = self.timetable.horizons, objective
        self.optimizer = optimizer or Optimizer.of(self.recipe)
        params, scalings = self._carried_on(*start) if start else self._untrained()
        self._carries = {group: self._first_carry(group, params, scalings) for group in windows.training_groups}
        pool = tuple(
            ReplayBuffer.empty(self.recipe, group.shape, self.solver.dtype, carry)
            for group, carry in self._carries.items()
        )
        self.state: dict[str, PyTree] = {
            "learner": Learner(params, self.optimizer.init(params), pool, scalings.get("statistics")),
            "scalings": scalings,  # with the batch statistics of the best epoch
            "best": params,
            "history": np.zeros((1, len(COLUMNS))),  # row 0 is the untrained network
            "logged": np.array([[0, np.nan, np.nan]]),
            "cursors": np.full((len(pool) * (self.recipe.pool + 1), 2), -1),
            "done": np.zeros(2, int),  # updates made in all, and in the current epoch
            "totals": np.zeros(len(TOTALS)),
            "seconds": np.zeros(()),
        }
        self._losses = losses_of(self.correction, windows, scalings, objective)
        self.scores = Scores(self._losses, windows)
        self._updates: dict[tuple[Group, bool], Callable[..., tuple[Learner, jax.Array]]] = {}
        self._planned: tuple[int, int, Plan, np.ndarray] | None = None

    def _untrained(self) -> Start:
        samples, key = self.windows.samples_by_mesh(), jax.random.key(self.recipe.seed)
        if not all(np.isfinite(target).all() for each in samples for _, _, target in each.samples):
            raise Diverged(
                "The uncorrected step is not finite on the training data. Lower the step: poly_order.dt_low, or dt."
            )
        scalings = self.correction.scalings_for(samples)
        statistics = self.correction.initial_statistics(key, self.solver, scalings)
        params = self.correction.init(key, self.solver, scalings)
        return params, scalings | ({"statistics": statistics} if statistics else {})

    def _carried_on(self, params: PyTree, scalings: Scalings) -> Start:
        require_same_network(self.correction, self.solver, params, scalings)
        return params, scalings

    def _first_carry(self, group: Group, params: PyTree, scalings: Scalings) -> PyTree:
        solver = group.solvers[0].on(group.padded[0].arrays) if group.padded else group.solvers[0]

        def carry(params: PyTree) -> PyTree:
            weights = self.correction.weights(params, scalings, solver)
            return CorrectedSolver(solver, self.correction, weights).initial_carry()

        return None if jax.eval_shape(carry, params) is None else jax.device_get(carry(params))

    @property
    def loss(self) -> Loss:
        """That of the first flow's group."""
        return self._losses[self.windows.group_of[0]].with_scalings(self.state["scalings"])

    @cached_property
    def validation(self) -> list[Name]:
        """The windows that pick the best epoch. A window loss is written for rollouts of its own length."""
        window_loss = self.objective and self.objective.window_loss
        return self.windows.validation(whole=window_loss is None or getattr(window_loss, "takes_any_length", False))

    @cached_property
    def validated(self) -> bool:
        """Whether training never sees those windows."""
        return self.windows.unseen(self.validation, self.horizons)

    @cached_property
    def uncorrected_loss(self) -> float:
        """The solver's own, on those windows."""
        return self.scores.uncorrected(self.validation)

    def best_loss(self, state: dict[str, PyTree]) -> float:
        """The score of the best parameters in `state`, which may be a checkpoint's, on this training's data."""
        return self.scores.corrected(state["best"], state["scalings"], self.validation)

    def prepare(self) -> None:
        """Scores the network that the training starts from."""
        if self.epoch == 0:
            self.state["history"][0] = (0, self.horizons[0], np.nan, self.best_loss(self.state), 0)

    @property
    def epoch(self) -> int:
        return len(self.state["history"]) - 1

    @property
    def best_epoch(self) -> int:
        return int(self.state["history"][:, VALIDATION].argmin())

    @property
    def position(self) -> int:
        """Out of `timetable.length`."""
        return self.timetable.position(self.epoch, int(self.state["done"][0]))

    @property
    def has_ended(self) -> bool:
        return self.position >= self.timetable.length

    def report(self) -> Epoch:
        """Of the last whole epoch."""
        log = log_of(self.state["history"], self.state["logged"], self.validated, self.uncorrected_loss)
        return Epoch.last_of(log, int(self.state["done"][0]), self.state["learner"].params)

    def evaluate(self, params: PyTree, names: Sequence[Name]) -> float:
        return self.scores.corrected(params, self.state["scalings"], names)

    def _is_static(self, group: Group, horizon: int) -> bool:
        """Whether the solver can be left out of an update, as for the paper's loss on one step."""
        recipe, correction = self.recipe, self.correction
        is_one_step = horizon == group.steps == 1 and not (recipe.pool or recipe.noise or group.padded)
        is_plain = self.objective is None and not any(flow.noise for flow in self.windows.flows)
        is_added = correction.coupling == "after_step" and not self.solver.scheme.handles_shocks
        return is_one_step and is_plain and is_added

    def _plan(self) -> tuple[int, Plan, np.ndarray]:
        """This epoch's horizon and windows, and the replay buffers' cursors after them."""
        if self._planned is None or self._planned[0] != self.epoch:
            (done, within), cursors = self.state["done"], self.state["cursors"].copy()
            horizon, updates = self.timetable.stage(self.epoch, int(done - within))
            # A training that is resumed with other epochs still ends the one that it had begun.
            updates = updates and max(updates, int(within) + 1)
            self._planned = self.epoch, horizon, self.windows.plan(self.epoch, horizon, cursors, updates), cursors
        return self._planned[1:]

    def _loop_length(self, plan: Plan, horizon: int) -> int:
        """The updates in a compiled loop: a whole epoch, where its windows fit in `CHUNK_BYTES` and in one group."""
        if len(self._carries) > 1:
            return 1
        most = max(1, CHUNK_BYTES // (plan.shape[1] * bytes_of(self.windows.read(*plan[0, 0, :2].tolist(), horizon))))
        usual = self.recipe.updates_per_epoch or len(plan)
        return -(-usual // -(-usual // most))

    def _update(self, horizon: int, plan: Plan) -> None:
        state, windows, (done, within) = self.state, self.windows, self.state["done"].tolist()
        group, size = windows.group_of[plan[within, 0, 0]], self._loop_length(plan, horizon)
        part = np.array(list(takewhile(lambda batch: batch[0, 0] in group.mesh_of, plan[within : within + size])))
        static, number = self._is_static(group, horizon), windows.training_groups.index(group)
        if (group, static) not in self._updates:
            loop = make_updates(self._losses[group], self.recipe, static, self.devices, self.optimizer)
            self._updates[group, static] = loop
        batches = batches_of(windows, part, size, horizon, static, done, self._carries[group], self.devices)
        epochs = self.timetable.clock(self.epoch, done - within, within + np.arange(size), len(plan))
        pool = state["learner"].pool
        arguments = state["learner"]._replace(pool=pool[number]), state["totals"], batches, epochs, len(part)
        learner, state["totals"] = jax.device_get(self._updates[group, static](*arguments, state["scalings"]))
        state["learner"] = learner._replace(pool=(*pool[:number], learner.pool, *pool[number + 1 :]))
        state["done"] += len(part)

    def _end_epoch(self, horizon: int, plan: Plan, cursors: np.ndarray) -> None:
        state, learner = self.state, self.state["learner"]
        totals = dict(zip(TOTALS, state["totals"]))
        used, dropped = totals["windows"], (plan[..., 0] >= 0).sum() - totals["windows"]
        scalings = state["scalings"] | ({"statistics": learner.statistics} if learner.statistics else {})
        validation = self.scores.corrected(learner.params, scalings, self.validation)
        row = (self.epoch + 1, horizon, totals["loss"] / used if used else np.inf, validation, dropped)
        means = [totals[name] / totals["updates"] if totals["updates"] else np.nan for name in LOGGED[1:]]
        state["history"] = np.vstack([state["history"], row])
        state["logged"] = np.vstack([state["logged"], [state["done"][0], *means]])
        state.update(cursors=cursors, totals=np.zeros(len(TOTALS)))
        state["done"][1] = 0
        if self.best_epoch == self.epoch:
            state.update(best=learner.params, scalings=scalings)
        elif used < dropped:  # most windows blew up, and no gradient leads back from there
            best, statistics = state["best"], state["scalings"].get("statistics")
            state["learner"] = Learner(best, self.optimizer.init(best), learner.pool, statistics)

    def work(self) -> None:
        """One compiled loop of updates, and the epoch's score if they end it."""
        began = time.perf_counter()
        horizon, plan, cursors = self._plan()
        self._update(horizon, plan)
        if self.state["done"][1] == len(plan):
            self._end_epoch(horizon, plan, cursors)
        self.state["seconds"] = self.state["seconds"] + (time.perf_counter() - began)

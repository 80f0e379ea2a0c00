"""Many optimiser updates inside one compiled loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PyTree

from dgnn.correction.base import Scalings
from dgnn.integrate.stepping import CorrectedState
from dgnn.learning.loss import Loss, Window
from dgnn.learning.optimizers import Optimizer
from dgnn.learning.recipe import Recipe
from dgnn.learning.replay import ReplayBuffer
from dgnn.mesh import DEVICE_AXIS
from dgnn.solver.sharding import device_mesh, in_step
from dgnn.support.compiling import labelled

WindowLoss = Callable[[PyTree, Window], tuple[jax.Array, CorrectedState]]
TOTALS = ("loss", "windows", "gradient_norm", "learning_rate", "updates")
"""What a loop of updates adds up. Windows and updates count only where they were used."""


class Learner(NamedTuple):
    params: Any
    optimizer: Any
    pool: Any
    """A `ReplayBuffer`, or just its states."""
    statistics: PyTree = None
    """The running batch statistics of a network that has some."""


class Batches(NamedTuple):
    """Arrays that start with (update, window)."""

    windows: Window
    real: Any
    """False for the padding of a batch."""
    slot: Any
    fresh: Any
    """Each window's `replay.Origin`."""
    noise: Float[ArrayLike, "update window variable element *node"] | None = None


class Sums(NamedTuple):
    """Over the usable windows of a batch."""

    loss: Float[jax.Array, ""]
    windows: Float[jax.Array, ""]
    gradient: PyTree
    statistics: PyTree


Gradient = Callable[[PyTree, Window, jax.Array], tuple[Sums, CorrectedState, Float[jax.Array, " window"]]]


def _is_finite(tree: PyTree) -> Bool[jax.Array, ""]:
    return jnp.isfinite(optax.tree.norm(tree))


def _each_window(function: Callable[..., PyTree], windows: Window, real: jax.Array) -> PyTree:
    if len(real) == 1:
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], (windows, real))))
    if windows.mesh is None:
        return jax.vmap(function)(windows, real)
    # Under `vmap`, every window would evaluate the loss of every mesh.
    return jax.lax.map(lambda arguments: function(*arguments), (windows, real))


def summed_gradient(loss: WindowLoss, devices: int = 1, clip_each: float | None = None) -> Gradient:
    """f(params, windows, real) gives the batch's `Sums`, and each window's ending and loss.

    A window whose loss or gradient is not finite counts for nothing, and its loss is infinite.
    """

    def local(params: PyTree, windows: Window, real: jax.Array) -> tuple[Sums, CorrectedState, jax.Array]:
        def one(window: Window, real: jax.Array) -> tuple[Sums, CorrectedState, jax.Array]:
            (value, ending), gradient = jax.value_and_grad(loss, has_aux=True)(params, window)
            statistics = ending.memory.statistics
            usable = real & jnp.isfinite(value) & _is_finite((gradient, statistics))
            if clip_each:
                gradient = optax.clip_by_global_norm(clip_each).update(gradient, None)[0]
            sums = Sums(value.astype(float), jnp.ones(()), gradient, statistics)
            ending = ending._replace(memory=ending.memory._replace(statistics=None, key=None))
            return jax.tree.map(lambda x: jnp.where(usable, x, 0), sums), ending, jnp.where(usable, value, jnp.inf)

        sums, endings, losses = _each_window(one, windows, real)
        return jax.tree.map(lambda x: x.sum(axis=0), sums), endings, losses

    if devices == 1:
        return local

    def shared(params: PyTree, windows: Window, real: jax.Array) -> tuple[Sums, CorrectedState, jax.Array]:
        sums, endings, losses = local(params, windows, real)
        return jax.lax.psum(sums, DEVICE_AXIS), endings, losses

    whole, split = PartitionSpec(), PartitionSpec(DEVICE_AXIS)
    given, returned = (whole, split, split), (whole, split, split)
    return jax.shard_map(shared, mesh=device_mesh(devices), in_specs=given, out_specs=returned, check_vma=False)


def _ready(batch: Batches, learner: Learner, buffer: ReplayBuffer | None) -> Window:
    """The batch's windows, with their starts, their keys and the network's statistics."""
    windows, count = batch.windows, len(batch.real)
    if buffer is not None:
        windows = buffer.replayed(windows, batch.slot, batch.fresh)
    statistics = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), learner.statistics)
    keys = windows.memory.key
    keys = None if keys is None else jax.random.wrap_key_data(keys, impl="threefry2x32")
    start = windows.start if batch.noise is None else windows.start + batch.noise
    return windows._replace(start=start, memory=windows.memory._replace(statistics=statistics, key=keys))


def _mean(sums: Sums) -> Sums:
    count = jnp.maximum(sums.windows, 1)
    return jax.tree.map(lambda x: (x / count.astype(x.dtype)).astype(x.dtype), sums)


def make_updates(
    loss: Loss, recipe: Recipe, static: bool, devices: int = 1, optimizer: Optimizer | None = None
) -> Callable[..., tuple[Learner, jax.Array]]:
    """f(learner, totals, batches, epochs, count, scalings): `count` updates, each at its fractional epoch.

    `totals` gathers the first so many of `TOTALS`. The `optimizer` is the recipe's unless it is given.
    """
    rule = optimizer or Optimizer.of(recipe)

    def update(learner: Learner, batch: Batches, epoch: jax.Array, scaled: Loss) -> tuple[Learner, jax.Array]:
        pool, window_loss = learner.pool, scaled.static_with_ending if static else scaled.with_ending
        buffer = pool if isinstance(pool, ReplayBuffer) else ReplayBuffer(pool)
        windows = _ready(batch, learner, buffer if recipe.pool else None)
        sums, endings, losses = summed_gradient(window_loss, devices, recipe.clip_each)(
            learner.params, windows, batch.real
        )
        mean = _mean(sums)

        def batch_loss(params: PyTree) -> jax.Array:
            """For an optimiser with a line search."""
            values = _each_window(lambda window, _: window_loss(params, window)[0], windows, batch.real)
            return jnp.where(jnp.isfinite(losses), values, 0).sum() / jnp.maximum(sums.windows, 1)

        params, state, rate = rule.step(learner.params, learner.optimizer, mean.gradient, epoch, mean.loss, batch_loss)
        is_sound = (sums.windows > 0) & _is_finite(params)
        new, old = (params, state, mean.statistics), (learner.params, learner.optimizer, learner.statistics)
        params, state, statistics = optax.tree.where(is_sound, new, old)
        if recipe.pool:
            buffer = buffer.stored(batch.windows, batch.slot, endings, losses < (recipe.lost or jnp.inf))
            pool = buffer if isinstance(pool, ReplayBuffer) else buffer.states
        totals = jnp.stack([sums.loss, sums.windows, optax.tree.norm(mean.gradient), rate, 1.0])
        return Learner(params, state, pool, statistics), jnp.where(is_sound, totals, 0)

    def run(
        learner: Learner, totals: jax.Array, batches: Batches, epochs: jax.Array, count: jax.Array, scalings: Scalings
    ) -> tuple[Learner, jax.Array]:
        def body(index: jax.Array, carry: tuple[Learner, jax.Array]) -> tuple[Learner, jax.Array]:
            batch = jax.tree.map(lambda x: x[index], batches)
            learner, more = update(carry[0], batch, epochs[index], loss.with_scalings(scalings))
            return learner, carry[1] + more[: len(totals)]

        return jax.lax.fori_loop(0, count, body, (learner, totals))

    updates = labelled(run, "the training update")
    if devices == 1:
        return jax.jit(updates)
    return in_step(jax.jit(updates, out_shardings=jax.sharding.NamedSharding(device_mesh(devices), PartitionSpec())))

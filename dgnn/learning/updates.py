"""Many optimiser updates inside one compiled loop."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import PartitionSpec

from dgnn.learning.loss import Loss, Window
from dgnn.learning.optimizers import direction, learning_rate
from dgnn.learning.recipe import Recipe
from dgnn.mesh import DEVICE_AXIS
from dgnn.solver.sharding import device_mesh, in_step


class Learner(NamedTuple):
    params: Any
    optimizer: Any
    pool: Any
    """(slot, *state), with a last slot that nothing reads."""


class Batches(NamedTuple):
    """Arrays that start with (update, window)."""

    windows: Window
    real: Any
    slot: Any
    fresh: Any


def batch_gradient(loss: Callable[..., Any], devices: int = 1) -> Callable[..., Any]:
    """f(params, windows, real) -> (sum of losses, count, sum of gradients), and each window's end state.

    A window whose loss or gradient is not finite counts for nothing, and ends on its reference.
    """

    def one(params: Any, window: Window, real: jax.Array) -> Any:
        (value, end), gradient = jax.value_and_grad(loss, has_aux=True)(params, window)
        usable = real & jnp.isfinite(value + optax.tree.norm(gradient))
        sums = jax.tree.map(lambda x: jnp.where(usable, x, 0), (value.astype(float), 1.0, gradient))
        return sums, jnp.where(usable, end, window.targets[-1])

    def local(params: Any, windows: Window, real: jax.Array) -> Any:
        if len(real) == 1:
            sums, end = one(params, *jax.tree.map(lambda x: x[0], (windows, real)))
            return sums, end[None]
        sums, ends = jax.vmap(one, (None, 0, 0))(params, windows, real)
        return jax.tree.map(lambda x: x.sum(axis=0), sums), ends

    if devices == 1:
        return local

    def shared(*arguments: Any) -> Any:
        sums, ends = local(*arguments)
        return jax.lax.psum(sums, DEVICE_AXIS), ends

    whole, split = PartitionSpec(), PartitionSpec(DEVICE_AXIS)
    return jax.shard_map(
        shared, mesh=device_mesh(devices), in_specs=(whole, split, split), out_specs=(whole, split), check_vma=False
    )


def make_updates(loss: Loss, recipe: Recipe, static: bool, devices: int = 1) -> Callable[..., Any]:
    """f(learner, totals, batches, epochs, count, scalings): `count` updates, each at its fractional epoch.

    `totals` gathers the sum of the losses and the number of windows in it. The scalings are an argument,
    so that runs on other data find this program in the compilation cache.
    """
    optimizer = direction(recipe)

    def run(learner: Learner, totals: jax.Array, batches: Batches, epochs: jax.Array, count: Any, scalings: Any) -> Any:
        scaled = replace(loss, scalings=scalings)
        gradient = batch_gradient(scaled.static if static else scaled.unrolled, devices)

        def update(index: Any, carry: tuple[Learner, jax.Array]) -> tuple[Learner, jax.Array]:
            (params, state, pool), totals = carry
            windows, real, slot, fresh = jax.tree.map(lambda x: x[index], batches)
            if recipe.pool:
                fresh = jnp.expand_dims(fresh, range(1, pool.ndim))
                windows = windows._replace(start=jnp.where(fresh, windows.start, pool[slot]))
            (total, used, summed), ends = gradient(params, windows, real)
            mean = jax.tree.map(lambda g: g / jnp.maximum(used, 1).astype(g.dtype), summed)
            steps, state = optimizer.update(mean, state, params)
            rate = learning_rate(recipe, epochs[index])
            params = jax.tree.map(lambda p, step: p - jnp.asarray(rate, p.dtype) * step, params, steps)
            pool = pool.at[slot].set(ends) if recipe.pool else pool
            return Learner(params, state, pool), totals + jnp.stack([total, used])

        return jax.lax.fori_loop(0, count, update, (learner, totals))

    if devices == 1:
        return jax.jit(run)
    return in_step(jax.jit(run, out_shardings=jax.sharding.NamedSharding(device_mesh(devices), PartitionSpec())))

"""From a plan of windows to the arrays that a compiled loop of updates reads."""

import jax
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Float, PyTree, UInt32

from dgnn.correction.base import Memory
from dgnn.learning.plans import Plan, padding
from dgnn.learning.updates import Batches
from dgnn.learning.windows import Windows
from dgnn.mesh import DEVICE_AXIS
from dgnn.solver.sharding import distribute


def _keys(seed: int, first_update: int, shape: tuple[int, ...]) -> UInt32[np.ndarray, "update window 2"]:
    """A key of its own for each window of each update, however the updates are grouped."""
    updates, windows = np.indices(shape)
    salt = np.random.default_rng([seed, 3]).integers(2**32)
    return np.stack([windows + salt, updates + first_update], axis=-1).astype(np.uint32)


def _noise(windows: Windows, flows: np.ndarray, first_update: int, like: np.ndarray) -> Float[np.ndarray, "*shape"]:
    noise = np.zeros_like(like)
    for (update, window), flow in np.ndenumerate(flows):
        if flow >= 0 and (draw := windows.flows[flow].noise):
            random = np.random.default_rng([windows.recipe.seed, 4, first_update + update, window])
            noise[update, window] = windows.group_of[flow].pad(draw(random))
    return noise


def batches_of(
    windows: Windows, plan: Plan, size: int, horizon: int, static: bool, first_update: int, carry: PyTree, devices: int
) -> Batches:
    """`size` updates of one group, with as many windows each as the `devices` can share. The rest is padding.

    `first_update` counts the updates before these, and `carry` is the one that a fresh rollout starts with.
    """
    recipe, width = windows.recipe, -(-plan.shape[1] // devices) * devices
    padded = np.full((size, width, 4), padding(recipe))
    padded[: len(plan), : plan.shape[1]] = plan
    flows, _, slots, origins = np.moveaxis(padded, -1, 0)
    starts = np.where(padded[..., :1] >= 0, padded[..., :2], plan[0, 0, :2]).reshape(-1, 2).tolist()
    read = [windows.read(flow, first, horizon, 1, static) for flow, first in starts]
    stacked = jax.tree.map(lambda *x: np.stack(x).reshape(size, width, *np.shape(x[0])), *read)
    if recipe.noise:
        stacked = stacked._replace(start=windows.perturbed(stacked.start, first_update))
    carries = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (size, width, *leaf.shape)), carry)
    keys: PyTree = _keys(recipe.seed, first_update, flows.shape)
    stacked = stacked._replace(memory=Memory(carries, key=keys))
    has_noise = any(flow.noise for flow in windows.flows)
    noise = _noise(windows, flows, first_update, stacked.start) if has_noise else None
    batches = Batches(stacked, flows >= 0, slots, origins, noise)
    if devices == 1:
        return batches
    return jax.tree.map(lambda x: distribute(x, devices, PartitionSpec(None, DEVICE_AXIS)), batches)

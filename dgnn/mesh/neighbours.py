"""Reading from adjacent elements, on one device or across the slabs of a split mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp

DEVICE_AXIS = "devices"


@dataclass(frozen=True)
class Neighbours:
    """With `shards` above one, calls must come from inside a `shard_map` that splits the first mesh axis."""

    elements: Sequence[int]
    shards: int = 1

    def across(self, values: jax.Array, axis: int, side: int) -> jax.Array:
        """Give each element (the last axis) the values of its periodic neighbour on `side`, -1 or +1."""
        grid = values.reshape(*values.shape[:-1], self.elements[0] // self.shards, *self.elements[1:])
        position = values.ndim - 1 + axis
        cut = 1 if side > 0 else grid.shape[position] - 1
        head, tail = jnp.split(grid, [cut], axis=position)
        if axis == 0 and self.shards > 1:
            route = [(source, (source - side) % self.shards) for source in range(self.shards)]
            if side > 0:
                head = jax.lax.ppermute(head, DEVICE_AXIS, route)
            else:
                tail = jax.lax.ppermute(tail, DEVICE_AXIS, route)
        return jnp.concatenate([tail, head], axis=position).reshape(values.shape)

    def local(self, values: jax.Array, axis: int = -1) -> jax.Array:
        """This device's part of an array that covers all elements."""
        if self.shards == 1:
            return values
        count = values.shape[axis] // self.shards
        return jax.lax.dynamic_slice_in_dim(values, jax.lax.axis_index(DEVICE_AXIS) * count, count, axis)

    def total(self, value: jax.Array) -> jax.Array:
        return value if self.shards == 1 else jax.lax.psum(value, DEVICE_AXIS)

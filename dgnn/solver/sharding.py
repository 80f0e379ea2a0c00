"""Splitting a mesh's elements over devices. A box goes in slabs along x, and any other mesh by `halo`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from dgnn.mesh import DEVICE_AXIS
from dgnn.support import jobs
from dgnn.support.errors import require

BY_ELEMENT = PartitionSpec(None, DEVICE_AXIS)


def device_mesh(count: int) -> jax.sharding.Mesh:
    require(
        count <= jax.device_count(),
        f"devices={count}, and JAX sees {jax.device_count()}. Lower it, or on a CPU set JAX_NUM_CPU_DEVICES={count}.",
    )
    return jax.sharding.Mesh(np.array(jax.devices()[:count]), (DEVICE_AXIS,))


def distribute(values: np.ndarray, count: int, spec: PartitionSpec = BY_ELEMENT) -> jax.Array:
    """Place each device's part of an array that every process holds."""
    return jax.make_array_from_callback(values.shape, NamedSharding(device_mesh(count), spec), values.__getitem__)


def collect(values: jax.Array) -> np.ndarray:
    if values.is_fully_addressable or values.is_fully_replicated:
        return np.asarray(values)
    from jax.experimental import multihost_utils

    jobs.barrier()
    return multihost_utils.process_allgather(values, tiled=True)


def over_slabs(function: Callable[..., Any], count: int, outputs: Any = BY_ELEMENT) -> Callable[..., Any]:
    """Run function(q, *rest) of a `Solver(shards=count)` on whole states; `rest` goes to every device."""

    def whole(q: jax.Array, *rest: Any) -> Any:
        inputs = (BY_ELEMENT, *[PartitionSpec()] * len(rest))
        mapped = jax.shard_map(function, mesh=device_mesh(count), in_specs=inputs, out_specs=outputs, check_vma=False)
        return mapped(q, *rest)

    return whole


def in_step(jitted: jax.stages.Wrapped) -> Callable[..., Any]:
    """Processes start `jitted` together, once all have compiled it. Gloo gives a latecomer only 30 s."""
    if not jobs.together():
        return jitted
    compiled: dict[str, jax.stages.Compiled] = {}

    def call(*arguments: Any) -> Any:
        signature = str(jax.tree.map(jax.typeof, arguments))
        if signature not in compiled:
            compiled[signature] = jitted.lower(*arguments).compile()
        jobs.barrier()
        return jitted(*arguments)

    return call

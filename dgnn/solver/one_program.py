"""One program for all processes of a run, as JAX requires. Each process's part of the mesh is an argument of it."""

import logging
import zlib
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from dgnn.mesh import DEVICE_AXIS
from dgnn.solver.sharding import BY_ELEMENT, device_mesh, over_slabs
from dgnn.support import jobs
from dgnn.support.compiling import labelled
from dgnn.support.errors import require

log = logging.getLogger(__name__)
BY_DEVICE = PartitionSpec(DEVICE_AXIS)
Function = Callable[..., PyTree[jax.Array]]


def _one_to_a_device(values: np.ndarray, count: int) -> jax.Array:
    """An array with a row for each device. This process's devices all hold its `values`."""
    sharding = NamedSharding(device_mesh(count), BY_DEVICE)
    return jax.make_array_from_callback((count, *values.shape), sharding, lambda _: values[None])


def _require_same(program: str) -> None:
    digest = zlib.crc32(program.encode())
    if jobs.largest(digest) != -jobs.largest(-digest):
        # On CPUs they only have to exchange the same messages. On other devices they would hang.
        problem = "The processes of this run have traced different programs."
        require(jax.default_backend() == "cpu", f"{problem} Give them the same keys and code, or use one process.")
        log.warning("%s Check that they have the same keys and code.", problem)


def _with_constants_as_arguments(function: Function, count: int, outputs: PyTree, arguments: Sequence) -> Function:
    traces = []

    def noting_its_trace(*local: PyTree) -> PyTree[jax.Array]:
        traces.append(jax.make_jaxpr(function, return_shape=True)(*local))
        return jax.tree.map(lambda result: jax.numpy.zeros(result.shape, result.dtype), traces[0][1])

    jax.eval_shape(over_slabs(noting_its_trace, count, outputs), *arguments)
    traced, results = traces.pop()
    constants = [_one_to_a_device(np.asarray(values), count) for values in traced.consts]
    body, form = traced.jaxpr, jax.tree.structure(results)

    def on_a_device(rows: list[jax.Array], *local: PyTree) -> PyTree[jax.Array]:
        run = jaxpr_as_fun(ClosedJaxpr(body, [row[0] for row in rows]))
        return jax.tree.unflatten(form, run(*jax.tree.leaves(local)))

    inputs = (BY_DEVICE, BY_ELEMENT, *[PartitionSpec()] * (len(arguments) - 1))
    mapped = jax.shard_map(on_a_device, mesh=device_mesh(count), in_specs=inputs, out_specs=outputs, check_vma=False)
    lowered = jax.jit(labelled(mapped, function.__name__)).lower(constants, *arguments)
    _require_same(lowered.as_text())
    compiled = lowered.compile()
    return lambda *given: compiled(constants, *given)


def as_one_program(function: Function, count: int, outputs: PyTree[PartitionSpec]) -> Function:
    """`over_slabs`, compiled. Processes start each call together, as Gloo gives a latecomer only 30 s."""
    if not jobs.together():
        return jax.jit(labelled(over_slabs(function, count, outputs), function.__name__))
    programs: dict[str, Function] = {}

    def call(*arguments: PyTree) -> PyTree[jax.Array]:
        signature = str(jax.tree.map(jax.typeof, arguments))
        if signature not in programs:
            programs[signature] = _with_constants_as_arguments(function, count, outputs, arguments)
        jobs.barrier()
        return programs[signature](*arguments)

    return call

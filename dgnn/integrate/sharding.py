"""A run's state on its devices. With several, no process ever holds more of it than its own part and one chunk."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Float, Int, PyTree

from dgnn.mesh import DEVICE_AXIS
from dgnn.mesh.partition import chunks_of
from dgnn.solver import Solver
from dgnn.solver.halo import own_elements
from dgnn.solver.one_program import as_one_program
from dgnn.solver.sharding import BY_ELEMENT, device_mesh
from dgnn.support import jobs
from dgnn.support.compiling import labelled

Elements = Int[np.ndarray, " element"]
Piece = Float[np.ndarray, "variable element *node"]
Reader = Callable[[Elements | None], Piece]
"""Gives a state on some elements, or with None on all."""
STEPS, LIMIT, RECORDS = "the time steps", "the step limit", "the records of forces or probes"


def reader_of(q: Piece) -> Reader:
    return lambda elements: q if elements is None else q[:, elements]


class OnOneDevice:
    def place(self, read: Reader) -> jax.Array:
        return jax.device_put(read(None))

    def pieces(self, q: jax.Array) -> Iterator[tuple[Elements | None, Piece]]:
        yield None, np.asarray(q)

    def picking(self, function: Callable[..., jax.Array], elements: Elements) -> Callable[..., np.ndarray]:
        """function(the state on these elements, *rest), as a function of the whole state."""
        compiled = jax.jit(labelled(lambda q, *rest: function(q[:, elements], *rest), RECORDS))
        return lambda *arguments: np.asarray(compiled(*arguments))

    def stepping(self, advance: Callable[..., Any]) -> Callable[..., Any]:
        return jax.jit(labelled(advance, STEPS))

    def least(self, per_element: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        return jax.jit(labelled(lambda *arguments: per_element(*arguments).min(), LIMIT))


class OnManyDevices(OnOneDevice):
    """Its elements lie in the order of a partition, by default the mesh's own."""

    def __init__(self, devices: int, shape: tuple[int, ...], solver: Solver | None = None) -> None:
        self._devices, self._shape, self._width = devices, shape, -(-shape[1] // devices)
        self._partition = solver.split.partition if solver and not solver.boundaries.is_periodic_box else None

    def _owned(self, part: int) -> Elements:
        return own_elements(self._partition, part) if self._partition else part * self._width + np.arange(self._width)

    def place(self, read: Reader) -> jax.Array:
        def part(index: tuple[slice, ...] | None) -> Piece:
            assert index is not None
            elements = self._owned((index[1].start or 0) // self._width)
            pieces = [read(elements[chunk]) for chunk in chunks_of((self._shape[0], self._width, *self._shape[2:]))]
            return np.concatenate(pieces, axis=1)

        shape = (self._shape[0], self._devices * self._width, *self._shape[2:])
        return jax.make_array_from_callback(shape, NamedSharding(device_mesh(self._devices), BY_ELEMENT), part)

    def _gathered(self, q: jax.Array, elements: Elements) -> Piece:
        owner, row = np.divmod(self._partition.place[elements] if self._partition else elements, self._width)
        piece = np.zeros((len(q), len(elements), *q.shape[2:]), q.dtype)
        for shard in q.addressable_shards:
            mine = owner == (shard.index[1].start or 0) // self._width
            piece[:, mine] = np.asarray(shard.data)[:, row[mine]]
        if not jobs.together():
            return piece
        from jax.experimental import multihost_utils

        jobs.barrier()
        return multihost_utils.process_allgather(piece).sum(axis=0)

    def pieces(self, q: jax.Array) -> Iterator[tuple[Elements | None, Piece]]:
        for elements in chunks_of((self._shape[0], self._shape[1], jax.process_count(), *self._shape[2:])):
            yield elements, self._gathered(q, elements)

    def picking(self, function: Callable[..., jax.Array], elements: Elements) -> Callable[..., np.ndarray]:
        compiled = jax.jit(labelled(function, RECORDS))
        return lambda q, *rest: np.asarray(compiled(self._gathered(q, elements), *rest))

    def stepping(self, advance: Callable[..., Any]) -> Callable[..., Any]:
        return as_one_program(labelled(advance, STEPS), self._devices, (BY_ELEMENT, PartitionSpec()))

    def least(self, per_element: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        def local(*arguments: PyTree[jax.Array]) -> jax.Array:
            return jax.lax.pmin(per_element(*arguments).min(), DEVICE_AXIS)

        return as_one_program(labelled(local, LIMIT), self._devices, PartitionSpec())

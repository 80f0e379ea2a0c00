"""The native time step and its adjoint, as JAX operations."""

import ctypes
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.mesh import Geometry
from dgnn.physics import Problem
from dgnn.solver.boundaries import Boundaries
from dgnn.solver.native.compiler import NativeUnavailable, load
from dgnn.solver.native.foreign import Buffer, Constant, call_checked, like, require_64_bit_mode
from dgnn.solver.native.gathers import by_lane, by_shuffle
from dgnn.solver.native.packing import pack_box, pack_table
from dgnn.solver.native.source import KernelSource, Term
from dgnn.solver.paired import Pairing
from dgnn.solver.pointwise import Scheme
from dgnn.support.errors import DgnnError, require
from dgnn.support.machine import core_quota

Packed = tuple[jax.Array, ...]
"""A state, and the registers of its time scheme."""


class Kernel:
    def __init__(
        self,
        problem: Problem,
        geometry: Geometry,
        scheme: Scheme,
        dtype: np.dtype,
        threads: int,
        boundaries: Boundaries | None = None,
        pairing: Pairing | None = None,
    ) -> None:
        require_64_bit_mode()
        self._source = KernelSource(problem, geometry, scheme, dtype, boundaries, pairing)
        boundaries = self._source.boundaries
        self._loaded: dict[tuple[str, str], tuple[str, ctypes.CDLL]] = {}
        self._loaded["forward", ""] = _, library = load(self._source.text("forward"))
        self.lanes: int = library.dgnn_lanes()
        self.operations_per_node = self._source.operations_per_node
        with_positions = problem.source is not None
        if boundaries.is_periodic_box:
            packing = pack_box(geometry, self.lanes, with_positions)
        else:
            gathers = (
                partial(by_lane, variables=self._source.variables) if library.dgnn_gathers_by_lane() else by_shuffle
            )
            tables = partial(gathers, size=geometry.basis.size, lanes=self.lanes)
            packing = pack_table(geometry, boundaries, self.lanes, with_positions, pairing, tables)
        self._counts = np.array([threads or core_quota() or 0, *packing.sizes], np.int64)
        self._tables = Constant("the mesh's tables", packing.tables)
        self._geometry = Constant("the geometry", packing.geometry.astype(dtype, copy=False))
        self._packing = dataclasses.replace(packing, tables=np.zeros(0), geometry=np.zeros(0))
        self.stages, self._registers = len(self._source.tableau), 3 if pairing else 1
        self._state_shape = (self._source.variables, geometry.mesh.size, *[geometry.basis.size] * geometry.mesh.dim)
        self.packed_size = packing.blocks * self.lanes * self._source.variables * geometry.basis.size**geometry.mesh.dim

    def call(
        self,
        entry: str,
        results: Any,
        q: jax.Array,
        clock: Sequence[Any],
        *more: Buffer,
        extra: str = "",
        headers: Path | None = None,
        terms: Mapping[str, Term] | None = None,
        state_shape: tuple[int, ...] | None = None,
        in_place: Mapping[int, int] | None = None,
    ) -> Any:
        """Run the handler of `entry`.h, in cpp/ or in `headers`. `clock` is (t, dt, parameters, first, steps)."""
        require_64_bit_mode()
        if (entry, extra) not in self._loaded:
            try:
                self._loaded[entry, extra] = load(self._source.text(entry, extra, terms), headers)
            except NativeUnavailable as reason:
                raise DgnnError(f"The native {entry} kernel cannot be built: {reason}. Use backend=xla.") from None
        t, dt, parameters, first, steps = clock
        dtype, (handler, library) = self._source.dtype, self._loaded[entry, extra]
        buffers = [
            Buffer("the state", q, state_shape or self._state_shape, dtype),
            Buffer("the mesh's sizes", self._counts, self._counts.shape, np.int64),
            self._tables.buffer(library),
            self._geometry.buffer(library),
            Buffer("the parameters", parameters, (len(self._source.problem.parameters),), dtype),
            Buffer("the time", jnp.asarray(t, float), (), np.float64),
            Buffer("the step", jnp.asarray(dt, float), (), np.float64),
            Buffer("the first step's number", jnp.asarray(first, int), (), np.int64),
            Buffer("the number of steps", jnp.maximum(jnp.asarray(steps, int), 0), (), np.int64),
        ]
        outputs = call_checked(handler, results, [*buffers, *more], in_place)
        return outputs[0] if isinstance(results, jax.ShapeDtypeStruct) else outputs

    def places(self, elements: np.ndarray) -> np.ndarray:
        """Where the values (element, variable, node) of these elements lie in a packed state."""
        first = np.unique(self._packing.order, return_index=True)[1]
        return self._packing.values_at(first[elements], self._source.variables, self.lanes)

    def all_places(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `places`, with the copies in spare lanes too; and which of `elements` each row is."""
        rank = np.full(self._state_shape[1], -1)
        rank[elements] = np.arange(len(elements))
        copies = np.flatnonzero(rank[self._packing.order] >= 0)
        return self._packing.values_at(copies, self._source.variables, self.lanes), rank[self._packing.order[copies]]

    def _task(self, task: int, stage: Any = 0) -> Buffer:
        """One of cpp/stage.h."""
        return Buffer("the task", jnp.asarray([task, stage], np.int64), (2,), np.int64)

    def pack(self, q: jax.Array, clock: Sequence[Any], size: int) -> Packed:
        """The state and a zero slope, in the kernel's layout, in arrays of at least its size."""
        require(size >= self.packed_size, f"A packed state needs {self.packed_size} values.")
        results = [jax.ShapeDtypeStruct((count * size,), q.dtype) for count in (1, self._registers)]
        # In two calls, so that the registers can take the memory of `q`.
        packed = self.call("stage", results[0], q, clock, self._task(0))
        return tuple(self.call("stage", results, packed, clock, self._task(3), state_shape=(size,), in_place={0: 0}))

    def stage(self, packed: Packed, clock: Sequence[Any], stage: Any) -> Packed:
        """One stage, counted from the clock's first step, in place."""
        (q, slope), size = packed, max(len(packed[0]), self.packed_size)
        more = self._task(1, stage), Buffer("the slope", slope, (self._registers * size,), q.dtype)
        return tuple(
            self.call("stage", [like(q), like(slope)], q, clock, *more, state_shape=(size,), in_place={0: 0, 10: 1})
        )

    def unpack(self, q: jax.Array, clock: Sequence[Any]) -> jax.Array:
        result = jax.ShapeDtypeStruct(self._state_shape, q.dtype)
        return self.call("stage", result, q, clock, self._task(2), state_shape=(max(len(q), self.packed_size),))

    def advance(
        self,
        q: jax.Array,
        t: jax.Array,
        dt: jax.Array,
        parameters: jax.Array,
        first: Any,
        steps: Any,
        reference: Callable[..., jax.Array],
    ) -> jax.Array:
        """`reference` takes the same arguments, and supplies derivatives by t, dt and the parameters."""
        like_q = jax.ShapeDtypeStruct(q.shape, q.dtype)

        def run(q: jax.Array, *clock: Any) -> jax.Array:
            return self.call("forward", like_q, q, (*clock, steps))

        if not isinstance(steps, int):
            return run(q, t, dt, parameters, first)

        tape = jax.ShapeDtypeStruct((self.stages * max(steps, 0), self.packed_size), q.dtype)

        def forward(*arguments: Any) -> tuple[jax.Array, Any]:
            state, *clock = (argument.value for argument in arguments)
            if any(argument.perturbed for argument in arguments[1:4]):
                result, pullback = jax.vjp(lambda *x: reference(*x, clock[3], steps), state, *clock[:3])
                return result, (pullback, None)
            result, stages = self.call("forward", (like_q, tape), state, (*clock, steps))
            return result, (None, (clock, stages))

        def backward(saved: Any, cotangent: Any) -> tuple[Any, ...]:
            pullback, taped = saved
            if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
                return (None,) * 5
            if taped is None:
                return (*pullback(cotangent), None)
            clock, stages = taped
            kept = Buffer("the stages", stages, tape.shape, tape.dtype)
            return (self.call("adjoint", like_q, cotangent, (*clock, steps), kept), *[None] * 4)

        differentiable = jax.custom_vjp(run)
        differentiable.defvjp(forward, backward, symbolic_zeros=True)
        return differentiable(q, t, dt, parameters, jnp.asarray(first))

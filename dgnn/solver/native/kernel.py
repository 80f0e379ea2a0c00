"""The native time step and its adjoint, as JAX operations."""

import copy
import ctypes
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dgnn.mesh import Geometry
from dgnn.mesh.faces import FaceTable
from dgnn.physics import Problem
from dgnn.solver.boundaries import Boundaries
from dgnn.solver.inset import Inset
from dgnn.solver.native.compiler import NativeUnavailable, load
from dgnn.solver.native.foreign import Buffer, call_checked, constant, like, require_64_bit_mode, share_constants
from dgnn.solver.native.gathers import by_lane, by_shuffle, neighbour_places
from dgnn.solver.native.packing import pack_box, pack_table
from dgnn.solver.native.source import KernelSource
from dgnn.solver.native.terms import Term
from dgnn.solver.paired import Pairing
from dgnn.solver.pointwise import Scheme
from dgnn.support.errors import DgnnError, require
from dgnn.support.machine import core_quota

Packed = tuple[jax.Array, ...]
"""A state, and the registers of its time scheme."""
FORCED = "#define DGNN_FORCED"


class MeshArrays(NamedTuple):
    """All that a call reads of the mesh. A large array stands here as its key: see `foreign.constant`."""

    sizes: ArrayLike
    tables: ArrayLike
    geometry: ArrayLike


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
        self._loaded: dict[tuple[str, str], tuple[str, ctypes.CDLL]] = {}
        self._loaded["forward", ""] = _, library = load(self._source.text("forward"))
        self.lanes: int = library.dgnn_lanes()
        self.operations_per_node = self._source.operations_per_node
        self.stages, self._registers = len(self._source.tableau), 3 if pairing else 1
        self._threads, self._gathers_by_lane = threads, self._source.by_table and library.dgnn_gathers_by_lane()
        self._lay_out(geometry, self._source.boundaries)

    def _lay_out(self, geometry: Geometry, boundaries: Boundaries) -> None:
        source, with_positions = self._source, self._source.problem.source is not None
        inset = Inset.of(source.problem, source.dtype)
        if not source.by_table:
            packing = pack_box(geometry, self.lanes, with_positions, inset)
        else:
            gathers = partial(by_lane, variables=source.variables) if self._gathers_by_lane else by_shuffle

            def tables(table: FaceTable) -> list[np.ndarray]:
                neighbours = [neighbour_places(table, self.lanes)] if source.scheme.shock_capturing else []
                return [*neighbours, *gathers(table, size=geometry.basis.size, lanes=self.lanes)]

            packing = pack_table(geometry, boundaries, self.lanes, with_positions, source.pairing, tables, inset)
        sizes = np.array([self._threads or core_quota() or 0, *packing.sizes], np.int64)
        self.mesh_arrays = MeshArrays(
            sizes, constant(packing.tables), constant(packing.geometry.astype(source.dtype, copy=False))
        )
        self.packing = dataclasses.replace(packing, tables=np.zeros(0), geometry=np.zeros(0))
        self._state_shape = (source.variables, geometry.mesh.size, *[geometry.basis.size] * geometry.mesh.dim)
        self.packed_size = packing.blocks * self.lanes * source.variables * geometry.basis.size**geometry.mesh.dim

    def for_mesh(self, geometry: Geometry, boundaries: Boundaries) -> "Kernel":
        """This kernel on a mesh that would print the same source. It saves the printing."""
        other = copy.copy(self)
        other._lay_out(geometry, boundaries)
        return other

    def on(self, mesh: MeshArrays) -> "Kernel":
        """This kernel with the arrays, traced or not, of another of the same source and number of elements."""
        other = copy.copy(self)
        other.mesh_arrays = mesh
        return other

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
        share_constants(library)
        buffers = [
            Buffer("the state", q, state_shape or self._state_shape, dtype),
            *(
                Buffer(f"the mesh's {name}", values, jnp.shape(values), jnp.result_type(values))
                for name, values in self.mesh_arrays._asdict().items()
            ),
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
        first = np.unique(self.packing.order, return_index=True)[1]
        return self.packing.values_at(first[elements], self._source.variables, self.lanes)

    def all_places(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `places`, with the copies in spare lanes too; and which of `elements` each row is."""
        rank = np.full(self._state_shape[1], -1)
        rank[elements] = np.arange(len(elements))
        copies = np.flatnonzero(rank[self.packing.order] >= 0)
        return self.packing.values_at(copies, self._source.variables, self.lanes), rank[self.packing.order[copies]]

    def _task(self, task: int, stage: Any = 0) -> Buffer:
        """One of cpp/stage.h."""
        return Buffer("the task", jnp.asarray([task, stage], np.int64), (2,), np.int64)

    def pack(self, q: jax.Array, clock: Sequence[Any], size: int, forcing: jax.Array | None = None) -> Packed:
        """In the kernel's layout, in arrays that have room for `size` values of each kind."""
        require(size >= self.packed_size, f"A packed state needs {self.packed_size} values.")
        more = [] if forcing is None else [Buffer("the forcing", forcing, q.shape, q.dtype)]
        results = [jax.ShapeDtypeStruct((count * size,), q.dtype) for count in (1, self._registers + len(more))]
        # In two calls, so that the registers can take the memory of `q`.
        call = partial(self.call, "stage", extra=FORCED * len(more))
        packed = call(results[0], q, clock, self._task(0))
        return tuple(call(results, packed, clock, self._task(3), *more, state_shape=(size,), in_place={0: 0}))

    def stage(self, packed: Packed, clock: Sequence[Any], stage: Any) -> Packed:
        """One stage, counted from the clock's first step, in place."""
        (q, registers), size = packed, max(len(packed[0]), self.packed_size)
        forced = len(registers) > self._registers * size
        more = self._task(1, stage), Buffer("the registers", registers, ((self._registers + forced) * size,), q.dtype)
        call = partial(self.call, "stage", extra=FORCED * forced, state_shape=(size,), in_place={0: 0, 10: 1})
        return tuple(call([like(q), like(registers)], q, clock, *more))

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
        forcing: jax.Array | None = None,
    ) -> jax.Array:
        """`reference` takes the other arguments, and supplies derivatives by t, dt and the parameters."""
        extra, mesh = "" if forcing is None else FORCED, self.mesh_arrays

        def run(results: Any, q: jax.Array, forcing: jax.Array | None, mesh: MeshArrays, *clock: Any) -> Any:
            more = [] if forcing is None else [Buffer("the forcing", forcing, q.shape, q.dtype)]
            return self.on(mesh).call("forward", results, q, (*clock, steps), *more, extra=extra)

        if not isinstance(steps, int):
            return run(like(q), q, forcing, mesh, t, dt, parameters, first)

        per_stage = 1 if self._source.scheme.positivity is None else 2  # the state, before the limiter too
        tape = jax.ShapeDtypeStruct((per_stage * self.stages * max(steps, 0), self.packed_size), q.dtype)

        def forward(*arguments: Any) -> tuple[jax.Array, Any]:
            state, push, mesh, *clock = jax.custom_derivatives.custom_vjp_primal_tree_values(arguments)
            if any(argument.perturbed for argument in arguments[3:6]):
                result, pullback = jax.vjp(
                    lambda q, f, *x: reference(q, *x, clock[3], steps, f), state, push, *clock[:3]
                )
                return result, (pullback, None)
            result, stages = run((like(state), tape), state, push, mesh, *clock)
            return result, (None, (mesh, clock, stages))

        def backward(saved: Any, cotangent: Any) -> tuple[Any, ...]:
            pullback, taped = saved
            if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
                return (None,) * 7
            if taped is None:
                by_state, by_forcing, *by_clock = pullback(cotangent)
                return (by_state, by_forcing, None, *by_clock, None)
            mesh, clock, stages = taped
            kept = Buffer("the stages", stages, tape.shape, tape.dtype)
            results = [like(cotangent)] * (2 if extra else 1)  # by the state, and by any forcing
            bars = self.on(mesh).call("adjoint", results, cotangent, (*clock, steps), kept, extra=extra)
            return (*bars, *[None] * (7 - len(bars)))

        differentiable = jax.custom_vjp(partial(run, like(q)))
        differentiable.defvjp(forward, backward, symbolic_zeros=True)
        return differentiable(q, forcing, mesh, t, dt, parameters, jnp.asarray(first))

"""The compiled handlers of one physics, with one mesh laid out for them."""

import copy
import ctypes
import dataclasses
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.mesh import Geometry
from dgnn.mesh.faces import FaceTable
from dgnn.physics import Problem, Scalar
from dgnn.solver.boundaries import Boundaries
from dgnn.solver.dgsem import Shape
from dgnn.solver.inset import Inset
from dgnn.solver.native.arguments import MeshArrays
from dgnn.solver.native.compiler import NativeUnavailable, load
from dgnn.solver.native.entries import FORWARD, Entry
from dgnn.solver.native.foreign import Buffer, constant, key_to, require_64_bit_mode, share_constants
from dgnn.solver.native.gathers import by_lane, by_shuffle, neighbour_places
from dgnn.solver.native.packing import moved_values, pack_box, pack_table
from dgnn.solver.native.source import KernelSource
from dgnn.solver.native.terms import FIELDS_ALONE, Asked, Term
from dgnn.solver.paired import Pairing
from dgnn.solver.pointwise import Scheme
from dgnn.support.errors import DgnnError
from dgnn.support.machine import core_quota


class Handlers:
    """Builds each handler on its first use, and calls it on this mesh."""

    def __init__(
        self,
        problem: Problem,
        geometry: Geometry,
        scheme: Scheme,
        dtype: np.dtype,
        threads: int,
        boundaries: Boundaries | None = None,
        pairing: Pairing | None = None,
        *,
        for_any_mesh: bool = False,
    ) -> None:
        """With `for_any_mesh`, neither its source nor its arguments' shapes depend on the elements' shapes."""
        require_64_bit_mode()
        self._source = KernelSource(problem, geometry, scheme, dtype, boundaries, pairing)
        self._source.affine &= not for_any_mesh
        self._kept = key_to if for_any_mesh else constant
        self._loaded: dict[tuple[Entry, str, bool, Asked], tuple[str, ctypes.CDLL]] = {}
        self._loaded[FORWARD, "", False, FIELDS_ALONE] = self.name, library = load(self._source.text(FORWARD))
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

            packing = pack_table(
                geometry, boundaries, self.lanes, with_positions, source.pairing, tables, inset, source.condition_keys
            )
        sizes = np.array(packing.sizes._replace(threads=self._threads or core_quota() or 0, room=geometry.mesh.size))
        self.mesh_arrays = MeshArrays(
            sizes, self._kept(packing.tables), self._kept(packing.geometry.astype(source.dtype, copy=False))
        )
        self.geometry_size = len(packing.geometry)
        self.packing = dataclasses.replace(packing, tables=np.zeros(0), geometry=np.zeros(0))
        self._make_room(geometry.mesh.size, packing.blocks)

    def _make_room(self, elements: int, blocks: int) -> None:
        source = self._source
        self._state_shape = (source.variables, elements, *[source.basis.size] * source.dim)
        self.packed_size = blocks * self.lanes * source.variables * source.basis.size**source.dim

    @property
    def places_per_element(self) -> int:
        """A bound on the lanes that an element takes, which meshes must share to be padded alike.

        Each row of a periodic box ends in spare lanes. Any other mesh has them in its last block alone.
        """
        sizes = self.packing.sizes
        return 1 if self._source.by_table else max(2, -(-sizes.blocks * self.lanes // sizes.elements))

    def most_blocks(self, elements: int) -> int:
        """Of any mesh of up to so many elements, with this kernel's `places_per_element`."""
        return -(-self.places_per_element * elements // self.lanes)

    def for_mesh(self, geometry: Geometry, boundaries: Boundaries) -> Self:
        """This kernel on a mesh that would generate the same source."""
        other = copy.copy(self)
        other._lay_out(geometry, boundaries)
        return other

    def on(self, mesh: MeshArrays, room: tuple[int, int] | None = None) -> Self:
        """This kernel with the arrays, traced or not, of another of the same source.

        `room` is the elements of a padded state and the most blocks, unless both are as many as here.
        """
        other = copy.copy(self)
        other.mesh_arrays = mesh
        if room:
            other._make_room(*room)
        return other

    def packed_geometry(self, shape: Shape) -> jax.Array:
        """Moved nodes, traced or not, as `mesh_arrays.geometry`. The kernel must be one for a geometry that moves."""
        source = self._source
        assert source.curved and not source.affine
        inset, with_positions = Inset.of(source.problem, source.dtype), source.problem.source is not None
        return moved_values(self.packing, shape, self.lanes, with_positions, inset).astype(source.dtype)

    def moved(self, shape: Shape | None) -> Self:
        return self if shape is None else self.on(self.mesh_arrays._replace(geometry=self.packed_geometry(shape)))

    def run(
        self,
        entry: Entry,
        clock: Sequence[Scalar],
        inputs: Mapping[str, Buffer],
        outputs: Mapping[str, jax.ShapeDtypeStruct],
        extra: str = "",
        terms: Mapping[str, Term] | None = None,
        in_place: Collection[str] = (),
        asked: Asked = FIELDS_ALONE,
    ) -> dict[str, jax.Array]:
        """Runs a handler, which is built on first use.

        Args:
            entry: the handler, and the names that it knows.
            clock: as `Clock`.
            inputs: the state, and the arguments that are neither the mesh's nor the clock's.
            outputs: the results that are wanted. They are returned under the same names.
            extra: more C++, which comes before the handler.
            terms: more functions to generate. `extra` must tell them from any others.
            in_place: the inputs that are overwritten.
            asked: the further cotangents that an adjoint is to give.
        """
        require_64_bit_mode()
        viscous = "viscosity" in inputs
        key = entry, extra, viscous, asked
        if key not in self._loaded:
            try:
                self._loaded[key] = load(self._source.text(entry, extra, terms, viscous, asked), entry.folder)
            except NativeUnavailable as reason:
                raise DgnnError(
                    f"The native {entry.header} kernel cannot be built: {reason}. Use backend=xla."
                ) from None
        handler, library = self._loaded[key]
        share_constants(library)
        (t, dt, parameters, first, steps), source = clock, self._source
        parameters = jnp.asarray(parameters, source.dtype) if isinstance(parameters, tuple) else parameters
        usual = {name: Buffer.of(f"the mesh's {name}", values) for name, values in self.mesh_arrays._asdict().items()}
        usual |= {
            "parameters": Buffer("the parameters", parameters, (len(source.problem.parameters),), source.dtype),
            "t": Buffer("the time", jnp.asarray(t, float), (), np.float64),
            "dt": Buffer("the step", jnp.asarray(dt, float), (), np.float64),
            "first": Buffer("the first step's number", jnp.asarray(first, int), (), np.int64),
            "steps": Buffer("the number of steps", jnp.maximum(jnp.asarray(steps, int), 0), (), np.int64),
        }
        return entry.call(handler, {**usual, **inputs}, outputs, in_place)

    def nodal(self, **arrays: jax.Array) -> dict[str, Buffer]:
        """Inputs with values at the mesh's nodes, shaped as a state.

        The viscosity has no axis of variables, and the forcing may have a first axis of terms.
        """
        state, dtype = self._state_shape, self._source.dtype
        terms = np.shape(arrays.get("forcing", ()))[: -len(state)]
        shapes = {"viscosity": state[1:], "forcing": (*terms, *state)}
        return {name: Buffer(f"the {name}", values, shapes.get(name, state), dtype) for name, values in arrays.items()}

    def tape(self, steps: int) -> jax.ShapeDtypeStruct:
        """The state of every stage, and with a limiter also that before it."""
        per_stage = 1 if self._source.scheme.positivity is None else 2
        return jax.ShapeDtypeStruct((per_stage * self.stages * max(steps, 0), self.packed_size), self._source.dtype)

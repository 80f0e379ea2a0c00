"""A mesh split over devices: each steps its own part with an ordinary solver, and halos are exchanged every stage.

All methods but the constructor run inside a `shard_map`, on a state (variable, the part's elements, node...).
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.mesh import DEVICE_AXIS, Geometry, Mesh
from dgnn.mesh.faces import CUT
from dgnn.mesh.partition import Elements, Partition, along_z_curve
from dgnn.physics import Problem, Scalar
from dgnn.physics.condition import Condition
from dgnn.solver.boundaries import Boundaries
from dgnn.solver.native import Kernel
from dgnn.solver.native.arguments import Packed
from dgnn.solver.sharding import device_mesh

T = TypeVar("T")


class PartSolver(Protocol):
    shape: tuple[int, ...]

    @property
    def geometry(self) -> Geometry: ...
    @property
    def kernel(self) -> Kernel | None: ...
    def with_parameters(self, values: Any) -> "PartSolver": ...
    def rhs(self, q: jax.Array, t: Scalar, viscosity: jax.Array | None = None) -> jax.Array: ...
    def stability_limits(self, q: jax.Array, viscosity: jax.Array | None = None) -> jax.Array: ...


def split(boundaries: Boundaries, parts: int, layers: int) -> Partition:
    """A box is cut into slabs, so that its elements keep their order."""
    mesh = boundaries.mesh
    order = (
        np.arange(mesh.size)
        if isinstance(mesh, Mesh)
        else along_z_curve(mesh.points(np.zeros(1)).reshape(mesh.dim, -1))
    )
    return Partition(boundaries.table, order, parts, layers)


class Part:
    """One device's elements, its halo, and the solver of both."""

    def __init__(self, split: "Split", number: int) -> None:
        partition, whole = split.partition, split.boundaries
        self.number = number
        self.owned, halo = partition.owned(number), partition.halos[number]
        self.elements = np.concatenate([self.owned, halo])
        problem = split.problem
        if split.in_slabs:
            # The box's own kernel is the faster. Its wrap joins the two halos, which are overwritten anyway.
            box = split.geometry.box
            row, rows = box.size // box.elements[0], box.elements[0] // partition.parts + 2 * partition.layers
            self.elements = (self.owned[0] - partition.layers * row + np.arange(rows * row)) % box.size
            slab = Mesh([rows, *box.elements[1:]], [[0, rows * box.spacing[0]], *box.bounds[1:]])
            boundaries, first = Boundaries(slab, {}), partition.layers * row
        else:
            mesh = split.geometry.part(self.elements, whole.table.restricted(self.elements)).mesh
            boundaries, first = Boundaries(mesh, whole.keys | {CUT: CUT}), 0
            problem = dataclasses.replace(problem, boundaries={**problem.conditions, CUT: Condition()})
        self.own = slice(first, first + len(self.owned))
        self.solver = split.make(problem, boundaries, self.elements)

        # What it sends in each round, and where each of its halo's elements is found among all that it receives.
        rounds, parts = partition.rounds, partition.parts
        self.sends = [
            np.resize(
                np.r_[partition.place[partition.sent(number, (number + offset) % parts)] % partition.width, 0], count
            )
            for offset, count in rounds.items()
        ]
        received = np.full(whole.mesh.size, -1)
        for start, offset in zip(np.cumsum([0, *rounds.values()]), rounds):
            arriving = partition.sent((number - offset) % parts, number)
            received[arriving] = start + np.arange(len(arriving))
        self.halo = np.delete(np.arange(len(self.elements)), self.own)
        self.halo_rows = received[self.elements[self.halo]]


@dataclasses.dataclass(frozen=True, eq=False)
class Split:
    """A process builds only the parts of its own devices."""

    problem: Problem
    geometry: Geometry
    boundaries: Boundaries
    partition: Partition
    make: Callable[[Problem, Boundaries, Elements], PartSolver]

    @property
    def in_slabs(self) -> bool:
        plain = self.boundaries.is_periodic_box and not self.geometry.curved and self.problem.source is None
        return plain and self.partition.layers == 1

    @cached_property
    def parts(self) -> dict[int, Part]:
        devices = device_mesh(self.partition.parts).devices
        with jax.ensure_compile_time_eval():
            return {i: Part(self, i) for i, device in enumerate(devices) if device.process_index == jax.process_index()}

    @property
    def is_native(self) -> bool:
        return all(part.solver.kernel is not None for part in self.parts.values())

    def each(self, function: Callable[..., T], *operands: Any) -> T:
        """function(part, *operands), with this device's part. Its results must have one shape for all parts."""
        branches = [partial(function, part) for part in self.parts.values()]
        if len(branches) == 1:
            return branches[0](*operands)
        mine = jnp.searchsorted(jnp.array(list(self.parts)), jax.lax.axis_index(DEVICE_AXIS))
        return jax.lax.switch(mine, branches, *operands)

    def _exchanged(self, outgoing: Sequence[jax.Array]) -> jax.Array:
        """Rows (element, variable, node) for each round, and the rows that arrive in return."""
        count = self.partition.parts
        routes = [[(source, (source + offset) % count) for source in range(count)] for offset in self.partition.rounds]
        return jnp.concatenate([jax.lax.ppermute(rows, DEVICE_AXIS, route) for rows, route in zip(outgoing, routes)])

    def _padded(self, own: jax.Array, axis: int) -> jax.Array:
        """The last part repeats its last element, up to the others' size."""
        widths = [(0, self.partition.width - own.shape[axis] if a == axis else 0) for a in range(own.ndim)]
        return jnp.pad(own, widths, mode="edge") if widths[axis][1] else own

    def _halo_of(self, q: jax.Array) -> jax.Array:
        return self._exchanged(self.each(lambda part, q: [jnp.moveaxis(q[:, rows], 0, 1) for rows in part.sends], q))

    @staticmethod
    def _extended(part: Part, q: jax.Array, arrived: jax.Array) -> jax.Array:
        halo = jnp.moveaxis(arrived[part.halo_rows], 0, 1)
        return jnp.concatenate([halo[:, : part.own.start], q[:, : len(part.owned)], halo[:, part.own.start :]], axis=1)

    def applied(self, function: Callable[[Any, jax.Array], jax.Array], field: jax.Array) -> jax.Array:
        """function(a part's solver, the field with its halo), on the part's own elements. Fields are as states."""

        # With a checkpoint, reverse mode need not give all parts' intermediate values one shape.
        @partial(jax.checkpoint, static_argnums=0, prevent_cse=False)
        def local(part: Part, field: jax.Array, arrived: jax.Array) -> jax.Array:
            return self._padded(function(part.solver, self._extended(part, field, arrived))[:, part.own], 1)

        return self.each(local, field, self._halo_of(field))

    def rhs(self, q: jax.Array, t: Scalar, parameters: jax.Array, viscosity: jax.Array | None = None) -> jax.Array:
        def local(solver: PartSolver, fields: jax.Array) -> jax.Array:
            state, added = _apart(fields, len(q))
            return solver.with_parameters(list(parameters)).rhs(state, t, added)

        return self.applied(local, _together(q, viscosity))

    def stability_limits(
        self, q: jax.Array, parameters: jax.Array | None = None, viscosity: jax.Array | None = None
    ) -> jax.Array:
        def local(part: Part, fields: jax.Array, arrived: jax.Array) -> jax.Array:
            solver = part.solver if parameters is None else part.solver.with_parameters(list(parameters))
            limits = solver.stability_limits(*_apart(self._extended(part, fields, arrived), len(q)))
            return self._padded(limits[part.own], 0)

        fields = _together(q, viscosity)
        return self.each(local, fields, self._halo_of(fields))

    def weights(self) -> jax.Array:
        def local(part: Part) -> jax.Array:
            own = part.solver.geometry.weights[part.own]
            return jnp.asarray(np.pad(own, [(0, self.partition.width - len(own)), *[(0, 0)] * (own.ndim - 1)]))

        return self.each(local)

    def advance_natively(
        self, q: jax.Array, clock: Sequence[Any], forcing: jax.Array | None, viscosity: jax.Array | None = None
    ) -> jax.Array:
        """`clock` is (t, dt, parameters, first, steps). The state stays in the kernel's layout throughout."""
        forcing = None if forcing is None else forcing.reshape(-1, *q.shape)  # by term
        *rest, steps = clock
        size, one_step = max(_kernel(part).packed_size for part in self.parts.values()), (*rest, 1)

        def pack(
            part: Part, fields: jax.Array, arrived: jax.Array, clock: Sequence[Any], forcing: jax.Array | None
        ) -> Packed:
            state, added = _apart(self._extended(part, fields, arrived), len(q))
            with_halo = jax.vmap(lambda term: self._extended(part, term, 0 * arrived[:, : len(q)]))
            push = None if forcing is None else with_halo(forcing)
            return _kernel(part).pack(state, clock, size, push, added)

        def advance(part: Part, packed: Packed, clock: Sequence[Any], stage: Scalar) -> tuple[Packed, list[jax.Array]]:
            packed = _moving(_kernel(part).stage(packed, clock, stage, steps))
            return packed, [packed.state[_kernel(part).places(part.own.start + rows)] for rows in part.sends]

        def receive(part: Part, packed: Packed, arrived: jax.Array) -> Packed:
            places, which = _kernel(part).all_places(part.halo)
            state = packed.state.at[places].set(arrived[part.halo_rows[which]], unique_indices=True)
            return packed._replace(state=state)

        def stage(index: Scalar, packed: Packed) -> Packed:
            whole = start._replace(state=packed.state, registers=packed.registers)
            packed, outgoing = self.each(advance, whole, one_step, index)
            return self.each(receive, packed, self._exchanged(outgoing))

        def unpack(part: Part, state: jax.Array, clock: Sequence[Any]) -> jax.Array:
            return self._padded(_kernel(part).unpack(state, clock)[:, part.own], 1)

        stages = _kernel(next(iter(self.parts.values()))).stages * steps
        fields = _together(q, viscosity)
        start = self.each(pack, fields, self._halo_of(fields), one_step, forcing)
        return self.each(unpack, jax.lax.fori_loop(0, stages, stage, _moving(start)).state, one_step)


def _together(q: jax.Array, viscosity: jax.Array | None) -> jax.Array:
    """A viscosity field goes to the halos as one more variable of the state."""
    return q if viscosity is None else jnp.concatenate([q, viscosity[None]])


def _apart(fields: jax.Array, variables: int) -> tuple[jax.Array, jax.Array | None]:
    return (fields, None) if len(fields) == variables else (fields[:variables], fields[variables])


def _moving(packed: Packed) -> Packed:
    """Only what changes from stage to stage, so that the loop copies nothing else."""
    return Packed(packed.state, packed.registers)


def _kernel(part: Part) -> Kernel:
    assert part.solver.kernel is not None
    return part.solver.kernel


def own_elements(partition: Partition, number: int) -> Elements:
    """As the part's state holds them, padding included."""
    own = partition.owned(number)
    return np.pad(own, (0, partition.width - len(own)), mode="edge")

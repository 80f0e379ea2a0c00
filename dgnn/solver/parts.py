"""A mesh split over devices: each steps its own part with an ordinary solver, and halos are exchanged every stage.

All methods but the constructor run inside a `shard_map`, on a state (variable, the part's elements, node...).
"""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from dgnn.mesh import DEVICE_AXIS, Geometry, Mesh
from dgnn.mesh.faces import CUT, FaceTable
from dgnn.mesh.fillers import Census, filled, room_for
from dgnn.mesh.partition import Elements, Partition, balanced_order
from dgnn.physics import Problem, Scalar
from dgnn.physics.condition import Condition
from dgnn.solver.boundaries import Boundaries
from dgnn.solver.dgsem import Shape
from dgnn.solver.native import Kernel
from dgnn.solver.sharding import device_mesh

T = TypeVar("T")


class PartSolver(Protocol):
    shape: tuple[int, ...]

    @property
    def weights(self) -> np.ndarray | jax.Array: ...
    @property
    def kernel(self) -> Kernel | None: ...
    @property
    def moving_kernel(self) -> Kernel | None: ...
    def with_shape(self, shape: Shape) -> "PartSolver": ...
    def with_parameters(self, values: Any) -> "PartSolver": ...
    def rhs(self, q: jax.Array, t: Scalar, viscosity: jax.Array | None = None) -> jax.Array: ...
    def stability_limits(self, q: jax.Array, viscosity: jax.Array | None = None) -> jax.Array: ...


def split(
    boundaries: Boundaries, parts: int, layers: int, levels: Int[np.ndarray, " element"] | None = None
) -> Partition:
    """A box is cut into slabs, so that its elements keep their order. `levels` are those of any local steps."""
    mesh = boundaries.mesh
    if isinstance(mesh, Mesh):
        return Partition(boundaries.table, np.arange(mesh.size), parts, layers)
    centres = mesh.points(np.zeros(1)).reshape(mesh.dim, -1)
    return Partition(boundaries.table, balanced_order(boundaries.table, centres, parts, levels), parts, layers)


def together(q: jax.Array, viscosity: jax.Array | None) -> jax.Array:
    """A viscosity field goes to the halos as one more variable of the state."""
    return q if viscosity is None else jnp.concatenate([q, viscosity[None]])


def apart(fields: jax.Array, variables: int) -> tuple[jax.Array, jax.Array | None]:
    return (fields, None) if len(fields) == variables else (fields[:variables], fields[variables])


class Part:
    """One device's elements, its halo, and the solver of both."""

    def __init__(self, split: "Parts", number: int) -> None:
        partition, whole = split.partition, split.boundaries
        self.number = number
        self.owned, problem, first = partition.owned(number), split.problem, 0
        self.held = partition.width if split.alike else len(self.owned)
        """The rows of a device's state that it steps. The last part's state ends in padding."""
        if split.in_slabs:
            # The box's own kernel is the faster. Its wrap joins the two halos, which are overwritten anyway.
            box = split.geometry.box
            row, rows = box.size // box.elements[0], box.elements[0] // partition.parts + 2 * partition.layers
            self.elements = (self.owned[0] - partition.layers * row + np.arange(rows * row)) % box.size
            slab = Mesh([rows, *box.elements[1:]], [[0, rows * box.spacing[0]], *box.bounds[1:]])
            boundaries, first = Boundaries(slab, {}), partition.layers * row
        else:
            self.elements, table = split.with_halo(number)
            if split.alike:
                table, places = filled(table, split.room, len(self.owned), self.held - len(self.owned))
                real, self.elements = self.elements, np.full(table.elements, self.owned[-1])
                self.elements[places] = real
            boundaries = Boundaries(split.geometry.part(self.elements, table).mesh, whole.keys | {CUT: CUT})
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
        received = np.zeros(whole.mesh.size, int)  # a filler takes the first row
        for start, offset in zip(np.cumsum([0, *rounds.values()]), rounds):
            arriving = partition.sent((number - offset) % parts, number)
            received[arriving] = start + np.arange(len(arriving))
        self.halo = np.delete(np.arange(len(self.elements)), slice(first, first + self.held))
        self.halo_rows = received[self.elements[self.halo]]

    @property
    def is_own(self) -> Bool[np.ndarray, " element"]:
        places = np.arange(len(self.elements))
        return (self.own.start <= places) & (places < self.own.stop)

    def moved(self, shape: Shape | None) -> "Part":
        """With its own of the whole mesh's moved nodes."""
        if shape is None:
            return self
        other = copy.copy(self)
        other.solver = self.solver.with_shape(shape.of(self.elements))
        return other


@dataclasses.dataclass(frozen=True, eq=False)
class Parts:
    """A process builds only the parts of its own devices."""

    problem: Problem
    geometry: Geometry
    boundaries: Boundaries
    partition: Partition
    make: Callable[[Problem, Boundaries, Elements], PartSolver]
    shape: Shape | None = None
    """The whole mesh's moved nodes, if any."""
    unmoved: "Parts | None" = None
    alike: bool = False
    """Whether the parts are filled up to the same sizes, so that processes can run one program."""

    def moved(self, shape: Shape | None) -> Self:
        """It shares the parts that this one has built."""
        return self if shape is None else dataclasses.replace(self, shape=shape, unmoved=self)

    @property
    def in_slabs(self) -> bool:
        plain = self.boundaries.is_periodic_box and not self.geometry.curved and self.problem.source is None
        return plain and self.partition.layers == 1

    def with_halo(self, number: int) -> tuple[Elements, FaceTable]:
        """A part's own elements and then its halo, and their table, in which no face has two names."""
        elements = np.concatenate([self.partition.owned(number), self.partition.halos[number]])
        return elements, dataclasses.replace(self.boundaries.table, groups=self.boundaries.slots).restricted(elements)

    @cached_property
    def room(self) -> Census:
        """What each part is filled up to, if they are to be `alike`."""
        partition = self.partition
        parts = [Census.of(self.with_halo(number)[1]) for number in range(partition.parts)]
        return room_for(parts, 2 * partition.table.dim, partition.width + max(map(len, partition.halos)))

    @cached_property
    def parts(self) -> dict[int, Part]:
        if self.unmoved:
            return self.unmoved.parts
        devices = device_mesh(self.partition.parts).devices
        with jax.ensure_compile_time_eval():
            return {i: Part(self, i) for i, device in enumerate(devices) if device.process_index == jax.process_index()}

    @property
    def is_native(self) -> bool:
        return all(part.solver.kernel is not None for part in self.parts.values())

    def each(self, function: Callable[..., T], *operands: Any) -> T:
        """function(part, *operands), with this device's part. Its results must have one shape for all parts."""

        def on_part(part: Part, *operands: Any) -> T:
            return function(part.moved(self.shape), *operands)

        branches = [partial(on_part, part) for part in self.parts.values()]
        if len(branches) == 1:
            return branches[0](*operands)
        mine = jnp.searchsorted(jnp.array(list(self.parts)), jax.lax.axis_index(DEVICE_AXIS))
        return jax.lax.switch(mine, branches, *operands)

    def exchanged(self, outgoing: Sequence[jax.Array], backwards: bool = False) -> jax.Array:
        """Rows (element, variable, node) for each round, and the rows that arrive in return."""
        count = self.partition.parts
        offsets = [-offset if backwards else offset for offset in self.partition.rounds]
        routes = [[(source, (source + offset) % count) for source in range(count)] for offset in offsets]
        return jnp.concatenate([jax.lax.ppermute(rows, DEVICE_AXIS, route) for rows, route in zip(outgoing, routes)])

    def own_part(self, part: Part, extended: jax.Array | np.ndarray, axis: int) -> jax.Array:
        """Without the halo. The last part repeats its last element, up to the others' size."""
        if len(self.partition.order) % self.partition.parts == 0:
            return jax.lax.slice_in_dim(extended, part.own.start, part.own.stop, axis=axis)
        places = np.minimum(part.own.start + np.arange(self.partition.width), part.own.stop - 1)
        return jnp.take(extended, places, axis=axis, mode="clip")

    def halo_of(self, q: jax.Array) -> jax.Array:
        return self.exchanged(self.each(lambda part, q: [jnp.moveaxis(q[:, rows], 0, 1) for rows in part.sends], q))

    @staticmethod
    def extended(part: Part, q: jax.Array, arrived: jax.Array) -> jax.Array:
        halo = jnp.moveaxis(arrived[part.halo_rows], 0, 1)
        return jnp.concatenate([halo[:, : part.own.start], q[:, : part.held], halo[:, part.own.start :]], axis=1)

    def applied(self, function: Callable[[Any, jax.Array], jax.Array], field: jax.Array) -> jax.Array:
        """function(a part's solver, the field with its halo), on the part's own elements. Fields are as states."""

        # With a checkpoint, reverse mode need not give all parts' intermediate values one shape.
        @partial(jax.checkpoint, static_argnums=0, prevent_cse=False)
        def local(part: Part, field: jax.Array, arrived: jax.Array) -> jax.Array:
            return self.own_part(part, function(part.solver, self.extended(part, field, arrived)), 1)

        return self.each(local, field, self.halo_of(field))

    def scattered(self, function: Callable[[Any, jax.Array, np.ndarray], jax.Array], field: jax.Array) -> jax.Array:
        """As `applied`, but what a part finds on its halo is added to the elements' owners.

        It calls function(a part's solver, the field with its halo, whether each element is the part's own).
        """

        @partial(jax.checkpoint, static_argnums=0, prevent_cse=False)
        def local(part: Part, field: jax.Array, arrived: jax.Array) -> tuple[jax.Array, jax.Array]:
            found = function(part.solver, self.extended(part, field, arrived), part.is_own)
            shapes = (len(found), *field.shape[1:]), (len(arrived), len(found), *field.shape[2:])
            like = [jax.ShapeDtypeStruct(shape, found.dtype) for shape in shapes]
            return jax.linear_transpose(partial(self.extended, part), *like)(found)

        own, on_halo = self.each(local, field, self.halo_of(field))
        return own + jax.linear_transpose(self.halo_of, own)(on_halo)[0]

    def rhs(self, q: jax.Array, t: Scalar, parameters: jax.Array, viscosity: jax.Array | None = None) -> jax.Array:
        def local(solver: PartSolver, fields: jax.Array) -> jax.Array:
            state, added = apart(fields, len(q))
            return solver.with_parameters(list(parameters)).rhs(state, t, added)

        return self.applied(local, together(q, viscosity))

    def stability_limits(
        self, q: jax.Array, parameters: jax.Array | None = None, viscosity: jax.Array | None = None
    ) -> jax.Array:
        def local(part: Part, fields: jax.Array, arrived: jax.Array) -> jax.Array:
            solver = part.solver if parameters is None else part.solver.with_parameters(list(parameters))
            limits = solver.stability_limits(*apart(self.extended(part, fields, arrived), len(q)))
            return self.own_part(part, limits, 0)

        fields = together(q, viscosity)
        return self.each(local, fields, self.halo_of(fields))

    def weights(self) -> jax.Array:
        def local(part: Part) -> jax.Array:
            own = self.own_part(part, part.solver.weights, 0)
            is_real = np.arange(self.partition.width) < len(part.owned)
            return own * is_real.reshape(-1, *[1] * (own.ndim - 1))

        return self.each(local)

    def own_rows(self, values: np.ndarray | jax.Array) -> jax.Array:
        """Of an array that has a row for each element, the rows of this device's."""
        return self.each(lambda part: jnp.asarray(values[own_elements(self.partition, part.number)]))


def own_elements(partition: Partition, number: int) -> Elements:
    """As the part's state holds them, padding included."""
    own = partition.owned(number)
    return np.pad(own, (0, partition.width - len(own)), mode="edge")

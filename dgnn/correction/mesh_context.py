"""All that a Flax module's correction knows of a mesh, and the part of it that the module itself may read."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from dgnn.correction.general.shapes import Shapes, face_kinds
from dgnn.correction.general.site import Site, meeting_places, site_of, swapped
from dgnn.correction.per_mesh import once_per_mesh
from dgnn.mesh import Mesh
from dgnn.mesh.box import SIDES
from dgnn.mesh.faces import OPEN
from dgnn.physics import Scalar
from dgnn.solver import Solver


class MeshContext(NamedTuple):
    """The last axis of each array is the element. The arrays may be traced."""

    site: Site
    halo_meeting: Int[np.ndarray, "face halo_face_node element"]
    """As `site.meeting`, for elements that are one node wider on every side."""
    neighbours: Int[np.ndarray, "face element"]
    neighbour_faces: Int[np.ndarray, "face element"]
    turns: Int[np.ndarray, "face element"]
    kinds: Int[np.ndarray, "face element"]
    positions: Float[np.ndarray, "node dim element"]
    is_real: Bool[np.ndarray, " element"]

    @property
    def shapes(self) -> Shapes:
        return self.site.shapes

    def padded(self, size: int) -> "MeshContext":
        """With copies of the last element up to `size`, which meet only themselves."""
        count = len(self.is_real)
        if size == count:
            return self
        wide = jax.tree.map(lambda a: np.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, size - count)], mode="edge"), self)
        is_real = np.arange(size) < count

        def renumbered(meeting: np.ndarray) -> np.ndarray:
            row, element = np.divmod(meeting, count)
            return np.where(is_real, row * size + element, np.arange(meeting.size).reshape(meeting.shape))

        return wide._replace(
            site=wide.site._replace(meeting=renumbered(wide.site.meeting).astype(np.int32)),
            halo_meeting=renumbered(wide.halo_meeting).astype(np.int32),
            neighbours=np.where(is_real, wide.neighbours, np.arange(size)).astype(np.int32),
            neighbour_faces=np.where(is_real, wide.neighbour_faces, np.arange(len(wide.kinds))[:, None]).astype(
                np.int32
            ),
            is_real=is_real,
        )


def _made(solver: Solver) -> MeshContext:
    table, dim = solver.boundaries.table, solver.mesh.dim
    is_open = table.beyond == OPEN
    beyond = np.where(is_open, np.arange(len(is_open)), table.beyond)
    neighbours, neighbour_faces = np.divmod(beyond, 2 * dim)

    def by_face(by_slot: np.ndarray) -> np.ndarray:
        return by_slot.reshape(table.elements, -1).T.astype(np.int32)

    return MeshContext(
        site=site_of(solver),
        halo_meeting=meeting_places(table, solver.basis.size + 2),
        neighbours=by_face(neighbours),
        neighbour_faces=by_face(neighbour_faces),
        turns=by_face(table.turn * ~is_open),
        kinds=by_face(face_kinds(solver.problem, solver.boundaries)),
        positions=solver.current_geometry.x.reshape(dim, table.elements, -1).transpose(2, 0, 1).astype(solver.dtype),
        is_real=np.ones(table.elements, bool),
    )


def mesh_context(solver: Solver) -> MeshContext:
    return once_per_mesh(_made, solver, face_kinds(solver.problem, solver.boundaries).tobytes())


def periodic_axes(solver: Solver) -> tuple[bool, ...]:
    """Of a box."""
    assert isinstance(solver.mesh, Mesh)
    return tuple(SIDES[2 * axis] not in solver.boundaries.keys for axis in range(solver.mesh.dim))


@struct.dataclass
class Context:
    """What a module's `context` argument gets.

    Face 2a is an element's lower face along its axis a, and 2a + 1 its upper one.

    Attributes:
        features: pure numbers of order one, ready to be joined to `x`: the element's aspect and skew, its
            neighbours' sizes, its kinds of face, and its Courant and diffusion numbers.
        positions: of the nodes.
        volumes: the nodes' quadrature weights, which are zero on padding.
        widths: of the element, along each of its axes.
        normals: the element's frame, which is the mean unit normal of each axis.
        face_kinds: 0 between elements, 1 where the flow passes, and 2, 3 and 4 at a slip, still and moving wall.
        neighbours: the element beyond each face, or the element itself at a boundary.
        neighbour_faces: which of that neighbour's faces it is.
        turns: how the nodes of that face are turned against the element's own, from 0 for not at all.
        is_real: false for the padding with which training brings meshes to one size.
        t: the time.
        dt: the corrected step.
        parameters: the equation's, by name.
        smooth: how many of the first features in a row of `x` are the fields' means and slopes.
        nodes: the number of nodes along one axis of an element.
        periodic: with `inputs="grid"`, whether each axis is periodic.

    Example:
        ```python
        def __call__(self, x, context):
            x = jnp.concatenate([x, context.features], axis=-1)
        ```
    """

    features: Float[Array, "element feature"]
    positions: Float[Array, "element node dim"]
    volumes: Float[Array, "element node"]
    widths: Float[Array, "element axis"]
    normals: Float[Array, "element axis dim"]
    face_kinds: Int[Array, "element face"]
    neighbours: Int[Array, "element face"]
    neighbour_faces: Int[Array, "element face"]
    turns: Int[Array, "element face"]
    is_real: Bool[Array, " element"]
    t: Float[Array, ""]
    dt: Float[Array, ""]
    parameters: dict[str, Float[Array, ""]]
    smooth: int = struct.field(pytree_node=False)
    nodes: int = struct.field(pytree_node=False)
    periodic: tuple[bool, ...] | None = struct.field(pytree_node=False)

    def across(self, messages: Float[Array, "element face channel"]) -> Float[Array, "element face channel"]:
        """Gives each face the message of the face that it meets. At a boundary, that is its own."""
        slots = self.neighbours * self.neighbours.shape[1] + self.neighbour_faces
        return swapped(messages.reshape(slots.size, -1), slots.ravel(), axis=0).reshape(messages.shape)


def module_context(
    solver: Solver,
    mesh: MeshContext,
    rates: Float[Array, "kind axis element"],
    t: Scalar,
    dt: Scalar,
    precision: str,
    periodic: tuple[bool, ...] | None = None,
) -> Context:
    """`rates` are those at which waves and diffusion cross each element."""
    shapes = mesh.shapes

    def narrow(values: Scalar) -> jax.Array:
        return jnp.asarray(values, precision)

    def first(values: Scalar) -> jax.Array:
        return jnp.moveaxis(jnp.asarray(values), -1, 0)

    logarithms, crossed = jnp.log(shapes.widths), solver.basis.size * dt * rates.reshape(-1, rates.shape[-1])
    numbers: list[Scalar] = [logarithms - logarithms.mean(axis=0), shapes.skews, shapes.size_ratios]
    numbers += [1 - shapes.inner, shapes.slip, shapes.no_slip, jnp.log1p(crossed)]
    return Context(
        features=narrow(jnp.concatenate(numbers).T),
        positions=narrow(first(mesh.positions)),
        volumes=narrow(first(shapes.volumes * mesh.is_real)),
        widths=narrow(first(shapes.widths)),
        normals=narrow(first(shapes.normals)),
        face_kinds=first(mesh.kinds),
        neighbours=first(mesh.neighbours),
        neighbour_faces=first(mesh.neighbour_faces),
        turns=first(mesh.turns),
        is_real=first(mesh.is_real),
        t=narrow(t),
        dt=narrow(dt),
        parameters={name: narrow(value) for name, value in solver.equation.parameters.items()},
        smooth=solver.shape[0] * (1 + solver.dim),
        nodes=solver.basis.size,
        periodic=periodic,
    )

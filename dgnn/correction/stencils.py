"""The values around each element, turned into its own order of nodes. A field here is (variable, *node, element)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.correction.general.site import Site
from dgnn.correction.mesh_context import MeshContext, mesh_context
from dgnn.correction.operators import times
from dgnn.physics import Scalar
from dgnn.solver import Solver

Fields = Float[jax.Array, "variable *node element"]


def face_neighbours(fields: Fields, mesh: MeshContext) -> list[Fields]:
    """The element beyond each face, as if it lay in a box beside this one. At a boundary it is the mirror image."""
    faces = range(len(mesh.kinds))
    # Each face's view of its element: layers of face nodes, from the face inwards.
    inwards = [jnp.moveaxis(fields, 1 + face // 2, 1)[:, :: -1 if face % 2 else 1] for face in faces]
    layers = jnp.stack([view.reshape(*fields.shape[:2], -1, fields.shape[-1]) for view in inwards], axis=2)
    beyond = mesh.site.beyond(layers)
    views = [beyond[:, :: 1 if face % 2 else -1, face].reshape(fields.shape) for face in faces]
    return [jnp.moveaxis(view, 1, 1 + face // 2) for face, view in enumerate(views)]


def with_halo(fields: Fields, mesh: MeshContext) -> Fields:
    """One more node on every side. A corner of the halo is the mean over the ways round to it, face by face."""
    (variables, *nodes, elements), size = fields.shape, fields.shape[1] + 2
    places, eye = np.indices([size] * len(nodes)).reshape(len(nodes), -1), np.eye(size ** len(nodes))
    ways = np.isin(places, (0, size - 1)).sum(axis=0)
    inside = np.stack([eye[line == end] for line in places for end in (1, size - 2)])
    outside = np.vstack([eye[line == end] for line in places for end in (0, size - 1)]).T / ways.clip(1)[:, None]
    own, site = fields.reshape(variables, -1, elements), Site(mesh.shapes, mesh.halo_meeting)
    given = sent = times(inside[..., ways == 0], own)
    for _ in nodes:  # first the faces are filled, then the edges, then the corners
        received = site.beyond(sent).reshape(variables, -1, elements)
        sent = given + times(inside @ outside, received)
    wide = times(eye[:, ways == 0], own) + times(outside, received)
    return wide.reshape(variables, *[size] * len(nodes), elements)


def follows_box(solver: Solver) -> bool:
    """Whether neighbours are found by shifting arrays, which also works on a split mesh."""
    return solver.boundaries.is_periodic_box or solver.problem.boundary is not None


def _beside(solver: Solver, values: jax.Array, t: Scalar, axis: int, side: int) -> jax.Array:
    """The neighbours' values. Beyond a Dirichlet end, the boundary value stands in for them."""
    shifted = solver.neighbours.across(values, axis, side)
    if solver.problem.boundary is None:
        return shifted
    state = jnp.asarray(solver.problem.boundary(t)[side > 0], values.dtype)
    return shifted.at[..., -1 if side > 0 else 0].set(state[:, None])


def _element(solver: Solver, q: Fields, t: Scalar) -> list[jax.Array]:
    return [q]


def _halo(solver: Solver, q: Fields, t: Scalar) -> list[jax.Array]:
    """One more node on every side. Widening axis by axis brings the corners along."""
    if not follows_box(solver):
        return [with_halo(q, mesh_context(solver))]
    for axis in range(solver.mesh.dim):
        first, last = (jax.lax.index_in_dim(q, end, 1 + axis) for end in (0, -1))
        q = jnp.concatenate([_beside(solver, last, t, axis, -1), q, _beside(solver, first, t, axis, +1)], 1 + axis)
    return [q]


def _neighbours(solver: Solver, q: Fields, t: Scalar) -> list[jax.Array]:
    """Whole face neighbours. Elements at Dirichlet ends get columns of their own, and the ends' rates."""
    if not follows_box(solver):
        return [q, *face_neighbours(q, mesh_context(solver))]
    parts = [q, *(_beside(solver, q, t, axis, side) for axis in range(solver.mesh.dim) for side in (-1, 1))]
    boundary = solver.problem.boundary
    if boundary is None:
        return parts
    rates = jax.jacfwd(lambda time: jnp.asarray(boundary(time), float))(jnp.asarray(t, float)).astype(q.dtype)
    place = np.arange(solver.mesh.size)
    ends = [(place == end).astype(q.dtype) for end in (0, place[-1])]
    copies = [mask * part for mask, rate in zip(ends, rates) for part in (*parts, rate[:, None], jnp.ones(1, q.dtype))]
    return [*((1 - np.maximum(*ends)) * part for part in parts), *copies]


STENCILS: dict[str, Callable[..., list[jax.Array]]] = {"element": _element, "halo": _halo, "neighbours": _neighbours}

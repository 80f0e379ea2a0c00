"""A mesh as a correction reads it on XLA."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from dgnn.correction.general.shapes import RANGES, Range, Shapes, face_kinds, shapes_of
from dgnn.mesh import Geometry
from dgnn.mesh.faces import OPEN, FaceTable
from dgnn.physics import Problem
from dgnn.solver import Solver
from dgnn.solver.boundaries import Boundaries


class Site(NamedTuple):
    """Its arrays may be traced."""

    shapes: Shapes
    meeting: Int[np.ndarray, "face face_node element"]
    """The face node that each meets, among all of them flattened. On a boundary, that is itself."""
    wall_velocity: Float[jax.Array, "dim face face_node element"] | None = None
    """None where the walls are at rest, or where the correction fades on those that move."""

    def trusting_only(self, trusted: Float[jax.Array, " element"] | None) -> "Site":
        """The correction then leaves the other elements alone."""
        return (
            self if trusted is None else self._replace(shapes=self.shapes._replace(trust=self.shapes.trust * trusted))
        )

    def beyond(self, values: Float[jax.Array, "*row face face_node element"]) -> jax.Array:
        return swapped(values.reshape(*values.shape[:-3], -1), self.meeting.ravel(), axis=-1).reshape(values.shape)


def swapped(values: jax.Array, partners: Int[np.ndarray | jax.Array, " place"], axis: int) -> jax.Array:
    """Each place along `axis` takes its partner's value, and is its partner's partner."""

    def swap(values: jax.Array) -> jax.Array:
        return jnp.take(values, partners, axis=axis, mode="clip")

    # The swap is its own inverse and its own transpose. Told so, XLA needs no scatter.
    return jax.lax.custom_linear_solve(swap, values, lambda _, b: swap(b), symmetric=True)


def meeting_places(table: FaceTable, size: int) -> Int[np.ndarray, "face face_node element"]:
    """`Site.meeting`, for elements with `size` nodes along each axis."""
    slots = np.arange(len(table.beyond))
    element, face = np.divmod(np.where(table.beyond == OPEN, slots, table.beyond)[:, None], 2 * table.dim)
    meeting = (face * size ** (table.dim - 1) + table.meeting_nodes(slots, size)) * table.elements + element
    return meeting.reshape(table.elements, 2 * table.dim, -1).transpose(1, 2, 0).astype(np.int32)


def site_on(
    problem: Problem, geometry: Geometry, boundaries: Boundaries, dtype: np.dtype, limits: Range = RANGES[1]
) -> Site:
    shapes = shapes_of(geometry, boundaries.table, face_kinds(problem, boundaries, limits.sliding_walls), limits)
    meeting = meeting_places(boundaries.table, geometry.basis.size)
    return Site(jax.tree.map(lambda values: values.astype(dtype), shapes), meeting)


def site_of(solver: Solver, limits: Range = RANGES[1]) -> Site:
    return site_on(solver.problem, solver.current_geometry, solver.boundaries, solver.dtype, limits)

"""A geometry whose nodes have been moved."""

import logging
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from dgnn.basis import Basis
from dgnn.mesh import Geometry
from dgnn.mesh.faces import FaceTable
from dgnn.mesh.metrics import determinant, metric_terms
from dgnn.solver.dgsem import Shape
from dgnn.support.errors import require

log = logging.getLogger(__name__)


def check_nodes(x: Float[np.ndarray, "dim element *node"], basis: Basis, table: FaceTable) -> None:
    """Refuses nodes `x` that fold an element, and warns if the faces that `table` joins no longer have one shape.

    Example:
        >>> check_nodes(2 * solver.geometry.x, solver.basis, solver.boundaries.table)
    """
    require(
        (determinant(x, basis) > 0).all(), "with_nodes was given nodes that fold or mirror an element. Move them less."
    )
    slots, points = np.arange(len(table.beyond)), x.reshape(len(x), -1)
    shifts = points[:, table.nodes_beyond(slots, basis.size)] - points[:, table.nodes_of(slots, basis.size)]
    if np.ptp(shifts, axis=-1).max() > 1e-6 * np.ptp(points, axis=1).max():
        log.warning(
            "with_nodes was given nodes whose faces no longer meet, so even a uniform flow will change. "
            "Move them by a function of position, which is periodic wherever the mesh is."
        )


def moved_shape(x: ArrayLike, geometry: Geometry, table: FaceTable) -> Shape:
    """The nodes `x` in place of those of `geometry`, with their metric terms. Unless traced, they are checked."""
    basis = geometry.basis
    require(
        jnp.shape(x) == geometry.x.shape and basis.family == "lobatto",
        f"with_nodes takes Lobatto nodes of shape {geometry.x.shape}, as geometry.x has them.",
    )
    if not isinstance(x, jax.core.Tracer):
        check_nodes(np.asarray(x, float), basis, table)
    nodes = jnp.asarray(x, float)
    stretch = determinant(nodes, basis) / determinant(geometry.x, basis)
    return Shape(nodes, metric_terms(nodes, basis), geometry.jacobian * stretch)


@dataclass(frozen=True, eq=False)
class MovedGeometry(Geometry):
    """What `Solver.current_geometry` gives after `with_nodes`. Its arrays may be traced, so it caches nothing.

    Args:
        mesh: says how the elements meet. Its own nodes are the old ones.
        basis: the solution's.
        shape: the new nodes, with their metric terms.
    """

    shape: Shape

    @property
    def curved(self) -> bool:
        return True

    @property
    def x(self) -> Float[jax.Array, "dim element *node"]:  # type: ignore[override]
        return self.shape.x

    @property
    def metric(self) -> Float[jax.Array, "axis dim element *node"]:  # type: ignore[override]
        return self.shape.metric

    @property
    def jacobian(self) -> Float[jax.Array, " element *node"]:  # type: ignore[override]
        return self.shape.jacobian

    @property
    def weights(self) -> Float[jax.Array, " element *node"]:  # type: ignore[override]
        return self.jacobian * self.basis.tensor_weights(self.mesh.dim)

    def part(self, elements: Int[np.ndarray, " element"], table: FaceTable | None = None) -> "MovedGeometry":
        shape = Shape(self.x[:, elements], self.metric[:, :, elements], self.jacobian[elements])
        return MovedGeometry(Geometry(self.mesh, self.basis).part(elements, table).mesh, self.basis, shape)

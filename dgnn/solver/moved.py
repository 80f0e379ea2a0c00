"""A geometry whose nodes have been moved."""

import logging
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from dgnn.basis import Basis
from dgnn.mesh import AnyMesh, Geometry
from dgnn.mesh.faces import OPEN, FaceTable
from dgnn.mesh.metrics import determinant, metric_terms
from dgnn.solver.dgsem import Shape
from dgnn.support.errors import DgnnError, require

log = logging.getLogger(__name__)


def _require_unfolded(mesh: AnyMesh, least_stretch: Float[ArrayLike, " element"]) -> None:
    """`least_stretch` is each element's least J, over that before the move."""
    folded = np.flatnonzero(~(np.asarray(least_stretch) > 0))
    if len(folded):
        others = f", and {len(folded) - 1} more" * (len(folded) > 1)
        raise DgnnError(f"The moved nodes fold or mirror {mesh.describe(int(folded[0]))}{others}. Move them less.")


def warn_of_gaps(x: Float[np.ndarray, "dim element *node"], basis: Basis, table: FaceTable) -> None:
    """Warns if the faces that `table` joins no longer have one shape at the nodes `x`."""
    slots, points = np.arange(len(table.beyond)), x.reshape(len(x), -1)
    shifts = points[:, table.nodes_beyond(slots, basis.size)] - points[:, table.nodes_of(slots, basis.size)]
    if np.ptp(shifts, axis=-1).max() > 1e-6 * np.ptp(points, axis=1).max():
        log.warning(
            "with_nodes was given nodes whose faces no longer meet, so even a uniform flow will change. "
            "Move them by a function of position, which is periodic wherever the mesh is."
        )


def _with_shared_normals(metric: jax.Array, table: FaceTable, size: int) -> jax.Array:
    """The two sides of each face get the mean of their normals, which are equal wherever the faces meet.

    A flux may take the normal of either side. With the mean, the gradient by a node is the same whichever it takes.
    """
    dim, nodes = table.dim, table.elements * size**table.dim
    slots = np.flatnonzero(table.beyond != OPEN)
    ours, theirs = (own[:, None] % (2 * dim) for own in (slots, table.beyond[slots]))
    places = ours // 2 * nodes + table.nodes_of(slots, size)
    partner, sign = np.arange(dim * nodes), np.ones(dim * nodes)
    partner[places] = theirs // 2 * nodes + table.nodes_beyond(slots, size)
    sign[places] = np.where(ours % 2 == theirs % 2, -1, 1)  # a normal points along its element's axis
    rows = metric.swapaxes(0, 1).reshape(dim, -1)
    return (0.5 * (rows + sign * rows[:, partner])).reshape(metric.shape).swapaxes(0, 1)


def moved_shape(x: ArrayLike, geometry: Geometry, table: FaceTable) -> Shape:
    """The nodes `x` in place of those of `geometry`, with their metric terms."""
    basis = geometry.basis
    require(
        jnp.shape(x) == geometry.x.shape and basis.family == "lobatto",
        f"with_nodes takes Lobatto nodes of shape {geometry.x.shape}, as geometry.x has them.",
    )
    nodes = jnp.asarray(x, float)
    stretch = determinant(nodes, basis) / determinant(geometry.x, basis)
    if isinstance(x, jax.core.Tracer):  # the check waits until the program runs
        least = jax.lax.stop_gradient(stretch).reshape(len(stretch), -1).min(axis=1)
        jax.debug.callback(partial(_require_unfolded, geometry.mesh), least)
    else:
        known = np.asarray(x, float)
        _require_unfolded(geometry.mesh, determinant(known, basis).reshape(len(stretch), -1).min(axis=1))
        warn_of_gaps(known, basis, table)
    metric = _with_shared_normals(metric_terms(nodes, basis), table, basis.size)
    return Shape(nodes, metric, geometry.jacobian * stretch)


@dataclass(frozen=True, eq=False)
class MovedGeometry(Geometry):
    """What `Solver.current_geometry` gives after `with_nodes`. Its arrays may be traced, so it caches nothing.

    Args:
        mesh: says how the elements meet. Its own nodes are the old ones.
        basis: the solution's.
        shape: the new nodes, with their metric terms.
    """

    shape: Shape
    may_move = True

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
        return MovedGeometry(
            Geometry(self.mesh, self.basis).part(elements, table).mesh, self.basis, self.shape.of(elements)
        )

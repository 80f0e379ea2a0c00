"""A state's values at any points of the mesh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from dgnn.basis import Basis
from dgnn.mesh import Geometry, UnstructuredMesh
from dgnn.mesh.locate import locate
from dgnn.solver.moved import MovedGeometry
from dgnn.support.errors import DgnnError, require

LARGEST_MISS = 1e-2
"""Of an element's size. A point on a curved wall may lie just beyond the mesh's polynomial."""


class Probes(NamedTuple):
    """Points that have been found in a mesh, as `find_probes` gives them."""

    elements: Int[np.ndarray | jax.Array, " point"]
    weights: Float[np.ndarray | jax.Array, "point node"]
    """What each node of its element contributes to the value at a point."""

    def values(self, nodal: Float[jax.Array, "variable point *node"]) -> Float[jax.Array, "variable point"]:
        """From a field on `elements`."""
        return (nodal.reshape(len(nodal), *self.weights.shape) * self.weights).sum(axis=-1)


def as_points(points: ArrayLike, dim: int) -> Float[np.ndarray | jax.Array, "*batch dim"]:
    """With the coordinates along the last axis. In 1D, that axis may be left out."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(points))
    advice = f"Give a list of points with {dim} coordinates each, such as [{[0.5] * dim}]."
    try:
        array = jnp.asarray(points, float) if is_traced else np.asarray(points, float)
    except (TypeError, ValueError):
        raise DgnnError(f"The probes are not an array of numbers. {advice}") from None
    if array.ndim < 2 and (dim == 1 or not array.size):
        array = array.reshape(*array.shape, dim)
    require(array.shape[-1:] == (dim,), f"The probes have the shape {array.shape}. {advice}")
    require(is_traced or np.isfinite(array).all(), f"Some probes are not finite. {advice}")
    return array


def find_probes(geometry: Geometry, points: Float[np.ndarray | jax.Array, "point dim"]) -> Probes:
    """The points and the nodes may be traced. A point outside the mesh then gives NaN, and otherwise an error.

    Example:
        >>> probes = find_probes(solver.geometry, np.array([[0.5, 0.5]]))
        >>> probes.values(q[:, probes.elements])
    """
    mesh, basis = geometry.mesh, geometry.basis
    if not len(points):
        return Probes(np.zeros(0, int), np.zeros((0, basis.size**mesh.dim)))
    has_own_nodes = isinstance(mesh, UnstructuredMesh) and not isinstance(geometry, MovedGeometry)
    x, mesh_basis = (mesh.nodes, mesh.basis) if has_own_nodes else (geometry.x, basis)  # type: ignore[union-attr]
    if isinstance(x, jax.core.Tracer) or isinstance(points, jax.core.Tracer):
        elements, reference = _traced_places(jnp.asarray(x), mesh_basis, jnp.asarray(points))
        return Probes(elements, jax.vmap(lambda place: _weights_at(place, basis))(reference))
    points = np.asarray(points)
    found = locate(np.asarray(x), mesh_basis, points.T)
    outside = points[found.miss > LARGEST_MISS].tolist()
    listed = f"{outside[:5]}" + f" and {len(outside) - 5} more" * (len(outside) > 5)
    require(not outside, f"The probes at {listed} lie outside the fluid. Move them into the mesh.")
    return Probes(found.element, found.weights(basis))


def _weights_at(reference: Float[jax.Array, " dim"], basis: Basis) -> Float[jax.Array, " node"]:
    """As `Located.weights`, for a traced place: the products of Lagrange's polynomials."""
    others = np.array([np.delete(basis.nodes, node) for node in range(basis.size)])
    weights = jnp.ones(1)
    for coordinate in reference:
        weights = jnp.outer(weights, ((coordinate - others) / (basis.nodes[:, None] - others)).prod(axis=1)).ravel()
    return weights


def _traced_places(
    x: Float[jax.Array, "dim element *node"], basis: Basis, points: Float[jax.Array, "point dim"]
) -> tuple[Int[jax.Array, " point"], Float[jax.Array, "point dim"]]:
    """The host finds them. Newton's method then moves them by nothing, but gives them their derivatives."""

    def on_host(x: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, points = np.asarray(x), np.asarray(points)
        if not (np.isfinite(x).all() and np.isfinite(points).all()):
            return np.zeros(len(points), np.int64), np.full(points.shape, np.nan)
        found = locate(x, basis, points.T)
        return found.element.astype(np.int64), np.where(found.miss > LARGEST_MISS, np.nan, found.reference).T

    def refined(nodes: Float[jax.Array, "dim node"], point: jax.Array, place: jax.Array) -> jax.Array:
        def gap(place: jax.Array) -> jax.Array:
            return nodes @ _weights_at(place, basis) - point

        miss = jax.lax.stop_gradient(gap(place))
        for _ in range(2):  # each step doubles the order up to which the derivatives are right
            place = place - jnp.linalg.solve(jax.jacfwd(gap)(place), gap(place) - miss)
        return place

    forms = jax.ShapeDtypeStruct(points.shape[:1], np.int64), jax.ShapeDtypeStruct(points.shape, np.float64)
    elements, places = jax.pure_callback(on_host, forms, *jax.lax.stop_gradient((x, points)), vmap_method="sequential")
    return elements, jax.vmap(refined, (1, 0, 0))(x.reshape(*x.shape[:2], -1)[:, elements], points, places)

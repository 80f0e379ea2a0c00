"""Carrying a wall's displacement into the mesh.

Each component of the displacement solves Laplace's equation on the solver's own nodes. The diffusivity is one over
the Jacobian, so that the small elements at a wall move almost rigidly, and the large ones far from it take up the
strain. That stiffening is from Stein, Tezduyar and Benney (2003), J. Appl. Mech. 70.
"""

from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.linalg import splu

from dgnn.mesh import Geometry
from dgnn.solver.boundaries import matching_name
from dgnn.solver.solver import Solver
from dgnn.support.errors import require


def _stiffness(geometry: Geometry, points: Int[np.ndarray, " node"]) -> sparse.csr_array:
    """The matrix of Laplace's equation for continuous elements. `points` numbers the place of each node."""
    basis, dim, elements = geometry.basis, geometry.mesh.dim, geometry.mesh.size
    spread = sparse.csr_array((np.ones(len(points)), (np.arange(len(points)), points)))

    def derivative(axis: int) -> sparse.csr_array:
        factors = [basis.derivative if own == axis else sparse.eye_array(basis.size) for own in range(dim)]
        return reduce(lambda a, b: sparse.kron(a, b, "csr"), factors, sparse.eye_array(elements)) @ spread

    along_axes = [derivative(axis) for axis in range(dim)]
    slopes = (geometry.metric / geometry.jacobian).reshape(dim, dim, -1)  # of each reference coordinate
    stiffened = sparse.diags_array((geometry.weights / geometry.jacobian).ravel())
    gradient: list[sparse.csr_array] = [
        sum(sparse.diags_array(slopes[axis, direction]) @ along_axes[axis] for axis in range(dim))
        for direction in range(dim)
    ]
    return sum(part.T @ stiffened @ part for part in gradient)


def _product(matrix: sparse.coo_array, vector: jax.Array) -> jax.Array:
    return jnp.zeros(matrix.shape[0]).at[matrix.row].add(matrix.data * vector[matrix.col])


class _Extension:
    """One component at every point, from its values at the `moving` ones. It is zero where it is `held`."""

    def __init__(
        self, stiffness: sparse.csr_array, moving: Int[np.ndarray, " moving"], held: Bool[np.ndarray, " point"]
    ) -> None:
        self._moving, self._count = moving, len(held)
        self._free = np.setdiff1d(np.flatnonzero(~held), moving)
        rows = stiffness[self._free]
        self._inner, self._coupling = rows[:, self._free].tocoo(), rows[:, moving].tocoo()
        self._factors = splu(self._inner.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def _solve(self, _: object, load: jax.Array) -> jax.Array:
        def on_host(load: jax.Array) -> np.ndarray:
            return self._factors.solve(np.asarray(load))

        return jax.pure_callback(on_host, jax.ShapeDtypeStruct(load.shape, load.dtype), load, vmap_method="sequential")

    def __call__(self, given: Float[jax.Array, " moving"]) -> Float[jax.Array, " point"]:
        load = -_product(self._coupling, given)
        found = jax.lax.custom_linear_solve(lambda own: _product(self._inner, own), load, self._solve, symmetric=True)
        return jnp.zeros(self._count).at[self._free].set(found).at[self._moving].set(given)


class MeshMotion:
    """Moves a mesh smoothly with some of its boundaries. Call it with their displacement, for `Solver.with_nodes`.

    The result is linear in the displacement, and has every derivative. All other boundaries stay where they are, but
    for the nodes that they share with the moving ones. A periodic mesh stays periodic.

    Args:
        solver: gives the mesh and its nodes, as they are before any move.
        moving: the name of the boundary that moves, or a list of names.
        sliding: boundaries whose nodes may slide along them, such as a plane of symmetry that the body meets. Each
            must be normal to an axis. Where they meet the moving ones, give a displacement that lies along them.

    Attributes:
        positions: of the nodes on the `moving` boundaries, as (dimension, point).

    Example:
        ```python
        motion = dgnn.MeshMotion(solver, "cylinder")
        x, y = motion.positions
        ellipse = solver.with_nodes(motion([0.25 * x, -0.2 * y]))
        ```
    """

    def __init__(self, solver: Solver, moving: str | Sequence[str], sliding: str | Sequence[str] = ()) -> None:
        require(isinstance(solver, Solver), "MeshMotion takes a dgnn.Solver. Of a corrected one, give its .solver.")
        geometry, self._table, self._size = solver.geometry, solver.boundaries.table, solver.basis.size
        require(
            solver.basis.family == "lobatto", "MeshMotion needs nodes on the faces. Set the scheme's nodes=lobatto."
        )
        self._x, self._points = geometry.x, self._table.shared_nodes(self._size).ravel()
        places = geometry.x.reshape(solver.dim, -1)

        nodes = self._nodes_on(self._slots(moving))
        require(len(nodes), "MeshMotion was given no boundary to move. Name one.")
        on_wall, first = np.unique(self._points[nodes], return_index=True)
        self.positions: Float[np.ndarray, "dim point"] = places[:, nodes[first]]

        slots = self._slots(sliding)
        held = np.zeros((solver.dim, self._points.max() + 1), bool)
        held[:, self._points[self._nodes_on(np.setdiff1d(self._slots(list(self._table.groups)), slots))]] = True
        faces = self._table.nodes_of(slots, self._size)
        extents = np.ptp(places[:, faces], axis=-1)
        is_normal = extents <= 1e-6 * extents.max(axis=0)
        require(is_normal.any(axis=0).all(), "A sliding boundary must be normal to an axis. Leave the others out.")
        for axis in range(solver.dim):
            held[axis, self._points[faces[is_normal[axis]]]] = True

        stiffness = _stiffness(geometry, self._points)
        by_held = {own.tobytes(): own for own in held}  # components that are held alike share a factorisation
        extensions = {key: _Extension(stiffness, on_wall, own) for key, own in by_held.items()}
        self._components = [extensions[own.tobytes()] for own in held]

    def _slots(self, names: str | Sequence[str]) -> Int[np.ndarray, " slot"]:
        groups, listed = self._table.groups, [names] if isinstance(names, str) else names
        return np.concatenate([np.zeros(0, int), *(groups[matching_name(name, list(groups))] for name in listed)])

    def _nodes_on(self, slots: Int[np.ndarray, " slot"]) -> Int[np.ndarray, " node"]:
        return self._table.nodes_of(slots, self._size).ravel()

    def __call__(self, displacement: ArrayLike | Sequence[ArrayLike]) -> Float[jax.Array, "dim element *node"]:
        """The mesh's nodes, where those at `positions` have moved by `displacement`, which has their shape."""
        if isinstance(displacement, Sequence):  # one component may then be a single number
            displacement = jnp.broadcast_arrays(*map(jnp.asarray, displacement))
        given = jnp.asarray(displacement, float)
        require(
            given.shape == self.positions.shape,
            f"A displacement has the shape of positions, {self.positions.shape} (dimension, point), not {given.shape}.",
        )
        moves = jnp.stack([extension(own) for extension, own in zip(self._components, given)])
        return self._x + moves[:, self._points].reshape(self._x.shape)

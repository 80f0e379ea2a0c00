"""A geometry whose nodes have been moved."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float, Int

from dgnn.mesh import Geometry
from dgnn.mesh.faces import FaceTable
from dgnn.solver.dgsem import Shape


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

"""Forces on walls. They need only the elements at a wall and their neighbours, so they cost a fraction of a step."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.mesh import Geometry
from dgnn.mesh.faces import CUT
from dgnn.physics import Euler, Problem, Scalar
from dgnn.physics.condition import Condition
from dgnn.solver.boundaries import Boundaries
from dgnn.solver.dgsem import RightHandSide, Shape, elements_last
from dgnn.solver.faces import FaceIndex, TableFaces
from dgnn.solver.pointwise import Scheme


def wall_names(problem: Problem, boundaries: Boundaries) -> list[str]:
    if not isinstance(problem.equation, Euler):
        return []
    return [name for name, key in boundaries.keys.items() if problem.conditions[key].is_wall]


class Walls:
    def __init__(self, problem: Problem, geometry: Geometry, scheme: Scheme, boundaries: Boundaries) -> None:
        self.names, self._scheme = wall_names(problem, boundaries), scheme
        self.elements = np.zeros(0, int)
        if not self.names:
            return
        table = boundaries.table
        touching = np.concatenate([boundaries.slots[name] for name in self.names]) // (2 * table.dim)
        self.elements = np.union1d(touching, table.neighbours()[touching])
        self.geometry = geometry.part(self.elements, table.restricted(self.elements))
        self.boundaries = Boundaries(self.geometry.mesh, boundaries.keys | {CUT: CUT})
        self._index = FaceIndex(self.boundaries, geometry.basis.size)

    def forces(self, problem: Problem, q: jax.Array, t: Scalar, moved: Shape | None) -> dict[str, jax.Array]:
        """`q` holds `elements` alone."""
        if not self.names:
            return {}
        basis, dim, kept = self.geometry.basis, self.geometry.mesh.dim, self.elements
        problem = dataclasses.replace(problem, boundaries={**problem.conditions, CUT: Condition()})
        shape = moved and Shape(moved.x[:, kept], moved.metric[:, :, kept], moved.jacobian[kept])
        rhs = RightHandSide(problem, self.geometry, self._scheme, None, (self.boundaries, self._index), shape)
        state, t = elements_last(q), jnp.asarray(t, q.dtype)
        faces = rhs.faces(state)
        assert isinstance(faces, TableFaces)
        fluxes = faces.boundary_fluxes(state, t, rhs.viscous_fluxes(state, t, faces))

        ambient = problem.free_stream.pressure if problem.free_stream else 0.0
        weights = basis.tensor_weights(dim - 1).ravel() if dim > 1 else np.ones(1)
        tractions = {name: fluxes[name][1:-1] - ambient * faces.normal(name) for name in self.names}
        return {
            name: (value.reshape(dim, -1, len(weights)) * weights).sum(axis=(1, 2)) for name, value in tractions.items()
        }

"""Forces on walls. They need only the elements at a wall and their neighbours, so they cost a fraction of a step."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.mesh import Geometry
from dgnn.mesh.faces import CUT, Slots
from dgnn.physics import Euler, Problem, Scalar
from dgnn.physics.condition import Condition
from dgnn.solver.boundaries import Boundaries
from dgnn.solver.dgsem import RightHandSide, Shape, elements_last
from dgnn.solver.faces import FaceIndex, TableFaces
from dgnn.solver.pointwise import Scheme


def wall_slots(problem: Problem, boundaries: Boundaries) -> dict[str, Slots]:
    """The faces whose force is each wall's, as in `wall_slots(solver.problem, solver.boundaries)["plate"]`.

    A wall is a group that has a wall's condition, or whose faces all have one from other groups. A face counts in
    every wall that has it, unless its own condition lets the flow through.
    """
    if not isinstance(problem.equation, Euler):
        return {}
    given = [name for name, key in boundaries.keys.items() if problem.conditions[key].is_wall]
    if not given:
        return {}
    groups, solid = boundaries.table.groups, np.zeros(len(boundaries.table.beyond), bool)
    for name in given:
        solid[boundaries.slots[name]] = True
    covered = [name for name, slots in groups.items() if len(slots) and solid[slots].all()]
    return {name: groups[name][solid[groups[name]]] for name in given + covered}


def wall_names(problem: Problem, boundaries: Boundaries) -> list[str]:
    return list(wall_slots(problem, boundaries))


class Walls:
    def __init__(self, problem: Problem, geometry: Geometry, scheme: Scheme, boundaries: Boundaries) -> None:
        whole = wall_slots(problem, boundaries)
        self.names, self._scheme = list(whole), scheme
        self.elements = np.zeros(0, int)
        self.slots: dict[str, Slots] = {}
        """Each wall's faces, in the table of `elements` alone. Walls may overlap."""
        if not self.names:
            return
        table, faces = boundaries.table, 2 * boundaries.table.dim
        touching = np.concatenate(list(whole.values())) // faces
        self.elements = np.union1d(touching, table.neighbours()[touching])
        for name, slots in whole.items():
            self.slots[name] = np.searchsorted(self.elements, slots // faces) * faces + slots % faces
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
        solid = [name for name, condition in faces.conditions.items() if condition.is_wall]
        traction = jnp.concatenate([fluxes[name][1:-1] - ambient * faces.normal(name) for name in solid], axis=1)
        by_face = (traction.reshape(dim, -1, len(weights)) * weights).sum(axis=2)
        listed = np.concatenate([self.boundaries.slots[name] for name in solid])
        return {name: by_face[:, np.isin(listed, slots)].sum(axis=1) for name, slots in self.slots.items()}

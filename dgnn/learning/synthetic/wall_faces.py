"""The force on each element's no-slip faces, from arrays that have one shape for all random meshes.

Each face's element stands alone, turned so that the wall is its face 0. Its other faces then lift no jumps into the
gradient, which changes the shear at the wall's edge nodes a little. All else is as in `Solver.forces`.
"""

import dataclasses
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from dgnn.basis import Basis
from dgnn.mesh import Geometry, Mesh, UnstructuredMesh
from dgnn.mesh.faces import OPEN, FaceTable, symmetries, turned_nodes
from dgnn.mesh.metrics import metric_terms
from dgnn.physics import Problem
from dgnn.physics.condition import Condition
from dgnn.physics.gas_conditions import Wall
from dgnn.solver import Scheme, Solver
from dgnn.solver.boundaries import Boundaries
from dgnn.solver.dgsem import Shape
from dgnn.solver.walls import Walls

MOST_FACES = 48


class WallFaces(NamedTuple):
    elements: Int[np.ndarray, " face"]
    nodes: Int[np.ndarray, "face node"]
    """Each element's, in their turned order."""
    shape: Shape
    velocity: Float[np.ndarray, "dim face"]
    counts: Float[np.ndarray, " face"]
    """Zero for the padding."""


@cache
def _rotations(dim: int) -> Int[np.ndarray, " face"]:
    """For each face, a symmetry that makes it face 0 and mirrors nothing."""
    found = {}
    for number, (order, flips) in enumerate(symmetries(dim)):
        if np.linalg.det(np.eye(dim)[list(order)]) * (-1) ** sum(flips) > 0:
            found[2 * order[0] + flips[0]] = number
    return np.array([found[face] for face in range(2 * dim)])


def wall_faces(solver: Solver) -> WallFaces:
    """Of a random flow, whose walls have constant velocities."""
    dim, basis, boundaries = solver.dim, solver.basis, solver.boundaries
    slots, velocity, count = np.zeros(MOST_FACES, int), np.zeros((dim, MOST_FACES), solver.dtype), 0
    for name, own in boundaries.slots.items():
        if isinstance(wall := solver.problem.conditions[boundaries.keys[name]], Wall):
            places, count = slice(count, count + len(own)), count + len(own)
            slots[places], velocity[:, places] = own, np.array(wall.velocity or [0.0] * dim)[:, None]
    elements, faces = np.divmod(slots, 2 * dim)
    nodes = turned_nodes(basis.size, dim)[_rotations(dim)[faces]]

    def turned(field: np.ndarray) -> np.ndarray:
        by_node = field.reshape(*field.shape[: -dim - 1], solver.mesh.size, -1)[..., elements[:, None], nodes]
        return by_node.reshape(*by_node.shape[:-1], *[basis.size] * dim)

    x = turned(solver.geometry.x)
    shape = Shape._make(a.astype(solver.dtype) for a in (x, metric_terms(x, basis), turned(solver.geometry.jacobian)))
    counts = (np.arange(MOST_FACES) < count).astype(solver.dtype)
    return WallFaces(elements.astype(np.int32), nodes.astype(np.int32), shape, velocity, counts)


def _lone_walls(problem: Problem, basis: Basis, scheme: Scheme) -> Walls:
    dim = problem.equation.dim
    slots = np.arange(2 * dim * MOST_FACES).reshape(MOST_FACES, -1)
    groups = {"wall": slots[:, 0], "inside": slots[:, 1:].ravel()}
    table = FaceTable(dim, np.full(slots.size, OPEN), np.zeros(slots.size, int), groups)
    row = Mesh([MOST_FACES, *[1] * (dim - 1)], [[0, 1]] * dim).points(np.array([-1.0, 1.0]))
    mesh = UnstructuredMesh(row, table, np.arange(MOST_FACES))
    return Walls(problem, Geometry(mesh, basis), scheme, Boundaries(mesh, {name: name for name in groups}))


def element_forces(solver: Solver, faces: WallFaces, q: jax.Array) -> Float[jax.Array, "dim element"]:
    """What each element exerts on its walls, by its whole pressure. It reads the physics of `solver`, not its mesh."""
    per_face = solver.basis.size ** (solver.dim - 1)
    velocity = tuple(lambda x, t, part=part: jnp.repeat(part, per_face) for part in faces.velocity)
    conditions = {"wall": Wall(velocity), "inside": Condition()}
    problem = dataclasses.replace(solver.problem, boundaries=conditions, free_stream=None)
    state = q.reshape(*q.shape[:2], -1)[:, faces.elements[:, None], faces.nodes].reshape(len(q), -1, *q.shape[2:])
    by_face, _ = _lone_walls(problem, solver.basis, solver.scheme).face_forces(problem, state, 0.0, faces.shape)
    return (
        jnp.zeros((solver.dim, q.shape[1]), q.dtype).at[:, faces.elements].add((by_face * faces.counts).astype(q.dtype))
    )

"""All that the general correction knows of a mesh. It is the same however the mesh lies or is numbered."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgnn.mesh import Geometry
from dgnn.mesh.faces import OPEN, FaceTable, face_nodes
from dgnn.physics import NavierStokes, Problem, Scalar
from dgnn.physics.gas_conditions import Slip, Wall
from dgnn.solver.boundaries import Boundaries

INNER, FREE, SLIP, NO_SLIP, MOVING = range(5)
"""The kinds of face. The flow passes a FREE boundary."""
ASPECT = (8.0, 16.0)
SKEW = (0.8, 0.95)
SIZE_RATIO = (4.0, 8.0)
"""Between these values the correction fades out. The skew is the cosine of a corner's angle."""


def fade(value: Scalar, start: float, end: float) -> Scalar:
    return ((end - value) * (1 / (end - start))).clip(0.0, 1.0)


class Shapes(NamedTuple):
    """The last axis of each is the element. The arrays may be traced."""

    normals: Float[np.ndarray, "axis dim element"]
    """The element's frame: the mean normal of each axis."""
    duals: Float[np.ndarray, "axis dim element"]
    widths: Float[np.ndarray, "axis element"]
    volumes: Float[np.ndarray, "node element"]
    """Of each node, by quadrature."""
    face_normals: Float[np.ndarray, "dim face face_node element"]
    areas: Float[np.ndarray, "face face_node element"]
    slopes: Float[np.ndarray, "axis face face_node element"]
    """They take derivatives along the axes to the outward one, times a length that both sides of the face share."""
    inner: Float[np.ndarray, "face element"]
    slip: Float[np.ndarray, "face element"]
    no_slip: Float[np.ndarray, "face element"]
    size_ratios: Float[np.ndarray, "face element"]
    """The logarithm of the neighbour's width over the element's."""
    skews: Float[np.ndarray, "corner element"]
    trust: Float[np.ndarray, " element"]
    """One for shapes like those of training, and zero for those far from them."""


def face_kinds(problem: Problem, boundaries: Boundaries) -> np.ndarray:
    """By slot."""
    kinds = np.where(boundaries.table.beyond == OPEN, FREE, INNER)
    for name, slots in boundaries.slots.items():
        condition = problem.conditions.get(boundaries.keys[name])
        if isinstance(condition, Wall) and isinstance(problem.equation, NavierStokes):
            at_rest = all(isinstance(part, int | float) and part == 0 for part in condition.velocity or ())
            kinds[slots] = NO_SLIP if at_rest else MOVING
        elif isinstance(condition, Slip):
            kinds[slots] = SLIP
    return kinds


def _unit(vectors: np.ndarray, axis: int) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=axis, keepdims=True)


def shapes_of(geometry: Geometry, table: FaceTable, kinds: np.ndarray) -> Shapes:
    dim, count, basis = geometry.mesh.dim, geometry.mesh.size, geometry.basis
    metric = np.broadcast_to(geometry.metric, (dim, *geometry.x.shape)).reshape(dim, dim, count, -1).swapaxes(2, 3)
    jacobian, weights = geometry.jacobian.reshape(count, -1).T, basis.tensor_weights(dim).ravel()
    volumes, mean_metric = weights[:, None] * jacobian, np.einsum("adne,n->ade", metric, weights)
    normals = _unit(mean_metric, 1)
    widths = 2 * volumes.sum(axis=0) / np.linalg.norm(mean_metric, axis=1)

    faces, nodes = np.arange(2 * dim), face_nodes(basis.size, dim)
    outward = (metric[faces[:, None] // 2, :, nodes] * (2 * (faces % 2) - 1)[:, None, None, None]).transpose(2, 0, 1, 3)
    own_width = widths[faces // 2]
    beyond = np.where(table.beyond == OPEN, np.arange(len(table.beyond)), table.beyond)
    other_width = own_width.T.ravel()[beyond].reshape(count, -1).T
    shared = own_width * other_width / (own_width + other_width)
    slopes = (metric[:, :, nodes] * _unit(outward, 0)).sum(axis=1) / jacobian[nodes] * shared[:, None]

    # At each corner, the cosines between the outward normals that meet there.
    sides = np.indices([2] * dim).reshape(dim, -1)
    corners = np.ravel_multi_index(sides * basis.degree, [basis.size] * dim)
    meeting = _unit(metric[:, :, corners], 1) * (2 * sides - 1)[:, None, :, None]
    cosines = np.array([(a * b).sum(axis=0) for a, b in combinations(meeting, 2)])

    kind, ratios = kinds.reshape(count, -1).T, np.log(other_width / own_width)
    trust = fade(widths.max(axis=0) / widths.min(axis=0), *ASPECT) * fade(np.abs(cosines).max(axis=(0, 1)), *SKEW)
    trust *= fade(np.exp(np.abs(ratios).max(axis=0)), *SIZE_RATIO) * (kind != MOVING).all(axis=0)
    return Shapes(
        normals=normals,
        duals=np.linalg.inv(normals.transpose(2, 1, 0)).transpose(1, 2, 0),
        widths=widths,
        volumes=volumes,
        face_normals=_unit(outward, 0),
        areas=np.linalg.norm(outward, axis=0) * basis.tensor_weights(dim - 1).reshape(-1, 1),
        slopes=slopes,
        inner=1.0 * (kind == INNER),
        slip=1.0 * (kind == SLIP),
        no_slip=1.0 * (kind == NO_SLIP),
        size_ratios=ratios,
        skews=cosines.sum(axis=0),
        trust=trust,
    )

"""All that the general correction knows of a mesh. It is the same however the mesh lies or is numbered."""

from itertools import combinations
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from dgnn.mesh import Geometry
from dgnn.mesh.faces import OPEN, FaceTable, face_nodes
from dgnn.physics import NavierStokes, Problem, Scalar
from dgnn.physics.condition import Face
from dgnn.physics.formula import Formula, Value
from dgnn.physics.gas_conditions import Jet, Slip, Wall
from dgnn.physics.gauge import ungauged
from dgnn.solver.boundaries import Boundaries
from dgnn.solver.inset import Inset

Vectors = TypeVar("Vectors", np.ndarray, jax.Array)

INNER, FREE, SLIP, NO_SLIP, MOVING = range(5)
"""The kinds of face. The flow passes a FREE boundary."""
ASPECT = (8.0, 16.0)
SKEW = (0.8, 0.95)
SIZE_RATIO = (4.0, 8.0)
STIFFNESS = (3.6, 5.2)
ROUGHNESS = (0.05, 0.15)


class Range(NamedTuple):
    """Between each pair of values a correction fades out."""

    aspect: tuple[float, float] = ASPECT
    skew: tuple[float, float] = SKEW
    """The cosine of a corner's angle."""
    size_ratio: tuple[float, float] = SIZE_RATIO
    stiffness: tuple[float, float] = STIFFNESS
    """The number of elements that a wave crosses while one forcing is held."""
    roughness: tuple[float, float] = ROUGHNESS
    """The mean square of the velocity's jumps over that of the speed. It is large at sharp corners."""
    sliding_walls: bool = False
    """Whether it acts on a wall that moves, so long as its velocity does not change in time."""


RANGES = {
    1: Range(),
    2: Range(aspect=(12.0, 24.0), skew=(0.87, 0.96), stiffness=(5.6, 7.0), roughness=(0.5, 1.2), sliding_walls=True),
}
"""By the edition of the network."""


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


def _no_slip_walls(problem: Problem, boundaries: Boundaries) -> dict[str, Wall]:
    conditions = {name: ungauged(problem.conditions.get(key)) for name, key in boundaries.keys.items()}
    is_viscous = isinstance(problem.equation, NavierStokes)
    return {name: wall for name, wall in conditions.items() if is_viscous and isinstance(wall, Wall)}


def still_elements(problem: Problem, boundaries: Boundaries) -> Bool[jax.Array, " element"] | None:
    """Those that touch no wall whose traced velocity is other than zero. None if no wall's is traced."""
    table, still = boundaries.table, None
    for name, wall in _no_slip_walls(problem, boundaries).items():
        if traced := [part for part in wall.velocity or () if isinstance(part, jax.core.Tracer)]:
            apart = ~np.isin(np.arange(table.elements), boundaries.slots[name] // (2 * table.dim))
            own = jnp.asarray(apart) | (jnp.stack(traced) == 0).all()
            still = own if still is None else still & own
    return still


def _is_steady(part: Value) -> bool:
    return not part.changes_in_time if isinstance(part, Formula) else not callable(part)


def wall_velocities(
    problem: Problem, geometry: Geometry, boundaries: Boundaries, dtype: np.dtype
) -> Float[jax.Array, "dim face face_node element"] | None:
    """Those of the no-slip walls at time zero. None where no wall is given one."""
    table, size, velocities = boundaries.table, geometry.basis.size, None
    for name, wall in _no_slip_walls(problem, boundaries).items():
        if wall.velocity is not None:
            slots = boundaries.slots[name]
            nodes, axes = table.nodes_of(slots, size), slots[:, None] % (2 * table.dim) // 2
            x = Inset.of(problem, dtype)(geometry.x.reshape(table.dim, -1)[:, nodes])
            metric = jnp.broadcast_to(geometry.metric, (table.dim, *geometry.x.shape)).reshape(table.dim, table.dim, -1)
            normal = _unit(metric.swapaxes(0, 1)[:, axes, nodes], 0)
            own = jnp.stack(wall.velocity_on(Face(list(normal), list(x), 0.0)))
            if velocities is None:
                velocities = jnp.zeros((table.dim, len(table.beyond), x.shape[-1]), dtype)
            velocities = velocities.at[:, slots].set(own.astype(dtype))
    if velocities is None:
        return None
    return jnp.moveaxis(velocities.reshape(table.dim, table.elements, 2 * table.dim, -1), 1, -1)


def face_kinds(problem: Problem, boundaries: Boundaries, sliding_walls: bool = False) -> np.ndarray:
    """By slot. A traced velocity counts as zero here, and is left to `still_elements`.

    With `sliding_walls`, only a wall whose velocity may change in time counts as MOVING.
    """
    walls = _no_slip_walls(problem, boundaries)
    kinds = np.where(boundaries.table.beyond == OPEN, FREE, INNER)
    for name, slots in boundaries.slots.items():
        condition = ungauged(problem.conditions.get(boundaries.keys[name]))
        if name in walls:
            known = [part for part in walls[name].velocity or () if not isinstance(part, jax.core.Tracer)]
            at_rest = all(not callable(part) and float(part) == 0 for part in known)
            kinds[slots] = NO_SLIP if at_rest or (sliding_walls and all(map(_is_steady, known))) else MOVING
        elif isinstance(condition, Slip):
            kinds[slots] = SLIP
        elif isinstance(condition, Jet):  # no training flow has one
            kinds[slots] = MOVING
    return kinds


def _unit(vectors: Vectors, axis: int) -> Vectors:
    return vectors / vectors.__array_namespace__().linalg.norm(vectors, axis=axis, keepdims=True)


def shapes_of(geometry: Geometry, table: FaceTable, kinds: np.ndarray, limits: Range = RANGES[1]) -> Shapes:
    dim, count, basis = geometry.mesh.dim, geometry.mesh.size, geometry.basis
    xp = geometry.metric.__array_namespace__()  # moved nodes may be traced
    metric = xp.broadcast_to(geometry.metric, (dim, *geometry.x.shape)).reshape(dim, dim, count, -1).swapaxes(2, 3)
    jacobian, weights = geometry.jacobian.reshape(count, -1).T, basis.tensor_weights(dim).ravel()
    volumes, mean_metric = weights[:, None] * jacobian, xp.einsum("adne,n->ade", metric, weights)
    normals = _unit(mean_metric, 1)
    widths = 2 * volumes.sum(axis=0) / xp.linalg.norm(mean_metric, axis=1)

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
    cosines = xp.stack([(a * b).sum(axis=0) for a, b in combinations(meeting, 2)] or [0 * meeting[0, 0]])

    kind, ratios = kinds.reshape(count, -1).T, xp.log(other_width / own_width)
    trust = fade(widths.max(axis=0) / widths.min(axis=0), *limits.aspect)
    trust *= fade(xp.abs(cosines).max(axis=(0, 1)), *limits.skew)
    trust *= fade(xp.exp(xp.abs(ratios).max(axis=0)), *limits.size_ratio) * (kind != MOVING).all(axis=0)
    return Shapes(
        normals=normals,
        duals=xp.linalg.inv(normals.transpose(2, 1, 0)).transpose(1, 2, 0),
        widths=widths,
        volumes=volumes,
        face_normals=_unit(outward, 0),
        areas=xp.linalg.norm(outward, axis=0) * basis.tensor_weights(dim - 1).reshape(-1, 1),
        slopes=slopes,
        inner=1.0 * (kind == INNER),
        slip=1.0 * (kind == SLIP),
        no_slip=1.0 * (kind == NO_SLIP),
        size_ratios=ratios,
        skews=cosines.sum(axis=0),
        trust=trust,
    )

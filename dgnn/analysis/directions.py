"""The direction of the lift: the user's, or one that suits the stream and the body."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from dgnn.mesh import AnyMesh
from dgnn.mesh.faces import FaceTable, Slots
from dgnn.physics import Problem
from dgnn.physics.gas_conditions import Slip
from dgnn.solver.boundaries import Boundaries
from dgnn.solver.walls import wall_slots
from dgnn.support.errors import require

Direction = Float[np.ndarray, " dim"]
Facing = Float[np.ndarray, "3 3"]
"""The integral of n nᵀ over a surface. Between two of a unit vector, it gives the area that faces that way."""
SAMPLED_CORNERS = 256


def _unit(vector: Direction) -> Direction:
    direction = vector / np.linalg.norm(vector)
    return np.where(np.abs(direction) < 1e-9, 0.0, direction)


def _across(along: Direction, vector: Direction) -> Direction:
    return vector - (vector @ along) * along


def _positive(direction: Direction) -> Direction:
    return direction * np.sign(direction[np.abs(direction).round(9).argmax()]) + 0.0


def named(direction: Direction) -> str:
    """For a heading: `named(np.array([0, -1]))` is "-y", and any slant is given by its components."""
    if np.count_nonzero(direction.round(4)) == 1:
        axis = np.abs(direction).argmax()
        return "-" * bool(direction[axis] < 0) + "xyz"[axis]
    return "(" + ", ".join(f"{part:g}" for part in direction.round(4) + 0.0) + ")"


def lift_in_xy(along: Direction) -> Direction:
    """The stream's direction `along`, turned by a right angle about z: [0, 1] for `np.array([1, 0])`."""
    turned = np.array([-along[1], along[0], 0.0] if along[:2].any() else [0.0, 1.0, 0.0])
    return _unit(turned[: len(along)])


def side_direction(along: Direction, lift: Direction) -> Direction:
    """Across both the stream's direction `along` and `lift`, in 3D: z for x and y, and y for x and z."""
    return _positive(_unit(np.cross(along, lift)))


def given_lift(along: Direction, given: Sequence[float]) -> Direction:
    """The part of the user's vector that lies across the stream's direction: `given_lift(along, [0, 0, 1])`."""
    dim, vector = len(along), np.array(given, float)
    require(dim > 1, "reference.lift is for 2D and 3D, as a 1D flow has no lift. Drop it.")
    require(
        vector.shape == (dim,) and np.isfinite(vector).all() and vector.any(),
        f"reference.lift={list(given)} must be a direction with {dim} components, "
        f"such as {lift_in_xy(along).round(3).tolist()}.",
    )
    across = _across(along, vector / np.abs(vector).max())
    require(
        np.linalg.norm(across) > 1e-3,
        f"reference.lift={list(given)} lies along the free stream, {named(along)}. Give a direction across it.",
    )
    return _unit(across)


def facing_of(mesh: AnyMesh, table: FaceTable, slots: Slots) -> Facing:
    """Of the wall faces `slots` of a 3D mesh. Those of a body count alone, if any are: see `default_lift`."""
    corners = mesh.points(np.array([-1.0, 1.0])).reshape(3, -1).T
    a, b, c, d = corners[table.nodes_of(slots, 2)].swapaxes(0, 1)
    normals, centres = np.cross(d - a, c - b), (a + b + c + d) / 4
    areas = np.linalg.norm(normals, axis=1) / 2
    normals /= 2 * np.maximum(areas, np.finfo(float).tiny)[:, None]
    # A tunnel's wall or an end plate has the whole mesh on one side of it, and a body's face has not.
    above, below = np.zeros((2, len(slots)), bool)
    for corner in corners[np.random.default_rng(0).integers(len(corners), size=SAMPLED_CORNERS)]:
        height = ((corner - centres) * normals).sum(axis=1)
        above |= height > 0.1 * np.sqrt(areas)
        below |= height < -0.1 * np.sqrt(areas)
    on_body = above & below
    return (normals.T * (areas * on_body if on_body.any() else areas)) @ normals


def default_lift(along: Direction, facing: Facing) -> Direction:
    """In 3D: across the stream and the body's span; for a body with none, in the plane of incidence.

    Example: `default_lift(along, facing_of(mesh, table, slots))` is x for a stream along z past a cylinder along y.
    """
    areas, axes = np.linalg.eigh(facing)
    nearest, *others = np.eye(3)[np.argsort(-np.abs(along), kind="stable")]
    choices = [_unit(np.cross(along, span)) for span in others]
    narrow, broad = sorted(choices, key=lambda lift: lift @ facing @ lift)
    is_extruded = areas[0] < 1e-6 * areas[1] and areas[1] > 1e-6 * areas[2]
    usual = lift_in_xy(along)
    if is_extruded and abs(axes[:, 0] @ along) < 0.9:
        lift = _unit(np.cross(along, axes[:, 0]))
    elif broad @ facing @ broad > 1.5 * narrow @ facing @ narrow + 1e-6 * areas[2]:  # as a wing or a plate
        lift = broad
    elif np.linalg.norm(_across(along, nearest)) > 1e-6:
        lift = _unit(_across(along, nearest))
    else:
        lift = usual
    return usual if abs(lift @ usual) > 1 - 1e-12 else _positive(lift)


def lift_on(problem: Problem, boundaries: Boundaries) -> list[float] | None:
    """The `default_lift` of a body in a 3D stream, as in `lift_on(solver.problem, solver.boundaries)`; else None."""
    stream, walls = problem.free_stream, wall_slots(problem, boundaries)
    if boundaries.mesh.dim < 3 or not (walls and stream and any(stream.velocity)):
        return None
    # Beside a wall that the gas sticks to, a slip wall is a plane of symmetry or a tunnel's.
    conditions = {name: problem.conditions[key] for name, key in boundaries.keys.items()}
    sticky = [slots for name, slots in walls.items() if name in conditions and not isinstance(conditions[name], Slip)]
    slots = np.unique(np.concatenate(sticky or list(walls.values())))
    along = np.array(stream.velocity) / np.linalg.norm(stream.velocity)
    return default_lift(along, facing_of(boundaries.mesh, boundaries.table, slots)).tolist()

"""Checks of boundary values on the faces that they act on, before any step is taken."""

import logging
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from dgnn.basis import Basis
from dgnn.mesh import Geometry
from dgnn.physics import Euler
from dgnn.physics.formula import Value, at, formulas_in
from dgnn.physics.gas_conditions import FarField, Jet, Outflow, TotalInflow, Wall
from dgnn.solver import Solver
from dgnn.support.errors import require

log = logging.getLogger(__name__)
MOMENTS = 64


def _faces(solver: Solver, name: str) -> tuple[Geometry, Int[np.ndarray, "face node"]]:
    """The element of each face of a boundary, at Lobatto nodes, and which of all their nodes lie on those faces."""
    sides, slots = 2 * solver.mesh.dim, solver.boundaries.slots[name]
    whole = solver.geometry if solver.basis.family == "lobatto" else Geometry(solver.mesh, Basis(solver.basis.degree))
    nodes = solver.boundaries.table.nodes_of(sides * np.arange(len(slots)) + slots % sides, solver.basis.size)
    return whole.part(slots // sides), nodes


def given_values(solver: Solver, name: str, t: float) -> dict[str, Float[np.ndarray, "*dimension face node"]]:
    """Those of the density, pressure, temperature and velocity that the boundary `name` is given at the time `t`.

    So `given_values(solver, "inlet", 0.0)["velocity"][0]` is u on the inlet's faces. A user's own condition has none.
    """
    condition = solver.problem.conditions[solver.boundaries.keys[name]]
    if not isinstance(condition, Wall | Jet | FarField | Outflow | TotalInflow) or not len(
        solver.boundaries.slots[name]
    ):
        return {}
    fields = ("density", "pressure", "temperature", "velocity")
    given = {field: value for field in fields if (value := getattr(condition, field, None)) is not None}
    if isinstance(condition, Jet):
        given = {"velocity": (condition.speed,)}  # along the normal
    if isinstance(condition, TotalInflow):
        given = {"pressure": condition.total_pressure, "temperature": condition.total_temperature}
    if not given:
        return {}
    geometry, nodes = _faces(solver, name)
    x = list(geometry.x.reshape(solver.mesh.dim, -1)[:, nodes])
    return {
        field: np.array(
            [at(part, x, t) + 0 * x[0] for part in value] if field == "velocity" else at(value, x, t) + 0 * x[0]
        )
        for field, value in given.items()
    }


def _outward(
    solver: Solver, name: str, vector: Float[np.ndarray, "dimension face node"]
) -> Float[np.ndarray, "face node"]:
    """The part of `vector` that points out of the fluid, on the boundary `name`."""
    dim, slots = solver.mesh.dim, solver.boundaries.slots[name]
    geometry, nodes = _faces(solver, name)
    metric = np.broadcast_to(geometry.metric, (dim, *geometry.x.shape)).reshape(dim, dim, -1)
    normal = np.moveaxis(metric[(slots % (2 * dim) // 2)[:, None], :, nodes], -1, 0) * (2 * (slots[:, None] % 2) - 1)
    return (vector * normal).sum(axis=0) / np.linalg.norm(normal, axis=0)


def _moves_across_itself(solver: Solver, name: str, velocity: Float[np.ndarray, "dimension face node"]) -> bool:
    return bool(np.abs(_outward(solver, name, velocity)).max() > 0.2 * np.abs(velocity).max())


def _require_inward(solver: Solver, name: str, direction: Sequence[Value], t: float) -> None:
    geometry, nodes = _faces(solver, name)
    x = list(geometry.x.reshape(solver.mesh.dim, -1)[:, nodes])
    outward = _outward(solver, name, np.array([at(part, x, t) + 0 * x[0] for part in direction]))
    require((outward < 0).all(), f"The direction given on {name} must point into the fluid. Turn it, or drop it.")


def fastest_moment(solver: Solver, name: str, start: float, end: float) -> float:
    """Of some times in a run, that at which the boundary `name` is given the highest speed; `start` if it has none.

    So for a wall that moves as sin(t), `fastest_moment(solver, "lid", 0.0, 2.0)` is near pi / 2.
    """
    condition = solver.problem.conditions[solver.boundaries.keys[name]]
    motion = condition.speed if isinstance(condition, Jet) else getattr(condition, "velocity", None)
    if not any(formula.changes_in_time for formula in formulas_in(motion)):
        return start
    # Uneven times, which no period divides.
    times = start + (end - start) * np.append(0.0, np.random.default_rng(0).random(MOMENTS))
    speeds = [np.linalg.norm(given_values(solver, name, t).get("velocity", [[0.0]]), axis=0).max() for t in times]
    return float(times[np.nan_to_num(speeds).argmax()])


def check_boundary_values(solver: Solver, t: float, end: float | None = None) -> None:
    """At the time `t`. A wall's motion is judged where it is fastest, up to `end`."""
    if not isinstance(solver.equation, Euler) or solver.basis.family != "lobatto":
        return
    for name, key in solver.boundaries.keys.items():
        values = given_values(solver, name, t)
        velocity = values.pop("velocity", np.zeros(1))
        for field, value in values.items():
            least = value.min()
            require(least > 0, f"The {field} given on {name} falls to {least:.3g}. Make it positive everywhere there.")
        require(np.isfinite(velocity).all(), f"The velocity given on {name} is not finite everywhere. Correct it.")
        condition = solver.problem.conditions[key]
        if isinstance(condition, TotalInflow) and condition.direction and values:
            _require_inward(solver, name, condition.direction, t)
        is_wall = isinstance(condition, Wall)
        if is_wall and end is not None and (later := fastest_moment(solver, name, t, end)) != t:
            velocity = given_values(solver, name, later)["velocity"]
        if is_wall and velocity.any() and _moves_across_itself(solver, name, velocity):
            log.warning("The wall %s moves across itself, but no gas passes a wall. For blowing, use a jet.", name)

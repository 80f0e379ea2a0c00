"""Checks of boundary values on the faces that they act on, before any step is taken."""

import logging

import numpy as np

from dgnn.physics import Euler
from dgnn.physics.formula import at
from dgnn.physics.gas_conditions import FarField, Outflow, Wall
from dgnn.solver import Solver
from dgnn.support.errors import require

log = logging.getLogger(__name__)


def check_boundary_values(solver: Solver, t: float) -> None:
    if not isinstance(solver.equation, Euler) or solver.basis.family != "lobatto":
        return
    dim, boundaries = solver.mesh.dim, solver.boundaries
    for name, key in boundaries.keys.items():
        condition, slots = solver.problem.conditions[key], boundaries.slots[name]
        if not isinstance(condition, Wall | FarField | Outflow) or not len(slots):
            continue
        geometry = solver.geometry.part(slots // (2 * dim))
        nodes = boundaries.table.nodes_of(2 * dim * np.arange(len(slots)) + slots % (2 * dim), solver.basis.size)
        x = list(geometry.x.reshape(dim, -1)[:, nodes])
        for field in ("density", "pressure", "temperature"):
            if (value := getattr(condition, field, None)) is not None:
                least = np.min(at(value, x, t))
                require(
                    least > 0, f"The {field} given on {name} falls to {least:.3g}. Make it positive everywhere there."
                )
        velocity = np.array([at(part, x, t) + 0 * x[0] for part in getattr(condition, "velocity", None) or [0.0] * dim])
        require(np.isfinite(velocity).all(), f"The velocity given on {name} is not finite everywhere. Correct it.")
        if isinstance(condition, Wall) and velocity.any():
            metric = np.broadcast_to(geometry.metric, (dim, *geometry.x.shape)).reshape(dim, dim, -1)
            normal = np.moveaxis(metric[(slots % (2 * dim) // 2)[:, None], :, nodes], -1, 0)
            through = np.abs((velocity * normal).sum(axis=0)) / np.linalg.norm(normal, axis=0)
            if through.max() > 0.2 * np.abs(velocity).max():
                log.warning(
                    "The wall %s moves across itself, but no gas passes a wall. For blowing, use an inflow.", name
                )

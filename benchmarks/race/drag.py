"""Why PyFR's force plugin reports less drag on a coarse mesh than dgnn does.

It integrates the pressure of the gas beside the wall. Some gas still runs into the wall, at a speed u, and so the
wall's flux holds rho c u more.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

import dgnn
from dgnn import Basis, Solver
from dgnn.mesh.generators import cylinder
from race.cases import SCHEME, Cylinder, State, pushed
from race.rival import Choices, PyFR

SETTLING, PERIOD, SAMPLES = 20.0, 3.04, 8
"""The period is the drag's."""


def _pressure_drags(judge: Solver, q: State, basis: Basis) -> list[float]:
    """Cd from the gas's own pressure, and from that of the wall's flux."""
    q = dgnn.project(q, basis, judge.basis, 2)
    wall, nodes = judge.surface(q, "cylinder"), judge.boundaries.table.nodes_of(judge.boundaries.slots["cylinder"], 9)
    beside = judge.equation.primitives(tuple(q)).pressure.ravel()[nodes]
    return [2 * float((wall.weights * wall.normals[0] * (p - wall.ambient)).sum()) for p in (beside, wall.pressure)]


def _mean_drags(judge: Solver, q: State, basis: Basis, later: Callable[[State, float], State]) -> list[float]:
    q, found = later(dgnn.project(q, judge.basis, basis, 2), SETTLING), []
    for _ in range(SAMPLES):
        q = later(q, PERIOD / SAMPLES)
        found.append(_pressure_drags(judge, q, basis))
    return np.mean(found, axis=0).tolist()


def pressure_drags(program: Path, folder: Path) -> list[list[object]]:
    """A row for each solver and order, on 287 elements."""
    problem, mesh, rows = Cylinder(folder).problem, cylinder(around=12, order=4), []
    judge, first = Solver(problem, mesh, 8, SCHEME), Solver(problem, mesh, 4, SCHEME)
    start = dgnn.project(dgnn.solve(first, pushed(first), t_end=60).q[-1], first.basis, judge.basis, 2)
    for order in (3, 4, 5):
        rival, dt = PyFR(program, folder, problem, mesh, Choices(order, "float64", beta=0.5)), 0.15 / (order + 1) ** 2.6
        drags = _mean_drags(judge, start, rival.basis, lambda q, time, rival=rival, dt=dt: rival.run(q, time, dt)[0])
        rows.append([f"PyFR, P{order}", *drags])
        rival.close()
    for order in (4, 5, 6, 7):
        solver = Solver(problem, mesh, order, SCHEME)
        drags = _mean_drags(judge, start, solver.basis, lambda q, time, s=solver: dgnn.solve(s, q, t_end=time).q[-1])
        rows.append([f"dgnn, P{order}", *drags])
    return rows

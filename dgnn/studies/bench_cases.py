"""What the parts of `dgnn bench` share: their flows, and the timing of a compiled function."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from dgnn.analysis.timing import seconds
from dgnn.basis import Basis
from dgnn.mesh import AnyMesh, Mesh, UnstructuredMesh
from dgnn.mesh.generators import cylinder
from dgnn.physics import Problem, problems
from dgnn.physics.condition import Condition
from dgnn.physics.gas_conditions import FarField, Wall
from dgnn.solver import Solver

Rows = list[dict[str, Any]]
DT = 1e-6


def box_solver(order: int = 3, elements: int = 16, **options: Any) -> Solver:
    return Solver(problems.taylor_green(), Mesh([elements] * 2, problems.PERIODIC_SQUARE), order, **options)


def around_a_cylinder() -> tuple[Problem, AnyMesh]:
    conditions: dict[str, Condition] = {"cylinder": Wall(), "default": FarField(1.0, (1.0, 0.0), 100 / 1.4)}
    return problems.flow(viscosity=0.01, boundaries=conditions), cylinder()


def bent_cube(elements: int) -> tuple[Problem, AnyMesh]:
    """Cubic hexahedra, each with a shape of its own, between six walls."""
    box = Mesh([elements] * 3, [[0, 1]] * 3)
    x = box.points(Basis(3).nodes)
    x += 0.05 * np.sin(2 * np.pi * np.roll(x, 1, axis=0)) * np.cos(np.pi * np.roll(x, 2, axis=0))
    mesh = UnstructuredMesh(x, box.face_table(), np.arange(1, box.size + 1))
    return problems.flow(dim=3, viscosity=0.01, boundaries={"default": Wall()}), mesh


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[[], float], float]:
    """A call that times the function, and the seconds that its compilation took."""
    began, arguments = time.perf_counter(), jax.device_put(arguments)
    run = jax.jit(function).lower(*arguments).compile()
    compiling = time.perf_counter() - began
    seconds(run, *arguments)
    return partial(seconds, run, *arguments), compiling

"""Orders of convergence on meshes that were split from triangles, prisms and tetrahedra, and on curved polygons."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np

from dgnn.integrate.solve import solve
from dgnn.mesh import UnstructuredMesh, curve_walls
from dgnn.mesh.assemble import assemble
from dgnn.mesh.element_shapes import PRISM, TETRAHEDRON, TRIANGLE, Shape
from dgnn.mesh.mixed import cells_from
from dgnn.mesh.mixed.grids import grid_of
from dgnn.mesh.mixed.merging import with_points_merged
from dgnn.mesh.mixed.splitting import split
from dgnn.physics import problems
from dgnn.physics.condition import Periodic
from dgnn.physics.formula import Formula
from dgnn.physics.gas_conditions import Wall
from dgnn.solver import Scheme, Solver
from dgnn.studies.boundary_orders import root_mean_square, safe_step
from dgnn.studies.verification import Check, MakeSolver

SCHEME = Scheme(surface_flux="damped_roe", acoustic_dissipation=0.5, time="ck45")
ROUGHNESS = 0.15


def rough_box(shape: Shape, count: int, pairs: bool = True) -> UnstructuredMesh:
    """On [-1, 1] along each axis, with its inner vertices moved at random. Without `pairs`, no triangles are joined."""
    grid = grid_of(shape, (count,) * shape.dim)
    inside = ((grid.points > 0) & (grid.points < count))[:, : shape.dim].all(axis=1, keepdims=True)
    moves = np.random.default_rng(count).uniform(-ROUGHNESS, ROUGHNESS, grid.points.shape) * (np.arange(3) < shape.dim)
    grid = replace(grid, points=2 * (grid.points + inside * moves) / count - 1)
    return assemble("The box", cells_from("The box", grid) if pairs else split(grid))


def polygonal_ring(layers: int) -> UnstructuredMesh:
    """Triangles between radii of 1 and 2. Its straight-sided walls are x_min and x_max."""
    grid = grid_of(TRIANGLE, (layers, 8 * layers))
    places = (1 + grid.points[:, 0] / layers) * np.exp(2j * np.pi * grid.points[:, 1] / (8 * layers))
    points = np.stack([places.real, places.imag, 0 * places.real], axis=1)
    ring = replace(grid, points=points, face_groups={name: grid.face_groups[name] for name in ("x_min", "x_max")})
    return assemble("The ring", cells_from("The ring", with_points_merged(ring)))


def wave_error(make: MakeSolver, mesh: UnstructuredMesh, degree: int, t_end: float = 0.2) -> float:
    """Of the manufactured solution, on a box whose sides are periodic."""
    problem = replace(problems.manufactured(dim=mesh.dim), boundaries={"default": Periodic()})
    solver = make(problem, mesh, degree, SCHEME)
    assert problem.exact is not None
    steps = math.ceil(t_end / safe_step(solver, solver.initial_state()))
    q = solver.advance(solver.initial_state(), 0.0, t_end / steps, jnp.asarray(steps))
    return root_mean_square(solver, np.asarray(q) - problem.exact(solver.geometry.x, t_end))


def couette_error(make: MakeSolver, mesh: UnstructuredMesh, degree: int) -> float:
    """Of the steady velocity between a turning and a resting circle, which is 4 / (3 r) - r / 3 at any Mach number."""
    walls = {"x_min": Wall((Formula("-y"), Formula("x")), 2.0), "x_max": Wall(temperature=2.0)}
    problem = problems.flow(velocity=(0.0, 0.0), pressure=2.0, viscosity=0.15, boundaries=walls)
    solver: Solver = make(problem, mesh, degree, SCHEME)
    q, (x, y) = np.asarray(solve(solver, t_end=12.0).q[-1]), solver.geometry.x
    return root_mean_square(solver, q[1:3] / q[0] - (4 / (x**2 + y**2) - 1) / 3 * np.stack([-y, x]))


def _order(name: str, error_at: Callable[[int], float], counts: Sequence[int], least: float) -> Check:
    """Between the two finest meshes."""
    errors = list(map(error_at, counts))
    order = np.log(errors[-2] / errors[-1]) / np.log(counts[-1] / counts[-2])
    return Check(f"{name}: order", float(order), least, figure="split", curve=[list(counts), errors])


def split_orders(make: MakeSolver, quick: bool) -> Iterator[Check]:
    """At P3. Under `mesh.refine` the order is p + 1, of which an upwind flux guarantees p + 1/2.

    A finer mesh of simplices splits into the same skewed shapes as a coarse one. Their metric terms are linear in 2D
    and quadratic in 3D, which takes so many degrees from the flux: the order tends to p, and to p - 1.

    Args:
        make: builds a solver, as `Solver` does.
        quick: keeps to coarse meshes of triangles.

    Example:
        >>> all(check.passed for check in split_orders(Solver, True))
        True
    """

    def refining(mesh: UnstructuredMesh) -> Callable[[int], float]:
        return lambda count: wave_error(make, mesh.refined(round(math.log2(count))), 3)

    def between_circles(layers: int, is_curved: bool) -> float:
        mesh = polygonal_ring(layers)
        return couette_error(make, curve_walls(mesh, ["x_min", "x_max"]) if is_curved else mesh, 3)

    flat = (1, 2) if quick else (1, 2, 4, 8)
    yield _order("Triangles, refined", refining(rough_box(TRIANGLE, 4, pairs=False)), flat, 3.5)
    if quick:
        return
    yield _order("Paired triangles, refined", refining(rough_box(TRIANGLE, 4)), flat, 3.5)
    yield _order("Prisms, refined", refining(rough_box(PRISM, 2)), (1, 2, 4), 3.5)
    yield _order("Tetrahedra, refined", refining(rough_box(TETRAHEDRON, 2)), (1, 2, 4), 3.5)
    yield _order("Triangles, meshed anew", lambda n: wave_error(make, rough_box(TRIANGLE, 4 * n, False), 3), flat, 2.75)
    yield _order(
        "Tetrahedra, meshed anew", lambda n: wave_error(make, rough_box(TETRAHEDRON, 2 * n), 3), (1, 2, 4), 1.75
    )
    yield _order("Circles with mesh.curve", partial(between_circles, is_curved=True), (1, 2, 4), 3)
    yield _order("Circles as polygons", partial(between_circles, is_curved=False), (1, 2, 4), 1)

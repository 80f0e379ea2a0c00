"""The mesh context of the general correction, for XLA and for the kernel."""

from collections.abc import Callable
from functools import cache, partial

import jax
from jax.typing import ArrayLike
from jaxtyping import Bool

from dgnn.correction.general.native import packed_shapes, shapes_by_block, trusting_only
from dgnn.correction.general.shapes import RANGES, Range, face_kinds, still_elements, wall_velocities
from dgnn.correction.general.site import Site, site_of, site_on
from dgnn.correction.per_mesh import T, once_per_mesh
from dgnn.mesh import Geometry
from dgnn.solver import Solver

_within = cache(partial)
"""One object for each function and range, so that it can be a key."""


def _once(make: Callable[..., T], solver: Solver, limits: Range) -> T:
    layout = solver.kernel and solver.kernel.packing.order.tobytes()
    kinds = face_kinds(solver.problem, solver.boundaries, limits.sliding_walls).tobytes()
    return once_per_mesh(_within(make, limits=limits), solver, layout, kinds)


def _wall_geometry(solver: Solver) -> Geometry:
    return solver.current_geometry.part(solver.walls.elements, solver.walls.boundaries.table)


def _near_walls(solver: Solver, limits: Range) -> Site:
    return site_on(solver.problem, _wall_geometry(solver), solver.walls.boundaries, solver.dtype, limits)


def current_site(solver: Solver, near_walls: bool = False, limits: Range = RANGES[1]) -> Site:
    """With the walls that move now, which may be known only as the program runs."""
    site = _once(_near_walls if near_walls else site_of, solver, limits)
    boundaries = solver.walls.boundaries if near_walls else solver.boundaries
    if limits.sliding_walls:
        geometry = _wall_geometry(solver) if near_walls else solver.current_geometry
        return site._replace(wall_velocity=wall_velocities(solver.problem, geometry, boundaries, solver.dtype))
    return site.trusting_only(still_elements(solver.problem, boundaries))


def native_shapes(
    solver: Solver, limits: Range = RANGES[1], trusted: Bool[jax.Array, " element"] | None = None
) -> ArrayLike:
    """The shapes as the kernel reads them, with the walls that move now, or for the `trusted` elements alone."""
    still = None if limits.sliding_walls else still_elements(solver.problem, solver.boundaries)
    if still is not None:
        trusted = still if trusted is None else trusted & still
    if trusted is None:
        return _once(packed_shapes, solver, limits)
    return trusting_only(solver, _once(shapes_by_block, solver, limits), trusted)

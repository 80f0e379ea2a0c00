"""The mesh context of the general correction, for XLA and for the kernel."""

from collections.abc import Callable

from jax.typing import ArrayLike

from dgnn.correction.general.native import packed_shapes, shapes_by_block, trusting_only
from dgnn.correction.general.shapes import face_kinds, still_elements
from dgnn.correction.general.site import Site, site_of, site_on
from dgnn.correction.per_mesh import T, once_per_mesh
from dgnn.solver import Solver


def _once(make: Callable[[Solver], T], solver: Solver) -> T:
    layout = solver.kernel and solver.kernel.packing.order.tobytes()
    return once_per_mesh(make, solver, layout, face_kinds(solver.problem, solver.boundaries).tobytes())


def _near_walls(solver: Solver) -> Site:
    walls = solver.walls
    geometry = solver.current_geometry.part(walls.elements, walls.boundaries.table)
    return site_on(solver.problem, geometry, walls.boundaries, solver.dtype)


def current_site(solver: Solver, near_walls: bool = False) -> Site:
    """With the walls that move now, which may be known only as the program runs."""
    site = _once(_near_walls if near_walls else site_of, solver)
    still = still_elements(solver.problem, solver.walls.boundaries if near_walls else solver.boundaries)
    return site if still is None else site._replace(shapes=site.shapes._replace(trust=site.shapes.trust * still))


def native_shapes(solver: Solver) -> ArrayLike:
    """The shapes as the kernel reads them, with the walls that move now."""
    still = still_elements(solver.problem, solver.boundaries)
    if still is None:
        return _once(packed_shapes, solver)
    return trusting_only(solver, _once(shapes_by_block, solver), still)

"""A high order's trajectory, filtered."""

from dgnn.integrate.solve import solve
from dgnn.integrate.stepping import rebuilt
from dgnn.integrate.trajectory import Trajectory
from dgnn.solver import Solver


def reference(solver: Solver, order: int, t_end: float, save_every: float | None = None) -> Trajectory:
    """The trajectory of `order`, filtered to the solver's."""
    fine = solve(rebuilt(solver, order), t_end=t_end, save_every=save_every)
    return Trajectory(fine.t, fine.solver.geometry.filtered(fine.q, solver.geometry).astype(solver.dtype), solver)

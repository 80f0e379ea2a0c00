"""The DGSEM right-hand side and time stepping."""

from dgnn.solver.pointwise import Scheme
from dgnn.solver.solver import Solver
from dgnn.solver.time import Schedule, trajectory, whole_steps

__all__ = ["Schedule", "Scheme", "Solver", "trajectory", "whole_steps"]

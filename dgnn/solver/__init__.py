"""The DGSEM right-hand side and time stepping."""

from dgnn.solver.forcing import PolynomialForcing
from dgnn.solver.pointwise import Scheme
from dgnn.solver.solver import Solver
from dgnn.solver.time import Schedule, whole_steps
from dgnn.solver.walls import Surface

__all__ = ["PolynomialForcing", "Schedule", "Scheme", "Solver", "Surface", "whole_steps"]

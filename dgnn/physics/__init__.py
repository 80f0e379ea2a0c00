"""Pointwise fluxes, boundary conditions, sources, formulas, and the flows made of them."""

import jax

from dgnn.physics import problems
from dgnn.physics.burgers import Burgers
from dgnn.physics.equation import Equation, Flux, Scalar, Values
from dgnn.physics.gas import Euler, NavierStokes, SutherlandGas
from dgnn.physics.problem import FreeStream, Problem

# Float64 is the default precision, and JAX truncates it silently without this.
jax.config.update("jax_enable_x64", True)

__all__ = [
    "Burgers",
    "Equation",
    "Euler",
    "Flux",
    "NavierStokes",
    "Problem",
    "FreeStream",
    "Scalar",
    "SutherlandGas",
    "Values",
    "problems",
]

"""A small network that gives the blend. It is safe with any weights, as every blend from 0 to 1 conserves."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from dgnn.physics import Equation, Euler, Scalar, Values
from dgnn.physics.gas_point import Gas
from dgnn.solver.blending import Shells
from dgnn.support.errors import require

DEGREE = 3
FEATURES = 6
SMOOTH = 1e-7
"""Below this share of the energy in the top modes the blend fades, so that smooth flows keep their order."""


class NetworkIndicator(NamedTuple):
    """It reads the shells of the density and of the pressure, and so can tell a contact from a shock."""

    hidden: Float[jax.Array, "unit feature"]
    biases: Float[jax.Array, " unit"]
    output: Float[jax.Array, " unit"]
    offset: Float[jax.Array, ""]

    def sensors(self, equation: Equation, point: Gas) -> Values:
        require(isinstance(equation, Euler), "The trained blend is for a gas. Use a ModalIndicator.")
        return [point.density, point.pressure]

    def __call__(self, shells: Sequence[Shells], degree: int) -> Scalar:
        require(degree == DEGREE, f"The trained blend is for P{DEGREE}, not P{degree}. Use a ModalIndicator.")
        shares = jnp.stack([energy * (1 / sum(own)) for own in shells for energy in own[1:]])
        hidden, biases, output, offset = (weights.astype(shares.dtype) for weights in self)
        units = hidden @ (0.25 * jnp.log(shares + SMOOTH) + 2) + biases[:, None]
        logit = output @ (units / jnp.sqrt(1 + units * units)) + offset
        roughness = (shares[2] + shares[5]) ** 2
        return roughness / (roughness + SMOOTH**2) / (1 + jnp.exp(-logit))

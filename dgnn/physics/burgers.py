"""The viscous Burgers equation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from dgnn.physics.equation import Equation, Values, dot
from dgnn.support.errors import require_above


@dataclass(frozen=True, kw_only=True)
class Burgers(Equation):
    """Burgers' equation in 1D: u_t + (u^2 / 2)_x = nu u_xx.

    Args:
        viscosity: nu.

    Example:
        ```python
        problem = dgnn.Problem(equation=dgnn.Burgers(viscosity=0.01), initial=lambda x: np.sin(np.pi * x))
        ```
    """

    viscosity: float = 0.03

    def __post_init__(self) -> None:
        require_above("equation.viscosity", self.viscosity, or_equal=True)

    @property
    def variables(self) -> tuple[str, ...]:
        return ("u",)

    def flux(self, point: Any, normal: Values) -> Values:
        return [0.5 * point[0] * dot(normal, point)]

    def wave_speed(self, point: Any, normal: Values) -> Any:
        return jnp.abs(dot(normal, point))

    def gradient_variables(self, point: Any) -> Values:
        return point

    def viscous_flux(self, point: Any, gradient: Sequence[Values]) -> Sequence[Values]:
        return [[self.viscosity * gradient[0][0]]]

    def diffusivity(self, point: Any) -> Any:
        return self.viscosity

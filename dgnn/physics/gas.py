"""The compressible Euler and Navier-Stokes equations of an ideal gas, in any dimension.

The temperature of a point is always p / rho. A gas constant only says in what unit a user gives temperatures.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp

from dgnn.physics import gas_fluxes
from dgnn.physics.equation import Equation, Flux, Scalar, Values, add_along, central, dot, llf
from dgnn.physics.gas_point import Gas
from dgnn.support.errors import require_above


@dataclass(frozen=True, kw_only=True)
class Euler(Equation):
    """An inviscid ideal gas. Its variables are the density, the momentum and the total energy.

    Args:
        dim: the dimension, from 1 to 3.
        gamma: the ratio of specific heats.
        gas_constant: with one, such as air's 287.05, the temperatures in conditions are in kelvin, and else p / rho.

    Example:
        ```python
        gas = dgnn.Euler(dim=2)
        rho, rho_u, rho_v, energy = gas.state(density=1.0, velocity=(0.3, 0.0), pressure=1 / 1.4)
        ```
    """

    dim: int = 2
    gamma: float = 1.4
    gas_constant: float | None = None

    def __post_init__(self) -> None:
        require_above("equation.gamma", self.gamma, 1.0)
        require_above("equation.gas_constant", 1.0 if self.gas_constant is None else self.gas_constant)

    def thermal(self, temperature: Scalar) -> Scalar:
        """p / rho at a temperature in the user's unit."""
        return temperature if self.gas_constant is None else self.gas_constant * temperature

    @property
    def variables(self) -> tuple[str, ...]:
        return ("rho", *("rho_u", "rho_v", "rho_w")[: self.dim], "E")

    def state(self, density: Any, velocity: Values, pressure: Any) -> Values:
        """Conserved variables from primitive ones."""
        momentum = [density * u for u in velocity]
        return [density, *momentum, pressure / (self.gamma - 1) + 0.5 * dot(momentum, velocity)]

    def primitives(self, q: Values) -> Gas:
        density, *momentum, energy = q
        volume = 1 / density
        velocity = tuple(m * volume for m in momentum)
        pressure = (self.gamma - 1) * (energy - 0.5 * dot(momentum, velocity))
        return Gas(density, velocity, pressure, pressure * volume, (energy + pressure) * volume)

    def conserved(self, point: Gas) -> Values:
        momentum = [point.density * u for u in point.velocity]
        return [point.density, *momentum, point.density * point.enthalpy - point.pressure]

    def flux(self, point: Gas, normal: Values) -> Values:
        mass = point.density * dot(normal, point.velocity)
        momentum = add_along([mass * u for u in point.velocity], point.pressure, normal)
        return [mass, *momentum, mass * point.enthalpy]

    def sound_speed(self, point: Gas) -> Any:
        return jnp.sqrt(self.gamma * point.temperature)

    def wave_speed(self, point: Gas, normal: Values) -> Any:
        return jnp.abs(dot(normal, point.velocity)) + self.sound_speed(point)

    def flow_speed(self, point: Gas, normal: Values) -> Any:
        return jnp.abs(dot(normal, point.velocity))

    def positive(self, q: Values) -> dict[str, Any]:
        return {"density": q[0], "pressure": self.primitives(q).pressure}

    def entropy(self, q: Values) -> Scalar:
        """The mathematical entropy per unit volume, -rho s / (gamma - 1), which falls as the physical one rises."""
        return -q[0] * (jnp.log(self.primitives(q).pressure) - self.gamma * jnp.log(q[0])) / (self.gamma - 1)

    def shock_sensor(self, point: Gas) -> Scalar:
        return point.density * point.pressure

    def observables(self, q: Values) -> Values:
        return [*q[:-1], self.primitives(q).pressure]

    def volume_fluxes(self) -> dict[str, Flux]:
        return {
            "pirozzoli": gas_fluxes.pirozzoli,
            "kennedy_gruber": gas_fluxes.kennedy_gruber,
            "ranocha": gas_fluxes.ranocha,
            "shima": gas_fluxes.shima,
            "central": central,
        }

    def surface_fluxes(self) -> dict[str, Flux]:
        riemann: dict[str, Flux] = {"roe": gas_fluxes.roe, "hllc": gas_fluxes.hllc, "damped_roe": gas_fluxes.damped_roe}
        return {"llf": llf, **riemann, **self.volume_fluxes()}

    def upwind_fluxes(self) -> tuple[Flux, ...]:
        return gas_fluxes.hllc, gas_fluxes.roe, gas_fluxes.damped_roe


@dataclass(frozen=True, kw_only=True)
class NavierStokes(Euler):
    """An ideal gas with constant viscosity, Stokes' hypothesis and Fourier's law.

    Args:
        dim: the dimension, from 1 to 3.
        gamma: the ratio of specific heats.
        viscosity: the dynamic viscosity.
        prandtl: the Prandtl number.
        gas_constant: as for `Euler`.

    Example:
        ```python
        gas = dgnn.NavierStokes(dim=3, viscosity=1 / 1600)
        ```
    """

    viscosity: float = 0.003897
    prandtl: float = 0.71

    def __post_init__(self) -> None:
        super().__post_init__()
        require_above("equation.viscosity", self.viscosity, or_equal=True)
        require_above("equation.prandtl", self.prandtl)

    def at(self, point: Gas) -> "NavierStokes":
        """The gas of constant viscosity that diffuses as this one does at `point`."""
        return self

    def gradient_variables(self, point: Gas) -> Values:
        return [*point.velocity, point.temperature]

    def viscous_flux(self, point: Gas, gradient: Sequence[Values]) -> Sequence[Values]:
        axes = range(self.dim)
        conductivity = self.gamma / (self.gamma - 1) * self.viscosity / self.prandtl
        bulk = 2 / 3 * self.viscosity * sum(gradient[a][a] for a in axes)

        def stress(a: int, b: int) -> Any:
            if a == b:
                return 2 * self.viscosity * gradient[a][a] - bulk
            return self.viscosity * (gradient[a][b] + gradient[b][a])

        rows = [[stress(min(a, b), max(a, b)) for b in axes] for a in axes]
        return [[0.0, *rows[a], dot(rows[a], point.velocity) + conductivity * gradient[a][-1]] for a in axes]

    def diffusivity(self, point: Gas) -> Any:
        return jnp.maximum(4 / 3, self.gamma / self.prandtl) * self.viscosity / point.density


@dataclass(frozen=True, kw_only=True)
class SutherlandGas(NavierStokes):
    """A gas whose viscosity follows Sutherland's law, at a constant Prandtl number.

    Args:
        viscosity: the dynamic viscosity at `temperature`.
        temperature: in kelvin with a `gas_constant`, and else as p / rho.
        sutherland: Sutherland's constant, in the same unit.
        added_viscosity: is added at any temperature. A viscosity field sets it.

    Example:
        ```python
        air = dgnn.SutherlandGas(gas_constant=287.05, viscosity=1.716e-5, temperature=273.15, sutherland=110.4)
        ```
    """

    temperature: float = 273.15
    sutherland: float = 110.4
    added_viscosity: Scalar | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_above("equation.temperature", self.temperature)
        require_above("equation.sutherland", self.sutherland)

    def viscosity_at(self, thermal: Scalar) -> Scalar:
        """Where p / rho is `thermal`."""
        ratio, constant = thermal / self.thermal(self.temperature), self.sutherland / self.temperature
        return self.viscosity * ratio * jnp.sqrt(ratio) * (1 + constant) / (ratio + constant)

    def at(self, point: Gas) -> NavierStokes:
        own = self.viscosity_at(point.temperature)
        viscosity = own if self.added_viscosity is None else own + self.added_viscosity
        return NavierStokes(dim=self.dim, gamma=self.gamma, viscosity=viscosity, prandtl=self.prandtl)

    def with_added_viscosity(self, added: Scalar) -> Self:
        return replace(self, added_viscosity=added if self.added_viscosity is None else self.added_viscosity + added)

    def viscous_flux(self, point: Gas, gradient: Sequence[Values]) -> Sequence[Values]:
        return self.at(point).viscous_flux(point, gradient)

    def diffusivity(self, point: Gas) -> Scalar:
        return self.at(point).diffusivity(point)

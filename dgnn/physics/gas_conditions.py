"""Boundary conditions of a gas. Their viscous parts are BR1's."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from dgnn.physics.condition import Condition, Face, Riemann
from dgnn.physics.equation import Scalar, Values, add_along, dot
from dgnn.physics.formula import Value, at
from dgnn.physics.gas import Euler
from dgnn.physics.gas_point import Gas


def wall_pressure(gas: Euler, inner: Gas, normal: Values) -> Scalar:
    """The pressure at which the gas comes to rest against a wall: Toro (2009), section 6.3.3.

    It is found as a rise on the inner pressure, which may so be a gauge pressure and keep all its digits.
    """
    speed, gamma, sound = dot(normal, inner.velocity), gas.gamma, gas.sound_speed(inner)
    absolute = inner.density * sound * sound * (1 / gamma)
    # Where it leaves the wall, a rarefaction; the floor keeps the power's derivative finite at a vacuum.
    thinning = jnp.maximum((gamma - 1) * speed / (2 * sound), 1e-4 - 1)
    half = jnp.tanh(gamma / (gamma - 1) * jnp.log1p(jnp.where(speed > 0, 0.0, thinning)))
    rarefaction = absolute * 2 * half / (1 - half)  # exp(2 x) - 1 by way of tanh(x), as the kernel has no expm1
    # Where it runs into the wall, a shock.
    a, b = 2 / ((gamma + 1) * inner.density), absolute * (gamma - 1) / (gamma + 1)
    shock = speed / (2 * a) * (speed + jnp.sqrt(speed * speed + 4 * a * (absolute + b)))
    return inner.pressure + jnp.where(speed > 0, shock, rarefaction)


def _vector(values: tuple[Value, ...], face: Face) -> list[Scalar]:
    return [at(value, face.x, face.t) for value in values]


def _without_conduction(velocity: Values, viscous_flux: Values) -> Values:
    traction = viscous_flux[1:-1]
    return [0.0, *traction, dot(velocity, traction)]


def _leaves_supersonically(gas: Euler, inner: Gas, face: Face) -> Scalar:
    return dot(face.normal, inner.velocity) > gas.sound_speed(inner)


def _point(gas: Euler, density: Scalar, velocity: Values, pressure: Scalar) -> Gas:
    return gas.primitives(gas.state(density, velocity, pressure))


@dataclass(frozen=True)
class Slip(Condition):
    """A wall with no friction and no heat flux, or a plane of symmetry.

    Its viscous terms are the means of the gas and its mirror image, as BR1 takes them between two elements.

    Example:
        ```python
        boundaries = {"symmetry": dgnn.Slip(), "default": dgnn.Wall()}
        ```
    """

    is_wall = True

    def flux(self, equation: Euler, inner: Gas, face: Face, riemann: Riemann) -> Values:
        pressure = wall_pressure(equation, inner, face.normal)
        return [0.0, *(pressure * n for n in face.normal), 0.0]

    def face_values(self, equation: Euler, inner: Gas, face: Face) -> Values:
        return [*add_along(inner.velocity, -dot(face.normal, inner.velocity), face.normal), inner.temperature]

    def viscous_flux(self, equation: Euler, inner: Gas, face: Face, inner_flux: Values) -> Values:
        normal_stress = dot(face.normal, inner_flux[1:-1])
        return [0.0, *(normal_stress * n for n in face.normal), 0.0]


@dataclass(frozen=True)
class Wall(Slip):
    """No slip. It is at rest unless given a `velocity` along itself, and adiabatic unless given a `temperature`.

    Args:
        velocity: for each axis, a number, a `Formula`, or a pointwise function of `(x, t)`. Only its part along the
            wall counts, as no gas passes it. A `Jet` blows.
        temperature: such a value, in kelvin if the gas has a gas constant, and else as p / rho.

    Example:
        ```python
        boundaries = {"y_max": dgnn.Wall(velocity=(1.0, 0.0)), "default": dgnn.Wall()}
        ```
    """

    velocity: tuple[Value, ...] | None = None
    temperature: Value | None = None

    def velocity_on(self, face: Face) -> Values:
        """The part of `velocity` that lies along the wall."""
        if self.velocity is None:
            return [0.0] * len(face.normal)
        given = _vector(self.velocity, face)
        return add_along(given, -dot(face.normal, given), face.normal)

    def face_values(self, equation: Euler, inner: Gas, face: Face) -> Values:
        if self.temperature is None:
            return [*self.velocity_on(face), inner.temperature]
        return [*self.velocity_on(face), equation.thermal(at(self.temperature, face.x, face.t))]

    def viscous_flux(self, equation: Euler, inner: Gas, face: Face, inner_flux: Values) -> Values:
        return _without_conduction(self.velocity_on(face), inner_flux) if self.temperature is None else inner_flux


@dataclass(frozen=True)
class Jet(Condition):
    """An adiabatic no-slip wall that blows gas along its normal, or sucks it away.

    The gas that it blows is as dense and as warm as the gas beside it. Its force includes the jet's thrust.

    Args:
        speed: into the fluid, so that suction is negative. It is a number, a `Formula`, or a pointwise function of
            `(x, t)`.

    Example:
        ```python
        boundaries = {"slot": dgnn.Jet(dgnn.Formula("0.1*sin(t)")), "default": dgnn.Wall()}
        ```
    """

    is_wall = True

    speed: Value

    def _velocity(self, face: Face) -> Values:
        speed = at(self.speed, face.x, face.t)
        return [-speed * n for n in face.normal]

    def flux(self, equation: Euler, inner: Gas, face: Face, riemann: Riemann) -> Values:
        speed, gamma = at(self.speed, face.x, face.t), equation.gamma
        relative = inner._replace(velocity=add_along(inner.velocity, speed, face.normal))
        push = wall_pressure(equation, relative, face.normal) + inner.density * speed * speed
        mass = -inner.density * speed
        enthalpy = gamma / (gamma - 1) * inner.temperature + 0.5 * speed * speed
        return [mass, *(push * n for n in face.normal), mass * enthalpy]

    def face_values(self, equation: Euler, inner: Gas, face: Face) -> Values:
        return [*self._velocity(face), inner.temperature]

    def viscous_flux(self, equation: Euler, inner: Gas, face: Face, inner_flux: Values) -> Values:
        return _without_conduction(self._velocity(face), inner_flux)


@dataclass(frozen=True)
class FarField(Condition):
    """An upwind flux against a given state, which takes from it only the characteristics that enter.

    Where the flow leaves supersonically, it takes nothing.

    Args:
        density: a number, a `Formula`, or a pointwise function of `(x, t)`.
        velocity: one such value for each axis.
        pressure: one such value.

    Example:
        ```python
        boundaries = {"cylinder": dgnn.Wall(), "default": dgnn.FarField(1.0, (1.0, 0.0), 17.9)}
        ```
    """

    needs_upwinding = True

    density: Value
    velocity: tuple[Value, ...]
    pressure: Value

    def _given(self, equation: Euler, face: Face) -> Gas:
        density, pressure = _vector((self.density, self.pressure), face)
        return _point(equation, density, _vector(self.velocity, face), pressure)

    def outside(self, equation: Euler, inner: Gas, face: Face) -> Gas:
        leaves = _leaves_supersonically(equation, inner, face)
        return jax.tree.map(lambda own, given: jnp.where(leaves, own, given), inner, self._given(equation, face))


@dataclass(frozen=True)
class Inflow(FarField):
    """The density and velocity are given. The pressure comes from inside, unless the flow enters supersonically.

    With the pressure left free, so is the temperature. Conduction then needs another condition, or it is unstable:
    no heat is conducted through a subsonic inflow.

    Args:
        density: a number, a `Formula`, or a pointwise function of `(x, t)`.
        velocity: one such value for each axis.
        pressure: one such value. It tells whether the inflow is supersonic, and is imposed only then.

    Example:
        ```python
        inlet = dgnn.Inflow(1.0, (dgnn.Formula("4*y*(1-y)"), 0.0), 17.9)
        ```
    """

    def _is_supersonic(self, equation: Euler, face: Face) -> Scalar:
        given = self._given(equation, face)
        return -dot(face.normal, given.velocity) > equation.sound_speed(given)

    def outside(self, equation: Euler, inner: Gas, face: Face) -> Gas:
        given = self._given(equation, face)
        pressure = jnp.where(self._is_supersonic(equation, face), given.pressure, inner.pressure)
        return _point(equation, given.density, given.velocity, pressure)

    def face_values(self, equation: Euler, inner: Gas, face: Face) -> Values:
        given = self._given(equation, face)
        return [*given.velocity, jnp.where(self._is_supersonic(equation, face), given.temperature, inner.temperature)]

    def viscous_flux(self, equation: Euler, inner: Gas, face: Face, inner_flux: Values) -> Values:
        *others, energy = inner_flux
        work = dot(_vector(self.velocity, face), inner_flux[1:-1])
        return [*others, jnp.where(self._is_supersonic(equation, face), energy, work)]


@dataclass(frozen=True)
class Outflow(Condition):
    """The pressure is given, unless the flow leaves supersonically. All else comes from inside.

    Diffusion needs a condition too, or it is unstable on a fine mesh: velocity and temperature have no gradient
    along the normal, as in a fully developed flow.

    Args:
        pressure: a number, a `Formula`, or a pointwise function of `(x, t)`.

    Example:
        ```python
        outlet = dgnn.Outflow(pressure=17.9)
        ```
    """

    needs_upwinding = True
    has_zero_gradient = True

    pressure: Value

    def outside(self, equation: Euler, inner: Gas, face: Face) -> Gas:
        supersonic = _leaves_supersonically(equation, inner, face)
        pressure = jnp.where(supersonic, inner.pressure, at(self.pressure, face.x, face.t))
        return _point(equation, inner.density, inner.velocity, pressure)

    def face_values(self, equation: Euler, inner: Gas, face: Face) -> Values:
        return equation.gradient_variables(inner)


@dataclass(frozen=True)
class TotalInflow(Condition):
    """A reservoir, from which the gas accelerates with no loss. The flow sets its own speed, up to that of sound.

    That speed follows from the Riemann invariant that leaves the domain. As at an `Outflow`, velocity and temperature
    have no gradient along the normal.

    Args:
        total_pressure: a number, a `Formula`, or a pointwise function of `(x, t)`.
        total_temperature: such a value, in kelvin if the gas has a gas constant, and else as p / rho.
        direction: one such value for each axis, of any length. By default the gas enters along the normal.

    Example:
        ```python
        inlet = dgnn.TotalInflow(total_pressure=102010.0, total_temperature=288.6)
        ```
    """

    needs_upwinding = True
    has_zero_gradient = True

    total_pressure: Value
    total_temperature: Value
    direction: tuple[Value, ...] | None = None

    def _along(self, face: Face) -> Values:
        given = [-n for n in face.normal] if self.direction is None else _vector(self.direction, face)
        inverse_length = 1 / jnp.sqrt(dot(given, given))
        return [part * inverse_length for part in given]

    def outside(self, equation: Euler, inner: Gas, face: Face) -> Gas:
        gamma, half, along = equation.gamma, (equation.gamma - 1) / 2, self._along(face)
        pressure, temperature = _vector((self.total_pressure, self.total_temperature), face)
        at_rest = gamma * equation.thermal(temperature)  # the square of the reservoir's speed of sound
        # The speed of sound here is invariant + slope * speed, and its square is at_rest - half * speed^2.
        invariant = equation.sound_speed(inner) + half * dot(face.normal, inner.velocity)
        slope = -half * dot(face.normal, along)
        leading = slope * slope + half
        root = jnp.sqrt(jnp.maximum(leading * at_rest - half * invariant * invariant, 1e-6 * at_rest))
        speed = jnp.minimum(jnp.maximum((root - slope * invariant) / leading, 0.0), jnp.sqrt(at_rest / (1 + half)))
        cooling = 1 - half * speed * speed / at_rest
        static = pressure * jnp.exp(gamma / (gamma - 1) * jnp.log(cooling))
        return _point(equation, gamma * static / (cooling * at_rest), [speed * part for part in along], static)

    def face_values(self, equation: Euler, inner: Gas, face: Face) -> Values:
        return equation.gradient_variables(inner)

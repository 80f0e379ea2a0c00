"""Two-point fluxes of the Euler equations. {a} is the mean of a over the two points.

Volume fluxes are symmetric, and linear in the normal. Riemann solvers take a unit normal.
"""

from typing import Any

import jax
import jax.numpy as jnp

from dgnn.physics.equation import Scalar, Values, add_along, central, dot
from dgnn.physics.gas_point import Gas, GasLaw


def _transport(twice_density: Any, left: Gas, right: Gas, normal: Values) -> tuple[Any, Values]:
    """Half the mass flux rho {un}, and the momentum flux rho {un} {u} + {p} n."""
    twice_velocity = [a + b for a, b in zip(left.velocity, right.velocity)]
    half_mass = 0.125 * twice_density * dot(normal, twice_velocity)
    pressure = 0.5 * (left.pressure + right.pressure)
    return half_mass, add_along([half_mass * u for u in twice_velocity], pressure, normal)


def pirozzoli(equation: GasLaw, left: Gas, right: Gas, normal: Values) -> Values:
    """{rho}{un} (1, {u}, {h}) + {p} (0, n, 0). Pirozzoli (2011); preserves kinetic energy."""
    half_mass, momentum = _transport(left.density + right.density, left, right, normal)
    return [half_mass + half_mass, *momentum, half_mass * (left.enthalpy + right.enthalpy)]


def kennedy_gruber(equation: GasLaw, left: Gas, right: Gas, normal: Values) -> Values:
    """As Pirozzoli's, with energy flux {rho}{un}{E/rho} + {p}{un}. Kennedy and Gruber (2008)."""
    half_mass, momentum = _transport(left.density + right.density, left, right, normal)
    energy = left.enthalpy - left.temperature + right.enthalpy - right.temperature
    work = 0.25 * (left.pressure + right.pressure) * (dot(normal, left.velocity) + dot(normal, right.velocity))
    return [half_mass + half_mass, *momentum, half_mass * energy + work]


def _crossed_work(left: Gas, right: Gas, normal: Values) -> Scalar:
    return 0.5 * (left.pressure * dot(normal, right.velocity) + right.pressure * dot(normal, left.velocity))


def shima(equation: GasLaw, left: Gas, right: Gas, normal: Values) -> Values:
    """Preserves kinetic energy, and a uniform pressure across a contact. Shima et al. (2021)."""
    half_mass, momentum = _transport(left.density + right.density, left, right, normal)
    twice_speed = dot(normal, left.velocity) + dot(normal, right.velocity)
    internal = 0.25 / (equation.gamma - 1) * (left.pressure + right.pressure) * twice_speed
    energy = internal + half_mass * dot(left.velocity, right.velocity) + _crossed_work(left, right, normal)
    return [half_mass + half_mass, *momentum, energy]


def log_mean(a: Any, b: Any) -> Any:
    """(b - a) / ln(b / a), by its series where the two are close. Ismail and Roe (2009)."""
    square = ((b - a) / (b + a)) ** 2
    close = square < 1e-3
    series = 2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9))))
    # The unused branch must stay finite, or its gradient would poison the used one.
    logarithm = jnp.log(jnp.where(close, 2.0, b / a))
    return jnp.where(close, a + b, b - a) / jnp.where(close, series, logarithm)


def ranocha(equation: GasLaw, left: Gas, right: Gas, normal: Values) -> Values:
    """Conserves entropy and preserves kinetic energy, with logarithmic means. Ranocha (2018)."""
    half_mass, momentum = _transport(2 * log_mean(left.density, right.density), left, right, normal)
    temperature = left.temperature * right.temperature / log_mean(left.temperature, right.temperature)
    energy = dot(left.velocity, right.velocity) + 2 / (equation.gamma - 1) * temperature
    return [half_mass + half_mass, *momentum, half_mass * energy + _crossed_work(left, right, normal)]


def roe(equation: GasLaw, left: Gas, right: Gas, normal: Values, acoustic: float = 1.0, floor: float = 0.0) -> Values:
    """Central - |A| (qR - qL) / 2 at the Roe average. Roe (1981).

    `acoustic` scales the dissipation of the two sound waves, which set the step and carry little of the error.
    No wave counts as slower than `floor` times the speed of sound.

    The entropy fix is after Harten and Hyman (1983): a sound wave counts as at least as fast as half the spread of
    its fan. So it acts only where an expansion passes through the speed of sound.
    """
    density = jnp.sqrt(left.density * right.density)
    share = density / (left.density + density)
    velocity_jump = [b - a for a, b in zip(left.velocity, right.velocity)]
    velocity = [a + share * jump for a, jump in zip(left.velocity, velocity_jump)]
    enthalpy = left.enthalpy + share * (right.enthalpy - left.enthalpy)
    kinetic = 0.5 * dot(velocity, velocity)
    sound = jnp.sqrt((equation.gamma - 1) * (enthalpy - kinetic))
    slowness = 1 / sound
    speed, speed_jump = dot(normal, velocity), dot(normal, velocity_jump)

    def damping(wave_speed: Any) -> Any:
        return jnp.maximum(jnp.abs(wave_speed), floor * sound) if floor else jnp.abs(wave_speed)

    half_fan = 0.25 * (equation.gamma + 1) * speed_jump

    def sound_damping(wave_speed: Scalar) -> Scalar:
        return acoustic * damping(wave_speed) + jnp.maximum(half_fan - jnp.abs(wave_speed), 0.0)

    compression = (right.pressure - left.pressure) * slowness * slowness
    push = density * speed_jump * slowness
    backward = 0.5 * sound_damping(speed - sound) * (compression - push)
    forward = 0.5 * sound_damping(speed + sound) * (compression + push)
    entropy = damping(speed) * (right.density - left.density - compression)
    shear = damping(speed) * density

    mass = backward + forward + entropy
    along_normal = sound * (forward - backward) - shear * speed_jump
    momentum = add_along([mass * u + shear * du for u, du in zip(velocity, velocity_jump)], along_normal, normal)
    energy = (backward + forward) * enthalpy + entropy * kinetic
    energy += shear * dot(velocity, velocity_jump) + along_normal * speed
    return [mean - 0.5 * d for mean, d in zip(central(equation, left, right, normal), [mass, *momentum, energy])]


def damped_roe(equation: GasLaw, left: Gas, right: Gas, normal: Values, acoustic: float = 1.0) -> Values:
    """Roe's flux with a little damping on waves that stand still.

    Roe's own leaves a jump alone where the flow runs along a face, as in a boundary layer, and so does BR1.
    A sawtooth then stays for ever, and costs an order of accuracy.
    """
    return roe(equation, left, right, normal, acoustic, floor=0.02)


def hllc(equation: GasLaw, left: Gas, right: Gas, normal: Values) -> Values:
    """HLL with the contact restored, and Davis's wave speeds. Toro, Spruce and Speares (1994)."""
    u_left, u_right = dot(normal, left.velocity), dot(normal, right.velocity)
    c_left, c_right = equation.sound_speed(left), equation.sound_speed(right)
    slowest = jnp.minimum(u_left - c_left, u_right - c_right)
    fastest = jnp.maximum(u_left + c_left, u_right + c_right)
    m_left, m_right = left.density * (slowest - u_left), right.density * (fastest - u_right)
    contact = (right.pressure - left.pressure + m_left * u_left - m_right * u_right) / (m_left - m_right)

    def upwind(a: Any, b: Any) -> Any:
        return jnp.where(contact >= 0, a, b)

    side = jax.tree.map(upwind, left, right)
    speed, mass, wave = upwind(u_left, u_right), upwind(m_left, m_right), upwind(slowest, fastest)
    density, slip = mass / (wave - contact), contact - speed
    energy = side.enthalpy - side.temperature + slip * (contact + side.pressure / mass)
    star = [density * value for value in (1.0, *add_along(side.velocity, slip, normal), energy)]
    reach = upwind(jnp.minimum(slowest, 0.0), jnp.maximum(fastest, 0.0))
    return [f + reach * (s - q) for f, s, q in zip(equation.flux(side, normal), star, equation.conserved(side))]

"""A free stream and its gas, from the numbers that an engineer has: kelvin, degrees, Mach and Reynolds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TypeVar

import numpy as np

from dgnn.physics.formula import vector_from
from dgnn.physics.gas import Euler, NavierStokes, SutherlandGas
from dgnn.physics.problem import FreeStream
from dgnn.support.errors import require, require_above

Value = TypeVar("Value")
AIR_CONSTANT = 287.05
AIR = SutherlandGas(gas_constant=AIR_CONSTANT, viscosity=1.716e-5, temperature=273.15, sutherland=110.4)
"""In SI units, with the values of White's Viscous Fluid Flow, as SU2 has them."""
FLOW = "dgnn.physics.problems.flow"
_OPTIONAL = ("angle_of_attack", "gas_constant", "temperature", "sutherland", "reynolds", "length", "lift")


def without_unset_keys(call: Mapping[str, Value]) -> dict[str, Value]:
    """An equation's section, as a case's record has it. A run is so found again by a dgnn that knows more keys."""
    is_flow = call.get("_target_") == FLOW
    return {key: value for key, value in call.items() if not (is_flow and key in _OPTIONAL and value is None)}


def turned(velocity: Sequence[float], degrees: float, lift: Sequence[float] | None) -> tuple[float, ...]:
    """`velocity`, turned towards `lift`, or else anticlockwise about z.

    Example:
        >>> np.round(turned((2.0, 0.0), 30, None), 3)
        array([1.732, 1.   ])
    """
    require(
        isinstance(degrees, Real) and not isinstance(degrees, bool) and abs(degrees) <= 360,
        f"equation.angle_of_attack={degrees} is out of range. Give a number of degrees, from -360 to 360.",
    )
    if not degrees:
        return tuple(velocity)
    along, speed = np.array(velocity), np.linalg.norm(velocity)
    require(
        speed > 0 and len(along) > 1,
        "equation.angle_of_attack turns a moving free stream in 2D or 3D. Give equation.velocity, or drop it.",
    )
    up = np.array([-along[1], along[0], 0.0][: len(along)] if lift is None else lift, float)
    require(up.shape == along.shape, f"reference.lift={lift} must be a direction with {len(along)} components.")
    across = up - (up @ along) * along / speed**2
    require(
        np.linalg.norm(across) > 1e-3 * np.linalg.norm(up),
        "equation.angle_of_attack needs a direction to turn towards. Give reference.lift, across the free stream.",
    )
    angle = math.radians(degrees)
    return tuple((math.cos(angle) * along + math.sin(angle) * speed * across / np.linalg.norm(across)).tolist())


def stream_of(
    gas: Euler,
    density: float,
    velocity: Sequence[float] | float | None,
    pressure: float | None,
    temperature: float | None,
    mach: float,
) -> FreeStream:
    """With a temperature or a gas constant, `mach` gives the speed. Without, it gives the pressure at unit speed."""
    given = {"density": density, "mach": mach, "pressure": pressure, "temperature": temperature}
    for name, value in given.items():
        require_above(f"equation.{name}", 1.0 if value is None and name in ("pressure", "temperature") else value)
    require(
        gas.gas_constant is None or pressure or temperature,
        "With equation.gas_constant, give the free stream's equation.temperature in kelvin, as in 288.15.",
    )
    if temperature and pressure:
        implied = pressure / gas.thermal(temperature)
        require(
            density == 1 or math.isclose(density, implied, rel_tol=2e-3),
            f"equation.pressure and equation.temperature give a density of {implied:.5g}, and equation.density is "
            f"{density:g}. Give two of the three" + ", and for kelvin equation.gas_constant." * (not gas.gas_constant),
        )
        density = implied
    pressure = pressure or (density * gas.thermal(temperature) if temperature else density / (gas.gamma * mach**2))
    speed = mach * math.sqrt(gas.gamma * pressure / density) if temperature or gas.gas_constant else 1.0
    speeds = vector_from("equation.velocity", [speed, 0.0, 0.0][: gas.dim] if velocity is None else velocity, gas.dim)
    constant = tuple(part for part in speeds if isinstance(part, float))
    require(
        len(constant) == gas.dim,
        "equation.velocity is the free stream's, so give numbers. Formulas go in initial.velocity.",
    )
    return FreeStream(float(density), constant, float(pressure))


def viscosity_at(reynolds: float, stream: FreeStream, length: float) -> float:
    """rho U L / Re"""
    require_above("equation.reynolds", reynolds)
    require_above("reference.length", length)
    require(
        any(stream.velocity),
        "equation.reynolds is based on the free stream's speed, and this one is at rest. Give equation.viscosity, "
        "which is rho U L / Re.",
    )
    return stream.density * math.hypot(*stream.velocity) * length / reynolds


def with_sutherland(gas: NavierStokes, stream: FreeStream, sutherland: float | bool) -> SutherlandGas:
    """`gas` has its viscosity at the stream's temperature. Air needs none, and `True` is air's constant."""
    is_air = math.isclose(gas.gas_constant or 0.0, AIR_CONSTANT, rel_tol=0.01)
    require(
        sutherland is not True or is_air,
        "equation.sutherland=true is the law of air in kelvin, so it needs equation.gas_constant=287.05. For another "
        "gas or other units, give Sutherland's temperature as a number.",
    )
    constant = AIR.sutherland if sutherland is True else sutherland
    require_above("equation.sutherland", constant)
    temperature, viscosity = stream.pressure / stream.density / gas.thermal(1.0), gas.viscosity
    if isinstance(viscosity, Real) and viscosity == 0:
        require(
            is_air and math.isclose(constant, AIR.sutherland, rel_tol=0.01),
            "equation.sutherland scales the free stream's viscosity. Give equation.reynolds or equation.viscosity.",
        )
        viscosity = float(AIR.viscosity_at(AIR.thermal(temperature)))
    return SutherlandGas(**vars(replace(gas, viscosity=viscosity)), temperature=temperature, sutherland=float(constant))

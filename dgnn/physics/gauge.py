"""A gas whose energy and pressure are carried as differences from an ambient pressure's.

At Mach M the pressure varies by M^2 of itself, and float32 would round most of that away. The ambient pressure
exerts no net force, so the fluxes can do without it. Temperature and enthalpy stay absolute.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

from dgnn.physics.condition import Condition, Face, Periodic, Riemann
from dgnn.physics.equation import Scalar, Values, add_along, dot
from dgnn.physics.gas import Euler, NavierStokes, SutherlandGas
from dgnn.physics.gas_conditions import Jet, Slip
from dgnn.physics.gas_point import Gas
from dgnn.physics.parameters import HasParameters
from dgnn.physics.problem import Problem


@dataclass(frozen=True, kw_only=True)
class GaugedEuler(Euler):
    ambient: float = 0.0

    def primitives(self, q: Values) -> Gas:
        density, *momentum, energy = q
        volume = 1 / density
        velocity = tuple(m * volume for m in momentum)
        pressure = (self.gamma - 1) * (energy - 0.5 * dot(momentum, velocity))
        enthalpy = (energy + pressure + self.gamma / (self.gamma - 1) * self.ambient) * volume
        return Gas(density, velocity, pressure, (pressure + self.ambient) * volume, enthalpy)

    def positive(self, q: Values) -> dict[str, Scalar]:
        return {"density": q[0], "pressure": self.primitives(q).pressure + self.ambient}

    @property
    def absolute(self) -> Euler:
        kind = next(own for own, its_gauged in GAUGED.items() if its_gauged is type(self))
        return kind(**{field.name: getattr(self, field.name) for field in dataclasses.fields(kind)})


@dataclass(frozen=True, kw_only=True)
class GaugedNavierStokes(GaugedEuler, NavierStokes):
    pass


@dataclass(frozen=True, kw_only=True)
class GaugedSutherlandGas(GaugedEuler, SutherlandGas):
    pass


GAUGED: dict[type, type[GaugedEuler]] = {
    Euler: GaugedEuler,
    NavierStokes: GaugedNavierStokes,
    SutherlandGas: GaugedSutherlandGas,
}


def _raised(point: Gas, pressure: Scalar) -> Gas:
    return point._replace(pressure=point.pressure + pressure)


@dataclass(frozen=True)
class GaugedCondition(Condition):
    """The condition itself sees absolute pressures, but for fluxes that are known to do without them.

    A flux that held the ambient pressure would be rounded in a way of its own at each node. That is a steady
    force along the boundary, which sets a gas at rest in motion.
    """

    condition: Condition

    @property
    def has_zero_gradient(self) -> bool:  # type: ignore[override]
        return self.condition.has_zero_gradient

    def flux(self, equation: GaugedEuler, inner: Gas, face: Face, riemann: Riemann) -> Values:
        own_flux, absolute = type(self.condition).flux, _raised(inner, equation.ambient)
        if own_flux in (Slip.flux, Jet.flux):
            return self.condition.flux(equation, inner, face, riemann)
        if own_flux is Condition.flux:
            return riemann(inner, _raised(self.condition.outside(equation.absolute, absolute, face), -equation.ambient))
        mass, *momentum, energy = self.condition.flux(equation.absolute, absolute, face, riemann)
        return [mass, *add_along(momentum, -equation.ambient, face.normal), energy]

    def face_values(self, equation: GaugedEuler, inner: Gas, face: Face) -> Values:
        return self.condition.face_values(equation.absolute, _raised(inner, equation.ambient), face)

    def viscous_flux(self, equation: GaugedEuler, inner: Gas, face: Face, inner_flux: Values) -> Values:
        return self.condition.viscous_flux(equation.absolute, _raised(inner, equation.ambient), face, inner_flux)


def ungauged(condition: Condition | Periodic | None) -> Condition | Periodic | None:
    """The condition as the user gave it."""
    return condition.condition if isinstance(condition, GaugedCondition) else condition


@dataclass(frozen=True)
class GaugedSource(HasParameters):
    source: Callable[[Values, Values, Scalar], Values]
    ambient_energy: float

    def __call__(self, q: Values, x: Values, t: Scalar) -> Values:
        return self.source((*q[:-1], q[-1] + self.ambient_energy), x, t)


def gauged(problem: Problem, ambient: float) -> Problem:
    """The same problem, for states whose energy lacks ambient / (gamma - 1). Its equation must be in GAUGED."""
    gas = problem.equation
    assert isinstance(gas, Euler)
    conditions = {
        key: GaugedCondition(condition) if isinstance(condition, Condition) else condition
        for key, condition in problem.conditions.items()
    }
    return Problem(
        equation=GAUGED[type(gas)](**vars(gas), ambient=ambient),
        source=problem.source and GaugedSource(problem.source, ambient / (gas.gamma - 1)),
        boundaries=conditions,
    )

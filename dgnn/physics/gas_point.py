"""A gas at one point, and what fluxes may ask of its equation."""

from typing import NamedTuple, Protocol

from dgnn.physics.equation import Scalar, Values


class Gas(NamedTuple):
    density: Scalar
    velocity: Values
    pressure: Scalar
    temperature: Scalar
    enthalpy: Scalar
    """(E + p) / rho"""


class GasLaw(Protocol):
    @property
    def gamma(self) -> float: ...

    def conserved(self, point: Gas) -> Values: ...

    def flux(self, point: Gas, normal: Values) -> Values: ...

    def sound_speed(self, point: Gas) -> Scalar: ...

"""What the solver asks of a conservation law, and the fluxes that suit any such law.

Every method is pointwise: it takes tuples of scalars or of equally shaped arrays. The native kernel
is printed from these same functions.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import jax.numpy as jnp

from dgnn.support.errors import choose, require

Scalar = Any
"""One quantity: a number, or an array of NumPy or JAX that holds it at many points."""
Values = Sequence[Scalar]
Flux = Callable[[Any, Any, Any, Values], Values]
"""flux(equation, left primitives, right primitives, normal)"""


def _is_constant(value: Any, constant: int) -> bool:
    return isinstance(value, int) and value == constant


def dot(normal: Values, vector: Values) -> Any:
    """A dot product that skips the integer zeros and ones of a box's normals."""
    terms = [v if _is_constant(n, 1) else n * v for n, v in zip(normal, vector) if not _is_constant(n, 0)]
    return sum(terms[1:], terms[0]) if terms else 0.0


def add_along(vector: Values, amount: Any, normal: Values) -> list[Any]:
    """vector + amount * normal"""
    return [v if _is_constant(n, 0) else v + dot([n], [amount]) for v, n in zip(vector, normal)]


class HasFlux(Protocol):
    def flux(self, point: Any, normal: Values) -> Values: ...


def central(equation: HasFlux, left: Any, right: Any, normal: Values) -> Values:
    """The mean of the two physical fluxes. As a volume flux it gives the standard weak form."""
    return [0.5 * (a + b) for a, b in zip(equation.flux(left, normal), equation.flux(right, normal))]


def llf(equation: "Equation", left: Any, right: Any, normal: Values) -> Values:
    """Local Lax-Friedrichs: central - lambda (qR - qL) / 2, with the faster side's wave speed."""
    damping = 0.5 * jnp.maximum(equation.wave_speed(left, normal), equation.wave_speed(right, normal))
    sides = zip(central(equation, left, right, normal), equation.conserved(left), equation.conserved(right))
    return [mean - damping * (b - a) for mean, a, b in sides]


@dataclass(frozen=True, kw_only=True)
class Equation:
    """dq/dt + div(flux - viscous_flux) = source.

    Subclass it as a frozen dataclass with `variables`, `flux` and `wave_speed`. Its float fields are
    run-time parameters: they can be traced, and changing one compiles nothing.

    Args:
        dim: the dimension, from 1 to 3.

    Example:
        ```python
        @dataclass(frozen=True, kw_only=True)
        class Advection(dgnn.Equation):
            speed: float = 1.0
            variables = ("u",)

            def flux(self, point, normal):
                return [self.speed * normal[0] * point[0]]

            def wave_speed(self, point, normal):
                return jnp.abs(self.speed * normal[0])
        ```
    """

    dim: int = 1

    @property
    def variables(self) -> tuple[str, ...]:
        raise NotImplementedError

    def flux(self, point: Any, normal: Values) -> Values:
        raise NotImplementedError

    def wave_speed(self, point: Any, normal: Values) -> Any:
        raise NotImplementedError

    def flow_speed(self, point: Any, normal: Values) -> Any:
        """The fastest wave that is no sound wave."""
        return self.wave_speed(point, normal)

    def primitives(self, q: Values) -> Any:
        """Whatever the fluxes read at a node, as any pytree. It is computed once per node."""
        return tuple(q)

    def conserved(self, point: Any) -> Values:
        return point

    def gradient_variables(self, point: Any) -> Values:
        """The variables whose gradients `viscous_flux` reads; none for an inviscid law."""
        return ()

    def viscous_flux(self, point: Any, gradient: Sequence[Values]) -> Sequence[Values]:
        """`flux[axis][variable]` from `gradient[axis][gradient variable]`."""
        raise NotImplementedError

    def diffusivity(self, point: Any) -> Any:
        return 0.0

    @property
    def is_viscous(self) -> bool:
        """Whether it has a viscous flux, even if its viscosity is zero."""
        return type(self).gradient_variables is not Equation.gradient_variables

    def with_added_viscosity(self, added: Scalar) -> Self:
        """The equation at points where the viscosity is higher by `added`. A gas keeps its Prandtl number."""
        name = type(self).__name__
        require(
            self.is_viscous,
            f"A viscosity field needs a viscous equation, and {name} is inviscid. For a gas, use NavierStokes, "
            "whose own viscosity may be zero.",
        )
        require(
            "viscosity" in self.parameters,
            f"A viscosity field is added to the parameter `viscosity`, and {name} has none. Give it that float field, "
            "or define its with_added_viscosity.",
        )
        return self.with_parameters({"viscosity": self.parameters["viscosity"] + added})

    def positive(self, q: Values) -> dict[str, Any]:
        """Quantities that a physical state keeps above zero."""
        return {}

    def checked(self, q: Values) -> Values:
        """The state where it is physical, and NaN elsewhere. Every step ends with this."""
        for value in self.positive(q).values():
            q = [jnp.where(value > 0, q[0], jnp.nan), *q[1:]]
        return q

    def shock_sensor(self, point: Any) -> Scalar:
        """A field that jumps at every shock."""
        return self.conserved(point)[0]

    def observables(self, q: Values) -> Values:
        """What a network reads in place of the conserved variables."""
        return q

    def volume_fluxes(self) -> dict[str, Flux]:
        return {"central": central}

    def surface_fluxes(self) -> dict[str, Flux]:
        return {"llf": llf, **self.volume_fluxes()}

    def upwind_fluxes(self) -> tuple[Flux, ...]:
        """The surface fluxes that upwind each wave at its own speed, the sturdiest first."""
        return ()

    @property
    def parameters(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)
        return {field.name: getattr(self, field.name) for field in fields if field.type in (float, "float")}

    def with_parameters(self, values: Values | Mapping[str, Scalar]) -> Self:
        """With other `parameters`: in their order, or by name, as in with_parameters({"viscosity": 0.1})."""
        named = values if isinstance(values, Mapping) else dict(zip(self.parameters, values))
        for name in named:
            choose("parameter", name, self.parameters)
        return dataclasses.replace(self, **named)

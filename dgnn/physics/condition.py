"""What the solver asks of a boundary condition. Like a flux it is pointwise, and is printed into the kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from dgnn.physics.equation import Equation, Scalar, Values
from dgnn.physics.formula import Value, at
from dgnn.physics.parameters import HasParameters

Point = Any
"""What `Equation.primitives` returns."""
Riemann = Callable[[Point, Point], Values]
"""The scheme's face flux, from the inner to the outer point."""


class Face(NamedTuple):
    """A point on the boundary."""

    normal: Values
    """Of unit length, and pointing out of the fluid."""
    x: Values
    t: Scalar


class Condition(HasParameters):
    """A boundary condition of your own.

    Subclass it as a frozen dataclass. Most need `outside` alone; the defaults make that state a Dirichlet value.

    Example:
        ```python
        @dataclass(frozen=True)
        class GivenDensity(dgnn.Condition):
            density: float

            def outside(self, equation, inner, face):
                return equation.primitives(equation.state(self.density, inner.velocity, inner.pressure))
        ```
    """

    is_wall = False
    """Whether the force on it is recorded."""
    needs_upwinding = False
    """Whether its `riemann` must tell the waves that enter from those that leave, whatever the scheme's flux is."""
    has_zero_gradient = False
    """Whether the `inner_flux` that `viscous_flux` gets leaves out all derivatives along the normal."""

    def outside(self, equation: Any, inner: Point, face: Face) -> Point:
        """The primitives beyond the face."""
        return inner

    def flux(self, equation: Any, inner: Point, face: Face, riemann: Riemann) -> Values:
        """The inviscid flux along the normal."""
        return riemann(inner, self.outside(equation, inner, face))

    def face_values(self, equation: Any, inner: Point, face: Face) -> Values:
        """The gradient variables on the face. They replace BR1's mean."""
        return equation.gradient_variables(self.outside(equation, inner, face))

    def viscous_flux(self, equation: Any, inner: Point, face: Face, inner_flux: Values) -> Values:
        """The viscous flux along the normal, given that of the inner side."""
        return inner_flux


@dataclass(frozen=True)
class Periodic:
    """Joins a boundary to its `partner`, or without one to whichever periodic boundary it is a translation of.

    Args:
        partner: the name of the other boundary.

    Example:
        ```python
        boundaries = {"left": dgnn.Periodic("right"), "default": dgnn.Wall()}
        ```
    """

    partner: str | None = None


@dataclass(frozen=True)
class Dirichlet(Condition):
    """A given state, in conserved variables, for any equation.

    Args:
        state: for each variable, a number, a `Formula`, or a pointwise function of `(x, t)`.

    Example:
        ```python
        boundaries = {"x_min": dgnn.Dirichlet((dgnn.Formula("1 + sin(10*t)/2"),)), "x_max": dgnn.Dirichlet((1.0,))}
        ```
    """

    state: tuple[Value, ...]

    def outside(self, equation: Equation, inner: Point, face: Face) -> Point:
        return equation.primitives(tuple(at(value, face.x, face.t) for value in self.state))


@dataclass(frozen=True)
class Outside(Condition):
    """From a function(equation, inner, face) that gives the conserved variables beyond the face."""

    function: Callable[[Any, Point, Face], Values]

    def outside(self, equation: Equation, inner: Point, face: Face) -> Point:
        return equation.primitives(tuple(self.function(equation, inner, face)))

"""An equation with its data: a start, sources and boundary conditions."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from dgnn.physics.condition import Condition, Outside, Periodic
from dgnn.physics.equation import Equation, Scalar, Values
from dgnn.physics.parameters import numbers_in, with_numbers
from dgnn.support.errors import require
from dgnn.support.origins import Origin


class FreeStream(NamedTuple):
    """What conditions default to, and what forces are measured against."""

    density: float
    velocity: tuple[float, ...]
    pressure: float


@dataclass(frozen=True, kw_only=True)
class Problem:
    """An equation with its data. `x` is (dimension, ...), and a state is (variable, ...).

    Args:
        equation: the conservation law.
        initial: initial(x) gives the first state.
        source: source(q, x, t) gives a term to add to dq/dt, pointwise.
        boundary: boundary(t) gives the left and the right state of a 1D problem.
        exact: exact(x, t) gives the exact solution, if one is known.
        from_velocity: gives the state for a velocity field.
        boundaries: a condition for each of the mesh's boundaries, by name.
        free_stream: what forces are measured against.

    Example:
        ```python
        problem = dgnn.Problem(equation=dgnn.Burgers(viscosity=0.01), initial=lambda x: np.sin(np.pi * x))
        ```
    """

    equation: Equation
    initial: Callable[[np.ndarray], Any] | None = None
    source: Callable[[Values, Values, Any], Values] | None = None
    """source(q, x, t), pointwise"""
    boundary: Callable[[Any], tuple[Values, Values]] | None = None
    """boundary(t) gives the left and right Dirichlet states of a 1D problem; None is periodic."""
    exact: Callable[[np.ndarray, float], Any] | None = None
    from_velocity: Callable[[np.ndarray], Any] | None = None
    """The state for a velocity field that a user supplies."""
    boundaries: Mapping[str, Condition | Periodic] = field(default_factory=dict)
    """By the mesh's names, in any letter case. `default` covers all that are not named."""
    free_stream: FreeStream | None = None
    origin: Origin | None = field(default=None, repr=False, compare=False)
    """The call of `dgnn.problems` that made it, if one did."""

    @property
    def conditions(self) -> Mapping[str, Any]:
        """`boundaries`, or else the two ends that `boundary` gives."""
        ends = self.boundary
        if ends is None or self.boundaries:
            return self.boundaries
        return {
            "x_min": Outside(lambda equation, inner, face: ends(face.t)[0]),
            "x_max": Outside(lambda equation, inner, face: ends(face.t)[1]),
        }

    @property
    def parameters(self) -> Values:
        """Those of the equation, and then the numbers in the conditions and the source."""
        return [*self.equation.parameters.values(), *numbers_in((self.boundaries, self.source))]

    def with_parameters(self, values: Values | Mapping[str, Scalar]) -> Self:
        """With all of `parameters`, with those of the equation alone, or with some of the equation's by name."""
        if isinstance(values, Mapping):
            return dataclasses.replace(self, equation=self.equation.with_parameters(values))
        values, count = list(values), len(self.equation.parameters)
        require(
            len(values) <= count or len(values) == len(self.parameters),
            f"with_parameters was given {len(values)} values. Give the equation's {count} "
            f"({', '.join(self.equation.parameters)}), all {len(self.parameters)} of the problem's, or a dictionary.",
        )
        boundaries, source = self.boundaries, self.source
        if len(values) > count:
            boundaries, source = with_numbers((boundaries, source), values[count:])
        equation = self.equation.with_parameters(values[:count])
        return dataclasses.replace(self, equation=equation, boundaries=boundaries, source=source)

"""A forcing that changes in time over the steps of one call."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from dgnn.physics import Scalar


def legendre_values(x: Scalar, count: int) -> list[Scalar]:
    """The first `count` Legendre polynomials at `x`, by Bonnet's recursion."""
    values: list[Scalar] = [1.0, x]
    for degree in range(1, count - 1):
        values.append(((2 * degree + 1) * x * values[-1] - degree * values[-2]) / (degree + 1))
    return values[:count]


class PolynomialForcing(NamedTuple):
    """A forcing that is a polynomial in time over all the steps of one call of `Solver.advance`.

    Each stage finds its place in that span from its own number and its step's, and never from the time. So the
    forcing is as exact late in a long run as at its start.

    Attributes:
        coefficients: one state for each Legendre polynomial. The first is the mean over the span, and the second
            half of the linear change across it.

    Example:
        ```python
        ramp = dgnn.PolynomialForcing(jnp.stack([push / 2, push / 2]))  # from zero up to `push`
        q = solver.advance(q, 0.0, dt, 100, forcing=ramp)
        ```
    """

    coefficients: Float[jax.Array, "term variable element *node"]

    def at(self, fraction: Scalar) -> Float[jax.Array, "variable element *node"]:
        """Its value once this `fraction` of the span has passed."""
        total = self.coefficients[0]
        for term, weight in enumerate(legendre_values(2 * fraction - 1, len(self.coefficients))[1:], start=1):
            total = total + jnp.asarray(weight, total.dtype) * self.coefficients[term]
        return total

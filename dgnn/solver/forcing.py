"""A forcing that changes in time over the steps of one call."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.physics import Scalar


def legendre_values(x: Scalar, count: int) -> list[Scalar]:
    """The first `count` Legendre polynomials at `x`, by Bonnet's recursion."""
    values: list[Scalar] = [1.0, x]
    for degree in range(1, count - 1):
        values.append(((2 * degree + 1) * x * values[-1] - degree * values[-2]) / (degree + 1))
    return values[:count]


def legendre_change(count: int, start: Scalar, length: Scalar) -> list[list[Scalar]]:
    """The matrix that takes a polynomial's Legendre coefficients on [0, 1] to those on [start, start + length].

    Row m begins at column m, as a term adds nothing to those of a higher degree.
    """
    points, weights = np.polynomial.legendre.leggauss(count)
    old = [legendre_values(2 * start - 1 + length * (1 + float(x)), count) for x in points]
    new = np.polynomial.legendre.legvander(points, count - 1) * weights[:, None] * (np.arange(count) + 0.5)
    rows: list[list[Scalar]] = [
        [sum(float(own[m]) * at[n] for own, at in zip(new, old)) for n in range(m + 1, count)] for m in range(count)
    ]
    return [[length**m, *row] for m, row in enumerate(rows)]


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

    def within(self, start: Scalar, length: Scalar) -> "PolynomialForcing":
        """The same forcing, for a call that spans a part of this one's: from the fraction `start`, for `length`."""
        terms = self.coefficients
        rows = enumerate(legendre_change(len(terms), start, length))
        changed = [sum(jnp.asarray(a, terms.dtype) * term for a, term in zip(row, terms[m:])) for m, row in rows]
        return PolynomialForcing(jnp.stack(changed))  # type: ignore[arg-type]

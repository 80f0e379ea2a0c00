"""A limiter for the correction."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from dgnn.physics import Equation, Euler, Scalar, Values
from dgnn.physics.equation import dot
from dgnn.solver import Solver
from dgnn.support.errors import require, require_above

SHARES = (1.0, 0.5, 0.25, 0.125, 0.0)


def energy_density(equation: Equation, q: Values) -> Scalar:
    if isinstance(equation, Euler):
        return dot(q[1:-1], q[1:-1]) * (1 / q[0])
    return dot(q, q)


def pointwise_tests(equation: Equation, plain: Values, change: Values, share: Scalar, margin: Scalar) -> Values:
    """The state with a share of the change; the energy before and after; and how many quantities fell too far."""
    q = [value + jnp.where(share > 0, share * part, 0) for value, part in zip(plain, change)]
    floors = equation.positive(tuple(plain))
    failures = sum(
        jnp.where(value > margin * floors[name], 0.0, 1.0) for name, value in equation.positive(tuple(q)).items()
    )
    return [*q, energy_density(equation, plain), energy_density(equation, q), failures]


@dataclass(frozen=True)
class Guard:
    """Keeps the largest share of a correction that passes two tests. One share for all elements conserves.

    The kinetic energy (for a scalar, the integral of q^2 / 2) may grow at a relative rate of `energy_rate`
    per unit time, or as fast as the plain step makes it grow. Density and pressure must keep `margin` of
    their values after the plain step.

    Args:
        energy_rate: the relative growth of the kinetic energy that is allowed per unit time.
        margin: the fraction of the density and of the pressure that must remain.

    Example:
        ```python
        corrected = model.corrected(solver, dgnn.Guard(energy_rate=0.0))
        ```
    """

    energy_rate: float = 0.1
    margin: float = 0.1

    def __post_init__(self) -> None:
        require_above("guard.energy_rate", self.energy_rate, or_equal=True)
        require(0 < self.margin < 1, f"guard.margin={self.margin} is out of range. Give a number between 0 and 1.")

    def share(self, solver: Solver, before: jax.Array, plain: jax.Array, change: jax.Array, dt: float) -> jax.Array:
        equation, neighbours = solver.equation, solver.neighbours
        weights = solver.local_weights()

        def total(density: Scalar) -> jax.Array:
            return neighbours.total((density * weights).sum())

        energies = [total(energy_density(equation, tuple(q))) for q in (plain, before)]
        ceiling = jnp.maximum(energies[0], energies[1] * (1 + self.energy_rate * dt))
        shares = jnp.asarray(SHARES, plain.dtype)

        def fails(index: jax.Array) -> jax.Array:
            *_, energy, failures = pointwise_tests(equation, tuple(plain), tuple(change), shares[index], self.margin)
            return (index < len(SHARES) - 1) & ~((total(energy) <= ceiling) & (total(failures) == 0))

        return shares[jax.lax.while_loop(fails, lambda index: index + 1, jnp.asarray(0))]

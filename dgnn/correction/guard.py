"""A limiter for the correction."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from dgnn.physics import Euler
from dgnn.solver import Solver
from dgnn.support.errors import require, require_above

SHARES = (1.0, 0.5, 0.25, 0.125, 0.0)


@dataclass(frozen=True)
class Guard:
    """Keeps the largest share of a correction that passes two tests. One share for all elements conserves.

    The kinetic energy (for a scalar, the integral of q^2 / 2) may grow at a relative rate of `energy_rate`
    per unit time, or as fast as the plain step makes it grow. Density and pressure must keep `margin` of
    their values after the plain step.
    """

    energy_rate: float = 0.1
    margin: float = 0.1

    def __post_init__(self) -> None:
        require_above("guard.energy_rate", self.energy_rate, or_equal=True)
        require(0 < self.margin < 1, f"guard.margin={self.margin} is out of range. Give a number between 0 and 1.")

    def share(self, solver: Solver, before: jax.Array, plain: jax.Array, change: jax.Array, dt: float) -> jax.Array:
        equation, neighbours = solver.equation, solver.neighbours
        weights = neighbours.local(jnp.asarray(solver.geometry.weights), axis=0)

        def energy(q: jax.Array) -> jax.Array:
            density = q[1:-1] ** 2 / q[0] if isinstance(equation, Euler) else q**2
            return neighbours.total((density * weights).sum())

        ceiling = jnp.maximum(energy(plain), energy(before) * (1 + self.energy_rate * dt))
        floors = equation.positive(tuple(plain))

        def fails(index: jax.Array) -> jax.Array:
            q = plain + jnp.asarray(SHARES, plain.dtype)[index] * change
            low = sum(
                (~(value > self.margin * floors[name])).sum() for name, value in equation.positive(tuple(q)).items()
            )
            return (index < len(SHARES) - 1) & ~((energy(q) <= ceiling) & (neighbours.total(jnp.asarray(low)) == 0))

        return jnp.asarray(SHARES, plain.dtype)[jax.lax.while_loop(fails, lambda index: index + 1, jnp.asarray(0))]

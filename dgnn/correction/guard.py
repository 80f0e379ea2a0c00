"""A limiter for the correction."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.physics import Equation, Euler, Scalar, Values
from dgnn.physics.equation import dot
from dgnn.solver import Solver
from dgnn.support.arrays import namespace
from dgnn.support.errors import require, require_above

SHARES = (1.0, 0.5, 0.25, 0.125, 0.0)
FADED_AT = 2.0
"""A correction that fades is gone in a flow so many times as rough as its roughest training state."""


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


def entropy_density(equation: Equation, q: Values) -> Scalar:
    """A convex function whose total no closed flow may raise. For a gas it is minus the physical entropy."""
    return equation.entropy(q) if isinstance(equation, Euler) else 0.5 * dot(q, q)


def _total(solver: Solver, field: Scalar) -> jax.Array:
    """The integral over the mesh, of each variable if `field` has several."""
    weights = solver.local_weights()
    return solver.neighbours.total((field * weights).sum(axis=tuple(range(-weights.ndim, 0))))


def roughness(solver: Solver, q: Float[np.ndarray | jax.Array, "variable element *node"]) -> Scalar:
    """The root mean square of the highest modes along each axis: of a gas's momentum, and else of all variables."""
    weights = solver.local_weights()
    xp = namespace(q, weights)
    fields = xp.asarray(q)[1:-1] if isinstance(solver.equation, Euler) else xp.asarray(q)
    highest = solver.basis.to_modes[-1].astype(q.dtype)
    squares = sum((xp.moveaxis(fields, 2 + axis, -1) * highest).sum(-1) ** 2 for axis in range(solver.dim))
    by_element = xp.reshape(squares, (len(fields), q.shape[1], -1)).mean(axis=2).sum(axis=0)
    volumes, total = xp.asarray(weights).reshape(q.shape[1], -1).sum(axis=1), solver.neighbours.total
    mean = total((by_element * volumes).sum()) / total(volumes.sum())
    return xp.sqrt(mean + np.finfo(q.dtype).tiny)  # the root of zero has no derivative


@dataclass(frozen=True)
class Guard:
    """Keeps the largest share of a correction that passes some tests. One share for all elements conserves.

    The kinetic energy (for a scalar, the integral of q^2 / 2) may grow at a relative rate of `energy_rate`
    per unit time, or as fast as the plain step makes it grow. Density and pressure must keep `margin` of
    their values after the plain step.

    Args:
        energy_rate: the relative growth of the kinetic energy that is allowed per unit time.
        margin: the fraction of the density and of the pressure that must remain.
        entropy: whether the correction must also obey the second law. It then adds no net mass or total energy, and
            the total entropy does not fall, unless the plain step lowers it as much.
        fade: whether the correction fades out as the flow gets rougher than `roughness`.
        roughness: that of the roughest training state. `model.corrected` takes it from the model.

    Example:
        ```python
        corrected = model.corrected(solver, dgnn.Guard(entropy=True, fade=True))
        ```
    """

    energy_rate: float = 0.1
    margin: float = 0.1
    entropy: bool = False
    fade: bool = False
    roughness: float | None = None

    def __post_init__(self) -> None:
        require_above("guard.energy_rate", self.energy_rate, or_equal=True)
        require(0 < self.margin < 1, f"guard.margin={self.margin} is out of range. Give a number between 0 and 1.")
        require_above("guard.roughness", 1.0 if self.roughness is None else self.roughness)
        for name in ("entropy", "fade"):
            require(
                getattr(self, name) in (True, False), f"guard.{name}={getattr(self, name)!r} must be True or False."
            )
        require(self.fade or self.roughness is None, "guard.roughness is for the fade. Set guard.fade too, or drop it.")

    def allowed(
        self, solver: Solver, before: jax.Array, plain: jax.Array, change: jax.Array, dt: float
    ) -> tuple[jax.Array, jax.Array]:
        """The part of `change` that may be added to the `plain` step from `before`, and its share of the whole."""
        kept = self._kept_by_fade(solver, before) if self.fade else 1.0
        change = jnp.where(kept > 0, kept * change, 0)
        if self.entropy:
            change = _without_net_gain(solver, change)
        share = self.share(solver, before, plain, change, dt)
        return jnp.where(share > 0, share * change, 0), kept * share

    def _kept_by_fade(self, solver: Solver, q: jax.Array) -> jax.Array:
        assert self.roughness is not None
        excess = roughness(solver, q) / self.roughness
        return jnp.clip((FADED_AT - excess) / (FADED_AT - 1), 0, 1).astype(q.dtype)

    def share(self, solver: Solver, before: jax.Array, plain: jax.Array, change: jax.Array, dt: float) -> jax.Array:
        """The first of `SHARES` that passes the tests."""
        equation, total = solver.equation, partial(_total, solver)
        energies = [total(energy_density(equation, tuple(q))) for q in (plain, before)]
        ceiling = jnp.maximum(energies[0], energies[1] * (1 + self.energy_rate * dt))
        shares = jnp.asarray(SHARES, plain.dtype)

        def entropy_gain(q: Values) -> jax.Array:
            """In float64, and node by node, as a step changes the total only in its last digits."""
            after, start = (entropy_density(equation, [v.astype(float) for v in each]) for each in (q, before))
            return total(after - start)

        most_gain = jnp.maximum(entropy_gain(tuple(plain)), 0) if self.entropy else 0.0

        def fails(index: jax.Array) -> jax.Array:
            found = pointwise_tests(equation, tuple(plain), tuple(change), shares[index], self.margin)
            *q, _, energy, failures = found
            passes = (total(energy) <= ceiling) & (total(failures) == 0)
            if self.entropy:
                passes &= entropy_gain(q) <= most_gain
            return (index < len(SHARES) - 1) & ~passes

        return shares[jax.lax.while_loop(fails, lambda index: index + 1, jnp.asarray(0))]


def _without_net_gain(solver: Solver, change: jax.Array) -> jax.Array:
    """Less its mean mass and total energy. Heat from nowhere would otherwise pay for any loss of entropy."""
    is_held = np.ones(len(change))
    if isinstance(solver.equation, Euler):
        is_held[1:-1] = 0  # walls take and give momentum
    means = is_held * _total(solver, change) / _total(solver, 1.0)
    return change - means.astype(change.dtype).reshape(-1, *[1] * (change.ndim - 1))

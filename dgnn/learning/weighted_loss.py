"""Sums of losses, each with its weight."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dgnn.solver import Solver
from dgnn.support.errors import require, require_above

LossFunction = Callable[[Array, Array, Solver], Float[Array, ""]]
"""loss(q, target, solver). If it has `sees_window = True`, it gets a rollout's states and targets on a first axis."""


def sees_window(loss: LossFunction) -> bool:
    return getattr(loss, "sees_window", False)


class Addable:
    """Lets a loss be scaled by a number, and added to any other: `StateLoss() + 0.1 * SpectrumLoss()`."""

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the product to us

    def __add__(self, other: LossFunction) -> "WeightedLoss":
        return WeightedLoss([self, other]) if callable(other) else NotImplemented  # type: ignore[list-item]

    def __radd__(self, other: LossFunction | int) -> "WeightedLoss":
        if isinstance(other, int) and other == 0:  # `sum` starts from 0
            return self * 1.0
        return WeightedLoss([other, self]) if callable(other) else NotImplemented  # type: ignore[list-item]

    def __mul__(self, weight: float) -> "WeightedLoss":
        return WeightedLoss([self], [weight])  # type: ignore[list-item]

    __rmul__ = __mul__


@dataclass(frozen=True)
class WeightedLoss(Addable):
    """A weighted sum of losses. Adding and scaling the shipped losses makes one too.

    If any of them sees the whole rollout, the sum does, and each of the others is averaged over the snapshots.

    Args:
        losses: shipped losses, or functions `loss(q, target, solver)`.
        weights: one number for each. They are all 1 unless given.

    Example:
        ```python
        loss = dgnn.WeightedLoss([dgnn.StateLoss(), dgnn.SpectrumLoss()], [1, 0.1])
        same = dgnn.StateLoss() + 0.1 * dgnn.SpectrumLoss()
        ```
    """

    losses: Sequence[LossFunction]
    weights: Sequence[float] = ()

    def __post_init__(self) -> None:
        require(
            isinstance(self.losses, Sequence)
            and self.losses
            and all(callable(loss) and not isinstance(loss, type) for loss in self.losses),
            f"WeightedLoss takes a list of losses, such as [StateLoss(), SpectrumLoss()], and got {self.losses!r}.",
        )
        given = [self.weights] if isinstance(self.weights, Real) else list(self.weights) or [1.0] * len(self.losses)
        require(
            len(given) == len(self.losses),
            f"WeightedLoss has {len(self.losses)} losses and {len(given)} weights. Give one weight for each loss.",
        )
        for weight in given:
            require_above("A loss's weight", weight, or_equal=True)
        object.__setattr__(self, "losses", tuple(self.losses))
        object.__setattr__(self, "weights", tuple(float(weight) for weight in given))

    @property
    def sees_window(self) -> bool:
        return any(map(sees_window, self.losses))

    def __call__(self, q: Array, target: Array, solver: Solver) -> Float[Array, ""]:
        is_window = jnp.ndim(q) > len(solver.shape)

        def value(loss: LossFunction) -> Float[Array, ""]:
            def scalar(q: Array, target: Array) -> Float[Array, ""]:
                result = loss(q, target, solver)
                require(
                    jnp.shape(result) == (),
                    f"The loss {getattr(loss, '__name__', loss)} returns an array of shape {jnp.shape(result)}, and "
                    "must return a scalar. Take its mean or its sum.",
                )
                return result

            if sees_window(loss) or not is_window:
                return scalar(q, target)
            return jax.vmap(scalar)(q, target).mean()

        # A term with no weight is left out, so that a sweep over its weight can start from zero at no cost.
        return jnp.asarray(
            sum((weight * value(loss) for weight, loss in zip(self.weights, self.losses) if weight), 0.0)
        )

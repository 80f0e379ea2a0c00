"""Sources for a gas. Each is called as source(q, x, t), pointwise."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp

from dgnn.physics.equation import Scalar, Values, dot
from dgnn.physics.formula import Value, at
from dgnn.physics.parameters import HasParameters

Source = Callable[[Values, Values, Scalar], Values]


@dataclass(frozen=True)
class BodyForce(HasParameters):
    """A force per unit volume, and the work that it does."""

    force: tuple[Value, ...]

    def __call__(self, q: Values, x: Values, t: Scalar) -> Values:
        force = [at(value, x, t) for value in self.force]
        return [0.0, *force, dot(force, q[1:-1]) / q[0]]


@dataclass(frozen=True)
class Sponge(HasParameters):
    """Draws the state towards `state` at `rate`, per unit time, so that a wake or a wave dies before the boundary."""

    rate: Value
    state: tuple[float, ...]

    def __call__(self, q: Values, x: Values, t: Scalar) -> Values:
        rate = jnp.maximum(at(self.rate, x, t), 0.0)
        return [rate * (target - value) for target, value in zip(self.state, q)]


@dataclass(frozen=True)
class Sum(HasParameters):
    sources: tuple[Source, ...]

    def __call__(self, q: Values, x: Values, t: Scalar) -> Values:
        return [sum(terms) for terms in zip(*(source(q, x, t) for source in self.sources))]


@dataclass(frozen=True)
class Layer(HasParameters):
    """A sponge's rate: `strength` on the sides of `bounds`, falling quadratically to zero at `widths` inside them."""

    strength: float
    bounds: tuple[tuple[float, float], ...]
    widths: tuple[tuple[float | None, float | None], ...]
    """None where a side has no layer."""

    def __call__(self, x: Values, t: Scalar) -> Scalar:
        depth: Scalar = 0.0
        for position, (low, high), widths in zip(x, self.bounds, self.widths):
            for distance, width in zip((position - low, high - position), widths):
                if width is not None:
                    depth = jnp.maximum(depth, 1 - distance * (1 / width))
        return self.strength * depth * depth

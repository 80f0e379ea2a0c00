"""Networks that map one row of scaled features per element to `outputs` values. All start at zero.

A module may list in `reads` the dense layers that alone see its input, and in `writes` those whose sum is
its output. The scalings then fold into these layers, and cost nothing per step.
"""

from collections.abc import Sequence

import jax
from flax import linen as nn

from dgnn.support.errors import require_count


def soft_bound(x: jax.Array) -> jax.Array:
    return x * jax.lax.rsqrt(1 + x * x)


def _zero_layer(width: int, name: str = "last") -> nn.Dense:
    return nn.Dense(width, kernel_init=nn.initializers.zeros, name=name)


class MLP(nn.Module):
    """The paper's perceptron: linear in and out, and ReLU on the hidden layers between."""

    outputs: int
    widths: Sequence[int] = (7, 11, 13, 14, 14, 13, 11, 7)

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for width in self.widths:
            require_count("network.widths", width)
            x = nn.relu(nn.Dense(width, kernel_init=nn.initializers.he_normal())(x))
        return _zero_layer(self.outputs)(x)


class ResNet(nn.Module):
    """The paper's residual network, as wide as its output unless `width` is given."""

    outputs: int
    blocks: int = 4
    layers: int = 3
    width: int | None = None
    reads = ("first",)
    writes = ("last",)

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        width = self.outputs if self.width is None else self.width
        for name, count in (("blocks", self.blocks), ("layers", self.layers), ("width", width)):
            require_count(f"network.{name}", count)
        x = nn.Dense(width, name="first")(x)
        for _ in range(self.blocks):
            branch = x
            for _ in range(self.layers - 1):
                branch = nn.relu(nn.Dense(width)(branch))
            x = x + nn.Dense(width)(branch)
        return _zero_layer(self.outputs)(x)


class Gated(nn.Module):
    """A linear map, plus units that multiply a linear feature by a softly bounded linear gate."""

    outputs: int
    units: int = 64
    reads = ("linear", "feature", "gate")
    writes = ("linear", "last")

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        require_count("network.units", self.units)
        gentle = nn.initializers.variance_scaling(0.1, "fan_in", "normal")
        gate = soft_bound(nn.Dense(self.units, kernel_init=gentle, name="gate")(x))
        units = nn.Dense(self.units, name="feature")(x) * gate
        return _zero_layer(self.outputs, "linear")(x) + _zero_layer(self.outputs)(units)

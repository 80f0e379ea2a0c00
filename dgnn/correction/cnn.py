"""A convolutional network, for `inputs="grid"`."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Float

from dgnn.correction.mesh_context import Context
from dgnn.support.errors import require_count


class CNN(nn.Module):
    """Residual convolutions over the nodes of a box, which wrap round where the box is periodic.

    Args:
        outputs: set by the correction.
        channels: the numbers that a node holds.
        layers: residual convolutions.
        kernel: their width, in nodes.

    Example:
        ```python
        correction = dgnn.NeuralCorrection(dgnn.correction.CNN(), inputs="grid")
        ```
    """

    outputs: int = 0
    channels: int = 24
    layers: int = 2
    kernel: int = 3

    @nn.compact
    def __call__(self, x: Float[jax.Array, "*node variable"], context: Context) -> Float[jax.Array, "*node output"]:
        for name in ("channels", "layers", "kernel"):
            require_count(f"network.{name}", getattr(self, name))
        assert context.periodic is not None, "it needs inputs=grid"
        periodic, margins = context.periodic, (self.kernel // 2, (self.kernel - 1) // 2)

        def convolved(image: jax.Array) -> jax.Array:
            for axis, wraps in enumerate(periodic):
                widths = [margins if other == axis else (0, 0) for other in range(image.ndim)]
                image = jnp.pad(image, widths, mode="wrap" if wraps else "edge")
            return nn.Conv(self.channels, [self.kernel] * len(periodic), padding="VALID")(image)

        # Nodes are unevenly spaced, so each is told its place in its element.
        places = np.eye(context.nodes, dtype=x.dtype)[np.indices(x.shape[:-1]) % context.nodes]
        inputs = jnp.concatenate([x, *places], axis=-1)
        hidden = convolved(x)
        for _ in range(self.layers):
            hidden += convolved(hidden * nn.soft_sign(nn.Dense(self.channels)(inputs)))
        hidden *= nn.soft_sign(nn.Dense(self.channels)(inputs))
        return nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(hidden)

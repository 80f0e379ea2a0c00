"""A graph network, for `inputs="graph"`."""

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Float, Int

from dgnn.correction.mesh_context import Context
from dgnn.support.errors import require_count


class GraphNetwork(nn.Module):
    """Each layer sends a message across every face, and then updates the element by gated units.

    Args:
        outputs: set by the correction.
        width: the numbers that an element holds.
        layers: rounds of messages.
        messages: the numbers that cross a face in each round.

    Example:
        ```python
        correction = dgnn.NeuralCorrection(dgnn.correction.GraphNetwork(), inputs="graph")
        ```
    """

    outputs: int = 0
    width: int = 128
    layers: int = 2
    messages: int = 16

    @nn.compact
    def __call__(
        self, x: Float[jax.Array, "element feature"], neighbours: Int[jax.Array, "element face"], context: Context
    ) -> Float[jax.Array, "element output"]:
        for name in ("width", "layers", "messages"):
            require_count(f"network.{name}", getattr(self, name))
        elements, faces = neighbours.shape
        # The missing term is mostly linear in the jumps, with factors that depend on the mean flow and the shape.
        setting = jnp.concatenate([x[:, : context.smooth], context.features], axis=-1)
        setting = jnp.concatenate([setting, nn.gelu(nn.Dense(self.width // 4 + 1)(setting))], axis=-1)
        hidden = nn.Dense(self.width, use_bias=False)(x[:, context.smooth :])
        for _ in range(self.layers):
            sent = nn.Dense(faces * self.messages)(hidden).reshape(elements, faces, self.messages)
            # As `sent[neighbours, context.neighbour_faces]`, with a faster gradient.
            received = context.across(sent).reshape(elements, -1)
            both = jnp.concatenate([hidden, received], axis=-1)
            gates = nn.tanh(nn.Dense(self.width)(setting))
            hidden += nn.Dense(self.width)(both) * gates
        return nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(hidden)

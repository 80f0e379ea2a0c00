"""The limiter of Zhang and Shu (2010). It draws an element towards its mean, and so conserves."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.physics import Equation, Scalar

ROUND_OFF_MARGIN = 1000
"""A value is raised to at least so many rounding units of the mean. In float32 a low floor would else be lost."""
State = Float[jax.Array, "variable *node element"]


def positive_names(equation: Equation) -> list[str]:
    return list(equation.positive((1.0,) * len(equation.variables)))


def kept_share(of_mean: Scalar, least: Scalar, floor: float, dtype: np.dtype) -> Scalar:
    """Of the departures from the mean. The pressure is concave in the state, so this linear estimate is enough."""
    target = jnp.maximum(floor, ROUND_OFF_MARGIN * float(np.finfo(dtype).eps) * of_mean)
    # The unused branch must stay finite, or its gradient would poison the used one.
    can_help = (least < floor) & (of_mean > target)
    share = (of_mean - target) / jnp.where(can_help, of_mean - least, 1.0)
    return jnp.where(can_help, share, jnp.where(least < floor, 0.0, 1.0))


def limited(equation: Equation, floor: float, weights: Float[jax.Array, "*node element"], q: State) -> State:
    """With each of `equation.positive` at `floor` or above, wherever the element's mean allows."""
    nodes = tuple(range(weights.ndim - 1))
    volumes = weights.sum(axis=nodes)
    shares = (weights / jnp.where(volumes > 0, volumes, 1)).astype(q.dtype)  # a shard's padding has no volume
    mean = (q * shares).sum(axis=tuple(1 + axis for axis in nodes), keepdims=True)
    mean = jnp.where(volumes > 0, mean, q[:, *[slice(1)] * len(nodes)])
    for name in positive_names(equation):
        least = equation.positive(tuple(q))[name].min(axis=nodes)
        q = q + (kept_share(equation.positive(tuple(mean))[name], least, floor, q.dtype) - 1) * (q - mean)
    return q

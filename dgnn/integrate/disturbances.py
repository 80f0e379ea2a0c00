"""Small disturbances of a state, by whose growth a step's stability is judged."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from dgnn.integrate.stepping import State

Scale = Float[jax.Array, "variable *one"]


def noise(shape: tuple[int, ...], elements: np.ndarray | None) -> np.ndarray:
    """The same on any number of devices."""
    elements = np.arange(shape[1]) if elements is None else elements
    within = np.arange(shape[0] * np.prod(shape[2:])).reshape(shape[0], 1, *shape[2:])
    return np.sin(1e3 * np.sin(12.9898 * within + 78.233 * elements.reshape(-1, *[1] * len(shape[2:]))))


@partial(jax.jit, static_argnums=1)
def scale_of(q: State, is_gas: bool = True) -> Scale:
    """Of each variable. A gas at rest has no momentum, so that goes by its density and energy."""
    sizes = jnp.abs(q).max(axis=tuple(range(1, q.ndim)), keepdims=True) + 1e-30
    if is_gas:
        return sizes.at[1:-1].set(jnp.sqrt(sizes[0]) * jnp.sqrt(sizes[-1]))
    return jnp.maximum(sizes, 1e-3 * sizes.max())  # a variable that is zero holds only round-off


def small_in(precision: DTypeLike) -> float:
    """A relative size that stands well above round-off, and still grows linearly."""
    return float(np.finfo(precision).eps) ** 0.45


def disturbed(q: State, direction: State, factor: float | jax.Array) -> State:
    return q + (factor * direction).astype(q.dtype)

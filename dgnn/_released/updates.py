"""The released form of `summed_gradient`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from dgnn.integrate.stepping import CorrectedState
from dgnn.learning.loss import Window
from dgnn.learning.replay import where_each
from dgnn.learning.updates import summed_gradient


def batch_gradient(loss: Callable[..., PyTree], devices: int = 1) -> Callable[..., PyTree]:
    def with_ending(params: PyTree, window: Window) -> tuple[jax.Array, CorrectedState]:
        value, end = loss(params, window)
        return value, CorrectedState(end, window.memory)

    def gradient(params: PyTree, windows: Window, real: jax.Array) -> PyTree:
        sums, endings, losses = summed_gradient(with_ending, devices)(params, windows, real)
        return tuple(sums[:3]), where_each(jnp.isfinite(losses), endings.q, windows.targets[:, -1])

    return gradient

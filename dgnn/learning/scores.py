"""Losses without gradients, by which a model is compared with its other epochs and with the uncorrected solver."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import PyTree

from dgnn.correction.base import Scalings
from dgnn.learning.loss import Loss, Window
from dgnn.learning.windows import Name, Windows

CHUNK_BYTES = 2**24  # of windows at a time; a few copies of it set the peak memory


class Scores:
    """The mean of `loss` over some of `windows`. It is infinite where a rollout diverges.

    For example, `Scores(loss, windows).uncorrected(windows.validation())` is the loss that a model has to beat.
    """

    def __init__(self, loss: Loss, windows: Windows) -> None:
        self._scalings, self._windows = loss.scalings, windows

        def rollouts(params: PyTree, scalings: Scalings, batch: Window, strides: jax.Array) -> jax.Array:
            return jax.lax.map(lambda x: replace(loss, scalings=scalings).rollout(params, *x), (batch, strides))

        self._rollouts, self._distance = jax.jit(rollouts), jax.jit(loss.distance)

    def corrected(self, params: PyTree, names: Sequence[Name]) -> float:
        """With the correction that `params` give, on the windows that `names` pick."""
        size = max(1, CHUNK_BYTES // ((names[0][2] + 1) * self._windows.state_bytes))
        total = 0.0
        for start in range(0, len(names), size):
            part = names[start : start + size]
            batch = jax.tree.map(lambda *x: np.stack(x), *(self._windows.read(*name) for name in part))
            strides = np.array([name[3] for name in part])
            total += float(np.sum(self._rollouts(params, self._scalings, batch, strides)))
        return total / len(names) if np.isfinite(total) else np.inf

    def uncorrected(self, names: Sequence[Name]) -> float:
        """With no correction at all. An untrained network need not give that."""
        windows, distances = self._windows, []
        for name in names:
            window, stride = windows.read(*name), name[3]
            q = window.start
            for index, target in enumerate(window.targets):
                for snapshot in range(index * stride, (index + 1) * stride):
                    q = windows.uncorrected_step(q, window.time + snapshot * windows.dt, window.parameters)
                distances.append(float(self._distance(np.asarray(q) - target)))
        return float(np.mean(distances)) if np.isfinite(distances).all() else np.inf

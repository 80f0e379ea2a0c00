"""Losses without gradients, by which a model is compared with its other epochs and with the uncorrected solver."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby

import jax
import numpy as np
from jaxtyping import Float, PyTree

from dgnn.correction.base import Scalings
from dgnn.learning.groups import Group
from dgnn.learning.loss import Loss, Window
from dgnn.learning.windows import Name, Windows
from dgnn.support.compiling import labelled

CHUNK_BYTES = 2**24  # of windows at a time; a few copies of it set the peak memory


def bytes_of(window: Window) -> int:
    """With its mesh, if it has one."""
    return sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(window))


def _rollouts(loss: Loss, params: PyTree, scalings: Scalings, batch: Window, strides: jax.Array) -> jax.Array:
    return jax.lax.map(lambda each: loss.with_scalings(scalings).rollout(params, *each), (batch, strides))


class Scores:
    """The mean over some of `windows` of the `losses`, one for each group. It is infinite where a rollout diverges.

    For example, `Scores(losses, windows).uncorrected(windows.validation())` is the loss that a model has to beat.
    """

    def __init__(self, losses: Mapping[Group, Loss], windows: Windows) -> None:
        self._windows = windows
        self._rollouts = {
            group: jax.jit(labelled(partial(_rollouts, loss), "the validation")) for group, loss in losses.items()
        }
        self._scores: dict[Group, Callable[..., jax.Array]] = {
            group: jax.jit(loss.score) for group, loss in losses.items()
        }

    def _mean(self, values: Sequence[float] | Float[np.ndarray, " window"]) -> float:
        """With `Recipe.lost`, one flow that blows up among many does not hide how the others went."""
        lost = self._windows.recipe.lost
        finite = np.where(np.isfinite(values), values, np.inf)
        return float(np.mean(finite.clip(max=2 * lost) if lost else finite))

    def _chunks(self, names: Sequence[Name]) -> Iterator[tuple[Group, list[Name]]]:
        windows = self._windows
        ordered = sorted(names, key=lambda name: windows.groups.index(windows.group_of[name[0]]))
        for group, members in groupby(ordered, lambda name: windows.group_of[name[0]]):
            own = list(members)
            size = max(1, CHUNK_BYTES // bytes_of(windows.read(*own[0])))
            yield from ((group, own[start : start + size]) for start in range(0, len(own), size))

    def corrected(self, params: PyTree, scalings: Scalings, names: Sequence[Name]) -> float:
        """With the correction that `params` and `scalings` give, on the windows that `names` pick."""
        values: list[float] = []
        for group, part in self._chunks(names):
            batch = jax.tree.map(lambda *x: np.stack(x), *(self._windows.read(*name) for name in part))
            strides = np.array([name[3] for name in part])
            values.extend(np.asarray(self._rollouts[group](params, scalings, batch, strides)))
        return self._mean(values)

    def _uncorrected(self, name: Name) -> float:
        flow, _, targets, stride = name
        window = self._windows.read(*name)
        q, qs = window.start, []
        for snapshot in range(targets * stride):
            q = self._windows.uncorrected_step(flow, window, q, window.time + snapshot * window.spacing)
            if (snapshot + 1) % stride == 0:
                qs.append(np.asarray(q))
        return float(self._scores[self._windows.group_of[flow]](np.stack(qs), window))

    def uncorrected(self, names: Sequence[Name]) -> float:
        """With no correction at all. An untrained network need not give that."""
        return self._mean([self._uncorrected(name) for name in names])

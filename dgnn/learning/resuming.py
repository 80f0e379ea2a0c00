"""Finding the checkpoint that a training carries on from."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from dgnn.learning.checkpoints import Checkpoints, Parts, shaped_like
from dgnn.learning.identity import Identity
from dgnn.support.errors import require

LOSS_TOLERANCE = 1e-3
"""The share by which round-off may move a stored loss."""
TrainerState = dict[str, PyTree]


@dataclass(frozen=True)
class Resumption:
    """A training of this `identity` and so many `epochs`, which would else begin from the `fresh` state.

    `best_loss` scores a state's best parameters on the present data. `Resumption(...).state(folder, [], print)`
    gives the state to go on from.
    """

    identity: Identity
    epochs: int
    fresh: TrainerState
    best_loss: Callable[[TrainerState], float]

    def _has_our_shapes(self, stored: Parts) -> bool:
        return all(
            [np.shape(leaf) for leaf in jax.tree.leaves(part)] == [leaf.shape for leaf in stored.get(name, [])]
            for name, part in self.fresh.items()
            if name != "history"  # which grows
        )

    def _differences(self, stored: Parts) -> list[str]:
        """What tells the training that wrote `stored` from this one."""
        has_record = "identity" in stored
        if has_record and (found := self.identity.differences(Identity.unpacked(stored["identity"][0]))):
            return found
        if not self._has_our_shapes(stored):
            return ["the network, the optimizer or the pool has another size"]
        (history,) = stored["history"]
        if len(history) - 1 > self.epochs:
            return [f"it has run {len(history) - 1} epochs, and this one has {self.epochs}"]
        if not has_record:  # an earlier release wrote it, so its weights have to speak for it
            before, now = history[:, 3].min(), self.best_loss(shaped_like(self.fresh, stored))
            if not (math.isfinite(now) and math.isclose(now, before, rel_tol=LOSS_TOLERANCE)):
                return [f"its weights had a loss of {before:.4e}, and have {now:.4e} with this solver and these data"]
        return []

    def state(self, folder: Path, earlier: Sequence[Path], say: Callable[[str], None]) -> TrainerState:
        """That of the checkpoint in `folder`, which must be this training's own.

        If there is none, the first in the `earlier` folders that is. `say` hears why the others do not serve.
        """
        if stored := Checkpoints(folder / "checkpoints").read("latest"):
            found = self._differences(stored)
            require(
                not found,
                f"{folder} holds a checkpoint of another training: {'; '.join(found)}. Give the same settings and data "
                "to resume it, or use another folder. In Python, `start` carries on from a trained model's weights.",
            )
            if "identity" not in stored:
                say(f"The checkpoint in {folder} records no settings. It gives its stored loss, so it is resumed.")
            return shaped_like(self.fresh, stored)
        reasons = []
        for other in earlier:
            if stored := Checkpoints(other / "checkpoints").read("latest"):
                if not (found := self._differences(stored)):
                    return shaped_like(self.fresh, stored)
                reasons.append(f"{other} is no longer the same training: {'; '.join(found)}.")
        if reasons:
            say(f"This training starts afresh. {' '.join(reasons)}")
        return self.fresh

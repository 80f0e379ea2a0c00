"""Finding the checkpoint that a training carries on from."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import PyTree

from dgnn.learning.checkpoints import Checkpoints, Parts, host_arrays, shaped_like, with_names
from dgnn.learning.history import LOGGED
from dgnn.learning.identity import Identity
from dgnn.learning.trainer import VALIDATION, Trainer
from dgnn.support.errors import require

LOSS_TOLERANCE = 1e-3
"""The share by which round-off may move a stored loss."""
GROWING = ("history", "logged")
TrainerState = dict[str, PyTree]


def _migrated(stored: Parts, fresh: TrainerState) -> Parts:
    """With named arrays. Version 1 logged neither the updates, the rate nor the gradient's norm."""
    parts = stored | {name: with_names(part, stored.get(name, {})) for name, part in fresh.items()}
    if "logged" in stored or "" not in parts["history"] or "" not in parts["totals"]:
        return parts
    logged = np.full((len(parts["history"][""]), len(LOGGED)), np.nan)
    totals = np.pad(parts["totals"][""], (0, len(fresh["totals"])))[: len(fresh["totals"])]
    return parts | {"logged": {"": logged}, "totals": {"": totals}}


def _shapes(arrays: dict[str, np.ndarray], grows: bool) -> dict[str, tuple[int, ...]]:
    return {name: array.shape[grows:] for name, array in arrays.items()}


@dataclass(frozen=True)
class Resumption:
    """A training of this `identity`, which would else begin from the state that its `trainer` has.

    `Resumption(identity, trainer).state(folder, [], print)` gives the state to go on from.
    """

    identity: Identity
    trainer: Trainer

    @property
    def fresh(self) -> TrainerState:
        return self.trainer.state

    def _read(self, folder: Path) -> Parts | None:
        stored = Checkpoints(folder / "checkpoints").read("latest")
        return stored and _migrated(stored, self.fresh)

    def _has_our_shapes(self, stored: Parts) -> bool:
        return all(
            _shapes(host_arrays(part), name in GROWING) == _shapes(stored.get(name, {}), name in GROWING)
            for name, part in self.fresh.items()
        )

    def _differences(self, stored: Parts) -> list[str]:
        """What tells the training that wrote `stored` from this one."""
        has_record = "identity" in stored
        if has_record and (found := self.identity.differences(Identity.unpacked(*stored["identity"].values()))):
            return found
        if not self._has_our_shapes(stored):
            return ["the network, the optimizer or the replay buffer has another size"]
        state, timetable = shaped_like(self.fresh, stored), self.trainer.timetable
        position = timetable.position(len(state["history"]) - 1, int(state["done"][0]))
        if position > timetable.length:
            return [f"it has run {position} {timetable.unit}, and this one has {timetable.length}"]
        if not has_record:  # an earlier release wrote it, so its weights have to speak for it
            before, now = state["history"][:, VALIDATION].min(), self.trainer.best_loss(state)
            if not (math.isfinite(now) and math.isclose(now, before, rel_tol=LOSS_TOLERANCE)):
                return [f"its weights had a loss of {before:.4e}, and have {now:.4e} with this solver and these data"]
        return []

    def state(self, folder: Path, earlier: Sequence[Path], say: Callable[[str], None]) -> TrainerState:
        """That of the checkpoint in `folder`, which must be this training's own.

        If there is none, the first in the `earlier` folders that is. `say` hears why the others do not serve.
        """
        if stored := self._read(folder):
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
            if stored := self._read(other):
                if not (found := self._differences(stored)):
                    return shaped_like(self.fresh, stored)
                reasons.append(f"{other} is no longer the same training: {'; '.join(found)}.")
        if reasons:
            say(f"This training starts afresh. {' '.join(reasons)}")
        return self.fresh

"""Training settings. They load without JAX, so that a config is checked quickly."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from dgnn.support.errors import DgnnError, choose, require, require_above, require_count

MOST_WINDOWS = 10**7
"""In an epoch, whose plan is held in memory, and in a batch or a pool."""
MOST = {
    "epochs": 2**31 - 1,
    "decay_epochs": 2**63 - 1,
    "seed": 2**63 - 1,
    "batch_size": MOST_WINDOWS,
    "pool": MOST_WINDOWS,
}


def _unknown(key: str, given: object, names: str, target: str) -> str:
    return (
        f'training.{key}={given} is unknown. Choose one of: {names}. Or give "training.{key}={{_target_: {target}}}".'
    )


@dataclass
class Recipe:
    """A training config: the keys of `training`, which the manual's reference describes.

    The defaults are the paper's for its 2D cases. `fit` takes one for the settings that it has no argument for.

    Args:
        epochs: each ends with a score, and the best of them gives the model.
        optimizer: `adam`, `soap`, or a `_target_` that makes one of Optax's.
        learning_rate: the largest rate. `decay` says how it falls: `exponential`, `cosine` or `linear`.
        clip: the longest gradient of a batch.
        pool: the slots of the replay buffer, if any. `restart` is the chance that one goes back to a reference.
        rerun: the chance that a slot which starts again keeps a part of its error.
        lost: a rollout with a greater loss has blown up, and its slot goes back to the reference.
        clip_each: the longest gradient of a single rollout.
        loss: a short name, names with their weights, or a `_target_`.

    Example:
        ```python
        recipe = dgnn.Recipe(optimizer="soap", learning_rate=3e-3, decay="cosine", noise=[0, 1e-3, 1e-3, 0])
        model = dgnn.fit(correction, data, recipe=recipe, updates=2000)
        ```
    """

    epochs: int = 1000
    batch_size: int = 1
    updates_per_epoch: int | None = None
    optimizer: Any = "adam"  # a name or a `_target_`, which Hydra has no narrower type for
    learning_rate: float = 0.01
    decay: str = "exponential"
    decay_rate: float = 0.97
    decay_epochs: int = 100
    clip: float | None = 1.0
    weights: list[float] | None = None
    split: list[float] = field(default_factory=lambda: [1.0, 0.0, 0.0])
    pool: int = 0
    restart: float = 0.1
    cut_gradients: bool = False
    seed: int = 0
    remat: bool | None = None
    checkpoint_seconds: float = 30.0
    noise: list[float] | None = None
    # By keyword only, so that the fields of the released subclass keep their places.
    loss: Any = field(default="state", kw_only=True)
    rerun: float = field(default=0.0, kw_only=True)
    lost: float | None = field(default=None, kw_only=True)
    clip_each: float | None = field(default=None, kw_only=True)

    def check(self) -> None:
        for name in ("epochs", "batch_size", "decay_epochs"):
            require_count(f"training.{name}", getattr(self, name))
        require_count("training.seed", self.seed, 0)
        require_count("training.pool", self.pool, self.batch_size if self.pool else 0)
        require_above("training.learning_rate", self.learning_rate)
        require_above("training.checkpoint_seconds", self.checkpoint_seconds, or_equal=True)
        choose("training.decay", self.decay, dict.fromkeys(["exponential", "cosine", "linear"]))
        if not isinstance(self.optimizer, dict):
            require(
                self.optimizer in ("adam", "soap"), _unknown("optimizer", self.optimizer, "adam, soap", "optax.adamw")
            )
        if isinstance(self.loss, str) and "." in self.loss:
            raise DgnnError(_unknown("loss", self.loss, "state, spectrum, means, forces", self.loss))
        require(0 <= self.rerun <= 1, f"training.rerun={self.rerun} is out of range. Give a number from 0 to 1.")
        if self.updates_per_epoch is not None:
            require_count("training.updates_per_epoch", self.updates_per_epoch)
            require(
                self.updates_per_epoch * self.batch_size <= MOST_WINDOWS,
                f"training.updates_per_epoch={self.updates_per_epoch} with training.batch_size={self.batch_size} "
                f"makes an epoch of over {MOST_WINDOWS:,} windows. Lower it, and raise training.epochs instead.",
            )
        for name, most in MOST.items():
            value = getattr(self, name)
            require(value <= most, f"training.{name}={value} is out of range. Give at most {most:,}.")
        for name in ("clip", "clip_each", "lost"):
            if getattr(self, name) is not None:
                require_above(f"training.{name}", getattr(self, name))
        for name in ("weights", "noise"):
            for value in getattr(self, name) or ():
                require_above(f"training.{name}", value, or_equal=True)
        require(self.weights is None or any(self.weights), "training.weights are all zero. Make one positive.")
        for name in ("decay_rate", "restart"):
            value = getattr(self, name)
            require(0 < value <= 1, f"training.{name}={value} is out of range. Give a number above 0, up to 1.")
        require(
            len(self.split) == 3 and min(self.split) >= 0 and self.split[0] > 0 and abs(sum(self.split) - 1) < 1e-6,
            f"training.split={self.split} must be three shares that sum to 1, for training, validation and test, "
            "such as [0.7,0.2,0.1].",
        )

    def can_be_extended(self, horizons: Sequence[int]) -> bool:
        """Whether a run on these `horizons` is the start of one with more epochs: no schedule depends on the count."""
        return self.decay == "exponential" and len(set(horizons)) == 1

    def check_data(self, horizons: Sequence[int], snapshots: int, variables: Sequence[str]) -> None:
        require(len(horizons), "n_unroll=[] names no horizon. Give a whole number of at least 1, or a list of them.")
        for horizon in horizons:
            require_count("n_unroll", horizon)
        require(
            self.epochs >= len(horizons),
            f"n_unroll={list(horizons)} has {len(horizons)} horizons, which share the epochs, so training.epochs="
            f"{self.epochs} would leave some out. Give at least {len(horizons)} epochs, or fewer horizons.",
        )
        require(
            snapshots > max(horizons),
            f"n_unroll={max(horizons)} is longer than the training data, which has {max(snapshots - 1, 0)} steps. "
            "Lower n_unroll, or make the data longer (on the command line, by training.duration).",
        )
        for name, entry, default in (("weights", "weight", "equal weights"), ("noise", "standard deviation", "none")):
            values = getattr(self, name)
            require(
                values is None or len(values) == len(variables),
                f"training.{name} needs one {entry} for each of {', '.join(variables)}, or null for {default}.",
            )

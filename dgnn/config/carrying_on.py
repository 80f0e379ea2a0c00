"""The training settings with which `dgnn train model=...` starts, underneath those that the user gave."""

import dataclasses
from pathlib import Path
from typing import Any

import yaml

from dgnn.config.overlay import Section, overlay
from dgnn.config.schema import CONFIGS, Config, Flows, InputConfig, Training
from dgnn.learning.folders import TrainingFolder
from dgnn.learning.model_file import BEST_SO_FAR
from dgnn.support import targets
from dgnn.support.errors import DgnnError

FINE_TUNING: Section = yaml.safe_load((CONFIGS / "training/fine_tuning.yaml").read_text(encoding="utf-8"))
(FINE_TUNING_STEPS,) = FINE_TUNING.pop("schedules")["fine_tuning"]
_PLAIN_KEYS = ("n_unroll", "seed", "t_start", "initial_state", "precision")
_SECTIONS = ("training", "input")


def for_fine_tuning(config: Config, overridden: set[str], **more: Any) -> Config:
    """With gentle settings, and `more` keys of `training`."""
    recipe = FINE_TUNING | more
    gentle = {key: value for key, value in recipe.items() if not {"training", f"training.{key}"} & overridden}
    n_unroll = config.n_unroll if "n_unroll" in overridden else FINE_TUNING_STEPS
    return dataclasses.replace(config, training=dataclasses.replace(config.training, **gentle), n_unroll=n_unroll)


def record_beside(model: Path) -> Section | None:
    """The config of the `dgnn train` that wrote the file `model`, if that still lies in its folder."""
    record = TrainingFolder(model.parent).config if model.name in ("model.npz", BEST_SO_FAR) else {}
    return record if all(isinstance(record.get(key), dict) for key in ("equation", "training")) else None


def as_trained(config: Config, overridden: set[str], record: Section, folder: Path) -> Config:
    """With the data and the training settings in `record`."""
    current = dataclasses.asdict(config)
    changes = {key: record[key] for key in _PLAIN_KEYS if key in record and key not in overridden}
    saved = {name: record.get(name) or {} for name in _SECTIONS if name not in overridden}
    parts = {name: overlay(saved.get(name, current[name]), current[name], name, overridden) for name in _SECTIONS}
    # What the user named is theirs to trust.
    targets.require_trusted(parts, config.trust_model or set(targets.foreign_targets(current)), folder)
    try:
        training = Training(**parts["training"])
        training.flows = Flows(**parts["training"].get("flows", {}))
        return dataclasses.replace(config, training=training, input=InputConfig(**parts["input"]), **changes)
    except TypeError as error:
        raise DgnnError(f"{folder} has settings that this dgnn does not know ({error}). Upgrade dgnn.") from None

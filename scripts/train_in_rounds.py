"""Trains a second general model: train_in_rounds.py 2d|3d [overrides]

Each round is one `dgnn train`, on flows of its own, from the last round's weights. Only one round's references are
in memory at a time, and the model never sees a flow often enough to learn it by heart. Run again, it resumes.
"""

import dataclasses
import sys
from pathlib import Path
from typing import NamedTuple

import hydra

from dgnn import load_model
from dgnn.cli.launch import quote_paths
from dgnn.config.case import Case
from dgnn.config.schema import CONFIGS
from dgnn.config.settings import resolve
from dgnn.support import console
from dgnn.support.errors import DgnnError, choose
from dgnn.workflows.training import Plan, Training


class Round(NamedTuple):
    first: int
    """The first seed of its flows."""
    flows: int
    epochs: int
    learning_rate: float
    """The largest. It falls to zero within the round."""
    n_unroll: str
    keys: tuple[str, ...] = ()


ROUNDS = {
    "2d": [Round(0, 600, 12, 0.003, "2"), Round(600, 700, 20, 0.002, "2")],
    "3d": [Round(0, 60, 8, 0.002, "2"), Round(60, 60, 8, 0.0015, "2")],
}
PERIODIC = ("training.data.periodic_only=true", "training.data.validation=30")
PERIODIC += ("training.data.noise=0.1", "training.loss.knee=0.1")
PERIODIC_ROUNDS = {
    "2d": [Round(2000, 2000, 20, 0.003, "2", PERIODIC), Round(4000, 2000, 24, 0.002, "2", PERIODIC)],
    "3d": [],
}
"""They carry on from the first of the ROUNDS, and give the weights for meshes with no boundary."""


def keys_of(dimension: str, this: Round, number: int, start: Path | None) -> list[str]:
    """The arguments of `dgnn train` for `this` round, which follows `number` others."""
    return [
        f"experiment=flow{dimension}_v2",
        f"training=pretraining_{dimension}_v2",  # else a `model` would be fine-tuned gently
        f"training.seed={number}",
        f"training.data.first={this.first}",
        f"training.data.flows={this.flows}",
        f"training.epochs={this.epochs}",
        f"training.learning_rate={this.learning_rate}",
        f"n_unroll={this.n_unroll}",
        *this.keys,
        *([f"model={start}"] if start else []),
    ]


def trained(keys: list[str]) -> Path:
    """The model file that `dgnn train` gives for these arguments."""
    keys = [quote_paths(key, False) for key in keys]
    with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = resolve(hydra.compose("config", keys), "train", keys)
    training = Training(Case(config), Plan.of(config))
    training.model()
    return training.folder / "model.npz"


def with_periodic_weights(general: Path, periodic: Path, out: Path) -> Path:
    dataclasses.replace(load_model(general), periodic_params=load_model(periodic).params).save(out)
    return out


def main(dimension: str = "", *overrides: str) -> None:
    def after(rounds: list[Round], earlier: list[Path], label: str) -> list[Path]:
        models = list(earlier)
        for count, this in enumerate(rounds, 1):
            console.say(f"{label} {count} of {len(rounds)}")
            models.append(trained([*keys_of(dimension, this, len(models), (models or [None])[-1]), *overrides]))
        return models

    general = after(choose("The first argument", dimension, ROUNDS), [], "Round")
    model = general[-1]
    if PERIODIC_ROUNDS[dimension]:
        periodic = after(PERIODIC_ROUNDS[dimension], general[:1], "Periodic round")[-1]
        model = with_periodic_weights(model, periodic, model.parents[2] / f"flow{dimension}-v2.npz")
    console.say(f"The model is {model}")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except DgnnError as error:
        sys.exit(f"Error: {error}")

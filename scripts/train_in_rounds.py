"""Trains a second general model: train_in_rounds.py 2d|3d [overrides]

Each round is one `dgnn train`, on flows of its own, from the last round's weights. Only one round's references are
in memory at a time, and the model never sees a flow often enough to learn it by heart. Run again, it resumes.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import hydra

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


ROUNDS = {
    "2d": [Round(0, 600, 12, 0.003, "2"), Round(600, 700, 20, 0.002, "2")],
    "3d": [Round(0, 60, 8, 0.002, "2"), Round(60, 80, 14, 0.0015, "2")],
}


def keys_of(dimension: str, number: int, start: Path | None) -> list[str]:
    """The arguments of `dgnn train` for the round of this `number`, from zero."""
    this = ROUNDS[dimension][number]
    return [
        f"experiment=flow{dimension}_v2",
        f"training=pretraining_{dimension}_v2",  # else a `model` would be fine-tuned gently
        f"training.seed={number}",
        f"training.data.first={this.first}",
        f"training.data.flows={this.flows}",
        f"training.epochs={this.epochs}",
        f"training.learning_rate={this.learning_rate}",
        f"n_unroll={this.n_unroll}",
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


def main(dimension: str = "", *overrides: str) -> None:
    rounds, model = choose("The first argument", dimension, ROUNDS), None
    for number in range(len(rounds)):
        console.say(f"Round {number + 1} of {len(rounds)}")
        model = trained([*keys_of(dimension, number, model), *overrides])
    console.say(f"The model is {model}")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except DgnnError as error:
        sys.exit(f"Error: {error}")

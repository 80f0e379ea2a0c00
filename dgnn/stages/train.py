"""`dgnn train`: fit the correction, or carry on fitting it, and score it on unseen flows."""

from dgnn.config.schema import Config
from dgnn.workflows.held_out import train_and_score


def main(config: Config) -> None:
    train_and_score(config)

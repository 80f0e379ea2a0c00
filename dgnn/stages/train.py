"""`dgnn train`: fit the correction, or carry on fitting it."""

from dgnn.config.case import Case
from dgnn.config.schema import Config
from dgnn.workflows import training


def main(config: Config) -> None:
    training.Training(Case(config), training.Plan.of(config)).model()

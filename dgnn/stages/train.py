"""`dgnn train`: fit the correction, or carry on fitting it."""

from dgnn.experiment import training
from dgnn.experiment.case import Case
from dgnn.experiment.config import Config


def main(config: Config) -> None:
    training.Training(Case(config), training.Plan.of(config)).model()

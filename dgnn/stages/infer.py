"""`dgnn infer`: a corrected low-order run, and its error beside the plain solver's."""

from dgnn.experiment.case import path_of
from dgnn.experiment.config import Config
from dgnn.experiment.inference import Inference


def main(config: Config) -> None:
    Inference(config).run(path_of(config.out), config.devices)

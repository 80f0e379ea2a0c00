"""`dgnn infer`: a corrected low-order run, and its error beside the plain solver's."""

from dgnn.config.case import path_of
from dgnn.config.schema import Config
from dgnn.workflows.held_out import run_and_score
from dgnn.workflows.inference import Inference


def main(config: Config) -> None:
    run_and_score(Inference(config), path_of(config.out), config.devices)

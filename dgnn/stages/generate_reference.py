"""`dgnn generate-reference`: the high-order run over the training window."""

from dgnn.config.case import Case, path_of
from dgnn.config.schema import Config
from dgnn.support import console
from dgnn.workflows import references


def main(config: Config) -> None:
    case, flows, duration = Case(config), config.training.flows, config.training.duration
    if config.training.references:
        console.say("training.references names the reference already, so there is nothing to generate.")
    elif flows.train:
        references.require_one_store(config.out, several=True)
        for runs in references.flow_runs(case, flows, duration):
            for run in runs:
                run.finished("filtered", devices=config.devices)
    else:
        references.reference_run(case, duration).finished("reference", path_of(config.out), config.devices)

"""`dgnn filter`: references, filtered to the low order."""

from dgnn.config.case import Case, path_of
from dgnn.config.schema import Config
from dgnn.workflows import references, training_data


def main(config: Config) -> None:
    training, validation = training_data.training_set(Case(config), config.training.flows, config.training.duration)
    references.require_one_store(config.out, len(training) > 1 or bool(validation or config.training.flows.train))
    for store in (*training, *validation):
        store.make(path_of(config.out))

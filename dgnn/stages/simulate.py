"""`dgnn simulate`: one plain run."""

from dgnn.config.case import Case, path_of
from dgnn.config.schema import Config
from dgnn.workflows import runs


def main(config: Config) -> None:
    order = config.order or config.poly_order.low
    run = runs.plain_run(Case(config), order, config.t_end, config.dt, config.save_every)
    runs.print_forces(run.finished(out=path_of(config.out), devices=config.devices))

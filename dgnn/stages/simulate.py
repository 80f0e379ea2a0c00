"""`dgnn simulate`: one plain run."""

from dgnn.solver import Schedule
from dgnn.stages.case import Case
from dgnn.stages.config import Config
from dgnn.stages.runs import Run, out_path


def plain_run(case: Case) -> Run:
    config, start = case.config, case.start_time
    order, length = config.order or config.poly_order.low, config.t_end - start
    dt = config.dt or case.fitted_dt(order, min(config.save_every or length, length))
    origin = order if start == case.initial_time else max(order, config.poly_order.high)
    return Run(case, order, Schedule(start, config.t_end, dt, config.save_every), origin, order)


def main(config: Config) -> None:
    case = Case(config)
    plain_run(case).finished(out=out_path(case), devices=config.devices)

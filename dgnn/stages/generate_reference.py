"""`dgnn generate-reference`: the high-order run over the training window."""

import dataclasses
import math

import numpy as np

from dgnn import console
from dgnn.errors import require
from dgnn.solver import Schedule
from dgnn.stages.case import Case
from dgnn.stages.config import Config
from dgnn.stages.runs import Run, out_path


def reference_run(case: Case, duration: float | None = None, *, filtered: bool = False) -> Run:
    """It has one snapshot per corrected step."""
    orders, step = case.config.poly_order, case.dt_corrected
    duration = duration or case.config.training.duration or 0.0
    steps = math.floor(duration / step + 1e-6)
    require(steps, f"training.duration={duration:g} is shorter than one step, {step:g}. Raise it.")
    schedule = Schedule(case.start_time, case.start_time + steps * step, case.dt_high, step)
    return Run(case, orders.high, schedule, orders.high, orders.low if filtered else orders.high)


def flow_runs(case: Case) -> tuple[list[Run], list[Run]]:
    """Training and validation flows, each with its own seed and a log-uniform draw of `training.flows.vary`.

    They are filtered as they are made: at the high order they would fill the disk.
    """
    config, flows = case.config, case.config.training.flows
    orders = dataclasses.replace(config.poly_order, dt_low=case.dt_low)

    def run(seed: int, duration: float | None) -> Run:
        random = np.random.default_rng([seed, 1])
        drawn = {
            key: float(f"{np.exp(random.uniform(*np.log(bounds))):.4g}") for key, bounds in sorted(flows.vary.items())
        }
        return reference_run(
            case.varied(seed=seed, equation=config.equation | drawn, poly_order=orders), duration, filtered=True
        )

    # Validation seeds come first, so that more training flows leave them as they are.
    seeds = range(flows.first_seed, flows.first_seed + flows.validation + flows.train)
    validation = [run(seed, flows.validation_duration) for seed in seeds[: flows.validation]]
    return [run(seed, None) for seed in seeds[flows.validation :]], validation


def require_one_output(config: Config) -> None:
    require(
        not (config.out and (config.training.flows.train or len(config.training.references) > 1)),
        "out names one store, and this training set has several. Drop out, and use output_dir.",
    )


def main(config: Config) -> None:
    require_one_output(config)
    case = Case(config)
    if config.training.references:
        console.say("training.references names the reference already, so there is nothing to generate.")
    elif config.training.flows.train:
        for runs in flow_runs(case):
            for run in runs:
                run.finished("filtered", devices=config.devices)
    else:
        reference_run(case).finished("reference", out_path(case), config.devices)

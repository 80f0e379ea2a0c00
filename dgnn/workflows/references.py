"""The high-order runs that a correction is trained on."""

import dataclasses
import math
from typing import Any

import numpy as np

from dgnn.config.case import Case
from dgnn.config.schema import Flows
from dgnn.solver import Schedule
from dgnn.support.errors import require
from dgnn.workflows.runs import Run


def reference_run(case: Case, duration: float | None, *, filtered: bool = False) -> Run:
    """It has one snapshot per corrected step."""
    orders, step, start = case.steps.orders, case.steps.corrected, case.start.time
    count = math.floor((duration or 0.0) / step + 1e-6)
    require(count, f"training.duration={duration or 0.0:g} is shorter than one step, {step:g}. Raise it.")
    schedule = Schedule(start, start + count * step, case.steps.high, step)
    return Run(case, orders.high, schedule, orders.high, orders.low if filtered else orders.high)


def _drawn(ranges: dict[str, Any], seed: int) -> dict[str, float]:
    random = np.random.default_rng([seed, 1])
    return {key: float(f"{np.exp(random.uniform(*np.log(bounds))):.4g}") for key, bounds in sorted(ranges.items())}


def flow_runs(case: Case, flows: Flows, duration: float | None) -> tuple[list[Run], list[Run]]:
    """Training and validation flows, each with its own seed and a log-uniform draw of `training.flows.vary`.

    They are filtered as they are made: at the high order they would fill the disk.
    """
    orders = dataclasses.replace(case.steps.orders, dt_low=case.steps.low)

    def run(seed: int, length: float | None) -> Run:
        equation = case.record["equation"] | _drawn(flows.vary, seed)
        return reference_run(case.varied(seed=seed, equation=equation, poly_order=orders), length, filtered=True)

    # Validation seeds come first, so that more training flows leave them as they are.
    seeds = range(flows.first_seed, flows.first_seed + flows.validation + flows.train)
    validation = [run(seed, flows.validation_duration or duration) for seed in seeds[: flows.validation]]
    return [run(seed, duration) for seed in seeds[flows.validation :]], validation


def require_one_store(out: str | None, several: bool) -> None:
    require(
        not (out and several), "out names one store, and this training set has several. Drop out, and use output_dir."
    )

"""Functions and classes of release 0.1 that read their settings from a case, or from a whole config."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dgnn.config.case import Case, path_of
from dgnn.config.schema import Config
from dgnn.learning.synthetic.flows import WARM_UPS
from dgnn.physics.fourier import Bounds, FourierSeries
from dgnn.storage.grids import open_grid
from dgnn.workflows import references, runs, training_data
from dgnn.workflows import training as trainings
from dgnn.workflows.runs import Run as _Run
from dgnn.workflows.training_data import Filtered

GROWTH_TIME = WARM_UPS["body"].growth_time
LEAD_IN, STREAM_LEAD_IN = WARM_UPS["walls"].lead_in_steps, WARM_UPS["stream"].lead_in_steps


@dataclass(frozen=True)
class Run(_Run):
    def __post_init__(self) -> None:
        super().__post_init__()
        guard = self.case._config.guard
        object.__setattr__(self, "guard", guard if guard.enabled else None)


class Training(trainings.Training):
    def __init__(self, case: Case) -> None:
        super().__init__(case, trainings.Plan.of(case._config))


def out_path(case: Case) -> Path | None:
    return path_of(case._config.out)


def plain_run(case: Case) -> _Run:
    config = case._config
    return runs.plain_run(case, config.order or config.poly_order.low, config.t_end, config.dt, config.save_every)


def reference_run(case: Case, duration: float | None = None, *, filtered: bool = False) -> _Run:
    return references.reference_run(case, duration or case._config.training.duration, filtered=filtered)


def flow_runs(case: Case) -> tuple[list[_Run], list[_Run]]:
    return references.flow_runs(case, case._config.training.flows, case._config.training.duration)


def training_set(case: Case) -> tuple[list[Filtered], list[Filtered]]:
    return training_data.training_set(case, case._config.training.flows, case._config.training.duration)


def require_one_output(config: Config) -> None:
    references.require_one_store(config.out, bool(config.training.flows.train) or len(config.training.references) > 1)


def read_velocity(path: Path, bounds: Bounds) -> FourierSeries:
    with open_grid(path, bounds) as grid:
        frame = grid.frame(grid.sample, grid.time)
    counts = frame.flow[0].coefficients.shape[1:]
    lines = [np.linspace(low, high, count, endpoint=False) for (low, high), count in zip(bounds, counts)]
    return FourierSeries.from_samples(frame.velocity(np.stack(np.meshgrid(*lines, indexing="ij"))), bounds)

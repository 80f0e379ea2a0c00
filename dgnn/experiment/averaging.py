"""A run's statistics: when it samples them, and how they outlast a kill or a restart."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dgnn.analysis.statistics import Statistics, energy_and_dissipation
from dgnn.experiment.start import Start
from dgnn.physics import Euler
from dgnn.solver import Schedule, Solver
from dgnn.storage import Store
from dgnn.storage.grids import is_store
from dgnn.support import jobs
from dgnn.support.errors import require

SAMPLES = 200
"""In a run, unless `statistics.every` is given."""
PREFIX = "statistics/"
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Averaging:
    start: float
    every: float | None = None


def _carried_over(start: Start, averaging: Averaging, shape: tuple[int, ...], time: float) -> Statistics | None:
    """Those of the store that the run starts from, if it goes on from just where they stopped."""
    if start.file is None or not is_store(start.file):
        return None
    with Store(start.file) as store:
        earlier = Statistics.of(store)
    if earlier is None or earlier.start != averaging.start:
        return None
    if earlier.density.shape == shape[1:] and np.isclose(earlier.t[-1], time, 1e-9, 0):
        return earlier
    log.warning("The statistics in %s are for another order, mesh or end time, so they begin afresh.", start.file)
    return None


class Averager:
    """The first process holds the means of the whole mesh."""

    def __init__(self, solver: Solver, averaging: Averaging, schedule: Schedule, start: Start) -> None:
        gas = solver.equation
        require(isinstance(gas, Euler), "Statistics are for a gas. Set statistics.start=null.")
        assert isinstance(gas, Euler)
        self._gas, self._geometry, self._end = gas, solver.geometry, schedule.end
        self.every = averaging.every or (schedule.end - schedule.start) / SAMPLES
        shape = solver.shape if jobs.is_primary() else (solver.shape[0], 0, *solver.shape[2:])
        earlier = _carried_over(start, averaging, solver.shape, schedule.start)
        self.statistics = earlier or Statistics.empty(averaging.start, gas, shape)

    def is_due(self, t: float) -> bool:
        times = self.statistics.t
        if not len(times):
            return True
        return t - times[-1] > (1e-9 if np.isclose(t, self._end, 1e-12, 0) else 0.999) * self.every

    def sample(self, t: float, pieces: Iterable[tuple[np.ndarray | None, np.ndarray]]) -> None:
        """`pieces` are some elements, or None for all, and the state on them."""
        weight, sums, volume = self.statistics.weight_at(t), np.zeros(2), 0.0
        for elements, q in pieces:
            if not jobs.is_primary():
                continue
            geometry = self._geometry if elements is None else self._geometry.part(elements)
            q = np.asarray(q, float)
            sums, volume = sums + energy_and_dissipation(self._gas, q, geometry), volume + geometry.weights.sum()
            if weight:
                self.statistics.add_to_means(
                    self._gas, q, np.arange(q.shape[1]) if elements is None else elements, weight
                )
        self.statistics = self.statistics.with_sample(t, *sums / (volume or 1))

    def datasets(self) -> dict[str, np.ndarray]:
        return {PREFIX + name: values for name, values in vars(self.statistics).items()}

    def resume(self, saved: dict[str, np.ndarray]) -> None:
        own = {name.removeprefix(PREFIX): values for name, values in saved.items() if name.startswith(PREFIX)}
        self.statistics = Statistics.from_datasets(own) or self.statistics

"""A run's running means."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dgnn.analysis.statistics import Statistics as Means
from dgnn.analysis.statistics import energy_and_dissipation
from dgnn.integrate.callbacks import Callback, Running
from dgnn.integrate.history import record_interval
from dgnn.integrate.sharding import Elements, Piece
from dgnn.physics import Euler
from dgnn.solver import Schedule, Solver
from dgnn.support import jobs
from dgnn.support.errors import require

SAMPLES = 200
"""In a run, unless `statistics.every` is given."""
PREFIX = "statistics/"


@dataclass(frozen=True)
class Averaging:
    start: float
    every: float | None = None

    def spacing(self, schedule: Schedule) -> float:
        """The time between samples."""
        return self.every or (schedule.end - schedule.start) / SAMPLES


class Statistics(Callback):
    """Keeps a gas's time means and Reynolds stresses at each node, and the history of its energy and dissipation.

    They are in `run.statistics`. With several processes, the first holds the means of the whole mesh.

    Args:
        start: the time from which the means are taken. By default it is the run's start.
        every: the time between samples. By default there are 200.
        earlier: the `statistics` of a run that ended where this one starts, to carry on from.
        checked_every: the longest time between the pauses at which a sample may be taken.

    Example:
        ```python
        run = dgnn.solve(solver, t_end=2, callbacks=[dgnn.Statistics(start=1)])
        mean_velocity = run.statistics.velocity
        ```
    """

    name, lands = "statistics", False

    def __init__(
        self,
        start: float | None = None,
        every: float | None = None,
        *,
        earlier: Means | None = None,
        checked_every: float | None = None,
    ) -> None:
        self.start, self.every, self._earlier, self._checked_every = start, every, earlier, checked_every

    def settings(self) -> object:
        return float(self.statistics.start)

    def attach(self, solver: Solver, schedule: Schedule) -> None:
        """Begins the means of a run."""
        gas = solver.equation
        require(isinstance(gas, Euler), "Statistics are for a gas. Set statistics.start=null, or drop that callback.")
        assert isinstance(gas, Euler)
        self._gas, self._geometry, self._end = gas, solver.current_geometry, schedule.end
        averaging = Averaging(schedule.start if self.start is None else self.start, self.every)
        self.spacing = averaging.spacing(schedule)
        shape = solver.shape if jobs.is_primary() else (solver.shape[0], 0, *solver.shape[2:])
        self.statistics = copy.deepcopy(self._earlier) or Means.empty(averaging.start, gas, shape)

    def prepare(self, run: Running) -> None:
        self.attach(run.stepper.uncorrected, run.schedule)

    def interval(self, run: Running) -> float:
        return min(self.spacing, self._checked_every or record_interval(run.schedule))

    def is_due(self, t: float) -> bool:
        times = self.statistics.t
        if not len(times):
            return True
        return t - times[-1] > (1e-9 if np.isclose(t, self._end, 1e-12, 0) else 0.999) * self.spacing

    def observe(self, run: Running) -> None:
        if self.is_due(run.time):
            self.sample(run.time, run.stepper.sharding.pieces(run.q))

    def sample(self, t: float, pieces: Iterable[tuple[Elements | None, Piece]]) -> None:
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

    @property
    def state(self) -> dict[str, np.ndarray]:
        return self.statistics.datasets()

    @state.setter
    def state(self, saved: dict[str, np.ndarray]) -> None:
        self.statistics = Means.from_datasets(saved) or self.statistics

    def datasets(self) -> dict[str, np.ndarray]:
        """As a store holds them."""
        return {PREFIX + name: values for name, values in self.state.items()}


def statistics_of(callbacks: Iterable[Callback]) -> Statistics | None:
    """The first among them, which is the one that a store and a trajectory hold."""
    return next((callback for callback in callbacks if isinstance(callback, Statistics)), None)

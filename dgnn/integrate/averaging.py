"""A run's statistics: when it samples them, and how they outlast a kill or a restart."""

import json
import logging
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dgnn.analysis.statistics import Statistics, energy_and_dissipation
from dgnn.config.artifacts import Settings, digest
from dgnn.config.start import Start
from dgnn.physics import Euler
from dgnn.solver import Schedule, Solver
from dgnn.storage import Store
from dgnn.storage.grids import is_store
from dgnn.support import jobs, targets
from dgnn.support.errors import require

SAMPLES = 200
"""In a run, unless `statistics.every` is given."""
PREFIX = "statistics/"
_PHYSICS = ("equation", "boundaries", "sponge", "scheme")
_CODE = "the code of "
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Averaging:
    start: float
    every: float | None = None


def _settings_in(config: Settings, model: str | None) -> dict[str, str]:
    physics = {f"{name}.{key}": value for name in _PHYSICS for key, value in (config.get(name) or {}).items()}
    physics |= {"model": model, "guard": model and config.get("guard"), "equation.name": None}
    return {key: digest(value) for key, value in physics.items() if value is not None}


def physics_of(config: Settings, model: str | None) -> dict[str, str]:
    """A digest of each thing that must stay the same for means to carry on: `physics_of(case.record, model.digest)`."""
    sources = targets.code_digests([config.get(name) for name in _PHYSICS])
    return _settings_in(config, model) | {_CODE + name: source for name, source in sources.items()}


def _changes(store: Store, physics: Settings) -> list[str]:
    """The keys in which `physics` differs from that of the store's statistics."""
    if (saved := store.dataset(PREFIX + "physics")) is not None:
        earlier = json.loads(saved.item())
    else:  # an older store tells nothing of the user's code, and what it names is not imported
        earlier = _settings_in(store.config, store.config.get("model"))
        earlier |= {key: source for key, source in physics.items() if key.startswith(_CODE)}
    return sorted(key for key in {*earlier, *physics} if earlier.get(key) != physics.get(key))


def _carried_over(
    start: Start, averaging: Averaging, solver: Solver, time: float, physics: Settings | None
) -> Statistics | None:
    """Those of the store that the run starts from, if it goes on with the same flow from just where they stopped."""
    if start.file is None or not is_store(start.file):
        return None
    with Store(start.file) as store:
        earlier = Statistics.of(store)
        if earlier is None:
            return None
        changes = _changes(store, physics) if physics is not None else []
        same = {
            "statistics.start": earlier.start == averaging.start,
            "the order or the mesh": earlier.density.shape == solver.shape[1:] and store.lies_on(solver.mesh),
            "the time at which they end": np.isclose(earlier.t[-1], time, 1e-9, 0),
        }
    changes += [name for name, holds in same.items() if not holds]
    if changes:
        log.warning("The statistics begin afresh, as this run differs from %s in %s.", start.file, ", ".join(changes))
    return None if changes else earlier


class Averager:
    """The first process holds the means of the whole mesh."""

    def __init__(
        self, solver: Solver, averaging: Averaging, schedule: Schedule, start: Start, physics: Settings | None = None
    ) -> None:
        """`physics` is as `physics_of` gives it."""
        self._physics = physics
        gas = solver.equation
        require(isinstance(gas, Euler), "Statistics are for a gas. Set statistics.start=null.")
        assert isinstance(gas, Euler)
        self._gas, self._geometry, self._end = gas, solver.geometry, schedule.end
        self.every = averaging.every or (schedule.end - schedule.start) / SAMPLES
        shape = solver.shape if jobs.is_primary() else (solver.shape[0], 0, *solver.shape[2:])
        earlier = _carried_over(start, averaging, solver, schedule.start, physics)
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
        own = self.statistics.datasets()
        if self._physics is not None:
            own["physics"] = np.array(json.dumps(self._physics), "S")
        return {PREFIX + name: values for name, values in own.items()}

    def resume(self, saved: dict[str, np.ndarray]) -> None:
        own = {name.removeprefix(PREFIX): values for name, values in saved.items() if name.startswith(PREFIX)}
        self.statistics = Statistics.from_datasets(own) or self.statistics

"""The released names around the run loop, as forms of the callbacks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.analysis.forces import History
from dgnn.integrate import adaptive
from dgnn.integrate.averaging import PREFIX, Averaging, Statistics
from dgnn.integrate.disturbances import noise as noise
from dgnn.integrate.history import Forces, Probes, Recording, force_reference, probed_variables, record_interval
from dgnn.integrate.margin import stability_margin
from dgnn.integrate.stepping import Shares as Shares
from dgnn.solver import Schedule, Solver
from dgnn.storage.writer import without_round_off

headroom = stability_margin
SHARE_OF_LIMIT, SHARE_OF_MEASURED = adaptive.FRACTION_OF_LIMIT, adaptive.FRACTION_OF_MEASURED
LEAST_CAUTION, LEAST_CAUTION_WITH_SHOCKS = adaptive.LEAST_SAFETY, adaptive.LEAST_SAFETY_WITH_SHOCKS
LONGEST_LEG = adaptive.LONGEST_BLOCK


class Recorder:
    """A row is the time, each wall's force, and then each probe's values."""

    def __init__(self, solver: Solver, recording: Recording, model_shares: Shares | None = None) -> None:
        self._solver, self._recording, self.walls = solver, recording, solver.walls.names
        self._points = np.zeros((0, solver.mesh.dim))
        self._samplers: list[Forces | Probes] = []
        if self.walls:
            self._samplers.append(forces := Forces())
            forces.attach(solver)
            forces._shares = model_shares
        if len(recording.probes):
            self._samplers.append(probes := Probes(recording.probes))
            probes.attach(solver)
            self._points = probes.points

    @property
    def active(self) -> bool:
        return bool(self._samplers)

    @property
    def elements(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(sampler.elements for sampler in self._samplers)])

    def interval(self, schedule: Schedule) -> float:
        return self._recording.every or record_interval(schedule)

    def row(self, q: jax.Array, t: Any, dt: Any = 0.0) -> jax.Array:
        parts = [jnp.reshape(jnp.asarray(t, float), 1)]
        for sampler in self._samplers:
            own, q = q[:, : len(sampler.elements)], q[:, len(sampler.elements) :]
            parts.append(sampler.sample(own, t, dt).ravel())
        return jnp.concatenate(parts)

    def history(self, rows: np.ndarray) -> History:
        dim, names = self._solver.mesh.dim, probed_variables(self._solver)
        forces = {name: rows[:, 1 + index * dim : 1 + (index + 1) * dim] for index, name in enumerate(self.walls)}
        probes = rows[:, 1 + len(forces) * dim :].reshape(len(rows), len(self._points), len(names))
        reference = force_reference(self._solver, self._recording)
        return History(without_round_off(rows[:, 0]), forces, self._points, probes, names, reference)


class Averager(Statistics):
    def __init__(self, solver: Solver, averaging: Averaging, schedule: Schedule, start: Any) -> None:
        from dgnn.workflows.statistics import carried_over

        earlier = carried_over(start, averaging, solver, schedule.start, None)
        super().__init__(averaging.start, averaging.spacing(schedule), earlier=earlier)
        self.attach(solver, schedule)

    def resume(self, saved: dict[str, np.ndarray]) -> None:
        self.state = {name.removeprefix(PREFIX): values for name, values in saved.items() if name.startswith(PREFIX)}

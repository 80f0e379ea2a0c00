"""Where a case starts: its problem's own state, a store's snapshot, or a user's grid file."""

import dataclasses
import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from dgnn.config.artifacts import Settings, file_digest, say_once
from dgnn.config.restart import snapshot_at, state_from
from dgnn.config.solvers import Solvers
from dgnn.physics.physical import require_physical as require_physical
from dgnn.solver import Solver
from dgnn.storage import Store
from dgnn.storage.grids import Frame, InputOptions, is_store, open_grid
from dgnn.support.errors import require

log = logging.getLogger(__name__)


def _require_above_floor(solver: Solver, q: np.ndarray) -> None:
    """The limiter would flatten such elements for ever, and leave a first-order scheme."""
    floor = solver.scheme.positivity
    if floor is None:
        return
    for name, values in solver.equation.positive(tuple(q)).items():
        highest = values.reshape(len(values), -1).max(axis=1).min()
        require(
            highest > 0.99 * floor,
            f"scheme.positivity={floor:g} is above the initial state's {name}, which is {highest:.3g} in places. "
            "It is a floor in the case's own units, so lower it.",
        )


@dataclass(frozen=True)
class Start:
    solvers: Solvers
    file: Path | None
    options: InputOptions
    t_start: float | None

    @cached_property
    def _snapshot(self) -> tuple[int, float] | None:
        """Its index from the end, and its time, if the file is a store."""
        if self.file is None or not is_store(self.file):
            return None
        with Store(self.file) as store:
            index = self.options.time
            if index is None:
                index = -1 if self.t_start is None else snapshot_at(store, self.t_start)
            require(
                -len(store) <= index < len(store),
                f"input.time={index} is out of range: {self.file} has {len(store)} snapshots. "
                f"Give 0 to {len(store) - 1}.",
            )
            index, time = index % len(store) - len(store), float(store.times[index])
            if store.diverged_at is not None and index == -1:
                log.warning("%s is from a run that diverged soon after its last snapshot.", self.file)
            if store.not_converged:
                log.warning("%s is from a steady run that did not converge.", self.file)
        require(
            self.t_start is None or self.t_start >= time or np.isclose(self.t_start, time, 1e-6, 1e-9),
            f"t_start={self.t_start} is before the snapshot that input.time picks, at t={time:g}. Drop one of them.",
        )
        return index, time

    @cached_property
    def _frame(self) -> Frame:
        assert self.file is not None
        with open_grid(self.file, self.solvers.mesh.bounds, self.options) as grid:
            frame = grid.frame(grid.sample, grid.time)
            say_once(grid.description())
        return frame

    @property
    def initial_time(self) -> float:
        """The time of `state`."""
        return self._snapshot[1] if self._snapshot else 0.0

    @property
    def time(self) -> float:
        """When runs begin. Up to then the high order carries the initial state."""
        if self.t_start is None or np.isclose(self.t_start, self.initial_time, 1e-6, 0):
            return self.initial_time
        return max(self.t_start, self.initial_time)

    @property
    def settings(self) -> Settings:
        if self.file is None:
            return {"initial_state": None}
        settings: Settings = {"initial_state": file_digest(self.file)}
        if self._snapshot is None:
            return settings | {"input": dataclasses.asdict(self.options)}
        return settings if self._snapshot[0] == -1 else settings | {"snapshot": self._snapshot[0]}

    def state(
        self, order: int, elements: np.ndarray | None = None, dtype: DTypeLike | None = None
    ) -> Float[np.ndarray, "variable element *node"]:
        """On all elements, or on some of them alone. By default it has the solver's precision."""
        solver = self.solvers.at(order)
        geometry = solver.geometry if elements is None else solver.geometry.part(elements)
        if self.file is None:
            q = (
                solver.initial_state()
                if solver.problem.initial is None
                else np.asarray(solver.problem.initial(geometry.x))
            )
        elif self._snapshot is None:
            q = self._frame.state(solver.problem, geometry.x)
        else:
            with Store(self.file) as store:
                q = state_from(store, self._snapshot[0], solver, elements)
        shape = (solver.shape[0], geometry.mesh.size, *solver.shape[2:])
        require(q.shape == shape, f"The initial state has shape {q.shape}. The equation must give {shape}.")
        require_physical(solver.equation, q, f"The initial state {self.file or ''}".strip() + f" at P{order}")
        _require_above_floor(solver, q)
        return np.asarray(q, dtype or solver.dtype)

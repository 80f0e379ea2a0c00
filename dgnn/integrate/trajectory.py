"""A solver's states at some times."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dgnn.integrate.stepping import AnySolver, uncorrected
from dgnn.storage import Store
from dgnn.storage.stored_states import StoredStates
from dgnn.support.errors import require


class Trajectory:
    """A solver's states at some times."""

    def __init__(self, t: ArrayLike, q: ArrayLike | StoredStates, solver: AnySolver) -> None:
        self.t, self.solver = np.asarray(t, float), uncorrected(solver)
        self.q = q if isinstance(q, StoredStates) else np.asarray(q)
        require(self.q.shape == (len(self.t), *self.solver.shape), "The data do not fit the solver.")

    def __len__(self) -> int:
        return len(self.t)

    @classmethod
    def open(cls, path: str | Path, solver: AnySolver) -> "Trajectory":
        store = Store(path)
        return cls(store.times, StoredStates(store, uncorrected(solver).geometry), solver)

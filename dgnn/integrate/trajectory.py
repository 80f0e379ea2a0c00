"""A solver's states at some times, with what a run recorded beside them."""

import dataclasses
import math
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dgnn.analysis.forces import History
from dgnn.analysis.statistics import Statistics
from dgnn.integrate.records import Record
from dgnn.integrate.stepping import AnySolver, Carry, uncorrected
from dgnn.solver import Solver
from dgnn.storage import Store
from dgnn.storage.stored_solver import parameters_of, solver_of
from dgnn.storage.stored_states import StoredStates
from dgnn.storage.trees import tree_in
from dgnn.storage.writer import without_round_off
from dgnn.support.errors import DgnnError, require


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    """Floats keep their precision."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise DgnnError(f"The parts of a trajectory's {name} differ in shape. Give one array.") from None
    require(array.dtype.kind in "fiu", f"A trajectory's {name} must be real numbers, and not {array.dtype}.")
    return array if array.dtype.kind == "f" else array.astype(float)


def _require_same_physics(store: Store, solver: Solver) -> None:
    theirs = parameters_of(store)
    for name, value in solver.equation.parameters.items():
        require(
            name not in theirs or math.isclose(theirs[name], value, rel_tol=1e-6),
            f"{store.path} was run with {name}={theirs.get(name)}, and the solver has {value}. Give it the store's. "
            "To pair them all the same, open the store alone, and make Trajectory(opened.t, opened.q, solver).",
        )


def _states_for(store: Store, solver: Solver) -> StoredStates:
    """A store of a higher order is filtered as it is read."""
    if "node_family" not in store.attributes:
        store.basis = dataclasses.replace(store.basis, family=solver.basis.family)
    require(
        (store.dim, *store.shape[1:3]) == (solver.mesh.dim, *solver.shape[:2]) and store.shape[3] >= solver.shape[2],
        f"{store.path} has snapshots of shape {store.shape[1:]}, and the solver's states are {solver.shape} (variable, "
        "element, nodes). Give a solver of the store's equation and mesh, at its order or a lower one.",
    )
    is_moved = solver.current_geometry is not solver.geometry
    require(
        store.x is None
        or (np.allclose(store.x, solver.current_geometry.x) if is_moved else store.lies_on(solver.mesh)),
        f"{store.path} has its nodes (/x) elsewhere than the solver's mesh. Give a solver on the store's mesh.",
    )
    _require_same_physics(store, solver)
    return StoredStates(store, None if store.basis == solver.basis else solver.geometry)


class Trajectory:
    """A solver's states at some times. `solve` and `reference` return one, and `fit` and `evaluate` take it.

    `len` gives the number of snapshots, and a slice, as in `trajectory[10:]`, gives the trajectory of those.

    Args:
        t: the times, rising.
        q: the states, as (snapshot, variable, element, nodes), the first included.
        solver: whose states they are. Of a corrected solver, the uncorrected one is kept.

    Attributes:
        q: an array, or for a store an object that reads what is indexed, and that `np.asarray` reads whole.
        records: by its name, each callback's times `t` and `values`.
        history: the forces and probes, if the run recorded any.
        statistics: the running means, if the run kept any.
        carry: a recurrent network's state at the last time.
        attributes: how the run went: its `steps` and `wall_seconds`, and any `retreats` or `diverged_at`.
        path: the store, if there is one.

    Example:
        ```python
        data = dgnn.Trajectory(0.1 * np.arange(len(states)), states, solver)
        ```
    """

    def __init__(self, t: ArrayLike, q: ArrayLike | StoredStates, solver: "AnySolver | DgnnError") -> None:
        self.t, self.q = _numbers("t", t).astype(float), q if isinstance(q, StoredStates) else _numbers("q", q)
        # A store may be unable to give its solver, and its states are of use all the same.
        self._solver = solver if isinstance(solver, DgnnError) else uncorrected(solver)
        self.records: dict[str, Record] = {}
        self.history: History | None = None
        self.statistics: Statistics | None = None
        self.carry: Carry = None
        self.attributes: dict[str, float | str] = {}
        self.path: Path | None = None
        self._check()

    def _check(self) -> None:
        t, shape = self.t, self.q.shape
        require(
            isinstance(self._solver, DgnnError) or shape[1:] == self._solver.shape,
            f"The data do not fit the solver: q has shape {shape}, and each snapshot on its first axis must be a state "
            f"of shape {getattr(self._solver, 'shape', ())} (variable, element, nodes). Give the solver of their "
            "equation, mesh and order.",
        )
        require(
            len(self.q) and t.shape == shape[:1],
            f"A trajectory needs one time for each of its snapshots, and t has shape {t.shape} for {shape[0]} of them.",
        )
        require(
            np.isfinite(t).all() and (np.diff(t) > 0).all(),
            "A trajectory's times must be finite, and each must be later than the one before. Repair t.",
        )

    @property
    def solver(self) -> Solver:
        """The uncorrected solver."""
        if isinstance(self._solver, DgnnError):
            raise DgnnError(str(self._solver))
        return self._solver

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, snapshots: slice) -> "Trajectory":
        if not isinstance(snapshots, slice):
            raise TypeError("A trajectory takes a slice of its snapshots. For one state, index its q: trajectory.q[i].")
        return Trajectory(self.t[snapshots], self.q[snapshots], self._solver)

    def __repr__(self) -> str:
        return f"Trajectory(t={self.t[0]:g} to {self.t[-1]:g}, q of shape {self.q.shape})"

    @classmethod
    def open(cls, path: str | Path, solver: "AnySolver | None" = None) -> Self:
        """Reads a store: one of dgnn's, or your own HDF5 file with `/q` and `/t`. The states stay on disk.

        Args:
            path: the file.
            solver: on the store's mesh. If its order is lower, the states are filtered to it. By default it is built
                from the store, which needs a case with none of your own code in it. No code is ever imported.

        Example:
            ```python
            data = dgnn.Trajectory.open("run.h5")
            ```
        """
        store = Store(Path(path).expanduser())
        try:
            return cls._of(store, solver)
        except DgnnError:
            store.close()
            raise

    @classmethod
    def _of(cls, store: Store, solver: "AnySolver | None") -> Self:
        if solver is not None:
            made = cls(store.times, _states_for(store, uncorrected(solver)), solver)
        else:
            try:
                own: Solver | DgnnError = solver_of(store)
            except DgnnError as reason:
                own = reason
            made = cls(store.times, StoredStates(store), own)
        saved = tree_in(store)
        records = saved.get("records", {}).items()
        made.records = {name: Record(without_round_off(own["t"]), own["values"]) for name, own in records}
        made.history, made.statistics, made.carry = History.of(store), Statistics.of(store), saved.get("carry") or None
        made.attributes, made.path = store.attributes, store.path
        return made

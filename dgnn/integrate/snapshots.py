"""The callbacks that keep a run's snapshots: in memory, or in a store with all else that the run recorded."""

import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float

from dgnn.analysis.forces import History
from dgnn.analysis.loads import Loads, datasets_of
from dgnn.integrate.averaging import statistics_of
from dgnn.integrate.blends import blends_of
from dgnn.integrate.callbacks import Callback, Running
from dgnn.integrate.history import Recording, force_reference, history_of
from dgnn.integrate.integrator import Integrator
from dgnn.integrate.loads import LoadMeter
from dgnn.integrate.sharding import Elements, Piece
from dgnn.mesh import AnyMesh
from dgnn.solver import Schedule, Solver
from dgnn.storage import Store, StoreWriter
from dgnn.storage.sections import Section
from dgnn.storage.stored_solver import description_of
from dgnn.storage.trees import flattened
from dgnn.support import jobs
from dgnn.support.files import spare_name
from dgnn.support.locks import exists
from dgnn.support.machine import require_memory


def filtered(q: Piece, source: Solver, target: Solver, elements: Elements | None = None) -> Piece:
    """A state of `source` at the order of `target`: on all elements, or on some of them alone."""
    if source.basis == target.basis:
        return q
    fine, coarse = source.current_geometry, target.current_geometry
    return fine.filtered(q, coarse) if elements is None else fine.part(elements).filtered(q, coarse.part(elements))


def times_of(schedule: Schedule, count: int | None = None) -> Float[np.ndarray, " snapshot"]:
    """Of all snapshots, or of the first `count`."""
    return np.array([schedule.time(index) for index in range(count or schedule.snapshots)], float)


def size_of(schedule: Schedule, solver: Solver) -> float:
    """Of all snapshots, in bytes."""
    return float(schedule.snapshots) * math.prod(solver.shape) * solver.dtype.itemsize


class Snapshots(Callback):
    """Keeps them in `q`, at the order of the solver `stored`. A run that goes back writes over the later ones."""

    remembers = False

    def __init__(self, stored: Solver) -> None:
        self.stored = stored

    def prepare(self, run: Running) -> None:
        count, remedy = run.schedule.snapshots, "Raise save_every, or give out=FILE to keep them on disk."
        require_memory(size_of(run.schedule, self.stored), f"A run with {count} snapshots", remedy)
        self.q = np.empty((count, *self.stored.shape), self.stored.dtype)

    def observe(self, run: Running) -> None:
        self.q[run.snapshot - 1] = filtered(run.stepper.whole(run.q), run.stepper.uncorrected, self.stored)


def _has_diverged(path: Path) -> bool:
    with suppress(ValueError), Store(path) as store:
        return store.diverged_at is not None
    return False


class StoredSnapshots(Callback):
    """Writes them to a store. All processes take part, and the first writes.

    Args:
        writer: of the store.
        stored: the solver at whose order they are stored.
        config: for the store to carry.
        mesh: the solver's before its periodic faces were joined, if that is known.
    """

    remembers = False

    def __init__(self, writer: StoreWriter, stored: Solver, config: Section, mesh: AnyMesh | None = None) -> None:
        self.writer, self.stored, self._config, self._mesh = writer, stored, config, mesh
        self.loads: Loads | None = None
        """Those of the last snapshot, once the store is finished."""

    def create(self, schedule: Schedule) -> None:
        stored = self.stored
        layout = stored.current_geometry, stored.equation.variables, times_of(schedule), stored.dtype
        self.writer.create(*layout, self._config, self._mesh)

    def observe(self, run: Running) -> None:
        if run.snapshot == 1 and jobs.is_primary():
            self.create(run.schedule)
        for elements, piece in run.stepper.sharding.pieces(run.q):
            if jobs.is_primary():
                kept = filtered(piece, run.stepper.uncorrected, self.stored, elements)
                self.writer.write(run.snapshot - 1, kept, 0 if elements is None else int(elements[0]))

    def destination(self, run: Integrator) -> Path:
        """A failed run never replaces an earlier result."""
        path = self.writer.path
        if run.diverged_at is None or not exists(path):
            return path
        return spare_name(path.with_name(f"{path.stem}.diverged{path.suffix}"), _has_diverged)

    def _loads(self, run: Integrator, history: History | None) -> dict[str, np.ndarray]:
        if not (self.stored.walls.names or self.stored.openings.names):
            return {}
        reference = history.reference if history else force_reference(self.stored, Recording())
        meter = LoadMeter(self.stored, reference, self._config.get("reference", {}).get("centre"))
        series = meter.of_snapshots(self.writer.written, times_of(run.schedule, run.snapshot).tolist())
        self.loads = series[-1]
        return datasets_of(series)

    def finish(self, run: Integrator, path: Path, more: Mapping[str, np.ndarray], **attributes: str) -> None:
        """Adds what the run recorded, its loads, blends and carry, and `more`. The store then becomes `path`."""
        if not jobs.is_primary():
            return
        solver, datasets = run.stepper.uncorrected, dict[str, np.ndarray]()
        if statistics := statistics_of(run.callbacks):
            datasets |= statistics.datasets()
        if history := history_of(run.callbacks, run):
            datasets |= history.datasets(times_of(run.schedule, run.snapshot))
        if solver.scheme.shock_capturing and self.stored.basis == solver.basis:
            datasets["blend"] = blends_of(self.stored, self.writer.written, run.snapshot)
        if self.stored.basis == solver.basis:
            datasets |= self._loads(run, history)
        if run.carry is not None:
            datasets |= flattened({"carry": jax.tree.leaves(run.carry)})
        described = run.attributes() | {"solver": description_of(self.stored, self._mesh)} | attributes
        self.writer.finish(run.snapshot, path, datasets=datasets | dict(more), **described)

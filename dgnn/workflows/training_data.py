"""References, filtered to the low order, with snapshots that the corrected steps land on."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dgnn.config.artifacts import Settings, digest, exclusive, tell
from dgnn.config.case import Case
from dgnn.config.schema import Flows
from dgnn.config.start import require_physical
from dgnn.config.user_data import GridFlow, StoredFlow
from dgnn.storage import StoreWriter
from dgnn.storage.writer import require_space
from dgnn.support import jobs
from dgnn.support.errors import require
from dgnn.workflows.references import flow_runs, reference_run
from dgnn.workflows.runs import Run, require_writable


@dataclass(frozen=True)
class Filtered:
    """A store for training, described before it is made."""

    case: Case
    settings: Settings
    snapshots: int
    source: Callable[[], Path | StoredFlow | GridFlow]
    stride: int | None = 1
    """None where `source` gives the filtered store itself."""
    substeps: int = 1
    """Corrected steps from one snapshot to the next."""

    @property
    def path(self) -> Path:
        return self.case.artifacts.path("filtered", f"p{self.case.steps.orders.low}", self.settings, ".h5")

    def make(self, out: Path | None = None) -> Path:
        if self.stride is None:
            source = self.source()
            return source if isinstance(source, Path) else source.path
        path, key = out or self.path, digest(self.settings)
        with jobs.alone(), exclusive(path):
            if require_writable(path, key, self.case.artifacts.overwrite) if out else not path.exists():
                self._write(path, key, self.stride)
                tell("Wrote", path)
            tell("Reused", path)
        return path

    def _write(self, path: Path, key: str, stride: int) -> None:
        solver, writer = self.case.solvers.at(self.case.steps.orders.low), StoreWriter(path, key)
        size = self.snapshots * np.prod(solver.shape, dtype=float) * solver.dtype.itemsize
        require_space(path, size, "Free some space.")
        source = self.source()
        flow = StoredFlow.of(source, solver, {}) if isinstance(source, Path) else source
        indices = range(0, self.snapshots * stride, stride)
        times = flow.times[list(indices)]
        writer.create(
            solver.geometry, solver.equation.variables, times, solver.dtype, self.case.record, self.case.solvers.mesh
        )
        sample = f"sample {flow.sample}, " if isinstance(flow, GridFlow) else ""
        for index, q in enumerate(flow.states(indices, solver)):
            place = f"{sample}frame {indices[index]} (counted from 0; t={times[index]:g})"
            require_physical(solver.equation, q, f"{flow.path}, filtered, at {place}")
            writer.write(index, q)
        writer.finish(self.snapshots)


def _from_run(run: Run) -> Filtered:
    direct = run.stored_order != run.order
    settings = run.settings | {"filtered_to": run.case.steps.orders.low}
    folder = "filtered" if direct else "reference"
    return Filtered(run.case, settings, run.schedule.snapshots, lambda: run.finished(folder), None if direct else 1)


def _from_user(case: Case, flow: StoredFlow | GridFlow) -> Filtered:
    step = case.steps.corrected
    stride, substeps = max(1, round(step / flow.spacing)), max(1, round(flow.spacing / step))
    require(
        abs(stride * flow.spacing / (substeps * step) - 1) < 1e-5,
        f"{flow.path} has snapshots {flow.spacing:.9g} apart, and the corrected step, {step:.9g}, is no whole multiple "
        "or whole fraction of that. Set poly_order.dt_low to one.",
    )
    settings = case.settings | flow.settings | {"seed": None, "step": step, "filtered_to": case.steps.orders.low}
    return Filtered(case, settings, (len(flow.times) - 1) // stride + 1, lambda: flow, stride, substeps)


def training_set(case: Case, flows: Flows, duration: float | None) -> tuple[list[Filtered], list[Filtered]]:
    """Training and validation data. Of a user's flows, the last `flows.validation` validate."""
    if case.data.names:
        stores = [_from_user(case, flow) for flow in case.data.flows]
        require(
            len({store.substeps for store in stores}) == 1,
            "training.references have their snapshots at different spacings. Train on files with one spacing.",
        )
        kept = len(stores) - flows.validation
        require(kept > 0, f"training.flows.validation={flows.validation} leaves no reference to train on. Lower it.")
        return stores[:kept], stores[kept:]
    training, validation = flow_runs(case, flows, duration) if flows.train else ([reference_run(case, duration)], [])
    if not training[-1].path("filtered" if flows.train else "reference").exists():
        training[0].require_space(case.artifacts.output / "filtered", len(training) + len(validation))
    return [_from_run(run) for run in training], [_from_run(run) for run in validation]

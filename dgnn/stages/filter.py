"""`dgnn filter`: references, filtered to the low order, with one snapshot per corrected step."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dgnn import jobs
from dgnn.errors import require
from dgnn.stages.artifacts import digest, exclusive, file_digest, tell
from dgnn.stages.case import Case
from dgnn.stages.config import Config
from dgnn.stages.generate_reference import flow_runs, reference_run, require_one_output
from dgnn.stages.runs import Run, out_path, require_writable
from dgnn.storage import Store, StoreWriter
from dgnn.storage.writer import require_space


@dataclass(frozen=True)
class Filtered:
    """A store for training, described before it is made."""

    case: Case
    settings: dict[str, Any]
    snapshots: int
    source: Callable[[], Path]
    stride: int | None = 1
    """None where `source` gives the filtered store itself."""

    @property
    def path(self) -> Path:
        return self.case.artifact("filtered", f"p{self.case.config.poly_order.low}", self.settings, ".h5")

    def make(self, out: Path | None = None) -> Path:
        if self.stride is None:
            return self.source()
        path, key = out or self.path, digest(self.settings)
        with jobs.alone(), exclusive(path):
            if require_writable(path, key, self.case.config.overwrite) if out else not path.exists():
                self._write(path, key, self.stride)
                tell("Wrote", path)
            tell("Reused", path)
        return path

    def _write(self, path: Path, key: str, stride: int) -> None:
        case, writer = self.case, StoreWriter(path, key)
        solver = case.solver(case.config.poly_order.low)
        require_space(
            path, self.snapshots * np.prod(solver.shape, dtype=float) * solver.dtype.itemsize, "Free some space."
        )
        with Store(self.source()) as store:
            times = store.times[::stride][: self.snapshots]
            writer.create(
                solver.geometry, solver.equation.variables, times, solver.dtype, dataclasses.asdict(case.config)
            )
            for index in range(self.snapshots):
                q = store.projected(index * stride, solver.basis)
                case.require_physical(q, f"{store.path}, filtered, at t={times[index]:g}")
                writer.write(index, q)
        writer.finish(self.snapshots)


def _from_run(run: Run) -> Filtered:
    direct = run.stored_order != run.order
    settings = run.settings | {"filtered_to": run.case.config.poly_order.low}
    folder = "filtered" if direct else "reference"
    return Filtered(run.case, settings, run.schedule.snapshots, lambda: run.finished(folder), None if direct else 1)


def _from_file(case: Case, path: Path) -> Filtered:
    solver, step = case.solver(case.config.poly_order.low), case.dt_corrected
    with Store(path) as store:
        store.require_fit(solver.geometry, solver.shape[0])
        require(store.diverged_at is None, f"{path} is from a run that diverged. Train on a sound reference.")
        require(
            store.basis.degree > solver.basis.degree,
            f"{path} is P{store.basis.degree}, which is not above poly_order.low={solver.basis.degree}. Lower that.",
        )
        gaps = np.diff(store.times)
        require(
            len(gaps) and gaps.min() > 0 and np.allclose(gaps, gaps[0], rtol=1e-4, atol=0),
            f"{path} needs two or more snapshots at evenly spaced times /t. Save it with one save_every throughout.",
        )
        stride = round(step / gaps.mean())
        require(
            stride and abs(stride * gaps.mean() / step - 1) < 1e-5,
            f"{path} has snapshots {gaps.mean():g} apart, and the corrected step, {step:g}, is no whole multiple "
            "of that. Set poly_order.dt_low to one, or save the reference more often.",
        )
        for name in solver.equation.parameters:
            ours, theirs = case.config.equation.get(name), store.config.get("equation", {}).get(name)
            require(
                None in (ours, theirs) or ours == theirs,
                f"{path} was run with equation.{name}={theirs}, and this run has {ours}. Set it to the file's.",
            )
        settings = case.settings | {
            "seed": None,
            "file": file_digest(path),
            "step": step,
            "filtered_to": solver.basis.degree,
        }
        return Filtered(case, settings, (len(store) - 1) // stride + 1, lambda: path, stride)


def training_set(case: Case) -> tuple[list[Filtered], list[Filtered]]:
    """Training and validation data. Of a user's references, the last `training.flows.validation` validate."""
    training, held_out = case.config.training, case.config.training.flows.validation
    if training.references:
        stores = [_from_file(case, Path(name).expanduser()) for name in training.references]
        require(
            held_out < len(stores), f"training.flows.validation={held_out} leaves no reference to train on. Lower it."
        )
        return stores[: len(stores) - held_out], stores[len(stores) - held_out :]
    runs = flow_runs(case) if training.flows.train else ([reference_run(case)], [])
    if not runs[0][-1].path("filtered" if training.flows.train else "reference").exists():
        runs[0][0].require_space(case.output / "filtered", len(runs[0]) + len(runs[1]))
    return [_from_run(run) for run in runs[0]], [_from_run(run) for run in runs[1]]


def main(config: Config) -> None:
    require_one_output(config)
    case = Case(config)
    for stores in training_set(case):
        for store in stores:
            store.make(out_path(case))

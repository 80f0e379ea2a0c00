"""`training.references`: a user's stores and grid files, as flows with evenly spaced snapshots."""

import dataclasses
import glob
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from dgnn.basis import Basis
from dgnn.config.artifacts import Settings, file_digest, say_once
from dgnn.config.restart import state_from
from dgnn.config.schema import Orders
from dgnn.config.solvers import Solvers
from dgnn.mesh import Geometry
from dgnn.solver import Solver
from dgnn.storage import Store
from dgnn.storage.grids import Grid, InputOptions, is_store, open_grid
from dgnn.storage.grids.formats import SUFFIXES
from dgnn.support.errors import require

FLOWS_THAT_SET_THE_STEP = 16


def _in_natural_order(path: Path) -> list[str]:
    """So that run10 comes after run9."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def files_named(name: str) -> list[Path]:
    """A file, the data files in a folder, or the matches of a pattern."""
    path = Path(name).expanduser()
    if path.is_file() or not (path.is_dir() or re.search(r"[*?[]", name)):
        return [path]
    if path.is_dir():
        found = [file for file in path.iterdir() if file.suffix.lower() in SUFFIXES]
        found = [file for file in found if file.stem.lower() not in ("readme", "license", "licence", "notes")]
    else:
        folder = next(parent for parent in path.parents if parent.is_dir())  # whose name may have brackets itself
        found = [folder / match for match in glob.glob(str(path.relative_to(folder)), root_dir=folder, recursive=True)]
    found = [file for file in found if file.is_file() and not file.name.startswith(".")]
    require(found, f"training.references names {name}, where there is no data file ({' '.join(SUFFIXES)}).")
    return sorted(found, key=_in_natural_order)


def _spacing(path: Path, times: np.ndarray, remedy: str) -> float:
    gaps = np.diff(times)
    rounding = 3e-7 * np.abs(times).max()  # of times saved in single precision
    require(
        len(gaps) and gaps.min() > 0 and np.allclose(gaps, gaps[0], rtol=1e-4, atol=rounding),
        f"{path} needs two or more snapshots at evenly spaced times. {remedy}",
    )
    return float(gaps.mean())


@dataclass(frozen=True)
class StoredFlow:
    path: Path
    times: np.ndarray
    spacing: float
    settings: Settings

    @classmethod
    def of(cls, path: Path, solver: Solver, equation: Mapping[str, object]) -> "StoredFlow":
        """`equation` is the run's config group, which the store's must agree with."""
        with Store(path) as store:
            state_from(store, 0, solver)
            require(store.diverged_at is None, f"{path} is from a run that diverged. Train on a sound reference.")
            require(
                store.basis.degree > solver.basis.degree or store.shape[2] > solver.mesh.size,
                f"{path} is P{store.basis.degree}, which is not above poly_order.low={solver.basis.degree}. "
                "Lower that.",
            )
            spacing = _spacing(path, store.times, "Save it with one save_every throughout.")
            for name in solver.equation.parameters:
                ours, theirs = equation.get(name), store.config.get("equation", {}).get(name)
                require(
                    None in (ours, theirs) or ours == theirs,
                    f"{path} was run with equation.{name}={theirs}, and this run has {ours}. Set it to the file's.",
                )
            return cls(path, store.times, spacing, {"file": file_digest(path)})

    def states(self, indices: Sequence[int], solver: Solver) -> Iterator[np.ndarray]:
        with Store(self.path) as store:
            on_this_mesh = store.shape[2] == solver.mesh.size and store.lies_on(solver.mesh)
            for index in indices:
                yield store.filtered(index, solver.geometry) if on_this_mesh else state_from(store, index, solver)


@dataclass(frozen=True)
class GridFlow:
    """One sample of a grid file. Like a generated reference, it is sampled at the high order and filtered."""

    path: Path
    options: InputOptions
    high: int
    times: np.ndarray
    spacing: float
    sample: int

    @property
    def settings(self) -> Settings:
        reading = dataclasses.replace(self.options, sample=self.sample, time=None, samples=None)
        return {"file": file_digest(self.path), "input": dataclasses.asdict(reading), "sampled_at": self.high}

    def states(self, indices: Sequence[int], solver: Solver) -> Iterator[np.ndarray]:
        fine = Geometry(solver.mesh, Basis(self.high, solver.basis.family))
        with open_grid(self.path, solver.mesh.bounds, self.options) as grid:
            for index in indices:
                q = grid.frame(self.sample, index).state(solver.problem, fine.x)
                yield fine.filtered(q, solver.geometry)

    def state(self, index: int, solver: Solver) -> np.ndarray:
        (q,) = self.states([index], solver)
        return q


def _times_of(grid: Grid, given_spacing: float | None) -> tuple[np.ndarray, float]:
    """In the mesh's units: a stretch keeps velocities, so it stretches times as it does lengths."""
    require(grid.frames > 1, f"{grid.path} holds one time. Training needs a file with a series of them.")
    require(
        np.allclose(grid.stretch, grid.stretch[0], rtol=1e-4),
        f"{grid.path} has other proportions than the mesh, and stretched so it solves no flow. Change mesh.bounds.",
    )
    times = given_spacing * np.arange(grid.frames) if given_spacing else grid.times
    require(times is not None, f"{grid.path} has no times. Give the time between its frames as input.dt.")
    assert times is not None
    spacing = _spacing(grid.path, times, "If they are, but were rounded, give their spacing as input.dt.")
    if np.array_equal(times.astype(np.float32), times):  # saved in single precision, so 0.05 is 0.0500000007
        spacing = float(f"{spacing:.6g}")
    spacing *= grid.stretch[0]
    return times[0] * grid.stretch[0] + spacing * np.arange(grid.frames), float(spacing)


@dataclass(frozen=True)
class UserData:
    """Nothing is read until it is asked for."""

    names: Sequence[str]
    options: InputOptions
    solvers: Solvers
    orders: Orders
    equation: Mapping[str, object]

    @cached_property
    def flows(self) -> list[StoredFlow | GridFlow]:
        flows: list[StoredFlow | GridFlow] = []
        for path in (path for name in self.names for path in files_named(name)):
            flows += [self._stored(path)] if is_store(path) else self._samples_of(path)
        return flows

    def _stored(self, path: Path) -> StoredFlow:
        return StoredFlow.of(path, self.solvers.at(self.orders.low), self.equation)

    def _samples_of(self, path: Path) -> list[GridFlow]:
        options = self.options
        with open_grid(path, self.solvers.mesh.bounds, options) as grid:
            times, spacing = _times_of(grid, options.dt)
            say_once(grid.description(picked=False))
            samples = range(grid.samples)[: options.samples] if options.sample is None else [grid.sample]
        return [GridFlow(path, options, self.orders.high, times, spacing, sample) for sample in samples]

    @property
    def grids(self) -> list[GridFlow]:
        return [flow for flow in self.flows if isinstance(flow, GridFlow)]

    def spread_of_grids(self) -> list[GridFlow]:
        return self.grids[:: -(-len(self.grids) // FLOWS_THAT_SET_THE_STEP)]

"""Laying a file's points on the mesh's box."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dgnn.physics.fourier import Bounds, FourierSeries
from dgnn.storage.grids.lines import Line, ends_agree
from dgnn.storage.grids.names import SPACE
from dgnn.support.errors import require


@dataclass(frozen=True)
class Sampled:
    """One scalar field of one frame, as (x, y, ...), with what the file says of its points."""

    values: np.ndarray
    lines: Sequence[Line | None]
    offset: Sequence[float] | None


@dataclass(frozen=True)
class Placement:
    """Per axis: the indices of one period's points, and how many cells above the lower bound the first lies."""

    indices: Sequence[np.ndarray]
    cells: Sequence[float]

    def series(self, values: np.ndarray, bounds: Bounds) -> FourierSeries:
        shifts = [
            (high - low) * cells / len(kept) for (low, high), cells, kept in zip(bounds, self.cells, self.indices)
        ]
        shifted = [(low + shift, high + shift) for (low, high), shift in zip(bounds, shifts)]
        return FourierSeries.from_samples(values[np.ix_(*self.indices)][None], shifted)


def _text(bounds: Bounds) -> str:
    return "[" + ",".join(f"[{low:.7g},{high:.7g}]" for low, high in bounds) + "]"


def _period(field: Sampled, axis: int, side: float, closed: bool) -> np.ndarray:
    line = field.lines[axis]
    if line is None:
        return np.arange(field.values.shape[axis] - closed)
    return line.order[:-1] if line.repeats_its_end(side, closed) else line.order


def _closed(fields: Sequence[Sampled], field: Sampled, axis: int) -> bool:
    """One field may be constant along the axis, so all that share its points must agree."""
    alike = [other for other in fields if other.values.shape[axis] == field.values.shape[axis]]
    line = field.lines[axis]
    ordered = [other.values if line is None else other.values.take(line.order, axis) for other in alike]
    return all(ends_agree(values, axis) for values in ordered)


def _domain(fields: Sequence[Sampled], counts: Sequence[int], axis: int, side: Sequence[float]) -> tuple[float, float]:
    """The file's own. It is the mesh's side itself if it has no coordinates, or they sample that side."""
    low, high = side
    lines = [(line, count) for field, count in zip(fields, counts) if (line := field.lines[axis])]
    if all(
        line.near(count * line.spacing, high - low) and -0.01 <= line.cells_above(low) <= 1.01 for line, count in lines
    ):
        return low, high
    start = min(line.lower_bound(count) for line, count in lines)
    return start, start + lines[0][1] * lines[0][0].spacing


def place(path: Path, fields: Sequence[Sampled], bounds: Bounds, rescale: bool) -> tuple[list[Placement], Bounds]:
    """Each field's placement, and the file's domain."""
    indices, cells, domain = [], [], []
    for axis, (low, high) in enumerate(bounds):
        periods = [_period(field, axis, high - low, _closed(fields, field, axis)) for field in fields]
        require(
            len(set(map(len, periods))) == 1,
            f"{path} has fields of different shapes along {SPACE[axis]}. Sample them on one grid.",
        )
        line = fields[0].lines[axis]
        require(
            rescale
            or line is None
            or not line.near((len(periods[0]) - 1) * line.spacing, high - low)
            or not line.near(line.first, low),
            f"{path} reaches both ends of the domain along {SPACE[axis]}, and its values there differ. "
            "A grid file must be periodic.",
        )
        domain.append(_domain(fields, list(map(len, periods)), axis, (low, high)))
        indices.append(periods)
        cells.append([_cells(field, axis, domain[-1][0]) for field in fields])
    require(
        rescale or domain == [tuple(side) for side in bounds],
        f"{path} covers {_text(domain)}, and the mesh covers {_text(bounds)}. Set mesh.bounds={_text(domain)}, or "
        "add input.rescale=true, which stretches the file onto the mesh and keeps the velocity's values.",
    )
    return [Placement(kept, above) for kept, above in zip(zip(*indices), zip(*cells))], domain


def _cells(field: Sampled, axis: int, low: float) -> float:
    if field.offset is not None:  # it counts from the cell's corner, wherever the coordinates lie
        return field.offset[axis]
    line = field.lines[axis]
    return 0.0 if line is None else line.cells_above(low)

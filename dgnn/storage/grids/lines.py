"""Where a field's points lie along one axis, and how that fits the mesh's side."""

from dataclasses import dataclass

import numpy as np

from dgnn.support.errors import require


@dataclass(frozen=True)
class Line:
    """Evenly spaced points, in the file's units."""

    first: float
    spacing: float
    order: np.ndarray
    """The indices that put the file's points in ascending order."""
    slack: float
    """How far rounding may have moved a point."""

    @classmethod
    def through(cls, values: np.ndarray, origin: str) -> "Line":
        require(np.isfinite(values).all(), f"{origin} are not all finite. Repair them.")
        order, steps = np.argsort(values, kind="stable"), np.arange(len(values))
        spacing, first = np.polyfit(steps, values[order], 1)
        slack = min(max(_rounding(values), 1e-4 * spacing), 0.2 * spacing)
        require(
            spacing > 0 and np.abs(values[order] - first - spacing * steps).max() <= slack,
            f"{origin} are not evenly spaced. Sample the field on a uniform periodic grid.",
        )
        return cls(float(first), float(spacing), order, float(slack))

    def near(self, a: float, b: float) -> bool:
        return abs(a - b) <= 2 * self.slack

    def repeats_its_end(self, side: float, ends_agree: bool) -> bool:
        """Ends may also agree by symmetry, as when the points are cell centres, or fill the mesh's side as they are."""
        centred = self.near(self.first, self.spacing / 2)
        return ends_agree and not centred and not self.near(len(self.order) * self.spacing, side)

    def lower_bound(self, count: int) -> float:
        """Of the domain that `count` points sample: at their first point, half a cell below it, or a whole one."""
        below = [self.first - cells * self.spacing for cells in (0.0, 0.5, 1.0)]
        for usual in (0.0, -count * self.spacing / 2):
            if any(self.near(bound, usual) for bound in below):
                return usual
        # Cell centres lie at odd multiples of half a cell.
        return below[1] if self.near(below[1], round(below[1] / self.spacing) * self.spacing) else below[0]

    def cells_above(self, low: float) -> float:
        """From `low` to the first point. The usual places are taken as exact."""
        cells = (self.first - low) / self.spacing
        nearest = round(2 * cells) / 2
        return nearest if self.near(self.first, low + nearest * self.spacing) else cells


def _rounding(values: np.ndarray) -> float:
    """A unit of the last digit that the largest values were saved with."""
    large = values[np.abs(values) >= np.abs(values).max() / 2]
    single = 2e-7 * float(np.abs(values).max())
    for digits in range(10):
        if np.allclose(np.round(large, digits), large, rtol=1e-13, atol=0):
            return max(10.0**-digits, single)
    return single


def ends_agree(values: np.ndarray, axis: int) -> bool:
    """Whether the last row along `axis` repeats the first, to within rounding."""
    gap = np.abs(values.take(0, axis) - values.take(-1, axis)).max()
    step = np.abs(np.diff(values, axis=axis)).max()
    return values.shape[axis] > 2 and bool(gap <= 1e-3 * step)

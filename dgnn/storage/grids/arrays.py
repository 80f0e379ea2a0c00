"""What a reader returns: a file's arrays, with whatever the format says about their axes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

Index = tuple[int | slice, ...]
UNNAMED = "arr_0"


@dataclass(frozen=True)
class Array:
    name: str
    """With the groups that hold it, as in `flow/u`."""
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    """Public data sets outgrow the memory, so only the frame that is wanted is read."""
    dimensions: Sequence[str] | None = None
    offset: Sequence[float] | None = None
    """Where in its cell each value lies, in cells from the lower corner."""
    axis: str | None = None
    """For a coordinate: the axis that the file says it measures."""
    is_column: bool = False
    """It has one entry for each point, in any order."""

    @classmethod
    def of(cls, name: str, values: np.ndarray, dimensions: Sequence[str] | None = None) -> "Array":
        return cls(name, values.shape, values.dtype, values.__getitem__, dimensions)

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis, count in enumerate(self.shape) if count != 1]

    @property
    def long_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.long_axes)

    def whole(self) -> np.ndarray:
        """Without its axes of length one."""
        return np.squeeze(np.asarray(self.read((slice(None),) * len(self.shape)), float))


def offset_of(attribute: object) -> tuple[float, ...] | None:
    """jax-cfd's `offset` attribute, if that is what this is."""
    values = np.atleast_1d(np.asarray(attribute))
    return tuple(map(float, values)) if values.dtype.kind in "fiu" and values.ndim == 1 else None

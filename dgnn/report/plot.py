"""A figure that keeps the numbers it shows, so that a page can write them beside it."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from typing import Self

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

Column = tuple[str, ArrayLike]
MOST_PICTURE_ROWS = 250_000
"""A finer picture is thinned for its table. That is about as many points as its panel has pixels."""


class Plot(Figure):
    """Every figure of a report is one. `numbers` are named columns, which may differ in length."""

    numbers: Sequence[Column] = ()

    def with_numbers(self, columns: Mapping[str, ArrayLike]) -> Self:
        """The same figure, with its numbers in a layout of the caller's."""
        self.numbers = list(columns.items())
        return self

    def rows(self) -> Iterator[tuple[object, ...]]:
        return zip_longest(*(np.ravel(values).tolist() for _, values in self.numbers), fillvalue="")


def picture_columns(columns: Sequence[Column]) -> list[Column]:
    """Fields on a grid (x, y) or on patches (patch, point, point), with a row for each point and seven digits."""
    shape = np.shape(columns[0][1])
    excess = np.prod(shape) / MOST_PICTURE_ROWS
    stride = int(np.ceil(np.sqrt(excess) if len(shape) == 2 else excess))
    kept = (slice(None, None, stride),) * (2 if len(shape) == 2 else 1)
    return [(name, [float(f"{v:.7g}") for v in np.asarray(values)[kept].ravel().tolist()]) for name, values in columns]

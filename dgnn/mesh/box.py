"""A box of equal elements, optionally bent by a mapping."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from dgnn.mesh.faces import OPEN, FaceTable
from dgnn.support.errors import require, require_count

SIDES = ("x_min", "x_max", "y_min", "y_max", "z_min", "z_max")
Bounds = Sequence[Sequence[float]]
Mapping = Callable[[np.ndarray, Bounds], np.ndarray]


def warp(x: np.ndarray, bounds: Bounds, amplitude: float = 0.04) -> np.ndarray:
    """Move points by `amplitude` side lengths times one sine wave per axis; the box's edges stay put."""
    lengths = [high - low for low, high in bounds]
    phases = [2 * np.pi * (axis - low) / length for axis, (low, _), length in zip(x, bounds, lengths)]
    bump = amplitude * np.prod(np.sin(phases), axis=0)
    return np.stack([axis + length * bump for axis, length in zip(x, lengths)])


@dataclass(frozen=True)
class Mesh:
    """A box of equal elements in 1D to 3D, numbered in C order.

    Its sides are `x_min`, `x_max`, `y_min` and so on. Those with no condition are periodic.

    Args:
        elements: the number of elements along each axis.
        bounds: a pair [low, high] for each axis.
        mapping: in 2D, `mapping(x, bounds)` moves points, given as (dimension, ...).

    Example:
        ```python
        mesh = dgnn.Mesh([16, 8], [[0, 2], [0, 1]])
        ```
    """

    elements: Sequence[int]
    bounds: Bounds
    mapping: Mapping | None = None

    def __post_init__(self) -> None:
        for count in self.elements:
            require_count("mesh.elements", count)
        require(
            len(self.bounds) == len(self.elements)
            and all(np.shape(pair) == (2,) and np.asarray(pair).dtype.kind in "if" for pair in self.bounds)
            and all(-math.inf < low < high < math.inf for low, high in self.bounds),
            f"mesh.bounds={self.bounds} does not fit mesh.elements={self.elements}. "
            "Give one [low,high] pair with low < high per axis, such as [[-1,1],[-1,1]].",
        )
        require(
            self.mapping is None or self.dim == 2,
            f"mesh.mapping bends 2D meshes only, and this one is {self.dim}D. Use mesh=box.",
        )
        object.__setattr__(self, "elements", tuple(int(count) for count in self.elements))
        object.__setattr__(self, "bounds", tuple((float(low), float(high)) for low, high in self.bounds))

    @property
    def dim(self) -> int:
        return len(self.elements)

    @property
    def size(self) -> int:
        return math.prod(self.elements)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.bounds)[:, 0]

    @property
    def spacing(self) -> np.ndarray:
        return self.lengths / self.elements

    def box_points(self, reference: Sequence[np.ndarray], elements: np.ndarray | None = None) -> np.ndarray:
        """Unbent positions (dimension, element, point_x, ...) of one set of reference points per axis."""
        numbers = np.arange(self.size) if elements is None else elements
        index = np.reshape(np.unravel_index(numbers, self.elements), (self.dim, -1, *[1] * self.dim))
        local = np.meshgrid(*reference, indexing="ij")
        return np.stack(
            [low + h * (i + (xi + 1) / 2) for (low, _), h, i, xi in zip(self.bounds, self.spacing, index, local)]
        )

    def points(self, reference: np.ndarray, elements: np.ndarray | None = None) -> np.ndarray:
        """Physical positions. A curved element is the transfinite (Gordon-Hall) blend of its four edges."""
        if self.mapping is None:
            return self.box_points([reference] * self.dim, elements)
        ends = np.array([-1.0, 1.0])
        blend = np.stack([1 - reference, 1 + reference], axis=1) / 2
        x_edges, y_edges, corners = (
            np.asarray(self.mapping(self.box_points(pair, elements), self.bounds))
            for pair in ([ends, reference], [reference, ends], [ends, ends])
        )
        return blend @ x_edges + y_edges @ blend.T - blend @ corners @ blend.T

    def face_table(self, periodic_axes: Collection[int] = ()) -> FaceTable:
        """The sides along the other axes are open, under the names of SIDES."""
        numbers, count = np.arange(self.size).reshape(self.elements), 2 * self.dim
        beyond, groups = np.empty((self.size, count), int), {}
        for face in range(count):
            axis, upper = divmod(face, 2)
            beyond[:, face] = count * np.roll(numbers, -1 if upper else 1, axis).ravel() + (face ^ 1)
            if axis not in periodic_axes:
                outermost = np.ravel(numbers.take(-upper, axis))
                beyond[outermost, face], groups[SIDES[face]] = OPEN, count * outermost + face
        return FaceTable(self.dim, beyond.ravel(), np.zeros(beyond.size, np.int8), groups)

    def describe(self, element: int) -> str:
        centre = self.points(np.zeros(1)).reshape(self.dim, -1)[:, element]
        return f"element {element} at ({', '.join(f'{value:.5g}' for value in centre)})"

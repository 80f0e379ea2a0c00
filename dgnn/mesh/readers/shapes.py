"""Elements' shapes from the nodes that files list: all of them, or only those on edges or faces."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from jaxtyping import Float, Int

from dgnn.basis import Basis, along_nodes
from dgnn.mesh.mixed.listing import ABSENT, Faces

MOST_ORDER = 20
QUAD_CORNERS = ((0, 0), (1, 0), (1, 1), (0, 1))
CORNERS = {1: ((0,), (1,)), 2: QUAD_CORNERS, 3: tuple((*pair, k) for k in (0, 1) for pair in QUAD_CORNERS)}
"""Where the corners lie, in the order that all the formats list them."""


class Unsupported(Exception):
    """A sound file uses something that dgnn does not read, as in `Unsupported("the keyword *NGEN", "List them.")`.

    A reader raises ValueError only for a file that breaks its own format.
    """

    def __init__(self, feature: str, remedy: str) -> None:
        super().__init__(f"has {feature}, which dgnn does not support. {remedy}")


def in_c_order(corners: Int[np.ndarray, "element corner"], dim: int) -> Int[np.ndarray, "element corner"]:
    return corners[:, np.lexsort(np.array(CORNERS[dim]).T[::-1])]


def at_lobatto_nodes(x: np.ndarray, parameters: Float[np.ndarray, " node"], order: int, dim: int) -> np.ndarray:
    """The same polynomial shape, from its values at `parameters` along each of the last `dim` axes."""
    basis = Basis(len(parameters) - 1)
    matrix = basis.interpolation(Basis(order).nodes) @ np.linalg.inv(basis.interpolation(parameters))
    matrix[[0, -1]] = np.eye(basis.size)[[0, -1]]
    return along_nodes(matrix, x, dim)


def _straightened(x: np.ndarray, parameters: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Linear between its two ends along each of `axes`."""
    blend = np.stack([1 - parameters, 1 + parameters], axis=1) / 2
    for axis in axes:
        x = np.moveaxis(np.tensordot(x.take([0, -1], axis), blend, (axis, 1)), -1, axis)
    return x


def from_faces(x: np.ndarray, parameters: np.ndarray, dim: int) -> np.ndarray:
    """The transfinite (Gordon-Hall) blend of an element's faces. Its inner nodes are not read."""
    subsets = [axes for count in range(1, dim + 1) for axes in combinations(range(-dim, 0), count)]
    return np.sum([(-1) ** (len(axes) + 1) * _straightened(x, parameters, axes) for axes in subsets], axis=0)


class NodeTable:
    """Coordinates by a file's node numbers, which may have gaps and come in any order."""

    def __init__(self, numbers: Int[np.ndarray, " node"], points: Float[np.ndarray, "node coordinate"]) -> None:
        order = np.argsort(numbers)
        self._numbers, self._points = numbers[order], points[order]
        repeated = (np.diff(self._numbers) == 0) & np.diff(self._points, axis=0).any(axis=1)
        if repeated.any():
            raise ValueError(f"node {self._numbers[repeated.argmax()]} is listed twice")

    def has(self, numbers: np.ndarray) -> np.ndarray:
        """Whether each of these numbers is listed."""
        return np.isin(numbers, self._numbers)

    @property
    def points(self) -> Float[np.ndarray, "node coordinate"]:
        return self._points

    def indices(self, numbers: np.ndarray) -> np.ndarray:
        """Where these nodes are in `points`."""
        if numbers.size and not len(self._numbers):
            raise ValueError("it has no nodes")
        places = np.searchsorted(self._numbers, numbers).clip(max=len(self._numbers) - 1)
        missing = numbers[self._numbers[places] != numbers]
        if len(missing):
            raise ValueError(f"an element uses node {missing[0]}, which is not listed")
        return places

    def faces(self, numbers: Faces) -> Faces:
        """As `indices`. A face with a node that is not listed bounds no element, and is left out."""
        numbers = numbers[(self.has(numbers) | (numbers == ABSENT)).all(axis=1)]
        return np.where(numbers == ABSENT, ABSENT, np.searchsorted(self._numbers, numbers))

    def __getitem__(self, numbers: np.ndarray) -> np.ndarray:
        return self._points[self.indices(numbers)]


def whole_numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f" and not ((values == np.rint(values)) & (np.abs(values) < 2**53)).all():
        raise ValueError("a count or a node's number is not whole")
    return values.astype(np.int64)

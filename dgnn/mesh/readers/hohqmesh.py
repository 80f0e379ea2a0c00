"""HOHQMesh's curved sides, which its .mesh and .inp files describe alike."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from dgnn.mesh.assemble import Cells
from dgnn.mesh.faces import face_corners
from dgnn.mesh.readers.shapes import MOST_ORDER, NodeTable, Unsupported, at_lobatto_nodes, from_faces, in_c_order
from dgnn.mesh.unstructured import require_size

SIDES = {2: (2, 1, 3, 0), 3: (2, 3, 4, 1, 5, 0)}
"""The face, in dgnn's numbering, that each of its sides is."""
INNER = "---"


class Words:
    """Fortran may wrap a long row, so lines only tell apart the dialects that the words alone leave open."""

    def __init__(self, text: str) -> None:
        self._words, self._position = text.split(), 0
        self._line_ends = list(accumulate(count for line in text.split("\n") if (count := len(line.split()))))

    @property
    def left(self) -> int:
        return len(self._words) - self._position

    def on_line(self, skipped: int = 0) -> int:
        """How many words are left on the line, after `skipped` more."""
        position = self._position + skipped
        return self._line_ends[bisect_right(self._line_ends, position)] - position if skipped < self.left else 0

    def peek(self, count: int) -> list[str]:
        return self._words[self._position : self._position + count]

    def take(self, count: int) -> list[str]:
        if not 0 <= count <= self.left:
            raise ValueError("it holds less than its counts say")
        self._position += count
        return self._words[self._position - count : self._position]

    def integers(self, count: int) -> list[int]:
        return list(map(int, self.take(count)))

    def points(self, count: int) -> np.ndarray:
        """Files that are written for Trixi.jl by hand may leave out z."""
        width = 2 if self.on_line() == self.on_line(2) == 2 else 3
        values = [float(word.lower().replace("d", "e")) for word in self.take(width * count)]
        return np.pad(np.reshape(values, (count, width)), ((0, 0), (0, 3 - width)))


class Curves:
    """Gathers the elements' curved sides, and blends each element from them."""

    def __init__(self, dim: int, order: int) -> None:
        if order < 0:
            raise ValueError(f"its order is {order}")
        if order > MOST_ORDER:
            raise Unsupported(f"curves of order {order}", f"Make it with an order of at most {MOST_ORDER}.")
        self.dim, self.order = dim, max(order, 1)
        self._sides: list[tuple[int, int, np.ndarray]] = []

    def read_sides(self, element: int, words: Words) -> None:
        # Some of HORSES3D's files have a flag for each corner. It reads the first six, and drops the rest of the line.
        count = 8 if self.dim == 3 and words.on_line() == 8 else 2 * self.dim
        flags, size = words.integers(count), self.order + 1
        if not set(flags) <= {0, 1}:
            raise ValueError(f"element {element + 1} has flags other than 0 and 1")
        for face in (face for face, flag in zip(SIDES[self.dim], flags) if flag):
            # The earlier axis runs fastest.
            self._sides.append(
                (element, face, words.points(size ** (self.dim - 1)).reshape(*[size] * (self.dim - 1), 3).T)
            )

    def cells(self, origin: str, nodes: NodeTable, corners: np.ndarray, names: Sequence[Sequence[str]]) -> Cells:
        """`names` are by element, in dgnn's order of faces."""
        dim, size, corners = self.dim, self.order + 1, in_c_order(corners, self.dim)
        require_size(len(corners), 3 * size**dim, origin, "Use a coarser mesh, or a lower order.")
        chebyshev = -np.cos(np.pi * np.arange(size) / self.order)
        blend = np.stack([1 - chebyshev, 1 + chebyshev], axis=1) / 2
        x = np.moveaxis(nodes[corners], 2, 0).reshape(3, -1, *[2] * dim)
        for _ in range(dim):
            x = np.tensordot(x, blend, (2, 1))
        for element, face, points in self._sides:
            side = np.moveaxis(x[:, element], 1 + face // 2, 1)[:, -(face % 2)]
            ends = np.ix_(np.arange(3), *[np.array([0, -1])] * (dim - 1))
            if np.abs(points[ends] - side[ends]).max() > 1e-3 * np.ptp(side.reshape(3, -1), axis=1).max():
                raise ValueError(f"a curve of element {element + 1} does not end on its corners")
            side[...] = points
        groups = defaultdict(list)
        for name, face in zip(np.ravel(names).tolist(), face_corners(corners, dim)):
            if name != INNER:
                groups[name].append(face)
        return Cells(
            at_lobatto_nodes(from_faces(x, chebyshev, dim), chebyshev, self.order, dim),
            corners,
            np.arange(1, len(corners) + 1),
            face_groups={name: np.array(faces) for name, faces in groups.items()},
            needs_welding=True,
        )

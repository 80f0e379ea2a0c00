"""A sparse Jacobian, read as the blocks that join each element to itself and to its face neighbours."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

Indices: TypeAlias = Int[np.ndarray, " index"]
OWN = 0
"""The side of an element's own block. Side 1 + f lies beyond its face f."""


def _ranges(starts: Indices, ends: Indices) -> tuple[Indices, Indices]:
    """All the numbers of some ranges, and the range that each is from."""
    which = np.repeat(np.arange(len(starts)), ends - starts)
    return np.arange(len(which)) + (ends - np.cumsum(ends - starts))[which], which


class ElementBlocks:
    """Entries that join elements across a mere edge or vertex belong to no side.

    Args:
        matrix: in small blocks, one for each pair of nodes. Those are its entries.
        neighbours: the element beyond each face, as (element, face).
    """

    def __init__(self, matrix: sparse.bsr_array, neighbours: Int[np.ndarray, "element face"]) -> None:
        count, self._variables = len(neighbours), matrix.blocksize[0]
        self.matrix, self.width = matrix, matrix.shape[0] // count
        self.around = np.column_stack([np.arange(count), neighbours]).astype(np.int32)
        self._nodes, self._no_side = self.width // self._variables, self.around.shape[1]
        self._rows = np.repeat(np.arange(count * self._nodes, dtype=np.int32), np.diff(matrix.indptr))
        self._starts = matrix.indptr[:: self._nodes]
        self._sides = self.side_towards(self._rows // self._nodes, matrix.indices // self._nodes)

    def side_towards(self, ours: Indices, theirs: Indices) -> Indices:
        """Where two elements meet on several sides, the first of those holds the whole block."""
        sides = np.full(len(ours), self._no_side, np.int8)
        for side in reversed(range(self._no_side)):
            sides[self.around[ours, side] == theirs] = side
        return sides

    def couplings(self) -> list[dict[int, float]]:
        """For each element and each of its neighbours, the squared norm of their block over that of its own."""
        count, values = len(self.around), self.matrix.data
        places = self._rows // self._nodes * (self._no_side + 1) + self._sides
        squares = np.bincount(places, np.einsum("eij,eij->e", values, values), count * (self._no_side + 1))
        squares = squares.reshape(count, -1)[:, :-1]
        ratios = squares / np.maximum(squares[:, :1], 1e-30)
        return [
            {other: ratio for other, ratio in zip(around[::-1], own[::-1]) if other != around[OWN]}
            for around, own in zip(self.around.tolist(), ratios.tolist())
        ]

    def dense(self, elements: Indices, sides: Indices | int) -> Float[np.ndarray, "element row column"]:
        """One block of each of these elements."""
        entries, which = _ranges(self._starts[elements], self._starts[elements + 1])
        is_kept = self._sides[entries] == np.broadcast_to(sides, len(elements))[which]
        entries, which = entries[is_kept], which[is_kept]
        rows, columns = self._rows[entries] % self._nodes, self.matrix.indices[entries] % self._nodes
        blocks = np.zeros((len(elements), *(self._nodes, self._variables) * 2), np.float32)
        blocks[which, rows, :, columns, :] = self.matrix.data[entries]
        return blocks.reshape(-1, self.width, self.width)

    def rows(self, elements: Indices, sides: Bool[np.ndarray, "element side"], rank: Indices) -> sparse.bsr_array:
        """The rows of these elements, with the chosen `sides` alone. Element e's columns move to place rank[e]."""
        entries, which = _ranges(self._starts[elements], self._starts[elements + 1])
        is_kept = np.pad(sides[elements], ((0, 0), (0, 1)))[which, self._sides[entries]]
        entries, which = entries[is_kept], which[is_kept]
        element, node = np.divmod(self.matrix.indices[entries], self._nodes)
        rows = which * self._nodes + self._rows[entries] % self._nodes
        starts = np.searchsorted(rows, np.arange(len(elements) * self._nodes + 1)).astype(np.int32)
        columns = (rank[element] * self._nodes + node).astype(np.int32)
        shape = (len(elements) * self.width, self.matrix.shape[1])
        return sparse.bsr_array((self.matrix.data[entries], columns, starts), shape=shape)

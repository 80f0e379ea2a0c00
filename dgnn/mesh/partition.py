"""Splitting a mesh into parts of equal size, each with a halo of its neighbours' elements."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from dgnn.mesh.faces import FaceTable

Elements = Int[np.ndarray, " element"]
CHUNK_VALUES = 2**20


def chunks_of(shape: tuple[int, ...]) -> Iterator[Elements]:
    """Of the elements of a state of this shape, in the mesh's order."""
    step = max(1, CHUNK_VALUES * shape[1] // int(np.prod(shape)))
    return (np.arange(first, min(first + step, shape[1])) for first in range(0, shape[1], step))


def along_z_curve(centres: Float[np.ndarray, "dim element"]) -> Elements:
    """The order of Morton's space-filling curve. Ranks stand for coordinates, so that grading does not matter."""
    dim, count = centres.shape
    bits = 60 // dim if dim > 1 else 30
    ranks = np.argsort(np.argsort(centres, axis=1, kind="stable"), axis=1) * 2**bits // count
    code = np.zeros(count, np.int64)
    for bit in reversed(range(bits)):
        for axis in ranks:
            code = 2 * code + (axis >> bit & 1)
    return np.argsort(code, kind="stable")


def shares_within(kinds: Int[np.ndarray, " item"]) -> Float[np.ndarray, " item"]:
    """How far along the items of its own kind each item lies, from 0 to 1.

    Example:
        >>> shares_within(np.array([7, 3, 7]))
        array([0.25, 0.5 , 0.75])
    """
    _, kind, counts = np.unique(kinds, return_inverse=True, return_counts=True)
    rank = np.argsort(np.argsort(kind, kind="stable")) - (np.cumsum(counts) - counts)[kind]
    return (rank + 0.5) / counts[kind]


def balanced_order(
    table: FaceTable, centres: Float[np.ndarray, "dim element"], parts: int, kinds: Int[np.ndarray, " element"] | None
) -> Elements:
    """An order whose equal stretches have equal shares of each kind of element, and so equal work in every stage.

    Of the curves that begin along each axis, it follows the one that cuts the fewest faces.
    """
    neighbours, width = table.neighbours(), -(-table.elements // parts)

    def beginning_along(axis: int) -> Elements:
        order = along_z_curve(np.roll(centres, -axis, axis=0))
        return order if kinds is None else order[np.argsort(shares_within(kinds[order]), kind="stable")]

    def cut_faces(order: Elements) -> int:
        owner = np.argsort(order) // width
        return int((owner[neighbours] != owner[:, None]).sum())

    return min(map(beginning_along, range(table.dim)), key=cut_faces)


@dataclass(frozen=True, eq=False)
class Partition:
    table: FaceTable
    order: Elements
    """The parts are equal stretches of it; the last may be shorter."""
    parts: int
    layers: int = 1
    """Of elements that share a corner. One is all that a stage on Lobatto nodes reads."""

    @property
    def width(self) -> int:
        return -(-len(self.order) // self.parts)

    def owned(self, part: int) -> Elements:
        return self.order[part * self.width : (part + 1) * self.width]

    @cached_property
    def place(self) -> Elements:
        """Of each element, in `order`."""
        return np.argsort(self.order)

    @cached_property
    def halos(self) -> list[Elements]:
        """Of each part, sorted by their places, and so by their owners."""
        corners, halos = self.table.shared_nodes(2), []
        for part in range(self.parts):
            reached = self.owned(part)
            for _ in range(self.layers):
                touched = np.zeros(corners.max() + 1, bool)
                touched[corners[reached]] = True
                reached = np.flatnonzero(touched[corners].any(axis=1))
            places = np.sort(self.place[reached])
            halos.append(self.order[places[places // self.width != part]])
        return halos

    def sent(self, source: int, target: int) -> Elements:
        halo = self.halos[target]
        return halo[self.place[halo] // self.width == source]

    @cached_property
    def rounds(self) -> dict[int, int]:
        """In a round, each part sends to the one so many further on. Gives the most elements that any sends."""
        counts: dict[int, int] = {}
        for target, halo in enumerate(self.halos):
            for source, count in zip(*np.unique(self.place[halo] // self.width, return_counts=True)):
                offset = int(target - source) % self.parts
                counts[offset] = max(counts.get(offset, 0), int(count))
        return dict(sorted(counts.items()))

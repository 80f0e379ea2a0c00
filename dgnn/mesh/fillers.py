"""Filling the parts of a mesh up with loose elements, until all have as many elements and as many faces of each kind.

One compiled program then serves them all. No filler meets an element of the mesh, so none changes a result.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from dgnn.mesh.faces import CUT, OPEN, FaceTable

WHOLE_BLOCKS = 16
"""A multiple of so many elements fills every vector of the kernel."""


class Census(NamedTuple):
    """The faces of a table whose groups do not overlap."""

    inner: int
    open: dict[str, int]

    @classmethod
    def of(cls, table: FaceTable) -> "Census":
        return cls(int((table.beyond != OPEN).sum()), {name: len(slots) for name, slots in table.groups.items()})


def room_for(parts: Sequence[Census], faces_per_element: int, least_elements: int) -> Census:
    """What any of the parts can be filled up to. The faces that are left over count as cut."""
    inner, most = max(part.inner for part in parts), {n: max(part.open[n] for part in parts) for n in parts[0].open}
    needed = inner + sum(most.values())
    elements = max(least_elements, -(-needed // faces_per_element))
    elements = -(-elements // WHOLE_BLOCKS) * WHOLE_BLOCKS
    return Census(inner, most | {CUT: most[CUT] + elements * faces_per_element - needed})


def filled(table: FaceTable, room: Census, first: int, count: int) -> tuple[FaceTable, Int[np.ndarray, " element"]]:
    """With `count` fillers before the element `first`, and the rest at the end. And each element's new place."""
    faces, own = 2 * table.dim, Census.of(table)
    places = np.arange(table.elements) + count * (np.arange(table.elements) >= first)
    moved = np.r_[(places[:, None] * faces + np.arange(faces)).ravel(), OPEN]
    beyond = np.full(room.inner + sum(room.open.values()), OPEN)
    turn = np.zeros(len(beyond), table.turn.dtype)
    beyond[moved[:-1]], turn[moved[:-1]] = moved[table.beyond], table.turn

    lacking = [room.inner - own.inner, *(room.open[name] - own.open[name] for name in table.groups)]
    joined, *spare = np.split(np.setdiff1d(np.arange(len(beyond)), moved), np.cumsum(lacking)[:-1])
    beyond[joined] = joined ^ 1  # to the filler's own opposite face
    groups = {name: np.r_[moved[slots], more] for (name, slots), more in zip(table.groups.items(), spare)}
    return FaceTable(table.dim, beyond, turn, groups), places

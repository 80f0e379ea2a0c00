"""Gmsh's element types, and the order in which it lists their nodes."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from dgnn.mesh.readers.shapes import CORNERS


class ElementType(NamedTuple):
    shape: str
    dim: int
    order: int
    nodes: int


def _family(shape: str, dim: int, numbers: tuple[int, ...], count: tuple[int, ...] = ()) -> dict[int, ElementType]:
    return {
        number: ElementType(shape, dim, order, count[order - 1] if count else (order + 1) ** dim)
        for order, number in enumerate(numbers, 1)
    }


TYPES = {
    15: ElementType("points", 0, 1, 1),
    **_family("lines", 1, (1, 8, 26, 27, 28, 62, 63, 64, 65, 66)),
    **_family("quadrilaterals", 2, (3, 10, 36, 37, 38, 47, 48, 49, 50, 51)),
    **_family("hexahedra", 3, (5, 12, 92, 93, 94, 95, 96, 97, 98)),
    # Those with nodes on their edges only.
    16: ElementType("quadrilaterals", 2, 2, 8),
    39: ElementType("quadrilaterals", 2, 3, 12),
    40: ElementType("quadrilaterals", 2, 4, 16),
    41: ElementType("quadrilaterals", 2, 5, 20),
    17: ElementType("hexahedra", 3, 2, 20),
    99: ElementType("hexahedra", 3, 3, 32),
    # Known, so that they can be counted and refused by name.
    **_family("triangles", 2, (2, 9, 21, 23, 25, 42, 43, 44), (3, 6, 10, 15, 21, 28, 36, 45)),
    **_family("tetrahedra", 3, (4, 11, 29, 30, 31), (4, 10, 20, 35, 56)),
    **_family("prisms", 3, (6, 13, 90, 91), (6, 18, 40, 75)),
    **_family("pyramids", 3, (7, 14, 118, 119), (5, 14, 30, 55)),
    18: ElementType("prisms", 3, 2, 15),
    19: ElementType("pyramids", 3, 2, 13),
}
_EDGES = {
    2: ("01", "12", "23", "30"),
    3: ("01", "03", "04", "12", "15", "23", "26", "37", "45", "47", "56", "67"),
}
_FACES = {2: (), 3: ("0321", "0154", "0473", "1265", "2376", "4567")}


@cache
def node_places(dim: int, order: int) -> Int[np.ndarray, "node dim"]:
    """On the lattice 0..order: the corners, the edges, the faces, and then the inside by the same rule."""
    if order <= 0:
        return np.zeros((int(order == 0), dim), int)
    corners = np.array(CORNERS[dim])
    parts = [order * corners]
    for edge in _EDGES[dim]:
        start, end = corners[list(map(int, edge))]
        parts.append(order * start + np.arange(1, order)[:, None] * (end - start))
    for face in _FACES[dim]:
        start, right, _, up = corners[list(map(int, face))]
        parts.append(order * start + (1 + node_places(2, order - 2)) @ np.array([right - start, up - start]))
    return np.concatenate([*parts, 1 + node_places(dim, order - 2)])

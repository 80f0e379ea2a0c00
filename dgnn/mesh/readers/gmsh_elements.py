"""Gmsh's element types, and the order in which it lists their nodes."""

from collections.abc import Callable, Iterator
from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from dgnn.mesh.element_shapes import CUBES, SHAPES, cube_places
from dgnn.mesh.mixed.listing import Block, Points, block_of
from dgnn.mesh.readers.shapes import CORNERS


class ElementType(NamedTuple):
    shape: str
    dim: int
    order: int
    nodes: int


# By order, from the first: the complete types, and from the second, those with nodes on their edges only.
_NUMBERS = {
    "lines": ((1, 8, 26, 27, 28, *range(62, 67)), ()),
    "quadrilaterals": ((3, 10, 36, 37, 38, *range(47, 52)), (16, 39, 40, 41, *range(57, 62))),
    "hexahedra": ((5, 12, *range(92, 99)), (17, *range(99, 106))),
    "triangles": ((2, 9, 21, 23, 25, *range(42, 47)), (9, 20, 22, 24, *range(52, 57))),
    "tetrahedra": ((4, 11, 29, 30, 31, *range(71, 76)), (11, 137, 32, 33, *range(79, 84))),
    "prisms": ((6, 13, 90, 91, *range(106, 111)), (18, *range(111, 118))),
    "pyramids": ((7, 14, *range(118, 125)), (19, *range(125, 132))),
}
# The dimension, the number of edges, and the number of nodes of a complete element with n on an edge.
_SHAPES: dict[str, tuple[int, int, Callable[[int], int]]] = {
    "lines": (1, 1, lambda n: n),
    "quadrilaterals": (2, 4, lambda n: n**2),
    "hexahedra": (3, 12, lambda n: n**3),
    "triangles": (2, 3, lambda n: comb(n + 1, 2)),
    "tetrahedra": (3, 6, lambda n: comb(n + 2, 3)),
    "prisms": (3, 9, lambda n: n * comb(n + 1, 2)),
    "pyramids": (3, 8, lambda n: n * (n + 1) * (2 * n + 1) // 6),
}


def _types() -> Iterator[tuple[int, ElementType]]:
    yield 15, ElementType("points", 0, 1, 1)
    for shape, (complete, incomplete) in _NUMBERS.items():
        dim, edges, nodes = _SHAPES[shape]
        for order, number in enumerate(complete, 1):
            yield number, ElementType(shape, dim, order, nodes(order + 1))
        for order, number in enumerate(incomplete, 2):
            yield number, ElementType(shape, dim, order, nodes(2) + edges * (order - 1))


TYPES = dict(_types())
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


_OTHER_EDGES = {"triangles": "01 12 20", "tetrahedra": "01 12 20 30 32 31", "prisms": "01 02 03 12 14 25 34 35 45"}


def elements_of(
    kind: ElementType, numbers: np.ndarray, nodes: Int[np.ndarray, "element node"], points: Points
) -> Block:
    """`nodes` are indices of `points`."""
    shape = SHAPES[kind.shape]
    if shape is CUBES[kind.dim] and kind.order > 1:
        lattice = cube_places(node_places(kind.dim, kind.order)[: kind.nodes], kind.order)
        return Block(shape, numbers, nodes, lattice)
    return block_of(shape, numbers, nodes, points, kind.order, _OTHER_EDGES.get(kind.shape, ""))

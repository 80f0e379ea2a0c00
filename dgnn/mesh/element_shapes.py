"""The shapes of elements, and polynomials on them.

All but the pyramid are products of simplices: a square of two segments, a prism of a triangle and a segment. So a
place in one is given by the barycentric coordinates of each factor in turn, and one formula serves them all.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np
from jaxtyping import Float, Int

Places = Float[np.ndarray, "place barycentric"]
Lattice = Int[np.ndarray, "node barycentric"]
"""Evenly spaced places, times the order."""


@dataclass(frozen=True, eq=False)
class Shape:
    """A kind of element, with its corners in the order that Gmsh, CGNS, Abaqus and SU2 share.

    Args:
        name: in the plural.
        corner_digits: for each corner, its vertex in each factor.
        face_digits: for each face, its corners in a ring.
    """

    name: str
    dim: int
    corner_digits: str
    face_digits: str

    @cached_property
    def faces(self) -> list[list[int]]:
        return digits(self.face_digits)

    @property
    def corner_count(self) -> int:
        return len(self.corner_digits.split())

    @cached_property
    def _factors(self) -> list[int]:
        """The number of vertices of each simplex."""
        return (np.max(digits(self.corner_digits), axis=0) + 1).tolist()

    @cached_property
    def corners(self) -> Lattice:
        vertices = np.array(digits(self.corner_digits)).T
        return np.hstack([np.eye(size, dtype=int)[vertex] for size, vertex in zip(self._factors, vertices)])

    @cached_property
    def edges(self) -> list[tuple[int, int]]:
        """An edge's ends differ in one factor alone."""
        pairs = combinations(range(self.corner_count), 2)
        return [(a, b) for a, b in pairs if np.abs(self.corners[a] - self.corners[b]).sum() == 2]

    @cached_property
    def neighbours(self) -> Int[np.ndarray, "corner dim"]:
        """The other ends of the edges at each corner."""
        corners = range(self.corner_count)
        return np.array([[a + b - corner for a, b in self.edges if corner in (a, b)] for corner in corners])

    def spanned_by(self, corners: list[int]) -> list[int]:
        """The corners of the smallest edge, face or cell that holds these."""
        return np.flatnonzero((self.corners <= self.corners[corners].max(axis=0)).all(axis=1)).tolist()

    def lattice(self, order: int) -> Lattice:
        """The nodes of a complete element."""
        by_factor = [
            [counts for counts in product(range(order + 1), repeat=size) if sum(counts) == order]
            for size in self._factors
        ]
        return np.array([sum(parts, ()) for parts in product(*by_factor)])

    def corner_weights(self, places: Places) -> Float[np.ndarray, "place corner"]:
        """They give the straight element."""
        return lagrange(self.corners, places)

    def along_edge(self, start: int, end: int, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """How a bend t (1 - t) k(t) of this edge reaches into the element: as `weight` k(`t`), for (t, weight).

        It vanishes on every face that lacks the edge (Szabo and Babuska, 1991).
        """
        ours, theirs = self.corners[start], self.corners[end]
        t = (1 + places @ (theirs - ours)) / 2
        return t, places[:, (ours + theirs) > 0].prod(axis=1)


def digits(text: str) -> list[list[int]]:
    """As from "01 12" to [[0, 1], [1, 2]]."""
    return [list(map(int, word)) for word in text.split()]


def lagrange(nodes: Lattice, places: Places) -> Float[np.ndarray, "place node"]:
    """The polynomials that are one at a node of a complete lattice, and zero at the others (Silvester, 1969)."""
    order, values = int(nodes.max()), np.ones((len(places), len(nodes)))
    for count in range(order):
        factors = (order * places - count) / (count + 1)
        for factor, counts in zip(factors.T, nodes.T):
            values[:, counts > count] *= factor[:, None]
    return values


def edge_blend(shape: Shape, nodes: Lattice, places: Places) -> Float[np.ndarray, "place node"]:
    """As `lagrange`, for an element whose edges alone give its shape. `nodes` begin with the corners."""
    order, count = int(nodes.max()), shape.corner_count
    weights = np.zeros((len(places), len(nodes)))
    weights[:, :count] = shape.corner_weights(places)
    for start, end in shape.edges:
        ends = shape.corners[start] + shape.corners[end]
        own = count + np.flatnonzero(~nodes[count:, ends == 0].any(axis=1))
        at_nodes, sizes = shape.along_edge(start, end, nodes[own] / order)
        t, reach = shape.along_edge(start, end, places)
        through_nodes = np.vander(t, len(own)) @ np.linalg.inv(np.vander(at_nodes))
        bend = reach[:, None] * through_nodes / sizes
        # A node bends its edge by as much as it lies off the straight line.
        weights[:, own] += bend
        weights[:, start] -= bend @ (1 - at_nodes)
        weights[:, end] -= bend @ at_nodes
    return weights


# The faces come in Abaqus's order, as its files name them by number.
SEGMENT = Shape("lines", 1, "0 1", "0 1")
TRIANGLE = Shape("triangles", 2, "0 1 2", "01 12 20")
QUADRILATERAL = Shape("quadrilaterals", 2, "00 10 11 01", "01 12 23 30")
TETRAHEDRON = Shape("tetrahedra", 3, "0 1 2 3", "012 031 132 230")
PRISM = Shape("prisms", 3, "00 10 20 01 11 21", "012 354 0341 1452 2530")
HEXAHEDRON = Shape("hexahedra", 3, "000 100 110 010 001 101 111 011", "0123 4765 0451 1562 2673 3740")
PYRAMID = Shape("pyramids", 3, "0 1 2 3 4", "0123 041 142 243 340")
"""It is no product, so only its faces mean anything. It is cut into tetrahedra first of all."""

SHAPES = {shape.name: shape for shape in (SEGMENT, TRIANGLE, QUADRILATERAL, TETRAHEDRON, PRISM, HEXAHEDRON, PYRAMID)}
CUBES = {1: SEGMENT, 2: QUADRILATERAL, 3: HEXAHEDRON}


def cube_places(points: Float[np.ndarray, "place dim"], side: float = 1.0) -> Places:
    """Of points in a cube from zero to `side`."""
    return np.stack([side - points, points], axis=-1).reshape(len(points), -1)


def cube_nodes(reference: Float[np.ndarray, " node"], dim: int) -> Places:
    """The places of all products of these points on [-1, 1], in C order."""
    return cube_places((1 + np.array(list(product(reference, repeat=dim)))) / 2)

"""A wall's faces as its file had them. The middles that splitting adds lie off the true wall, and must not count."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from dgnn.basis import Basis, along_nodes
from dgnn.mesh.element_shapes import CUBES, QUADRILATERAL, TRIANGLE, Shape
from dgnn.mesh.faces import Slots, row_labels
from dgnn.mesh.periodic import face_points
from dgnn.mesh.unstructured import UnstructuredMesh

STRAIGHT = 1e-6
"""A face's nodes lie off its straight shape by no more than this, over its size."""
Vectors = Float[np.ndarray, "vector dim"]


def unit(vectors: Vectors) -> Vectors:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-300)


def angle_between(a: Vectors, b: Vectors) -> Float[np.ndarray, " vector"]:
    """Of unit vectors. It keeps its digits where it is tiny."""
    return 2 * np.arctan2(np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1))


def corners_of(mesh: UnstructuredMesh, slots: Slots) -> Float[np.ndarray, "slot corner dim"]:
    """In C order."""
    size = mesh.basis.size
    return face_points(mesh, slots)[:, [0, -1] if mesh.dim == 2 else [0, size - 1, -size, -1]]


def is_straight(mesh: UnstructuredMesh, slots: Slots) -> Bool[np.ndarray, " slot"]:
    x, corners = face_points(mesh, slots), corners_of(mesh, slots)
    grid = corners.transpose(2, 0, 1).reshape(mesh.dim, len(slots), *[2] * (mesh.dim - 1))
    straight = along_nodes(Basis(1).interpolation(mesh.basis.nodes), grid, mesh.dim - 1)
    misses = np.abs(straight.reshape(mesh.dim, *x.shape[:2]).transpose(1, 2, 0) - x).max(axis=(1, 2))
    return misses <= STRAIGHT * np.ptp(x, axis=1).max(axis=1)


def outward_normals(mesh: UnstructuredMesh, slots: Slots) -> Vectors:
    """Of straight faces, at their middles."""
    x, (axis, is_upper) = corners_of(mesh, slots), np.divmod(slots % (2 * mesh.dim), 2)
    if mesh.dim == 2:
        normals = (x[:, 1] - x[:, 0])[:, ::-1] * [1, -1]
    else:
        normals = np.cross(x[:, 3] - x[:, 0], x[:, 1] - x[:, 2])
    return unit(normals) * np.where(axis % 2 == is_upper, -1, 1)[:, None]


@dataclass(frozen=True)
class Facets:
    """The file's faces of one shape, and the mesh's faces that make up each."""

    shape: Shape
    rings: Int[np.ndarray, "facet corner"]
    """Their vertices."""
    slots: Int[np.ndarray, "facet part"]
    weights: Float[np.ndarray, "facet part part_corner corner"]
    """Where each part's corners lie among the facet's."""


def _rejoined(shape: Shape, slots: Int[np.ndarray, "facet part"], corners: np.ndarray) -> Facets:
    """A part's first corner is a vertex of the file's, its last the facet's centre, and any others halve its edges."""
    count, facets = shape.corner_count, np.arange(len(slots))[:, None]

    def sharing(corners: np.ndarray) -> Bool[np.ndarray, "facet part part_corner part"]:
        return (corners[:, :, :, None, None] == corners[:, None, None]).any(axis=-1)

    # Round the ring: the first part, the one beyond its second corner, any other, and the one beyond its third.
    beside = sharing(corners)[:, 0]
    order = np.argsort(np.where(beside[:, 0], 0, 2 - beside[:, 1].astype(int) + beside[:, -2]), axis=1, kind="stable")
    slots, corners = slots[facets, order], corners[facets, order]
    weights = sharing(corners).astype(float)
    return Facets(shape, corners[:, :count, 0], slots, weights / weights.sum(axis=-1, keepdims=True))


def straight_facets(mesh: UnstructuredMesh, slots: Slots, vertices: Int[np.ndarray, "element corner"]) -> list[Facets]:
    """Of the faces in `slots`. `vertices` numbers the points at the elements' corners."""
    corners, straight = vertices.ravel()[mesh.faces.nodes_of(slots, 2)], is_straight(mesh, slots)
    cube = CUBES[mesh.dim - 1]
    if not mesh.notes.split_from:
        ring = [0, 1] if mesh.dim == 2 else [0, 1, 3, 2]
        weights = np.broadcast_to(np.eye(len(ring))[ring], (straight.sum(), 1, len(ring), len(ring)))
        return [Facets(cube, corners[straight][:, ring], slots[straight, None], weights)] * bool(straight.any())
    order = np.argsort(corners[:, -1], kind="stable")
    _, starts, counts = np.unique(corners[order, -1], return_index=True, return_counts=True)
    found = []
    for shape in [cube] if mesh.dim == 2 else [TRIANGLE, QUADRILATERAL]:
        parts = order[starts[counts == shape.corner_count, None] + np.arange(shape.corner_count)]
        if len(parts := parts[straight[parts].all(axis=1)]):
            found.append(_rejoined(shape, slots[parts], corners[parts]))
    return found


@dataclass(frozen=True)
class Outline:
    """The edges of all facets. A side is one edge of one facet, from a corner to the next."""

    points: Vectors
    groups: list[Facets]

    @cached_property
    def sides(self) -> Int[np.ndarray, "side 2"]:
        """Facet by facet."""
        pairs = [np.stack([own.rings, np.roll(own.rings, -1, axis=1)], axis=-1) for own in self.groups]
        return np.concatenate(
            [own[:, : self.sides_each(group)].reshape(-1, 2) for own, group in zip(pairs, self.groups)]
        )

    @staticmethod
    def sides_each(group: Facets) -> int:
        return len(group.shape.edges)

    @cached_property
    def facet(self) -> Int[np.ndarray, " side"]:
        counts = np.concatenate([np.full(len(group.rings), self.sides_each(group)) for group in self.groups])
        return np.arange(len(counts)).repeat(counts)

    @cached_property
    def edge(self) -> Int[np.ndarray, " side"]:
        return row_labels(self.sides)

    @cached_property
    def first_side(self) -> Int[np.ndarray, " edge"]:
        """An edge runs as this side of it does."""
        return np.unique(self.edge, return_index=True)[1]

    @cached_property
    def ends(self) -> Int[np.ndarray, "edge 2"]:
        return self.sides[self.first_side]

    @cached_property
    def chords(self) -> Vectors:
        return self.points[self.ends[:, 1]] - self.points[self.ends[:, 0]]

    def by_side(self, vectors: Float[np.ndarray, "edge 2 dim"]) -> Float[np.ndarray, "side 2 dim"]:
        """Of vectors at the edges' two ends that point along them, as each side runs."""
        is_reversed = self.sides[:, 0] != self.ends[self.edge, 0]
        return np.where(is_reversed[:, None, None], -vectors[self.edge, ::-1], vectors[self.edge])

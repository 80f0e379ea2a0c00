"""A mesh as a file lists it: points, elements of any shapes, and named faces."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float, Int

from dgnn.mesh.element_shapes import (
    PYRAMID,
    QUADRILATERAL,
    TRIANGLE,
    Lattice,
    Places,
    Shape,
    digits,
    edge_blend,
    lagrange,
)
from dgnn.mesh.notes import FileNotes

ABSENT = -1
Points = Float[np.ndarray, "point coordinate"]
Faces = Int[np.ndarray, "face corner"]
"""Corners in a ring: two in 2D, and four in 3D, of which a triangle's last is ABSENT."""


@dataclass(frozen=True)
class Block:
    """Elements of one shape and one order."""

    shape: Shape
    numbers: Int[np.ndarray, " element"]
    """What the file calls them."""
    nodes: Int[np.ndarray, "element node"]
    """Indices of points, the corners first."""
    lattice: Lattice | None = None
    """Where each of the nodes lies, if there are more than the corners."""

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, chosen: np.ndarray) -> "Block":
        return replace(self, numbers=self.numbers[chosen], nodes=self.nodes[chosen])

    @property
    def order(self) -> int:
        return 1 if self.lattice is None else int(self.lattice.max())

    @property
    def corners(self) -> Int[np.ndarray, "element corner"]:
        return self.nodes[:, : self.shape.corner_count]

    @property
    def faces(self) -> Int[np.ndarray, "element face corner"]:
        return np.stack([padded(self.corners[:, face], self.shape.dim) for face in self.shape.faces], axis=1)

    def weights(self, places: Places) -> Float[np.ndarray, "place node"]:
        """What each node contributes to the point at each of these places."""
        if self.lattice is None:
            return self.shape.corner_weights(places)
        complete = self.shape.lattice(self.order)
        if len(complete) == len(self.lattice):
            return lagrange(self.lattice, places)
        # The nodes that the element lacks lie where its edges put them.
        to_complete = edge_blend(self.shape, self.lattice, complete / self.order)
        is_listed = (complete[:, None] == self.lattice).all(axis=-1)
        return lagrange(complete, places) @ np.where(is_listed.any(axis=1, keepdims=True), is_listed, to_complete)


def block_of(
    shape: Shape, numbers: np.ndarray, nodes: Int[np.ndarray, "element node"], points: Points, order: int, edges: str
) -> Block:
    """Of elements that list their corners, then the nodes along these `edges`, and then any others.

    Formats and writers differ on the order of those others, so each takes the place that it lies nearest to.
    """
    if order == 1 or not len(numbers):
        return Block(shape, numbers, nodes[:, : shape.corner_count])
    if shape is PYRAMID:  # which has no lattice
        return Block(shape, numbers, nodes, np.array([[order]]))
    steps = np.arange(1, order)[:, None]
    on_edges = [(order - steps) * shape.corners[start] + steps * shape.corners[end] for start, end in digits(edges)]
    known, complete = np.concatenate([order * shape.corners, *on_edges]), shape.lattice(order)
    if nodes.shape[1] == len(known):
        return Block(shape, numbers, nodes, known)

    from scipy.optimize import linear_sum_assignment  # slow to import, and most files never need it

    free = complete[~(complete[:, None] == known).all(axis=-1).any(axis=1)]
    sample = points[nodes[:: 1 + len(nodes) * len(free) ** 2 // 2**20]]
    guesses = edge_blend(shape, known, free / order) @ sample[:, : len(known)]
    squares = ((sample[:, len(known) :, None] - guesses[:, None]) ** 2).sum(axis=-1)
    sizes = (np.ptp(sample, axis=1) ** 2).sum(axis=-1)
    chosen = linear_sum_assignment(np.nan_to_num(squares / sizes[:, None, None]).mean(axis=0))[1]
    return Block(shape, numbers, nodes, np.concatenate([known, free[chosen]]))


def padded(corners: Int[np.ndarray, "face corner"], dim: int) -> Faces:
    """Faces of one shape, as those of a mesh of this dimension."""
    return np.pad(corners, ((0, 0), (0, 2 ** (dim - 1) - corners.shape[1])), constant_values=ABSENT)


def faces_of(blocks: Iterable[Block]) -> Faces:
    """Element by element, so an inner face comes twice."""
    return np.concatenate([np.concatenate(block.faces.transpose(1, 0, 2)) for block in blocks])


def gathered(parts: Iterable[tuple[str, Faces]]) -> dict[str, Faces]:
    """The faces of each name, which may come in several parts."""
    by_name: dict[str, list[Faces]] = {}
    for name, faces in parts:
        by_name.setdefault(name, []).append(faces)
    return {name: np.concatenate(own) for name, own in by_name.items()}


def by_kind(blocks: Iterable[Block]) -> list[Block]:
    """With those of one shape and the same nodes joined, and none empty."""
    alike: dict[tuple[Shape, bytes], list[Block]] = {}
    for block in filter(len, blocks):
        alike.setdefault((block.shape, b"" if block.lattice is None else block.lattice.tobytes()), []).append(block)
    return [
        replace(own[0], numbers=np.concatenate([b.numbers for b in own]), nodes=np.concatenate([b.nodes for b in own]))
        for own in alike.values()
    ]


@dataclass(frozen=True)
class MixedMesh:
    """What a reader finds. The groups and the `shifts` are as in `Cells`, but hold indices of `points`."""

    points: Points
    blocks: Sequence[Block]
    face_groups: Mapping[str, Faces] = field(default_factory=dict)
    node_groups: Mapping[str, Int[np.ndarray, " node"]] = field(default_factory=dict)
    spare_groups: Mapping[str, Faces] = field(default_factory=dict)
    shifts: Float[np.ndarray, "shift coordinate"] = field(default_factory=lambda: np.zeros((0, 3)))
    notes: FileNotes = FileNotes()

    @property
    def dim(self) -> int:
        return self.blocks[0].shape.dim

    @property
    def order(self) -> int:
        return max(block.order for block in self.blocks)

    def noting(self, **notes: object) -> "MixedMesh":
        return replace(self, notes=replace(self.notes, **notes))  # type: ignore[arg-type]


def shift_between(points: Points, ours: Faces, theirs: Faces) -> Float[np.ndarray, "shift coordinate"]:
    """The translation that takes each of `ours` to its own of `theirs`. There is none if they meet by a rotation."""
    if len(ours) != len(theirs) or not len(ours):
        return np.zeros((0, points.shape[1]))
    corners = [np.where((faces != ABSENT)[..., None], points[faces], np.nan) for faces in (ours, theirs)]
    jumps = np.nanmin(corners[1], axis=1) - np.nanmin(corners[0], axis=1)
    reaches = np.nanmax(corners[1], axis=1) - np.nanmax(corners[0], axis=1)
    is_uniform = np.ptp([*jumps, *reaches], axis=0).max() < 1e-4 * np.abs(jumps).max()
    return jumps.mean(axis=0, keepdims=True)[: int(is_uniform)]


def polygons(numbers: Int[np.ndarray, " face"], faces: Faces) -> list[Block]:
    """Faces of a 3D mesh, as the elements of a 2D one."""
    is_triangle = faces[:, 3] == ABSENT
    triangles, quads = Block(TRIANGLE, numbers, faces[:, :3]), Block(QUADRILATERAL, numbers, faces)
    return by_kind([triangles[is_triangle], quads[~is_triangle]])

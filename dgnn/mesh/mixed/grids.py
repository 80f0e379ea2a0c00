"""Boxes of any one shape of element, for verification and for training."""

from itertools import product

import numpy as np
from jaxtyping import Int

from dgnn.mesh.box import SIDES
from dgnn.mesh.element_shapes import CUBES, PRISM, TETRAHEDRON, TRIANGLE, Shape, digits
from dgnn.mesh.mixed.listing import ABSENT, Block, MixedMesh, faces_of

# The parts of a square or a cube. Its neighbours are cut as its mirror image, so that their diagonals meet.
_PARTS = {TRIANGLE: "012 023", PRISM: "012456 023467", TETRAHEDRON: "0125 0237 0457 2567 0257"}


def cubes_of(grid: Int[np.ndarray, "*point"]) -> Int[np.ndarray, "element corner"]:
    """The segments, quadrilaterals or hexahedra between a block's points. The array's last axis is their first."""
    ends = [slice(None, -1), slice(1, None)]
    offsets = CUBES[grid.ndim].corners[:, 1::2]
    return np.stack([grid[tuple(ends[end] for end in offset[::-1])].ravel() for offset in offsets], axis=1)


def grid_of(shape: Shape, counts: tuple[int, ...]) -> MixedMesh:
    """So many unit squares or cubes, each cut into elements of this shape. Its sides are x_min, x_max and so on.

    Example:
        >>> len(grid_of(TETRAHEDRON, (2, 2, 1)).blocks[0])
        20
    """
    dim, sizes = shape.dim, np.add(counts, 1)[::-1]
    points = np.array(list(product(*map(range, sizes))), float)[:, ::-1]
    nodes = cubes_of(np.arange(len(points)).reshape(sizes))
    if shape in _PARTS:
        is_odd = points[nodes[:, 0], : 3 if shape is TETRAHEDRON else 2].sum(axis=1) % 2 == 1
        nodes[is_odd] = nodes[is_odd][:, np.arange(2**dim) ^ 1]
        nodes = nodes[:, digits(_PARTS[shape])].reshape(-1, shape.corner_count)
    blocks = [Block(shape, 1 + np.arange(len(nodes)), nodes)]
    faces = faces_of(blocks)
    sides = {
        name: faces[((points[faces, side // 2] == side % 2 * counts[side // 2]) | (faces == ABSENT)).all(axis=1)]
        for side, name in enumerate(SIDES[: 2 * dim])
    }
    return MixedMesh(np.pad(points, ((0, 0), (0, 3 - dim))), blocks, sides)

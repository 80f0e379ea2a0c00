"""Elements from their faces, which is how OpenFOAM and Fluent give them."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from dgnn.mesh.element_shapes import HEXAHEDRON, PRISM, PYRAMID, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape
from dgnn.mesh.mixed.listing import ABSENT, Block, Faces
from dgnn.support.errors import DgnnError

Indices = Int[np.ndarray, " index"]


def refuse_polyhedra(origin: str, count: int, what: str) -> DgnnError:
    return DgnnError(
        f"{origin} has polyhedra, or cells with hanging nodes: {count:,} {what}. dgnn takes triangles, quadrilaterals, "
        "tetrahedra, prisms, pyramids and hexahedra that meet face to face. Mesh it with those, and without local "
        "refinement such as snappyHexMesh's or Fluent's hexcore."
    )


def rings(origin: str, values: Indices, starts: Indices, sizes: Indices, dim: int) -> Faces:
    """The faces whose corners are `sizes` of the `values`, from `starts` on."""
    width = 2 ** (dim - 1)
    if (sizes < dim).any() or (starts < 0).any():
        raise ValueError("a face has too few corners")
    if (sizes > width).any():
        raise refuse_polyhedra(origin, int((sizes > width).sum()), f"faces have more than {width} corners")
    is_there = np.arange(width) < sizes[:, None]
    corners = values[np.where(is_there, starts[:, None] + np.arange(width), 0)]
    if (corners[is_there] < 0).any():
        raise ValueError("a face has a corner that is no node")
    return np.where(is_there, corners, ABSENT)


def _following(faces: Int[np.ndarray, "*face corner"]) -> Int[np.ndarray, "*face corner"]:
    """The next corner round each face."""
    following = np.roll(faces, -1, axis=-1)
    return np.where(faces == ABSENT, ABSENT, np.where(following == ABSENT, faces[..., :1], following))


def _corners(shape: Shape, faces: Int[np.ndarray, "cell face corner"]) -> Int[np.ndarray, "cell corner"]:
    """One face is the base, and the edges that leave it lead to the other corners."""
    size, cells = len(shape.faces[0]), np.arange(len(faces))
    base = faces[cells, ((faces != ABSENT).sum(axis=2) == size).argmax(axis=1), :size]
    # Faces may run either way round, so each edge is taken in both directions.
    starts = np.concatenate([faces, _following(faces)], axis=2).reshape(len(faces), -1)
    ends = np.concatenate([_following(faces), faces], axis=2).reshape(len(faces), -1)
    leaves = (ends[:, :, None] != base[:, None]).all(axis=2)
    above = [ends[cells, (leaves & (starts == corner[:, None])).argmax(axis=1)] for corner in base.T]
    if shape is QUADRILATERAL:
        above.reverse()
    return np.column_stack([base, *above[: shape.corner_count - size]])


def _is_whole(block: Block, faces: Int[np.ndarray, "cell face corner"]) -> np.ndarray:
    """Whether each element has just those faces. Some polyhedra have as many as a hexahedron or a prism."""

    def hashes(own: np.ndarray) -> np.ndarray:
        mixed = own.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        return np.sort((mixed ^ (mixed >> np.uint64(29))).sum(axis=2), axis=1)

    return (hashes(block.faces) == hashes(faces)).all(axis=1)


def blocks_from_faces(origin: str, faces: Faces, cells: Indices) -> list[Block]:
    """`cells` has the number of the cell that each face bounds. So an inner face comes twice."""
    order = np.argsort(cells, kind="stable")
    numbers, starts, counts = np.unique(cells[order], return_index=True, return_counts=True)
    corner_counts = np.add.reduceat((faces != ABSENT).sum(axis=1)[order], starts) if len(starts) else counts
    blocks, is_known = [], np.zeros(len(numbers), bool)
    for shape in (TRIANGLE, QUADRILATERAL) if faces.shape[1] == 2 else (TETRAHEDRON, PYRAMID, PRISM, HEXAHEDRON):
        chosen = np.flatnonzero((counts == len(shape.faces)) & (corner_counts == sum(map(len, shape.faces))))
        if len(chosen):
            own = faces[order[starts[chosen, None] + np.arange(len(shape.faces))]]
            blocks.append(Block(shape, numbers[chosen], _corners(shape, own)))
            is_known[chosen] = _is_whole(blocks[-1], own)
    if (too_few := counts <= (2 if faces.shape[1] == 2 else 3)).any():
        raise ValueError(f"its faces do not close cell {numbers[too_few][0]}")
    if not is_known.all():
        first = np.flatnonzero(~is_known)[0]
        what = f"cells have no standard shape, such as cell {numbers[first]} with its {counts[first]} faces"
        raise refuse_polyhedra(origin, int((~is_known).sum()), what)
    return blocks


def without_repeats(faces: Faces) -> Faces:
    """A quadrilateral with one corner twice becomes a triangle. Of a face with no area, too few corners remain."""
    kept = (faces != _following(faces)) & (faces != ABSENT)
    return np.take_along_axis(np.where(kept, faces, ABSENT), np.argsort(~kept, axis=1, kind="stable"), axis=1)


def uncollapsed(origin: str, block: Block) -> Iterator[Block]:
    """Structured meshers write a triangle or a prism as a quadrilateral or a hexahedron with repeated corners."""
    if block.order > 1 or block.shape not in (QUADRILATERAL, HEXAHEDRON):
        yield block
        return
    is_collapsed = (np.diff(np.sort(block.corners, axis=1), axis=1) == 0).any(axis=1)
    if not is_collapsed.any():
        yield block
        return
    collapsed, dim = block[is_collapsed], block.shape.dim
    faces = without_repeats(collapsed.faces.reshape(-1, 2 ** (dim - 1)))
    has_area = faces[:, dim - 1] != ABSENT
    try:
        simpler = blocks_from_faces(origin, faces[has_area], np.arange(len(collapsed)).repeat(2 * dim)[has_area])
    except ValueError:  # they are then refused as degenerate, with their place
        simpler = []
    if sum(map(len, simpler)) < len(collapsed):
        yield block
        return
    yield block[~is_collapsed]
    yield from (Block(own.shape, collapsed.numbers[own.numbers], own.nodes) for own in simpler)

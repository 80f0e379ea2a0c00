"""Cutting pyramids into tetrahedra, since no split of a pyramid gives a few good hexahedra.

That cuts a pyramid's base along a diagonal. So the element beyond it is cut too, and so on, as far as quadrilateral
faces lead. Each face's diagonal starts at its lowest corner, so its two sides agree (Dompierre et al., 1999).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from dgnn.mesh.element_shapes import PYRAMID, TETRAHEDRON
from dgnn.mesh.faces import linked_parts, row_labels
from dgnn.mesh.mixed.listing import ABSENT, Block, Faces, MixedMesh, by_kind, padded
from dgnn.support.errors import require

UPWARDS = np.array([1.0, np.e, np.pi**2])
"""Lowest means along this direction, which no grid follows. So periodic sides are cut alike."""


def _reached(blocks: Sequence[Block]) -> list[Bool[np.ndarray, " element"]]:
    """For each block, the elements that quadrilateral faces join to a pyramid."""
    sizes = [len(block) for block in blocks]
    faces = np.concatenate([block.faces.reshape(-1, 4) for block in blocks])
    owners = np.arange(sum(sizes)).repeat(np.repeat([len(block.shape.faces) for block in blocks], sizes))
    is_quad = faces[:, 3] != ABSENT
    links = owners[is_quad], sum(sizes) + row_labels(faces[is_quad])
    parts = linked_parts(*links, links[1].max() + 1)[: sum(sizes)]
    is_pyramid = np.repeat([block.shape is PYRAMID for block in blocks], sizes)
    return np.split(np.isin(parts, parts[is_pyramid]), np.cumsum(sizes)[:-1])


def _triangles(ring: Int[np.ndarray, "face corner"], ranks: np.ndarray) -> list[Int[np.ndarray, "face 3"]]:
    if ring.shape[1] == 3:
        return [ring]
    from_lowest = np.take_along_axis(ring, (ranks[ring].argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return [from_lowest[:, [0, 1, 2]], from_lowest[:, [0, 2, 3]]]


def _tetrahedra(block: Block, ranks: np.ndarray) -> Iterator[Block]:
    """From each element's lowest corner to every face that lacks it."""
    lowest = block.corners[np.arange(len(block)), ranks[block.corners].argmin(axis=1)]
    for face in block.shape.faces:
        apart = (block.corners[:, face] != lowest[:, None]).all(axis=1)
        for triangles in _triangles(block.corners[apart][:, face], ranks):
            yield Block(TETRAHEDRON, block.numbers[apart], np.column_stack([triangles, lowest[apart]]))


def _with_halves(groups: Mapping[str, Faces], ranks: np.ndarray) -> dict[str, Faces]:
    """A name goes to a quadrilateral and to its two halves, whichever the mesh then has."""
    return {
        name: np.concatenate([faces, *(padded(half, 3) for half in _triangles(faces[faces[:, 3] != ABSENT], ranks))])
        for name, faces in groups.items()
    }


def without_pyramids(origin: str, mesh: MixedMesh) -> MixedMesh:
    count = sum(len(block) for block in mesh.blocks if block.shape is PYRAMID)
    if not count:
        return mesh
    require(
        mesh.order == 1,
        f"{origin} has {count:,} pyramids, which dgnn takes only in a mesh of first order. Save it so, and bend its "
        "walls with mesh.curve. Or mesh it with tetrahedra and prisms alone.",
    )
    ranks = np.argsort(np.argsort(mesh.points @ UPWARDS, kind="stable"))
    blocks, cut = [], 0
    for block, is_cut in zip(mesh.blocks, _reached(mesh.blocks)):
        blocks += [block[~is_cut], *_tetrahedra(block[is_cut], ranks)]
        cut += int(is_cut.sum())
    named, spare = (_with_halves(groups, ranks) for groups in (mesh.face_groups, mesh.spare_groups))
    return replace(mesh, blocks=by_kind(blocks), face_groups=named, spare_groups=spare).noting(cut=cut)

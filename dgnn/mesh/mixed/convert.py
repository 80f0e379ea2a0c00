"""From elements of any shapes to quadrilaterals or hexahedra alone."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgnn.basis import Basis
from dgnn.mesh.assemble import Cells, spanned
from dgnn.mesh.element_shapes import CUBES, PYRAMID, cube_nodes
from dgnn.mesh.faces import occurs_once, row_labels
from dgnn.mesh.mixed.from_faces import uncollapsed, without_repeats
from dgnn.mesh.mixed.listing import ABSENT, Block, MixedMesh, by_kind, faces_of
from dgnn.mesh.mixed.pairing import with_triangles_paired
from dgnn.mesh.mixed.pyramids import without_pyramids
from dgnn.mesh.mixed.splitting import split, thinnest_child
from dgnn.mesh.mixed.thickness import corner_measures
from dgnn.mesh.unstructured import require_size
from dgnn.support.errors import require

REMEDY = "Use a coarser mesh."


def _whole(mesh: MixedMesh) -> Cells:
    """Of a mesh that needs no splitting."""
    dim, basis, cube = mesh.dim, Basis(mesh.order), CUBES[mesh.dim]
    places, in_c_order = cube_nodes(basis.nodes, dim), np.lexsort(cube.corners[:, 1::2].T[::-1])
    nodes = np.concatenate([mesh.points.T[:, block.nodes] @ block.weights(places).T for block in mesh.blocks], axis=1)
    return Cells(
        nodes.reshape(3, -1, *[basis.size] * dim),
        np.concatenate([block.corners[:, in_c_order] for block in mesh.blocks]),
        np.concatenate([block.numbers for block in mesh.blocks]),
        dict(mesh.face_groups),
        dict(mesh.node_groups),
        dict(mesh.spare_groups),
        shifts=mesh.shifts,
        notes=mesh.notes,
    )


def _once(block: Block) -> Block:
    """Gmsh 2.2 writes an element once for each group that holds it."""
    return block[np.sort(np.unique(row_labels(block.corners), return_index=True)[1])]


def _with_node_groups_as_faces(mesh: MixedMesh) -> MixedMesh:
    """The new points of a split belong to no set, so the sets are read first."""
    if not mesh.node_groups:
        return mesh
    faces, named = faces_of(mesh.blocks), dict(mesh.face_groups)
    is_open, rows = occurs_once(faces), np.where(faces == ABSENT, faces[:, :1], faces)
    corners = np.concatenate([block.corners[:, np.arange(8) % block.shape.corner_count] for block in mesh.blocks])
    for name, nodes in mesh.node_groups.items():
        if not len(named.get(name, ())):
            named[name] = faces[spanned(nodes, corners, rows, is_open)]
    return replace(mesh, face_groups=named, node_groups={})


def _thinning(before: Sequence[Block], mesh: MixedMesh) -> float:
    measured = [block for block in before if block.shape is not PYRAMID] or mesh.blocks
    whole = min(corner_measures(block.shape, mesh.points[block.corners])[0].min() for block in measured)
    return float(min(thinnest_child(block.shape, mesh.points[block.corners]).min() for block in mesh.blocks) / whole)


def cells_from(origin: str, mesh: MixedMesh) -> Cells:
    """If any element is no quadrilateral or hexahedron, all are split, so that every edge of the file is halved.

    Args:
        origin: what messages call the file.
        mesh: what a reader found there.
    """
    require(any(map(len, mesh.blocks)), f"{origin} has no cells. Save the whole mesh, and not only its boundary.")
    require(np.abs(mesh.points).max() < 1e50, f"{origin} has coordinates that are not finite. Make the mesh again.")
    dim, values = mesh.dim, 3 * (mesh.order + 1) ** mesh.dim
    blocks = [part for block in mesh.blocks for part in uncollapsed(origin, block) if len(part)]
    if all(block.shape is CUBES[dim] for block in blocks):
        require_size(sum(map(len, blocks)), values, origin, REMEDY)
        return _whole(mesh)

    blocks, counts = list(map(_once, by_kind(blocks))), Counter[str]()
    for block in blocks:
        counts[block.shape.name] += len(block)
    named = {name: without_repeats(faces) for name, faces in mesh.face_groups.items()}
    mesh = replace(mesh, blocks=blocks, face_groups=named).noting(split_from=dict(counts))
    mesh = _with_node_groups_as_faces(mesh)
    children = sum(len(block) * block.shape.corner_count for block in blocks)
    require_size(children, values, f"{origin}, once it is split,", REMEDY)
    mesh = with_triangles_paired(mesh) if dim == 2 else without_pyramids(origin, mesh)
    return split(mesh.noting(thinning=_thinning(blocks, mesh)))

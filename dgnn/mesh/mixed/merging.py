"""Joining the zones of a mesh, each of which lists its own copy of the points that they share."""

from dataclasses import replace

import numpy as np

from dgnn.mesh.faces import linked_parts, occurs_once
from dgnn.mesh.mixed.listing import ABSENT, Faces, MixedMesh, faces_of

TOLERANCE = 1e-3
"""Of the shortest edge at a point."""


def _shortest_edges(mesh: MixedMesh, faces: Faces) -> np.ndarray:
    """At each point, leaving out the edges that are collapsed."""
    ring = np.where(faces == ABSENT, faces[:, :1], faces)
    ends = np.stack([ring.ravel(), np.roll(ring, 1, axis=1).ravel()])
    lengths = np.linalg.norm(mesh.points[ends[0]] - mesh.points[ends[1]], axis=1)
    has_length = lengths > 1e-12 * np.abs(mesh.points).max()
    shortest = np.full(len(mesh.points), lengths.max(initial=0.0))
    for end in ends:
        np.minimum.at(shortest, end[has_length], lengths[has_length])
    return shortest


def with_points_merged(mesh: MixedMesh) -> MixedMesh:
    """Only the points of open faces with no name are merged, so the two sides of a thin wall stay apart."""
    from scipy.spatial import KDTree

    faces = faces_of(mesh.blocks)
    is_loose = occurs_once(np.concatenate([faces, *mesh.face_groups.values()]))[: len(faces)]
    loose = np.setdiff1d(faces[is_loose], [ABSENT])
    if not len(loose):
        return mesh
    reach = TOLERANCE * _shortest_edges(mesh, faces[np.isin(faces, loose).any(axis=1)])[loose]
    near = KDTree(mesh.points[loose]).query_ball_point(mesh.points[loose], reach)
    ours, theirs = np.arange(len(loose)).repeat(list(map(len, near))), np.concatenate(near)
    is_close = np.linalg.norm(mesh.points[loose[ours]] - mesh.points[loose[theirs]], axis=1) <= reach[theirs]
    parts = linked_parts(ours[is_close], theirs[is_close], len(loose))

    merged = np.append(np.arange(len(mesh.points)), ABSENT)  # its last entry takes ABSENT to ABSENT
    merged[loose] = loose[np.unique(parts, return_index=True)[1]][parts]
    named, nodes, spare = (
        {name: merged[members] for name, members in groups.items()}
        for groups in (mesh.face_groups, mesh.node_groups, mesh.spare_groups)
    )
    blocks = [replace(block, nodes=merged[block.nodes]) for block in mesh.blocks]
    return replace(mesh, blocks=blocks, face_groups=named, node_groups=nodes, spare_groups=spare)

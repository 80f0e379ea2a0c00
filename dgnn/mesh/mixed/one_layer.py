"""The 2D mesh that one layer of cells stands for."""

from dataclasses import replace

import numpy as np

from dgnn.mesh.faces import row_labels
from dgnn.mesh.mixed.listing import ABSENT, Faces, MixedMesh, faces_of, polygons
from dgnn.support.errors import require


def _thin_axis(mesh: MixedMesh, empty: Faces) -> int:
    """The axis that the empty faces are normal to. A 1D case has two, of which the later counts."""
    x = mesh.points[empty[:, :3]]
    normals = np.abs(np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0]))
    return 2 - int(np.bincount(normals.argmax(axis=1), minlength=3)[::-1].argmax())


def flattened(origin: str, mesh: MixedMesh, empty_names: list[str]) -> MixedMesh:
    """Its elements are the faces on the lower of the two empty sides, which the groups of `empty_names` hold."""
    empty = np.concatenate([mesh.face_groups[name] for name in empty_names])
    axis = _thin_axis(mesh, empty)
    heights = mesh.points[:, axis]
    low, high = np.sort(heights[empty[empty != ABSENT]])[[0, -1]]
    # Its last entry stands for ABSENT.
    is_low = np.append(heights < low + 1e-3 * (high - low), True)

    faces = faces_of(mesh.blocks)
    numbers = np.concatenate([np.tile(block.numbers, len(block.shape.faces)) for block in mesh.blocks])
    on_side = is_low[faces].all(axis=1)
    labels = row_labels(np.concatenate([faces[on_side], empty]))
    require(
        on_side.sum() == sum(map(len, mesh.blocks)) and np.isin(labels[: on_side.sum()], labels[on_side.sum() :]).all(),
        f"{origin} calls {', '.join(empty_names)} empty, but is not one layer of cells between two planes of x, y or "
        "z. Turn it into such a plane, or give those patches the type symmetry.",
    )
    in_order = np.flatnonzero(on_side)[np.argsort(numbers[on_side])]
    blocks = polygons(numbers[in_order], faces[in_order])

    def lower_edges(own: Faces) -> Faces:
        lower = is_low[own] & (own != ABSENT)
        return own[lower & (lower.sum(axis=1, keepdims=True) == 2)].reshape(-1, 2)

    points = mesh.points.copy()
    points[:, axis] = low
    groups = {name: edges for name, own in mesh.face_groups.items() if len(edges := lower_edges(own))}
    return replace(mesh, points=points, blocks=blocks, face_groups=groups).noting(depth=float(high - low))

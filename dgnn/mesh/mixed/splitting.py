"""Splitting each element into one quadrilateral or hexahedron at each of its corners.

Such a child reaches from that corner to the middles of the edges, of the faces and of the element there. So a
triangle has three, a tetrahedron four and a prism six, and the children of two neighbours always meet face to face.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import compress, product

import numpy as np
from jaxtyping import Float, Int

from dgnn.basis import Basis
from dgnn.mesh.assemble import Cells
from dgnn.mesh.element_shapes import CUBES, QUADRILATERAL, SEGMENT, TRIANGLE, Places, Shape, cube_nodes, lagrange
from dgnn.mesh.faces import row_labels
from dgnn.mesh.mixed.listing import ABSENT, Block, Faces, MixedMesh, Points
from dgnn.mesh.mixed.thickness import corner_measures

Children = Int[np.ndarray, "child corner"]
"""Their corners are in C order."""


@cache
def _middles(shape: Shape) -> list[list[tuple[int, ...]]]:
    """For each corner of each child, the parent's corners that it lies in the middle of."""
    steps = list(product((0, 1), repeat=shape.dim))
    return [
        [tuple(shape.spanned_by([corner, *compress(others, step)])) for step in steps]
        for corner, others in enumerate(shape.neighbours.tolist())
    ]


def child_places(shape: Shape, reference: Float[np.ndarray, " node"]) -> Places:
    """Where the nodes of each child in turn lie in the parent."""
    corners = np.array([[shape.corners[list(own)].mean(axis=0) for own in child] for child in _middles(shape)])
    cube = cube_nodes(np.array([-1.0, 1.0]), shape.dim).astype(int)
    return np.concatenate(lagrange(cube, cube_nodes(reference, shape.dim)) @ corners)


def thinnest_child(shape: Shape, corners: Float[np.ndarray, "element corner coordinate"]) -> np.ndarray:
    """Its thickness, for straight elements."""
    cube = CUBES[shape.dim]
    from_c_order = np.ravel_multi_index(tuple(cube.corners[:, 1::2].T), [2] * shape.dim)
    weights = shape.corner_weights(child_places(shape, np.array([-1.0, 1.0])))
    children = weights.reshape(shape.corner_count, -1, shape.corner_count)[:, from_c_order]
    return np.min([corner_measures(cube, child @ corners)[0] for child in children], axis=0)


def _children(parents: Sequence[tuple[Shape, np.ndarray]], first_new: int) -> list[Children]:
    """For each (shape, corners). An edge or a face that several of them share gets one new point."""
    middles = [sorted({own for child in _middles(shape) for own in child}) for shape, _ in parents]
    numbers: list[dict[tuple[int, ...], np.ndarray]] = [
        {own: corners[:, own[0]] for own in each if len(own) == 1} for each, (_, corners) in zip(middles, parents)
    ]
    for size in sorted({len(own) for each in middles for own in each} - {1}):
        alike = [(index, own) for index, each in enumerate(middles) for own in each if len(own) == size]
        rows = [parents[index][1][:, own] for index, own in alike]
        labels = first_new + row_labels(np.concatenate(rows))
        for (index, own), part in zip(alike, np.split(labels, np.cumsum(list(map(len, rows)))[:-1])):
            numbers[index][own] = part
        first_new = labels.max(initial=first_new) + 1
    return [
        np.stack([known[own] for child in _middles(shape) for own in child], axis=1).reshape(-1, 2**shape.dim)
        for known, (shape, _) in zip(numbers, parents)
    ]


def _by_shape(faces: Faces) -> list[tuple[Shape, np.ndarray]]:
    if faces.shape[1] == 2:
        return [(SEGMENT, faces)]
    is_triangle = faces[:, 3] == ABSENT
    return [(TRIANGLE, faces[is_triangle, :3]), (QUADRILATERAL, faces[~is_triangle])]


def nodes_at(block: Block, points: Points, places: Places) -> Float[np.ndarray, "coordinate element place"]:
    """Measured from each element's first corner, so that a thin element far from the origin keeps its digits."""
    x = points.T[:, block.nodes]
    return x[..., :1] + (x - x[..., :1]) @ block.weights(places).T


def _turn_right_handed(nodes: Float[np.ndarray, "3 child *node"], corners: Children) -> None:
    """By swapping two axes, which leaves the first corner in its place."""
    dim = nodes.ndim - 2
    listed, size = nodes.reshape(3, len(corners), -1), nodes.shape[-1]
    edges = [listed[..., size**power] - listed[..., 0] for power in reversed(range(dim))]
    normal = np.cross(edges[0], edges[1], axis=0)
    if dim == 3:
        left = (normal * edges[2]).sum(axis=0) < 0
    else:  # in the plane of the two other axes, which keep their order
        flat = np.abs(normal).sum(axis=1).argmax()
        left = (-1) ** flat * normal[flat] < 0
    nodes[:, left] = nodes[:, left].swapaxes(-1, -2)
    corners[left] = corners[left].reshape(-1, *[2] * dim).swapaxes(-1, -2).reshape(-1, 2**dim)


def split(mesh: MixedMesh) -> Cells:
    """A child has its parent's shape exactly, and its number."""
    dim, basis = mesh.dim, Basis(mesh.order)
    groups = [*mesh.face_groups.values(), *mesh.spare_groups.values()]
    parents = [(block.shape, block.corners) for block in mesh.blocks]
    found = iter(_children([*parents, *(part for faces in groups for part in _by_shape(faces))], len(mesh.points)))
    corners = np.concatenate([next(found) for _ in parents])

    def halved(groups: Mapping[str, Faces]) -> dict[str, Children]:
        return {name: np.concatenate([next(found) for _ in range(dim - 1)]) for name in groups}

    by_block = [nodes_at(block, mesh.points, child_places(block.shape, basis.nodes)) for block in mesh.blocks]
    nodes = np.concatenate([x.reshape(3, -1, *[basis.size] * dim) for x in by_block], axis=1)
    _turn_right_handed(nodes, corners)
    numbers = np.concatenate([block.numbers.repeat(block.shape.corner_count) for block in mesh.blocks])
    named, spare = halved(mesh.face_groups), halved(mesh.spare_groups)
    return Cells(nodes, corners, numbers, named, {}, spare, mesh.shifts, needs_welding=True, notes=mesh.notes)

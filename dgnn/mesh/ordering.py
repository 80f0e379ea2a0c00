"""Renumbering and turning elements, so that a sweep finds neighbours nearby and in the same attitude."""

from itertools import permutations

import numpy as np
from jaxtyping import Float, Int

from dgnn.mesh.faces import OPEN, FaceTable, Slots, face_nodes, symmetries, turned_nodes


def _graph(first: np.ndarray, second: np.ndarray, count: int) -> object:
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(first), np.int8), (first.astype(np.int32), second.astype(np.int32))), (count, count))


def banded_order(table: FaceTable) -> Int[np.ndarray, " element"]:
    """Front by front across the mesh (Cuthill and McKee), so that an element's neighbours have numbers near its own."""
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    neighbours = table.neighbours()
    graph = _graph(np.arange(table.elements).repeat(neighbours.shape[1]), neighbours.ravel(), table.elements)
    parts = []
    for start in np.unique(connected_components(graph)[1], return_index=True)[1]:
        # From an element as far out as can be found, the fronts are many and short.
        for _ in range(3):
            order = breadth_first_order(graph, start, return_predecessors=False)
            start = order[-1]
        parts.append(order)
    return np.concatenate(parts).astype(int)


def aligned_symmetries(table: FaceTable, normals: Float[np.ndarray, "axis dim element"]) -> Int[np.ndarray, " element"]:
    """A symmetry for each element, after which every upper face meets a lower one.

    Going from face to opposite face, elements form chains, and each chain can be given one direction. Of the ways
    to do so, this takes the one whose axes point most nearly along x, y and z, so that neighbours tend to agree.
    """
    from scipy.sparse.csgraph import connected_components

    dim, slots = table.dim, np.arange(len(table.beyond))
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    orders = np.array(list(permutations(range(dim))))
    choice = np.abs(normals[orders, np.arange(dim)]).sum(axis=1).argmax(axis=0)
    element, order = np.arange(table.elements)[:, None], orders[choice]

    # A slot stands for leaving its element through that face. One then leaves the next through its opposite face.
    inner = slots[table.beyond != OPEN]
    direction = connected_components(_graph(inner, table.beyond[inner] ^ 1, len(slots)), directed=False)[1]
    upper = (element * dim + order) * 2 + 1
    votes = np.bincount(direction[upper].ravel(), normals[order, np.arange(dim), element].ravel(), direction.max() + 1)
    ahead, back = direction[upper], direction[upper ^ 1]
    flips = (votes[ahead] < votes[back]) | ((votes[ahead] == votes[back]) & (ahead > back))
    return choice * 2**dim + flips @ 2 ** np.arange(dim)[::-1]


def turned_table(table: FaceTable, symmetry: Int[np.ndarray, " element"]) -> tuple[FaceTable, Slots]:
    """The table once each element has been turned by its symmetry, and the old slot that each new one is."""
    dim, faces = table.dim, 2 * table.dim
    old_face = np.array(
        [[2 * order[f // 2] + (f % 2 ^ flips[f // 2]) for f in range(faces)] for order, flips in symmetries(dim)]
    )
    old_slots = (np.arange(table.elements)[:, None] * faces + old_face[symmetry]).ravel()
    new_slots = np.r_[np.argsort(old_slots), OPEN]
    beyond = new_slots[table.beyond[old_slots]]

    # By symmetry and new face: which of the old face's corners each of its own is.
    corners = turned_nodes(2, dim)[:, face_nodes(2, dim)]
    places = (corners[..., None] == face_nodes(2, dim)[old_face][:, :, None]).argmax(axis=-1)
    own = places[symmetry].reshape(len(beyond), -1).astype(np.int8)
    patterns = turned_nodes(2, dim - 1).astype(np.int8)
    met = np.take_along_axis(patterns[table.turn[old_slots]], own, axis=1)
    fits = [(own[beyond][:, pattern] == met).all(axis=1) for pattern in patterns]
    groups = {name: new_slots[slots] for name, slots in table.groups.items()}
    return FaceTable(dim, beyond, np.argmax(fits, axis=0).astype(np.int8), groups), old_slots

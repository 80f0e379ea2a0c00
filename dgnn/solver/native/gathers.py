"""The tables of cpp/gather.h, for a mesh whose elements are in the kernel's order."""

import numpy as np
from jaxtyping import Int

from dgnn.mesh.faces import OPEN, FaceTable, face_nodes, turned_nodes
from dgnn.solver.native.compiler import NativeUnavailable

ByLane = Int[np.ndarray, "block face lane"]


def _beyond(table: FaceTable, lanes: int) -> tuple[ByLane, ByLane]:
    """The slot that each lane reads, and its turn. Across an open face, that is its own."""
    faces = 2 * table.dim
    element = np.minimum(
        np.arange(-(-table.elements // lanes) * lanes), table.elements - 1
    )  # spare lanes repeat the last
    slots = element.reshape(-1, 1, lanes) * faces + np.arange(faces)[:, None]
    is_open = table.beyond[slots] == OPEN
    return np.where(is_open, slots, table.beyond[slots]), table.turn[slots] * ~is_open


def neighbour_places(table: FaceTable, lanes: int) -> ByLane:
    return _beyond(table, lanes)[0] // (2 * table.dim)


def by_lane(table: FaceTable, size: int, variables: int, lanes: int) -> list[np.ndarray]:
    dim, (beyond, turn) = table.dim, _beyond(table, lanes)
    element, face = np.divmod(beyond, 2 * dim)
    block, lane = np.divmod(element, lanes)
    lines = size ** (dim - 1)
    if len(beyond) * max(size, 2 * dim) * lines * variables * lanes >= 2**32:
        raise NativeUnavailable("the mesh is too large for one device's tables; split it with devices=N")
    offsets = np.empty((len(beyond), 2, 2 * dim, lines, lanes), np.uint32)
    for line, meeting in enumerate(turned_nodes(size, dim - 1).T):
        in_state = block * size**dim + face_nodes(size, dim)[face, meeting[turn]]
        in_mail = (block * 2 * dim + face) * lines + meeting[turn]
        for field, place in enumerate((in_state, in_mail)):
            offsets[:, field, :, line] = place * variables * lanes + lane
    return [offsets.view(np.int32)]


def by_shuffle(table: FaceTable, size: int, lanes: int) -> list[np.ndarray]:
    """For each block's face, rows (block, face, turn, and for each of its lanes the one to read there or -1)."""
    dim, faces = table.dim, 2 * table.dim
    beyond, turn = (each.reshape(-1, lanes) for each in _beyond(table, lanes))
    source = (beyond // faces // lanes * faces + beyond % faces) * 8 + turn
    span = len(beyond) * 8
    keys, row = np.unique(np.arange(len(beyond))[:, None] * span + source, return_inverse=True)
    reads = np.full((len(keys), lanes), -1)
    reads[row.reshape(beyond.shape), np.arange(lanes)] = beyond // faces % lanes
    rows = np.column_stack([keys % span // (faces * 8), keys // 8 % faces, keys % 8, reads])
    starts = np.searchsorted(keys // span, np.arange(len(beyond) + 1))
    return [starts, turned_nodes(size, dim - 1), face_nodes(size, dim)[:, turned_nodes(size, dim - 1)], rows]

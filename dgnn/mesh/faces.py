"""The table of faces: which element lies beyond each, and how it is turned.

Face 2a is an element's lower face along its axis a, and 2a + 1 its upper one. A face's nodes are in C order
of the other axes. A face is named across the mesh by its slot, element * 2 dim + face.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import permutations, product

import numpy as np
from jaxtyping import Int

from dgnn.support.errors import DgnnError

OPEN = -1
CUT = "(cut)"
"""The group of the faces at which `FaceTable.restricted` cuts a mesh."""
Slots = Int[np.ndarray, " slot"]


@cache
def face_nodes(size: int, dim: int) -> Int[np.ndarray, "face face_node"]:
    """Each face's nodes, among the size^dim of an element."""
    nodes = np.arange(size**dim).reshape([size] * dim)
    return np.array([np.ravel(nodes.take(end, axis)) for axis in range(dim) for end in (0, -1)])


@cache
def symmetries(dim: int) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Of a line, square or cube, the identity first: new axis i is the old axis `order[i]`, reversed if `flips[i]`."""
    return list(product(permutations(range(dim)), product((0, 1), repeat=dim)))


@cache
def turned_nodes(size: int, dim: int) -> Int[np.ndarray, "symmetry node"]:
    """For each symmetry, the old node that each new node is."""
    nodes = np.arange(size**dim).reshape([size] * dim)
    return np.array(
        [np.ravel(np.flip(nodes.transpose(order), tuple(np.flatnonzero(flips)))) for order, flips in symmetries(dim)]
    )


def linked_parts(ours: Int[np.ndarray, " link"], theirs: Int[np.ndarray, " link"], count: int) -> np.ndarray:
    """For each of `count` items a number, which it shares with all that these links join it to."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(ours), bool), (ours, theirs)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _not_empty(groups: Mapping[str, Slots]) -> dict[str, Slots]:
    return {name: slots for name, slots in groups.items() if len(slots)}


@dataclass(frozen=True, eq=False)
class FaceTable:
    dim: int
    beyond: Slots
    """The slot that each slot meets, or OPEN."""
    turn: Int[np.ndarray, " slot"]
    """Face node i meets node `turned_nodes(size, dim - 1)[turn][i]` of the face beyond."""
    groups: Mapping[str, Slots]
    """The open faces, by name. Groups may overlap."""
    inner_groups: Mapping[str, Slots] = field(default_factory=dict)
    """The named faces that lie between two elements, with both sides of each. A name may be in `groups` too."""

    @property
    def elements(self) -> int:
        return len(self.beyond) // (2 * self.dim)

    def nodes_of(self, slots: Slots, size: int) -> Int[np.ndarray, "slot face_node"]:
        """As places in an array (element, node) that is flattened."""
        element, face = np.divmod(slots, 2 * self.dim)
        return element[..., None] * size**self.dim + face_nodes(size, self.dim)[face]

    def nodes_beyond(self, slots: Slots, size: int) -> Int[np.ndarray, "slot face_node"]:
        """The nodes that meet those of `nodes_of`. On an open face they meet themselves."""
        is_open = self.beyond[slots] == OPEN
        theirs = self.nodes_of(np.where(is_open, slots, self.beyond[slots]), size)
        return np.take_along_axis(theirs, self.meeting_nodes(slots, size), axis=-1)

    def meeting_nodes(self, slots: Slots, size: int) -> Int[np.ndarray, "slot face_node"]:
        """For each node of these faces, which node of the face beyond it meets."""
        return turned_nodes(size, self.dim - 1)[self.turn[slots] * (self.beyond[slots] != OPEN)]

    def joined(self, ours: Slots, theirs: Slots, turns: Int[np.ndarray, " slot"]) -> "FaceTable":
        """With these open faces paired. `turns` are as seen from `ours`."""
        patterns = turned_nodes(2, self.dim - 1)
        inverse = (np.argsort(patterns, axis=1)[:, None] == patterns).all(axis=-1).argmax(axis=1)
        beyond, turn = self.beyond.copy(), self.turn.copy()
        beyond[ours], beyond[theirs] = theirs, ours
        turn[ours], turn[theirs] = turns, inverse[turns]
        groups = {name: slots[beyond[slots] == OPEN] for name, slots in self.groups.items()}
        return replace(self, beyond=beyond, turn=turn, groups=_not_empty(groups))

    def parted(self, names: Iterable[str]) -> "FaceTable":
        """With the faces of these `inner_groups` open on both sides, as `table.parted(["plate"])` makes a thin wall."""
        beyond, groups = self.beyond.copy(), dict(self.groups)
        for name in names:
            beyond[self.inner_groups[name]] = OPEN
        for name, slots in self.inner_groups.items():
            if len(opened := slots[beyond[slots] == OPEN]):
                groups[name] = np.union1d(groups.get(name, opened), opened)
        inner = {name: slots[beyond[slots] != OPEN] for name, slots in self.inner_groups.items()}
        return FaceTable(self.dim, beyond, self.turn * (beyond != OPEN), groups, _not_empty(inner))

    def neighbours(self) -> Int[np.ndarray, "element face"]:
        """Beyond an open face, an element is its own neighbour."""
        slots = np.where(self.beyond == OPEN, np.arange(len(self.beyond)), self.beyond)
        return (slots // (2 * self.dim)).reshape(self.elements, -1)

    def restricted(self, elements: Int[np.ndarray, " element"]) -> "FaceTable":
        """The table of these elements alone, in this order."""
        kept = (elements[:, None] * 2 * self.dim + np.arange(2 * self.dim)).ravel()
        renumbered = np.full(len(self.beyond) + 1, OPEN)  # its last entry takes OPEN to OPEN
        renumbered[kept] = np.arange(len(kept))
        beyond = renumbered[self.beyond[kept]]
        groups = {name: renumbered[slots][renumbered[slots] != OPEN] for name, slots in self.groups.items()}
        groups[CUT] = np.flatnonzero((beyond == OPEN) & (self.beyond[kept] != OPEN))
        return FaceTable(self.dim, beyond, self.turn[kept], groups)

    def shared_nodes(self, size: int) -> Int[np.ndarray, "element node"]:
        """One number for each point of the mesh, which all the elements that meet there give it."""
        slots, count = np.flatnonzero(self.beyond > np.arange(len(self.beyond))), self.elements * size**self.dim
        pairs = self.nodes_of(slots, size).ravel(), self.nodes_beyond(slots, size).ravel()
        return linked_parts(*pairs, count).reshape(self.elements, -1)


class FaultyElement(DgnnError):
    """The caller, which knows the file's numbers and places, says which one it is."""

    def __init__(self, element: int, problem: str) -> None:
        super().__init__(f"Element {element} {problem}")
        self.element, self.problem = element, problem


def row_labels(rows: Int[np.ndarray, "row corner"]) -> Int[np.ndarray, " row"]:
    """Equal for rows that hold the same numbers, in any order."""
    keys = np.sort(rows, axis=1)
    if keys.shape[1] % 2 == 0 and np.abs(keys).max(initial=0) < 2**31:  # two numbers to a key halve the sorting
        keys = keys[:, ::2] + (keys[:, 1::2].astype(np.int64) << 32)
    order = np.lexsort(keys.T) if keys.shape[1] > 1 else np.argsort(keys[:, 0])
    labels = np.empty(len(rows), int)
    labels[order] = np.cumsum(np.r_[False, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)])[: len(rows)]
    return labels


def occurs_once(rows: Int[np.ndarray, "row corner"]) -> np.ndarray:
    """Whether no other row holds each one's numbers. Among the faces of elements, such a row is an open face."""
    labels = row_labels(rows)
    return np.bincount(labels)[labels] == 1


def face_corners(corners: Int[np.ndarray, "element corner"], dim: int) -> Int[np.ndarray, "slot face_corner"]:
    return corners[:, face_nodes(2, dim)].reshape(-1, 2 ** (dim - 1))


def connect(corners: Int[np.ndarray, "element corner"], dim: int) -> FaceTable:
    """Faces meet where they have the same corners. The table has no groups yet."""
    rows = face_corners(corners, dim)
    labels = row_labels(rows)
    crowded = np.flatnonzero(np.bincount(labels)[labels] > 2)
    if len(crowded):
        raise FaultyElement(int(crowded[0]) // (2 * dim), "shares a face with two or more others. Remove the overlap.")
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(labels[order[1:]] == labels[order[:-1]])
    ours, theirs = order[starts], order[starts + 1]
    fits = np.array([(rows[theirs][:, turn] == rows[ours]).all(axis=1) for turn in turned_nodes(2, dim - 1)])
    twisted = ours[~fits.any(axis=0)]
    if len(twisted):
        raise FaultyElement(int(twisted[0]) // (2 * dim), "meets a neighbour in a twisted face. Check its node order.")
    apart = FaceTable(dim, np.full(len(rows), OPEN), np.zeros(len(rows), np.int8), {})
    return apart.joined(ours, theirs, fits.argmax(axis=0))

"""From what a reader found to a checked mesh."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float, Int

from dgnn.basis import Basis
from dgnn.mesh.faces import OPEN, FaceTable, FaultyElement, Slots, connect, face_corners, row_labels, symmetries
from dgnn.mesh.locate import locate
from dgnn.mesh.metrics import metric_terms
from dgnn.mesh.notes import FileNotes
from dgnn.mesh.unstructured import UnstructuredMesh
from dgnn.support.errors import DgnnError, require

log = logging.getLogger(__name__)
UNNAMED = "unnamed"
Corners = Int[np.ndarray, "face corner"]


@dataclass(frozen=True)
class Cells:
    """Quadrilaterals or hexahedra as a file has them. Corners go by the file's node numbers, in C order."""

    nodes: Float[np.ndarray, "coordinate element *node"]
    """At Lobatto nodes."""
    corners: Int[np.ndarray, "element corner"]
    numbers: Int[np.ndarray, " element"]
    face_groups: dict[str, Corners] = field(default_factory=dict)
    node_groups: dict[str, Int[np.ndarray, " node"]] = field(default_factory=dict)
    spare_groups: dict[str, Corners] = field(default_factory=dict)
    """Names for the faces that no other group holds."""
    shifts: Float[np.ndarray, "shift coordinate"] = field(default_factory=lambda: np.zeros((0, 3)))
    needs_welding: bool = False
    """Each element brought its own curves, which may differ from its neighbours' by rounding."""
    notes: FileNotes = FileNotes()


def _own_axes(origin: str, nodes: np.ndarray) -> list[int]:
    """A 2D mesh lies in a plane of the coordinates, at any height."""
    dim, spans = nodes.ndim - 2, np.ptp(nodes.reshape(len(nodes), -1), axis=1)
    if len(nodes) == dim:
        return list(range(dim))
    flat = int(len(spans) - 1 - spans[::-1].argmin())
    require(
        spans[flat] <= 1e-6 * spans.max(),
        f"{origin} holds a surface that is not flat in x, y or z, and no volume. If the volume is missing, "
        "give it a group too (Physical Volume in Gmsh).",
    )
    kept = [axis for axis in range(3) if axis != flat]
    if flat != 2:
        log.warning("%s lies in the plane of %s and %s, which become x and y.", origin, *("xyz"[a] for a in kept))
    return kept


def _right_handed(origin: str, mesh: UnstructuredMesh, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and corners, with left-handed elements turned round. One that is partly inside out is refused."""
    rule = Basis(mesh.basis.degree * 2 if mesh.basis.degree > 1 else 1)
    extremes = [(chunk.min(axis=1), chunk.max(axis=1)) for chunk in mesh.jacobians(rule)]
    least, most = (np.concatenate(parts) for parts in zip(*extremes))
    faulty = np.flatnonzero(~((least > 1e-10 * most) | (most < 1e-10 * least)))
    if len(faulty):
        raise DgnnError(
            f"{origin} has {len(faulty)} inverted or degenerate elements; the first is {mesh.describe(faulty[0])}. "
            "Refine or smooth the mesh there. For curved elements in Gmsh, set Mesh.HighOrderOptimize = 2."
        )
    nodes, corners, left = mesh.nodes.copy(), corners.reshape(mesh.size, 2, -1).copy(), most < 0
    nodes[:, left], corners[left] = nodes[:, left, ::-1], corners[left, ::-1]
    return nodes, corners.reshape(mesh.size, -1)


def _holding(rows: Corners, listed: dict[str, Corners]) -> dict[str, Slots]:
    """For each list of faces, the slots that have those corners. `rows` holds each slot's."""
    if not listed:
        return {}
    near = np.flatnonzero(np.isin(rows, np.concatenate(list(listed.values()))).all(axis=1))
    labels = row_labels(np.concatenate([rows[near], *listed.values()]))
    ours, *theirs = np.split(labels, np.cumsum([len(near), *map(len, listed.values())])[:-1])
    return {name: near[np.isin(ours, each)] for name, each in zip(listed, theirs)}


def spanned(numbers: Int[np.ndarray, " node"], corners: Corners, rows: Corners, is_open: np.ndarray) -> Slots:
    """Which faces a set of nodes names. `corners` are the elements', and `rows` the faces'."""
    inside, is_spanned = np.isin(corners, numbers), np.isin(rows, numbers).all(axis=1)
    outer, inner = np.flatnonzero(is_spanned & is_open), np.flatnonzero(is_spanned & ~is_open)
    if inside.all(axis=1).any():
        # Whole elements make a region, unless they only fill a narrow gap between boundaries.
        is_region = inside.all() or not np.isin(corners[inside], rows[is_open]).all()
        return outer[:0] if is_region else outer
    # An inner face that merely reaches from one of the set's outer faces to another is not meant.
    return np.union1d(outer, inner[~np.isin(rows[inner], rows[outer]).all(axis=1)])


def _named(cells: Cells, corners: Corners, table: FaceTable) -> tuple[FaceTable, Slots]:
    """The table with its groups, and the open faces to which the file's author gave no name."""
    rows, is_open = face_corners(corners, table.dim), table.beyond == OPEN
    members = _holding(rows, cells.face_groups)
    for name, numbers in cells.node_groups.items():
        if not len(members.get(name, ())):
            members[name] = spanned(numbers, corners, rows, is_open)
    nameless = np.setdiff1d(np.flatnonzero(is_open), np.concatenate([np.zeros(0, int), *members.values()]))
    spare = {name: np.intersect1d(slots, nameless) for name, slots in _holding(rows, cells.spare_groups).items()}
    spare[UNNAMED] = np.setdiff1d(nameless, np.concatenate([np.zeros(0, int), *spare.values()]))
    for name, slots in spare.items():
        members[name] = np.union1d(members.get(name, slots), slots)
    groups = {name: slots[is_open[slots]] for name, slots in members.items() if is_open[slots].any()}
    inner = {name: slots[~is_open[slots]] for name, slots in members.items() if not is_open[slots].all()}
    return replace(table, groups=groups, inner_groups=inner), nameless


def _require_conforming(origin: str, mesh: UnstructuredMesh, slots: Slots) -> None:
    """An open face with an element right behind it has hanging nodes, or nodes that were never merged."""
    from scipy.spatial import KDTree

    if len(slots) < 2:
        return
    element, face = np.divmod(slots, 2 * mesh.dim)
    three = Basis(2)
    x = replace(mesh, nodes=mesh.nodes[:, element]).points(three.nodes)
    local = np.arange(len(slots))
    on_face = mesh.faces.nodes_of(local * 2 * mesh.dim + face, 3)
    middle = on_face[:, on_face.shape[1] // 2]
    centre = x.reshape(mesh.dim, -1)[:, middle].T
    normal = metric_terms(x, three).reshape(mesh.dim, mesh.dim, -1)[face // 2, :, middle]
    normal *= ((2 * (face % 2) - 1) / np.linalg.norm(normal, axis=1))[:, None]
    size = np.linalg.norm(np.ptp(x.reshape(mesh.dim, -1)[:, on_face], axis=-1), axis=0)

    distance, near = KDTree(centre).query(centre, min(len(slots), 10))
    facing = (np.einsum("fd,fnd->fn", normal, normal[near]) < -0.7) & (distance < np.maximum(size[:, None], size[near]))
    suspects = np.flatnonzero(facing.any(axis=1))[:2000]
    if len(suspects):
        behind = centre[suspects] + 2e-3 * size[suspects, None] * normal[suspects]
        covered = suspects[locate(mesh.nodes, mesh.basis, behind.T, thorough=False).miss < 1e-9]
        if len(covered):
            raise DgnnError(
                f"{origin} is not conforming: {mesh.describe(element[covered[0]])} has a face with hanging nodes, or "
                "with nodes that its neighbour does not share. Make the elements meet face to face, and merge "
                "duplicate nodes (Coherence Mesh; in Gmsh)."
            )


def welded(nodes: np.ndarray, table: FaceTable) -> np.ndarray:
    """Each point at the mean of the places that its elements give it."""
    shared = table.shared_nodes(nodes.shape[-1]).ravel()
    means = [np.bincount(shared, axis.ravel()) / np.bincount(shared) for axis in nodes]
    return np.array(means)[:, shared].reshape(nodes.shape)


def _require_watertight(origin: str, mesh: UnstructuredMesh) -> None:
    table, size = mesh.faces, mesh.basis.size
    slots = np.flatnonzero(table.beyond > np.arange(len(table.beyond)))
    folded = np.zeros(len(slots), bool)
    if mesh.dim > 1:
        # Two right-handed elements go round their common face in opposite senses, unless one lies over the other.
        def sense(slots: Slots) -> np.ndarray:
            return (slots % (2 * mesh.dim) // 2 + slots % 2) % 2

        mirrored = np.array([sum(flips) + (order != tuple(sorted(order))) for order, flips in symmetries(mesh.dim - 1)])
        folded = (sense(slots) + sense(table.beyond[slots]) + mirrored[table.turn[slots]]) % 2 == 0
    if folded.any():
        raise DgnnError(
            f"{origin} is tangled: {mesh.describe(slots[folded][0] // (2 * mesh.dim))} is inverted against a "
            "neighbour, and lies over it. Smooth the mesh there, or make it again."
        )
    for part in np.array_split(slots, 1 + len(slots) * size**mesh.dim // 2**22) if size > 2 else ():
        ours, theirs = (
            mesh.nodes.reshape(mesh.dim, -1)[:, f(part, size)] for f in (table.nodes_of, table.nodes_beyond)
        )
        torn = part[np.abs(ours - theirs).max(axis=(0, 2)) > 1e-4 * np.ptp(ours, axis=-1).max(axis=0)]
        if len(torn):
            raise DgnnError(
                f"{origin} has a gap: {mesh.describe(torn[0] // (2 * mesh.dim))} and a neighbour give their common "
                "face different curves. Make the mesh again."
            )


def assemble(origin: str, cells: Cells) -> UnstructuredMesh:
    require(np.abs(cells.nodes).max() < 1e50, f"{origin} has coordinates that are not finite. Make the mesh again.")
    # Gmsh 2.2 writes an element once for each group that holds it.
    kept = np.sort(np.unique(row_labels(cells.corners), return_index=True)[1])
    axes = _own_axes(origin, cells.nodes)
    unconnected = FaceTable(len(axes), np.zeros(0, int), np.zeros(0, int), {})
    mesh = UnstructuredMesh(
        cells.nodes[np.array(axes)[:, None], kept], unconnected, cells.numbers[kept], cells.shifts[:, axes]
    )
    nodes, corners = _right_handed(origin, mesh, cells.corners[kept])
    try:
        table = connect(corners, mesh.dim)
    except FaultyElement as fault:
        raise DgnnError(f"In {origin}, {mesh.describe(fault.element)} {fault.problem}") from None
    table, nameless = _named(cells, corners, table)
    mesh = replace(mesh, nodes=nodes, faces=table, notes=cells.notes)
    _require_watertight(origin, mesh)
    _require_conforming(origin, mesh, nameless)
    # What the file declares a boundary is one, even where its two sides share their nodes.
    baffles = [name for name in table.inner_groups if name in cells.notes.declared]
    nodes = welded(nodes, table) if cells.needs_welding else nodes
    return replace(mesh, nodes=nodes, faces=table.parted(baffles) if baffles else table)

"""Joining the open faces of an unstructured mesh that are translations of each other."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from dgnn.mesh.faces import Slots, turned_nodes
from dgnn.mesh.unstructured import UnstructuredMesh

TOLERANCE = 1e-4
"""Of a face's size. What is left of a mismatch is then removed from the geometry."""


def face_points(mesh: UnstructuredMesh, slots: Slots) -> Float[np.ndarray, "slot face_node dim"]:
    return mesh.nodes.reshape(mesh.dim, -1).T[mesh.faces.nodes_of(slots, mesh.basis.size)]


def shift_between(mesh: UnstructuredMesh, ours: Slots, theirs: Slots) -> Float[np.ndarray, " dim"]:
    return face_points(mesh, theirs).mean(axis=(0, 1)) - face_points(mesh, ours).mean(axis=(0, 1))


def joined_by(mesh: UnstructuredMesh, ours: Slots, theirs: Slots, shift: Float[np.ndarray, " dim"]) -> UnstructuredMesh:
    """Each of `ours` that `shift` carries onto one of `theirs` is paired with it. The others stay open."""
    from scipy.spatial import KDTree

    if not len(ours) or not len(theirs):
        return mesh
    moved, targets = face_points(mesh, ours) + shift, face_points(mesh, theirs)
    nearest = KDTree(targets.mean(axis=1)).query(moved.mean(axis=1))[1]
    turns = turned_nodes(mesh.basis.size, mesh.dim - 1)
    gaps = np.array([np.abs(targets[nearest][:, turn] - moved).max(axis=(1, 2)) for turn in turns])
    sizes = np.ptp(moved, axis=1).max(axis=1) if mesh.dim > 1 else np.abs(shift)
    fits = (gaps.min(axis=0) <= TOLERANCE * sizes) & (theirs[nearest] != ours)
    fits &= ~np.isin(theirs[nearest], ours[fits])  # the middle one of three in a row pairs only once
    if not fits.any():
        return mesh
    table = mesh.faces.joined(ours[fits], theirs[nearest][fits], gaps.argmin(axis=0)[fits])
    return replace(mesh, faces=table)


def snapped(original: UnstructuredMesh, joined: UnstructuredMesh) -> UnstructuredMesh:
    """With the two sides of each new pair given one shape, so that a uniform flow stays uniform there."""
    slots = np.flatnonzero(joined.faces.beyond != original.faces.beyond)
    size, flat = joined.basis.size, joined.nodes.reshape(joined.dim, -1)
    ours, theirs = (find(slots, size).ravel() for find in (joined.faces.nodes_of, joined.faces.nodes_beyond))
    if not len(slots):
        return joined
    jumps = flat[:, theirs] - flat[:, ours]
    # Only a few shifts occur. Each pair of nodes takes the mean of those that are about its own.
    exact, unsorted = np.empty_like(jumps), np.ones(len(ours), bool)
    while unsorted.any():
        sample = jumps[:, unsorted.argmax(), None]
        alike = unsorted & (np.abs(jumps - sample).max(axis=0) <= 10 * TOLERANCE * np.abs(sample).max())
        exact[:, alike], unsorted = sample + (jumps[:, alike] - sample).mean(axis=1, keepdims=True), unsorted & ~alike
    point = original.faces.shared_nodes(size).ravel()
    places = np.zeros((joined.dim, point.max() + 1))
    places[:, point] = flat
    # Each pair follows its first point. A corner may take one pass for each axis.
    follows = np.flatnonzero(point[theirs] > point[ours])
    for _ in range(joined.dim + 1):
        places[:, point[theirs[follows]]] = places[:, point[ours[follows]]] + exact[:, follows]
    return replace(joined, nodes=places[:, point].reshape(joined.nodes.shape))

"""A store's snapshots on a run's mesh, which may divide the same domain differently."""

import dataclasses

import numpy as np
from jaxtyping import Float

from dgnn.analysis.fields import remesh
from dgnn.mesh import AnyMesh, Geometry, Mesh
from dgnn.mesh.locate import locate
from dgnn.solver import Solver
from dgnn.storage import Store
from dgnn.support.errors import require

SAME_BOUNDARY = 0.05
"""How far, over an element's size, two meshes of one curved domain may differ at its boundary."""


def snapshot_at(store: Store, time: float) -> int:
    """The snapshot at `time`, or else the last one before it."""
    earlier = np.flatnonzero(store.times <= time + 1e-6 * max(abs(time), np.ptp(store.times) / len(store)))
    require(
        len(earlier),
        f"t_start={time:g} is before the first snapshot of {store.path}, which holds t={store.times.min():g} to "
        f"{store.times.max():g}. Give one of its times, or drop t_start to take the last.",
    )
    return int(earlier[store.times[earlier].argmax()])


def _box_of(store: Store, like: AnyMesh) -> Mesh | None:
    """The division of the box `like` that has the store's nodes, if one has."""
    assert store.x is not None
    sizes = np.ptp(store.x[:, 0].reshape(store.dim, -1), axis=1) * 2 / np.ptp(store.basis.nodes)
    if not isinstance(like, Mesh) or like.mapping is not None or not (sizes > like.lengths / 1e9).all():
        return None
    counts = np.maximum(1, np.rint(like.lengths / sizes)).astype(int).tolist()
    box = Mesh(counts, like.bounds)
    return box if box.size == store.shape[2] and store.lies_on(box) else None


def _part_of(store: Store, index: int, solver: Solver, elements: np.ndarray) -> np.ndarray:
    """Only a store on another mesh is read whole."""
    ours = solver.geometry.part(elements)
    theirs = Geometry(solver.mesh, store.basis).part(elements)
    if "key" in store.attributes and store.shape[1:3] == solver.shape[:2] and store.dim == solver.mesh.dim:
        gaps = np.abs(store.on_elements(index, elements, "x") - theirs.x)
        if gaps.max() <= 1e-5 * np.ptp(theirs.x.reshape(*theirs.x.shape[:2], -1), axis=-1).min():
            return theirs.filtered(store.on_elements(index, elements), ours)
    return state_from(store, index, solver)[:, elements]


def state_from(
    store: Store, index: int, solver: Solver, elements: np.ndarray | None = None
) -> Float[np.ndarray, "variable element *node"]:
    """Between boxes this is the L2 projection, which conserves. Between curved meshes it interpolates."""
    if elements is not None:
        return _part_of(store, index, solver, elements)
    if "node_family" not in store.attributes:
        store.basis = dataclasses.replace(store.basis, family=solver.basis.family)
    mesh, x = solver.mesh, store.x
    placed = x is not None and x.shape == (mesh.dim, *store.shape[2:]) and store.shape[1] == solver.shape[0]
    if not placed or x is None or (store.shape[2] == mesh.size and store.lies_on(mesh)):
        store.require_fit(solver.geometry, solver.shape[0])
        return store.filtered(index, solver.geometry)
    if box := _box_of(store, mesh):
        return remesh(store[index], Geometry(box, store.basis), solver.geometry)

    extent = [[float(f"{axis.min():.7g}"), float(f"{axis.max():.7g}")] for axis in x]
    elsewhere = (
        f"{store.path} has its nodes (/x) in another domain than this run's mesh; they span {extent}. "
        "Set mesh.file and mesh.curve, or mesh and mesh.bounds, to the file's."
    )
    ours = solver.geometry.x.reshape(mesh.dim, -1)
    spans = np.stack([ours.min(axis=1), ours.max(axis=1)], axis=1)
    require(np.abs(spans - extent).max() <= 1e-2 * np.ptp(ours, axis=1).max(), elsewhere)
    # A node on a face of the old mesh takes the value from its own element's side.
    by_element = ours.reshape(mesh.dim, mesh.size, -1)
    inside = 0.9999 * by_element + 0.0001 * by_element.mean(axis=-1, keepdims=True)
    found = locate(x, store.basis, inside.reshape(ours.shape))
    require(found.miss.max() <= SAME_BOUNDARY, elsewhere)
    return found.moved_to(x, store.basis, ours).values(store[index], store.basis).reshape(solver.shape)

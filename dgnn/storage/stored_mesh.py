"""An unstructured mesh as the datasets under a store's /mesh."""

from collections.abc import Mapping

import numpy as np

from dgnn.mesh import UnstructuredMesh
from dgnn.mesh.faces import OPEN, FaceTable, Slots, symmetries

INNER = "inner_"
"""Before the datasets of the named faces between elements, which most meshes lack."""


def _group_datasets(groups: Mapping[str, Slots], prefix: str = "") -> dict[str, np.ndarray]:
    names = {f"{prefix}names": np.array([name.encode() for name in groups], "S")}
    return names | {f"{prefix}faces/{index}": slots for index, slots in enumerate(groups.values())}


def _groups_from(saved: Mapping[str, np.ndarray], prefix: str = "") -> dict[str, Slots]:
    return {name.decode(): saved[f"{prefix}faces/{index}"] for index, name in enumerate(saved[f"{prefix}names"])}


def mesh_datasets(mesh: UnstructuredMesh) -> dict[str, np.ndarray]:
    return {
        "nodes": mesh.nodes,
        "numbers": mesh.numbers,
        "shifts": mesh.shifts,
        "beyond": mesh.faces.beyond,
        "turn": mesh.faces.turn,
        **_group_datasets(mesh.faces.groups),
        **(_group_datasets(mesh.faces.inner_groups, INNER) if mesh.faces.inner_groups else {}),
    }


def mesh_from(saved: Mapping[str, np.ndarray]) -> UnstructuredMesh:
    """Raises ValueError for a table that does not hold together, as the kernel would follow it out of bounds."""
    nodes, beyond, turn = saved["nodes"], saved["beyond"], saved["turn"]
    groups = _groups_from(saved)
    inner = _groups_from(saved, INNER) if f"{INNER}names" in saved else {}
    dim, slots = len(nodes), np.arange(len(beyond))
    named = np.unique(np.concatenate([np.zeros(0, int), *groups.values()]))
    if not (
        beyond.shape == turn.shape == (2 * dim * nodes.shape[1],)
        and np.array_equal(slots[beyond == OPEN], named)
        and (beyond >= OPEN).all()
        and np.array_equal(beyond[beyond[beyond != OPEN]], slots[beyond != OPEN])
        and ((turn >= 0) & (turn < len(symmetries(dim - 1)))).all()
        and all((sides >= 0).all() and np.isin(beyond[sides], sides).all() for sides in inner.values())
    ):
        raise ValueError("its table of faces is not consistent")
    return UnstructuredMesh(nodes, FaceTable(dim, beyond, turn, groups, inner), saved["numbers"], saved["shifts"])

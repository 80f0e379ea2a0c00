"""An unstructured mesh as the datasets under a store's /mesh."""

from collections.abc import Mapping

import numpy as np

from dgnn.mesh import UnstructuredMesh
from dgnn.mesh.faces import OPEN, FaceTable, symmetries


def mesh_datasets(mesh: UnstructuredMesh) -> dict[str, np.ndarray]:
    groups = mesh.faces.groups
    return {
        "nodes": mesh.nodes,
        "numbers": mesh.numbers,
        "shifts": mesh.shifts,
        "beyond": mesh.faces.beyond,
        "turn": mesh.faces.turn,
        "names": np.array([name.encode() for name in groups], "S"),
        **{f"faces/{index}": slots for index, slots in enumerate(groups.values())},
    }


def mesh_from(saved: Mapping[str, np.ndarray]) -> UnstructuredMesh:
    """Raises ValueError for a table that does not hold together, as the kernel would follow it out of bounds."""
    nodes, beyond, turn = saved["nodes"], saved["beyond"], saved["turn"]
    groups = {name.decode(): saved[f"faces/{index}"] for index, name in enumerate(saved["names"])}
    dim, slots = len(nodes), np.arange(len(beyond))
    named = np.unique(np.concatenate([np.zeros(0, int), *groups.values()]))
    if not (
        beyond.shape == turn.shape == (2 * dim * nodes.shape[1],)
        and np.array_equal(slots[beyond == OPEN], named)
        and (beyond >= OPEN).all()
        and np.array_equal(beyond[beyond[beyond != OPEN]], slots[beyond != OPEN])
        and ((turn >= 0) & (turn < len(symmetries(dim - 1)))).all()
    ):
        raise ValueError("its table of faces is not consistent")
    return UnstructuredMesh(nodes, FaceTable(dim, beyond, turn, groups), saved["numbers"], saved["shifts"])

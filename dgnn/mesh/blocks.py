"""What the mesh generators build with: graded ticks, their nodes, and blocks of elements joined into a mesh."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Complex, Float

from dgnn.basis import Basis
from dgnn.mesh.assemble import Cells, assemble
from dgnn.mesh.faces import linked_parts
from dgnn.mesh.unstructured import UnstructuredMesh

Marks = dict[str, Bool[np.ndarray, " vertex"]]
"""For each boundary, which vertices lie on it."""


def graded(start: float, end: float, first: float, growth: float, steady_until: float = 0.0) -> np.ndarray:
    """Ticks whose gaps begin at about `first`, and grow by `growth` each once they are past `steady_until`."""
    ticks, gap = [start], first
    while ticks[-1] + gap / 2 < end or len(ticks) < 2:
        ticks.append(ticks[-1] + gap)
        gap *= growth if ticks[-1] > steady_until else 1.1
    return start + (np.array(ticks) - start) * (end - start) / (ticks[-1] - start)


def with_nodes(ticks: np.ndarray, basis: Basis) -> np.ndarray:
    """(interval, node)"""
    return ticks[:-1, None] + np.diff(ticks)[:, None] * (basis.nodes + 1) / 2


def joined(
    name: str,
    nodes: Float[np.ndarray, "dim element *node"],
    groups: Callable[[Float[np.ndarray, "dim vertex"]], Marks],
) -> UnstructuredMesh:
    """Elements meet where their corners do, but for round-off. groups(vertices) marks those of each boundary."""
    from scipy.spatial import KDTree

    dim, order = len(nodes), nodes.shape[-1] - 1
    places = nodes[..., *np.ix_(*[[0, order]] * dim)].reshape(dim, -1)
    twins = KDTree(places.T).query_pairs(1e-13 * np.abs(places).max(), output_type="ndarray")
    corners = linked_parts(twins[:, 0], twins[:, 1], places.shape[1])
    vertices = places[:, np.unique(corners, return_index=True)[1]]
    cells = Cells(
        nodes,
        corners.reshape(-1, 2**dim),
        np.arange(1, nodes.shape[1] + 1),
        node_groups={group: np.flatnonzero(members) for group, members in groups(vertices).items()},
        needs_welding=True,
    )
    return assemble(name, cells)


def assembled(
    name: str,
    points: Complex[np.ndarray, "*element node node"],
    groups: Callable[[Complex[np.ndarray, " vertex"]], Marks],
) -> UnstructuredMesh:
    """As `joined`, in 2D, with points as x + iy."""
    points = points.reshape(-1, *points.shape[-2:])
    return joined(name, np.stack([points.real, points.imag]), lambda x: groups(x[0] + 1j * x[1]))

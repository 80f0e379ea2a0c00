"""Finding points in curved elements, and a field's values there."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from dgnn.basis import Basis

CANDIDATES = (4, 32, 512)
"""The nearest few elements are tried first, and more for the points that none of them holds."""
NEWTON_STEPS = 12
BATCH = 2**14


@dataclass(frozen=True)
class Located:
    element: Int[np.ndarray, " point"]
    reference: Float[np.ndarray, "dim point"]
    """In [-1, 1]. For a point outside the mesh, this is a place on the boundary near it."""
    miss: Float[np.ndarray, " point"]
    """How far outside the mesh each point lies, over the size of its element."""

    def weights(self, basis: Basis) -> Float[np.ndarray, "point node"]:
        """What each node of its element contributes to the value at a point."""
        return _tensor_rows([basis.interpolation(line) for line in self.reference])

    def values(
        self, field: Float[np.ndarray, "variable element *node"], basis: Basis
    ) -> Float[np.ndarray, "variable point"]:
        return np.einsum("vpn,pn->vp", field.reshape(*field.shape[:2], -1)[:, self.element], self.weights(basis))


def _tensor_rows(rows: list[np.ndarray]) -> np.ndarray:
    product = rows[0]
    for row in rows[1:]:
        product = (product[:, :, None] * row[:, None]).reshape(len(row), -1)
    return product


def _newton(
    nodes: Float[np.ndarray, "dim point node"], basis: Basis, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's reference coordinates in its own trial element, and its miss."""
    dim, reference = len(points), np.zeros(points.shape)
    for step in range(NEWTON_STEPS + 1):
        rows = [basis.interpolation(line) for line in reference]
        gap = points - np.einsum("dpn,pn->dp", nodes, _tensor_rows(rows))
        if step == NEWTON_STEPS:
            break
        slopes = [
            _tensor_rows([row @ basis.derivative if a == b else row for b, row in enumerate(rows)]) for a in range(dim)
        ]
        jacobian = np.einsum("dpn,apn->pda", nodes, np.array(slopes))
        reference = np.clip(reference + np.linalg.solve(jacobian, gap.T[..., None])[..., 0].T, -1, 1)
    return reference, np.linalg.norm(gap, axis=0) / np.linalg.norm(np.ptp(nodes, axis=-1), axis=0)


def locate(x: Float[np.ndarray, "dim element *node"], basis: Basis, points: Float[np.ndarray, "dim point"]) -> Located:
    """`x` holds the elements' nodes, on `basis`."""
    from scipy.spatial import KDTree

    nodes = x.reshape(*x.shape[:2], -1)
    tree, count = KDTree(nodes.mean(axis=-1).T), points.shape[1]
    element, reference, miss = np.zeros(count, int), np.zeros(points.shape), np.full(count, np.inf)
    for first, last in zip((0, *CANDIDATES), CANDIDATES):
        # A near miss is a point just outside a curved boundary, which no distant element holds either.
        open_points = np.flatnonzero((miss > 1e-10) & ((miss > 1e-2) | (first < CANDIDATES[1])))
        ranks = np.arange(first, min(last, nodes.shape[1]))
        if not len(open_points) or not len(ranks) or (first >= CANDIDATES[1] and len(open_points) > BATCH // 16):
            break
        for batch in np.array_split(open_points, 1 + len(open_points) // BATCH):
            for trial in tree.query(points[:, batch].T, ranks + 1)[1].T:
                left = miss[batch] > 1e-10
                if not left.any():
                    break
                found, missed = _newton(nodes[:, trial[left]], basis, points[:, batch[left]])
                better = missed < miss[batch[left]]
                chosen = batch[left][better]
                element[chosen], reference[:, chosen], miss[chosen] = (
                    trial[left][better],
                    found[:, better],
                    missed[better],
                )
    return Located(element, reference, miss)

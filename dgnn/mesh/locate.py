"""Finding points in curved elements, and a field's values there."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from dgnn.basis import Basis

INSIDE = 1e-10
NEAREST = 24
MOST_STRAYS = 2000
NEWTON_STEPS = 12
BATCH = 2**14


@dataclass(frozen=True)
class Located:
    element: Int[np.ndarray, " point"]
    reference: Float[np.ndarray, "dim point"]
    """In [-1, 1]. For a point outside the mesh, this is a place on the boundary near it."""
    miss: Float[np.ndarray, " point"]
    """How far outside the mesh each point lies, over the size of its element."""

    def moved_to(self, x: np.ndarray, basis: Basis, points: Float[np.ndarray, "dim point"]) -> "Located":
        """Points near these, each looked for in the same element."""
        nodes, batches = (
            x.reshape(*x.shape[:2], -1),
            np.array_split(np.arange(len(self.miss)), 1 + len(self.miss) // BATCH),
        )
        found = [_newton(nodes[:, self.element[batch]], basis, points[:, batch]) for batch in batches]
        return Located(self.element, *(np.concatenate(parts, axis=-1) for parts in zip(*found)))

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


def locate(
    x: Float[np.ndarray, "dim element *node"],
    basis: Basis,
    points: Float[np.ndarray, "dim point"],
    thorough: bool = True,
) -> Located:
    """`x` holds the elements' nodes, on `basis`. Unless `thorough`, only the elements near a point are tried."""
    from scipy.spatial import KDTree

    nodes, count = x.reshape(*x.shape[:2], -1), points.shape[1]
    margin = 0.3 * np.ptp(nodes, axis=-1)
    low, high = nodes.min(axis=-1) - margin, nodes.max(axis=-1) + margin
    found = Located(np.zeros(count, int), np.zeros(points.shape), np.full(count, np.inf))

    def attempt(which: np.ndarray, elements: np.ndarray) -> None:
        """Each of these points in one element, if it is still looked for and lies in that element's box."""
        boxed = ((low[:, elements] <= points[:, which]) & (points[:, which] <= high[:, elements])).all(axis=0)
        tried = boxed & (found.miss[which] > INSIDE)
        if tried.any():
            which, elements = which[tried], elements[tried]
            reference, miss = _newton(nodes[:, elements], basis, points[:, which])
            better = np.flatnonzero(miss < found.miss[which])
            better = better[np.argsort(-miss[better])]  # where a point comes twice, the last entry counts
            found.element[which[better]], found.miss[which[better]] = elements[better], miss[better]
            found.reference[:, which[better]] = reference[:, better]

    tree, ranks = KDTree(nodes.mean(axis=-1).T), 1 + np.arange(min(NEAREST, nodes.shape[1]))
    for batch in np.array_split(np.arange(count), 1 + count // BATCH):
        for elements in tree.query(points[:, batch].T, ranks)[1].T:
            attempt(batch, elements)
    # Beside long, thin elements the nearest centres mislead. A near miss is a point just beyond a curved boundary.
    for point in np.flatnonzero(found.miss > 1e-3)[:MOST_STRAYS] if thorough else ():
        attempt(np.full(nodes.shape[1], point), np.arange(nodes.shape[1]))
    return found

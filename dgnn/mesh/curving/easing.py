"""Bending less where an element would fold, as a tetrahedron with two faces on a smooth wall always would."""

import logging
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from dgnn.basis import Basis, along_nodes
from dgnn.mesh.unstructured import UnstructuredMesh
from dgnn.support.errors import DgnnError

log = logging.getLogger(__name__)
LEAST_JACOBIAN = 0.25
"""Of the straight element's, at any point. A flatter element would shorten the step too much."""
EASING = 0.7
MOST_PASSES = 60
Nodes = Float[np.ndarray, "dim element *node"]


def _is_crushed(mesh: UnstructuredMesh, straight: Nodes, motion: Nodes) -> Bool[np.ndarray, " element"]:
    rule = Basis(2 * mesh.basis.degree)
    before, after = (replace(mesh, nodes=nodes).jacobians(rule) for nodes in (straight, straight + motion))
    return np.concatenate([~(bent > LEAST_JACOBIAN * own).all(axis=1) for own, bent in zip(before, after)])


def eased(
    mesh: UnstructuredMesh,
    vertices: Int[np.ndarray, "element corner"],
    band: Int[np.ndarray, " element"],
    motion: Nodes,
) -> Nodes:
    """The `motion` of the elements in `band`, times a share that falls at the corners of any that it would crush."""
    straight, corners, shares = mesh.nodes[:, band], vertices[band], np.ones(vertices.max() + 1)
    to_nodes, kept, doubtful = Basis(1).interpolation(mesh.basis.nodes), motion.copy(), np.arange(len(band))
    first = band[:0]
    for count in range(MOST_PASSES):
        crushed = doubtful[_is_crushed(mesh, straight[:, doubtful], kept[:, doubtful])]
        if not len(crushed):
            break
        first = first if count else band[crushed]
        shares[corners[crushed]] *= EASING
        doubtful = np.flatnonzero(np.isin(corners, corners[crushed]).any(axis=1))
        at_corners = shares[corners[doubtful]].reshape(-1, *[2] * mesh.dim)
        kept[:, doubtful] = motion[:, doubtful] * along_nodes(to_nodes, at_corners, mesh.dim)
    causes = (
        "That happens to a tetrahedron with two faces on the wall, to thin layers that do not lie in columns over the "
        "wall's faces, and beside a curved wall that mesh.curve does not name."
    )
    if len(crushed):
        raise DgnnError(f"mesh.curve would fold {mesh.describe(first[0])}. {causes} Name that wall, or mesh it anew.")
    if len(first):
        log.warning(
            "mesh.curve bends the wall only in part near %d of the file's elements, which would else fold, such as "
            "%s. %s",
            *(len(np.unique(mesh.numbers[first])), mesh.describe(first[0]), causes),
        )
    return kept

"""A state on another order or division of the same mesh."""

import numpy as np
from jaxtyping import Float

from dgnn.analysis.fields import remesh, tile
from dgnn.basis import along_nodes, remesh_matrix
from dgnn.mesh import Geometry, Mesh

State = Float[np.ndarray, "variable element *node"]


def transferred(q: State, source: Geometry, target: Geometry) -> State:
    """Between boxes, or between refinements of one unstructured mesh, by projection in the reference elements."""
    dim = source.mesh.dim
    if source.mesh.size == target.mesh.size and source.curved:
        return source.filtered(q, target)
    if isinstance(source.mesh, Mesh):
        return remesh(q, source, target)
    # A refined mesh lists the halves of each element together, so each level takes one step.
    basis = source.basis if source.basis.degree > target.basis.degree else target.basis
    q = along_nodes(source.basis.interpolation(basis.nodes), q, dim)
    while q.shape[1] > target.mesh.size:
        halves = tile(q.reshape(len(q), -1, 2**dim, *q.shape[2:]), (2,) * dim)
        q = along_nodes(remesh_matrix(basis, 2, basis, 1).reshape(basis.size, -1), halves, dim)
    while q.shape[1] < target.mesh.size:
        both = along_nodes(remesh_matrix(basis, 1, basis, 2).reshape(-1, basis.size), q, dim)
        split = both.reshape(*q.shape[:2], *[2, basis.size] * dim)
        q = split.transpose(0, 1, *range(2, 2 + 2 * dim, 2), *range(3, 3 + 2 * dim, 2)).reshape(
            len(q), -1, *q.shape[2:]
        )
    return Geometry(target.mesh, basis).filtered(q, target)

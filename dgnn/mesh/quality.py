"""How well shaped a mesh's elements are."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgnn.basis import Basis
from dgnn.mesh.geometry import AnyMesh
from dgnn.mesh.metrics import along, determinant

PerElement = Float[np.ndarray, " element"]


class Quality(NamedTuple):
    scaled_jacobian: PerElement
    """1 where all angles are right, and 0 where an element is flat."""
    aspect_ratio: PerElement
    thickness: PerElement
    """The least distance between opposite faces, to which the step is proportional."""
    volume: PerElement


def quality(mesh: AnyMesh, order: int) -> Quality:
    """At the Lobatto nodes of `order`."""
    basis, dim = Basis(order), mesh.dim
    x = mesh.points(basis.nodes)
    lengths = np.array([np.linalg.norm(along(x, basis, axis, dim), axis=0) for axis in range(dim)]).reshape(
        dim, mesh.size, -1
    )
    jacobian = determinant(x, basis).reshape(mesh.size, -1)
    scaled = jacobian / lengths.prod(axis=0)
    return Quality(
        scaled.min(axis=1),
        (lengths.max(axis=0) / lengths.min(axis=0)).max(axis=1),
        2 * (scaled * lengths.min(axis=0)).min(axis=1),
        jacobian @ basis.tensor_weights(dim).ravel(),
    )

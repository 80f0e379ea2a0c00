"""Released helpers of the mesh readers, whose work `dgnn.mesh.mixed` now does."""

from itertools import combinations

import numpy as np
from jaxtyping import Float

from dgnn.mesh.readers.shapes import _straightened, at_lobatto_nodes
from dgnn.support.errors import DgnnError


def refuse_shape(origin: str, count: int, shape: str) -> DgnnError:
    remedy = (
        "Recombine Surface{:}; and Mesh.SubdivisionAlgorithm = 1;"
        if shape == "triangles"
        else ("Mesh.SubdivisionAlgorithm = 2; or else Recombine a transfinite or extruded volume")
    )
    return DgnnError(
        f"{origin} has {count} {shape}, and dgnn takes quadrilaterals and hexahedra only. "
        f"In Gmsh, recombine them: add {remedy} to the .geo file, and mesh it again."
    )


def from_edges(x: np.ndarray, parameters: np.ndarray, dim: int) -> np.ndarray:
    """The blend of an element's edges, which for a quadratic one is its serendipity shape."""
    edges = [_straightened(x, parameters, axes) for axes in combinations(range(-dim, 0), dim - 1)]
    return np.sum(edges, axis=0) - (dim - 1) * _straightened(x, parameters, range(-dim, 0))


def shape_from(points: Float[np.ndarray, "element listed coordinate"], places: np.ndarray, order: int) -> np.ndarray:
    """(coordinate, element, node...) at the Lobatto nodes of `order`, from evenly spaced nodes at `places`."""
    dim, size = places.shape[1], int(places.max()) + 1
    even = np.linspace(-1, 1, size)
    x = np.zeros((points.shape[2], len(points), *[size] * dim))
    x[(..., *places.T)] = np.moveaxis(points, 2, 0)
    return at_lobatto_nodes(x if len(places) == size**dim else from_edges(x, even, dim), even, order, dim)

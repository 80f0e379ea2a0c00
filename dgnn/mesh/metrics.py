"""The metric terms of curved elements, from their nodes. NumPy and JAX arrays both serve, so these can be traced."""

from typing import TypeVar

import jax
import numpy as np

from dgnn.basis import Basis

Array = TypeVar("Array", np.ndarray, jax.Array)


def along(field: Array, basis: Basis, axis: int, dim: int) -> Array:
    """The derivative along one reference axis, of a field whose last `dim` axes are an element's nodes."""
    xp = field.__array_namespace__()
    return xp.moveaxis(xp.tensordot(field, basis.derivative, axes=(axis - dim, 1)), -1, axis - dim)


def _local(x: Array) -> Array:
    """Measured from each element's first node, so that a small element far from the origin keeps its digits."""
    return x - x.reshape(*x.shape[:2], -1)[..., 0].reshape(*x.shape[:2], *[1] * len(x))


def metric_terms(x: Array, basis: Basis) -> Array:
    """J grad(xi_a) as [a, dimension, element, node...], whose discrete divergence vanishes.

    So a uniform flow stays uniform. In 3D that takes the curl form of Kopriva (2006).
    """
    xp, dim, x = x.__array_namespace__(), len(x), _local(x)
    if dim == 1:
        return xp.ones_like(x)[None]
    slopes = [along(x, basis, axis, dim) for axis in range(dim)]
    if dim == 2:
        (x_xi, y_xi), (x_eta, y_eta) = slopes
        return xp.stack([xp.stack([y_eta, -x_eta]), xp.stack([-y_xi, x_xi])])
    following, preceding = [1, 2, 0], [2, 0, 1]
    ahead, behind = np.array(following), np.array(preceding)
    potential = [0.5 * (x[ahead] * slope[behind] - x[behind] * slope[ahead]) for slope in slopes]
    return xp.stack(
        [along(potential[c], basis, b, dim) - along(potential[b], basis, c, dim) for b, c in zip(following, preceding)]
    )


def determinant(x: Array, basis: Basis) -> Array:
    """J at the nodes."""
    dim, x = len(x), _local(x)
    m = [along(x, basis, axis, dim) for axis in range(dim)]
    if dim == 1:
        return m[0][0]
    if dim == 2:
        return m[0][0] * m[1][1] - m[0][1] * m[1][0]
    minors = [m[1][b] * m[2][c] - m[1][c] * m[2][b] for b, c in ((1, 2), (2, 0), (0, 1))]
    return m[0][0] * minors[0] + m[0][1] * minors[1] + m[0][2] * minors[2]

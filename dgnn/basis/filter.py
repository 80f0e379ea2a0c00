"""L2 projections between bases: the Legendre filter, and its form for unequal meshes."""

from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from dgnn.basis.nodal import Basis
from dgnn.support.arrays import namespace


def along_nodes(matrix: np.ndarray, q: np.ndarray, dim: int) -> np.ndarray:
    """Apply a one-dimensional operator along each of the last `dim` axes. `q` may be traced."""
    for _ in range(dim):
        q = namespace(q).tensordot(q, matrix, axes=(-dim, 1))
    return q


def project(q: np.ndarray, source: Basis, target: Basis, dim: int) -> np.ndarray:
    """Keep the Legendre modes that both bases hold. Going up in degree is exact.

    Args:
        q: values at the nodes of `source`, on the last `dim` axes.
        source: the basis that they are in.
        target: the basis of the result.
        dim: the number of axes of nodes.

    Example:
        ```python
        coarse = dgnn.project(q, dgnn.Basis(7), dgnn.Basis(3), dim=2)
        ```
    """
    if source == target:
        return q
    degree = min(source.degree, target.degree)
    return along_nodes(legendre.legvander(target.nodes, degree) @ source.to_modes[: degree + 1], q, dim)


def remesh_matrix(source: Basis, source_count: int, target: Basis, target_count: int, shift: float = 0.0) -> np.ndarray:
    """Exact projection between two even divisions of an interval: (element, node) to (element, node).

    The field is first moved by the fraction `shift` of the interval, which is then periodic.
    """
    rule = Basis(max(source.degree, target.degree), "gauss")
    length = source_count * target_count  # so that, unshifted, all faces lie on whole numbers
    moved = shift * length
    ticks = np.union1d(
        (np.arange(source_count) * target_count + moved) % length, np.arange(target_count + 1) * source_count
    )
    modes = np.zeros((target_count, target.size, source_count, source.size))
    for start, end in pairwise(ticks):
        points = (start + end + (end - start) * rule.nodes) / 2
        old, new = int(((start + end) / 2 - moved) // target_count), int(start // source_count)
        values = source.interpolation(2 * ((points - moved) / target_count - old) - 1)
        tests = legendre.legvander(2 * (points / source_count - new) - 1, target.degree)
        weights = rule.weights * (end - start) / source_count
        modes[new, :, old % source_count] += (np.arange(target.size)[:, None] + 0.5) * (tests.T * weights) @ values
    return np.einsum("im,emfj->eifj", legendre.legvander(target.nodes, target.degree), modes)

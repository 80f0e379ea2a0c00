"""A field on an unstructured mesh as flat patches, one for each element, for drawing."""

import numpy as np
from jaxtyping import Float

from dgnn.basis import along_nodes
from dgnn.mesh import Geometry

MOST_POINTS = 400_000


def _even_points(geometry: Geometry) -> np.ndarray:
    per_side = (MOST_POINTS / geometry.mesh.size ** (2 / geometry.mesh.dim)) ** 0.5
    return np.linspace(-1, 1, int(np.clip(per_side, 2, geometry.basis.size + 3)))


def patches(field: np.ndarray, geometry: Geometry) -> Float[np.ndarray, "... patch point point"]:
    """In 3D, of the elements that the plane halfway up in z cuts."""
    matrix, dim = geometry.basis.interpolation(_even_points(geometry)), geometry.mesh.dim
    if dim == 2:
        return along_nodes(matrix, field, 2)
    heights = geometry.x[2].reshape(geometry.mesh.size, -1)
    level = heights.min() + 0.5001 * np.ptp(heights)  # off the middle, where elements often meet
    cut = np.flatnonzero((heights.min(axis=1) <= level) & (level < heights.max(axis=1)))
    z, values = along_nodes(matrix, geometry.x[2, cut], 3), along_nodes(matrix, field[..., cut, :, :, :], 3)
    result = np.empty((*values.shape[:-1],))
    steepest = np.argmax([np.ptp(z, axis=1 + axis).mean(axis=(1, 2)) for axis in range(3)], axis=0)
    for axis in range(3):
        # Along each element's most upright axis, the two points nearest to the plane are blended.
        own = steepest == axis
        gaps = np.abs(np.moveaxis(z[own], 1 + axis, -1) - level)
        weights = np.where(gaps <= np.sort(gaps)[..., 1:2], 1 / (gaps + 1e-300), 0)
        weights /= weights.sum(axis=-1, keepdims=True)
        result[..., own, :, :] = (np.moveaxis(values[..., own, :, :, :], axis - 3, -1) * weights).sum(axis=-1)
    return result

"""Input and output scalings. The signal, the jumps at faces, is ten thousand times below the energy."""

import numpy as np


def spread(second_moment: np.ndarray) -> np.ndarray:
    """Root mean squares, with 1 for a column that never moves."""
    sizes = np.sqrt(np.diag(second_moment))
    return np.where(sizes > 1e-12 * max(sizes.max(), 1e-100), sizes, 1.0)


def _components(second_moment: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sizes = spread(second_moment)
    variances, directions = np.linalg.eigh(second_moment / np.outer(sizes, sizes))
    return sizes, directions, np.sqrt(variances.clip(0) + floor**2)


def whitening(second_moment: np.ndarray, floor: float) -> np.ndarray:
    """W for which rows @ W are uncorrelated and of unit size. `floor` limits the gain on faint directions."""
    sizes, directions, deviations = _components(second_moment, floor)
    return directions / deviations / sizes[:, None]


def colouring(second_moment: np.ndarray, floor: float) -> np.ndarray:
    """The inverse of `whitening`, but a column that never moves stays zero."""
    _, directions, deviations = _components(second_moment, floor)
    return (directions * deviations).T * np.sqrt(np.diag(second_moment))


def square_root(second_moment: np.ndarray, floor: float) -> np.ndarray:
    """A colouring that is symmetric, so that each output keeps its place. `floor` is relative to the typical column."""
    variances, directions = np.linalg.eigh(second_moment)
    return (directions * np.sqrt(variances.clip(0) + floor**2 * variances.mean())) @ directions.T

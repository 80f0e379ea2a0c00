"""Checks of a reading against physics, for files that could be read in more than one way."""

from collections.abc import Sequence

import numpy as np

from dgnn.physics.fourier import FourierSeries

NEARLY_SOLENOIDAL = 0.2
"""Of divergence over vorticity. Subsonic flows lie well below it, and a misread field near 1."""


def _centred(series: FourierSeries) -> tuple[np.ndarray, Sequence[np.ndarray]]:
    """Its coefficients about the origin, so that staggered fields can be combined; and their wavenumbers."""
    k = np.meshgrid(*series.wavenumbers, indexing="ij", sparse=True)
    return series.coefficients[0] * np.exp(-1j * sum(line * low for line, (low, _) in zip(k, series.bounds))), k


def _curl(velocity: Sequence[FourierSeries]) -> list[np.ndarray]:
    parts, k = [_centred(series)[0] for series in velocity], _centred(velocity[0])[1]
    return [1j * (k[a] * parts[b] - k[b] * parts[a]) for b in range(len(parts)) for a in range(b)]


def divergence_over_vorticity(velocity: Sequence[FourierSeries]) -> float:
    divergence = sum(_centred(series)[1][axis] * _centred(series)[0] for axis, series in enumerate(velocity))
    size = max(float(np.linalg.norm(series.coefficients)) for series in velocity)
    return float(np.linalg.norm(divergence) / (np.linalg.norm(_curl(velocity)) + 1e-9 * size + 1e-300))


def is_curl_of(vorticity: FourierSeries, velocity: Sequence[FourierSeries]) -> bool:
    """In 2D, and loosely: files differ in sign, units and difference formula."""
    theirs, ours = _centred(vorticity)[0], _curl(velocity)[0]
    return bool(abs(np.vdot(theirs, ours)) >= 0.5 * np.linalg.norm(theirs) * np.linalg.norm(ours))


def has_zero_mean(values: np.ndarray) -> bool:
    """As a vorticity has in a periodic box."""
    return bool(abs(values.mean()) <= 0.01 * np.abs(values).max())


def jumps_at_its_ends(values: np.ndarray) -> bool:
    """Whether the step from a last row round to the first is far above all others."""
    for axis in (axis for axis, count in enumerate(values.shape) if count >= 8):
        steps = np.abs(np.diff(values, axis=axis, append=values.take([0], axis)))
        if steps.take(-1, axis).max() > 4 * np.delete(steps, -1, axis).max() + 1e-6 * np.abs(values).max():
            return True
    return False

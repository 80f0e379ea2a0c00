"""Periodic velocity fields as Fourier series, so that one field serves every mesh and order."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dgnn.support.errors import require_above

Bounds = Sequence[Sequence[float]]
SPECTRUM_SHAPE = 3


@dataclass(frozen=True)
class FourierSeries:
    coefficients: np.ndarray
    """(component, k_x, k_y, ...) in FFT order"""
    bounds: Bounds

    @classmethod
    def from_samples(cls, samples: np.ndarray, bounds: Bounds) -> "FourierSeries":
        return cls(np.fft.fftn(samples, axes=range(1, samples.ndim), norm="forward"), bounds)

    @property
    def wavenumbers(self) -> list[np.ndarray]:
        counts = self.coefficients.shape[1:]
        return [2 * np.pi * np.fft.fftfreq(n, (high - low) / n) for n, (low, high) in zip(counts, self.bounds)]

    def induced_velocity(self) -> "FourierSeries":
        """The divergence-free, zero-mean 2D velocity whose vorticity is this series."""
        kx, ky = np.meshgrid(*self.wavenumbers, indexing="ij")
        stream = self.coefficients[0] / np.where(kx**2 + ky**2 > 0, kx**2 + ky**2, np.inf)
        return FourierSeries(np.stack([1j * ky * stream, -1j * kx * stream]), self.bounds)

    def _waves(self, axis: int, positions: np.ndarray) -> np.ndarray:
        k = self.wavenumbers[axis]
        waves = np.exp(1j * np.outer(positions - self.bounds[axis][0], k))
        if len(k) % 2 == 0:  # the Nyquist mode of real data is a cosine
            waves[:, len(k) // 2] = waves[:, len(k) // 2].real
        return waves

    def __call__(self, x: np.ndarray) -> np.ndarray:
        points = x.reshape(len(x), -1)
        lines, places = zip(*(np.unique(axis, return_inverse=True) for axis in points))
        if math.prod(map(len, lines)) <= 8 * points.shape[1]:  # a box's nodes lie on a tensor grid
            values = self.coefficients
            for axis, line in enumerate(lines):
                values = np.tensordot(values, self._waves(axis, line), (1, 1))
            values = values.real[:, *places]
        else:
            batches = np.array_split(points, 1 + points.shape[1] // 2048, axis=1)
            values = np.concatenate([self._at_scattered(batch) for batch in batches], axis=1)
        return values.reshape(-1, *x.shape[1:])

    def _at_scattered(self, points: np.ndarray) -> np.ndarray:
        values = self.coefficients @ self._waves(len(points) - 1, points[-1]).T
        for axis in reversed(range(len(points) - 1)):
            values = (values * self._waves(axis, points[axis]).T).sum(axis=-2)
        return values.real


def energy_spectrum(k: np.ndarray, peak: float) -> np.ndarray:
    """The initial spectrum of San and Staples (2012), which integrates to 1/2."""
    s = SPECTRUM_SHAPE
    scale = (2 * s + 1) ** (s + 1) / (2**s * math.factorial(s))
    return scale / (2 * peak) * (k / peak) ** (2 * s + 1) * np.exp(-(s + 0.5) * (k / peak) ** 2)


def random_velocity(seed: int, peak: float, bounds: Bounds) -> FourierSeries:
    """Random phases under `energy_spectrum`, so the mean of u^2 + v^2 is 1."""
    require_above("equation.peak_wavenumber", peak)
    lengths = np.diff(bounds)[:, 0]
    shape = [2 * math.ceil(4 * peak * length / (2 * np.pi)) + 1 for length in lengths]  # E(4 kp) < 1e-18
    noise = FourierSeries.from_samples(np.random.default_rng(seed).standard_normal((1, *shape)), bounds)
    k = np.hypot(*np.meshgrid(*noise.wavenumbers, indexing="ij"))
    amplitude = np.sqrt(k * energy_spectrum(k, peak) / np.pi * np.prod(2 * np.pi / lengths))
    # The transform of real noise has uniform phases and is Hermitian already.
    return FourierSeries(amplitude * np.exp(1j * np.angle(noise.coefficients)), bounds).induced_velocity()

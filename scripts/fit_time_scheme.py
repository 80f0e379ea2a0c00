"""Fit a third-order low-storage Runge-Kutta scheme to the spectrum of the DG operator: fit_time_scheme.py STAGES

First the stability polynomial, by linear programming (Ketcheson and Ahmadia, 2012), and then coefficients that have it.
With `paired` for STAGES, it prints the polynomials of dgnn/solver/paired_polynomials.py.
"""

import math
import sys

import numpy as np
from scipy.optimize import least_squares, linprog

from dgnn import Basis
from dgnn.solver.step_size import sound_spectrum

DISSIPATIONS = (0.5, 0.65)
"""The default, and a little more for the upwinding of what the flow carries."""
ORDERS = (3, 5)
PAIRED_STAGES = (4, 5, 6, 7, 8, 10, 12, 14, 16)
DIFFUSION = 1.3
"""How far along the real axis it must reach, over the highest frequency."""


def target() -> np.ndarray:
    """The spectra of sound in 2D and 3D, each over its highest frequency, and a stretch of the real axis."""
    spectra = [sound_spectrum(Basis(order), share, 2) for order in ORDERS for share in DISSIPATIONS]
    spectra.append(sound_spectrum(Basis(3), DISSIPATIONS[0], 3))
    points = np.concatenate([spectrum / spectrum.imag.max() for spectrum in spectra])
    points = np.unique(np.round(np.minimum(points.real, 0) + 1j * np.abs(points.imag), 2))
    return np.append(points, np.linspace(-DIFFUSION, 0, 30))


def polynomial(stages: int, points: np.ndarray) -> np.ndarray | None:
    """Its coefficients, if one of third order has modulus at most 1 on the points."""
    taylor = np.array([1 / math.factorial(k) for k in range(4)])
    scale, turns = np.abs(points).max(), np.exp(-2j * np.pi * np.arange(48) / 48)
    known = np.polynomial.polynomial.polyval(points, taylor)
    # Near the origin the modulus is all but 1, so the direction that matters there is added.
    turns = np.column_stack([np.tile(turns, (len(points), 1)), np.conj(known) / np.abs(known)])
    free = (points[:, None] / scale) ** np.arange(4, stages + 1)
    rows = (turns[..., None] * free[:, None]).real.reshape(-1, free.shape[1])
    slack = 1 - 0.01 * np.minimum(1, np.abs(points.real))[:, None] - (turns * known[:, None]).real
    found = linprog(np.zeros(free.shape[1]), rows, slack.ravel() + 1e-9, bounds=(None, None))
    return np.concatenate([taylor, found.x / scale ** np.arange(4, stages + 1)]) if found.success else None


def butcher(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    stages = (len(unknowns) + 1) // 2
    rows, slope = [np.zeros(stages)], np.zeros(stages)
    for a, b, own in zip([0, *unknowns[stages:]], unknowns[:stages], np.eye(stages)):
        slope = a * slope + own
        rows.append(rows[-1] + b * slope)
    return np.array(rows[:-1]), rows[-1]


def tableau(coefficients: np.ndarray) -> tuple:
    """Of many starts, the solution whose stages lie most evenly over the step."""
    stages, random = len(coefficients) - 1, np.random.default_rng(0)

    def residuals(unknowns: np.ndarray, tidiness: float) -> np.ndarray:
        matrix, weights = butcher(unknowns)
        times = matrix.sum(axis=1)
        powers = [weights @ np.linalg.matrix_power(matrix, k).sum(axis=1) for k in range(stages)]
        untidy = np.concatenate([times - np.arange(stages) / stages, 0.3 * unknowns])
        return np.concatenate([powers / coefficients[1:] - 1, [3 * weights @ times**2 - 1], tidiness * untidy])

    solutions = []
    for _ in range(8):
        unknowns = np.concatenate([random.uniform(0, 0.5, stages), random.uniform(-1.5, 0, stages - 1)])
        for tidiness in (1e-1, 1e-3, 0.0):
            unknowns = least_squares(
                residuals, unknowns, args=(tidiness,), xtol=1e-15, ftol=1e-15, gtol=1e-15, max_nfev=200
            ).x
        if np.abs(residuals(unknowns, 0.0)).max() < 1e-14:
            solutions.append(unknowns)
    best = min(solutions, key=lambda unknowns: np.linalg.norm(residuals(unknowns, 1.0)))
    return tuple(zip([0.0, *best[stages:].tolist()], best[:stages].tolist(), butcher(best)[0].sum(axis=1).tolist()))


def longest(stages: int, points: np.ndarray) -> tuple[float, np.ndarray]:
    """The longest step, over the highest frequency, and its polynomial."""
    low, high = stages / 2, float(stages)
    while high - low > 0.01:
        middle = (low + high) / 2
        low, high = (middle, high) if polynomial(stages, middle * points) is not None else (low, middle)
    return low, polynomial(stages, low * points)


if __name__ == "__main__":
    if sys.argv[1] == "paired":
        for stages in PAIRED_STAGES:
            print(f"{stages}: (*CUBIC, {', '.join(f'{c:.14e}' for c in longest(stages, target())[1][4:])}),")
    else:
        stages = int(sys.argv[1])
        step, coefficients = longest(stages, target())
        print(f"A step reaches {step:.2f} over the highest frequency, which is {step / stages:.3f} per stage")
        print(*tableau(coefficients), sep=",\n")

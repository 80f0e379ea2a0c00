"""The longest stable step, from the spectrum of the one-dimensional operator and each node's own speeds."""

from functools import cache, partial
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.basis import Basis
from dgnn.mesh import Geometry
from dgnn.physics import Equation, Scalar
from dgnn.solver.time import Tableau


def _bloch_derivatives(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """For waves of each phase per element: the derivative with central faces, and the penalty on jumps."""
    lower, upper = basis.interpolation([-1.0, 1.0])
    phase = np.exp(1j * np.linspace(0, np.pi, 33))[:, None, None]
    jumps = (
        np.outer(upper, lower) * phase - np.outer(upper, upper),
        np.outer(lower, upper) / phase - np.outer(lower, lower),
    )
    return basis.derivative + 0.5 * (jumps[0] - jumps[1]) / basis.weights[:, None], 0.5 * sum(jumps) / basis.weights[
        :, None
    ]


def advection_spectrum(basis: Basis, dissipation: float) -> np.ndarray:
    """Of unit speed on elements of length two, where a `dissipation` of 1 is upwinding."""
    central, penalty = _bloch_derivatives(basis)
    return np.linalg.eigvals(dissipation * penalty - central).ravel()


@cache
def sound_spectrum(basis: Basis, dissipation: float, dim: int) -> np.ndarray:
    """Of sound of unit speed on square elements of side two. Over the axes, damping adds and frequency does not."""
    if dim == 1:
        return advection_spectrum(basis, dissipation)
    if dim == 3:
        plane = sound_spectrum(basis, dissipation, 2)
        return 1.5 * plane.real + 1j * np.sqrt(1.5) * plane.imag
    (central, penalty), same = _bloch_derivatives(basis), np.eye(basis.size)
    spectra = []
    for i, j in combinations_with_replacement((0, 16, 32), 2):
        dx, dy = np.kron(central[i], same), np.kron(same, central[j])
        px, py = dissipation * np.kron(penalty[i], same), dissipation * np.kron(same, penalty[j])
        spectra.append(np.linalg.eigvals(np.block([[px + py, -dx, -dy], [-dx, px, 0 * px], [-dy, 0 * py, py]])))
    return np.concatenate(spectra)


def amplification(tableau: Tableau, z: np.ndarray) -> np.ndarray:
    state, slope = np.ones_like(z), np.zeros_like(z)
    for a, b, _ in tableau:
        slope = a * slope + z * state
        state = state + b * slope
    return state


def stable_multiple(tableau: Tableau, spectrum: np.ndarray) -> float:
    """The largest dt up to which no eigenvalue grows."""
    steps = np.geomspace(0.2, 4 * len(tableau), 500) / np.abs(spectrum).max()
    grows = (np.abs(amplification(tableau, steps[:, None] * spectrum)) > 1 + 1e-7).any(axis=1)
    return float(steps[max(grows.argmax() - 1, 0)])


class Courant(NamedTuple):
    """The longest steps at unit speed or diffusivity, on a line of elements of length two."""

    sound: float
    flow: float
    diffusion: float
    norm: float
    """The axes' rates of sound combine as this norm, which makes the step right on squares or cubes too."""


@cache
def courant_numbers(basis: Basis, tableau: Tableau, dissipation: float, dim: int) -> Courant:
    central = _bloch_derivatives(basis)[0]
    line, whole = (stable_multiple(tableau, sound_spectrum(basis, dissipation, d)) for d in (1, max(dim, 2)))
    return Courant(
        sound=line,
        flow=min(line, stable_multiple(tableau, advection_spectrum(basis, 1.0))),
        diffusion=stable_multiple(tableau, -np.abs(np.linalg.eigvals(central @ central)).ravel()),
        norm=float(np.log(max(dim, 2)) / np.log(max(line / whole, 1.2))),
    )


class StepLimit:
    """An estimate for each element. The rates of sound, of the flow and of diffusion add."""

    def __init__(self, geometry: Geometry, tableau: Tableau, dissipation: float) -> None:
        courant = courant_numbers(geometry.basis, tableau, dissipation, geometry.mesh.dim)
        gradients = geometry.metric / (geometry.jacobian if geometry.curved else geometry.jacobian.flat[0])
        stretches = np.linalg.norm(gradients, axis=1)
        self._normals = gradients / stretches[:, None]
        # In a skewed element, waves along two axes can run the same way.
        skew = 2 * sum(np.abs((a * b).sum(axis=0)) for a, b in combinations(gradients, 2))
        self._sound = np.sqrt(np.linalg.norm(stretches, courant.norm, axis=0) ** 2 + skew) / courant.sound
        self._flow = stretches / courant.flow
        self._diffusion = ((stretches**2).sum(axis=0) + skew) / courant.diffusion

    def __call__(self, equation: Equation, q: jax.Array) -> jax.Array:
        return _limits(equation, q, self._normals, self._sound, self._flow, self._diffusion)

    def compiled(self, equation: Equation, q: np.ndarray) -> jax.Array:
        return jax.jit(partial(_limits, equation))(q, self._normals, self._sound, self._flow, self._diffusion)


def _limits(
    equation: Equation, q: jax.Array, normals: Scalar, sound: Scalar, flow: Scalar, diffusion: Scalar
) -> jax.Array:
    point, normals = equation.primitives(tuple(q)), [list(normal) for normal in normals]
    speed = equation.wave_speed(point, normals[0]) - equation.flow_speed(point, normals[0])
    rate = jnp.zeros(q.shape[1:]) + sound * speed + diffusion * equation.diffusivity(point)
    for stretch, normal in zip(flow, normals):
        rate += stretch * equation.flow_speed(point, normal)
    # XLA's vectorised extrema can drop a NaN, so a state that has diverged gets a limit of zero.
    rate = jnp.where(jnp.isfinite(rate + q.sum(axis=0)), rate, jnp.inf)
    return 1 / rate.reshape(len(rate), -1).max(axis=1)

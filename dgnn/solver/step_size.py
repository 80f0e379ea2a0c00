"""The longest stable step, from the spectrum of the one-dimensional operator and each node's own speeds."""

from bisect import bisect_left
from collections.abc import Callable
from functools import cache, reduce
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial.polynomial import Polynomial, polyval

from dgnn.basis import Basis
from dgnn.mesh import Geometry
from dgnn.mesh.partition import Elements, chunks_of
from dgnn.physics import Equation, Scalar
from dgnn.solver.blending import subcell_spectrum
from dgnn.solver.pointwise import Pointwise, Scheme
from dgnn.solver.time import Tableau

SHOCK_MARGIN = 1.6
"""On the rate of a blended element. At the linear limit, a strong blast magnifies round-off until it shows."""
DRIFT = 0.1
"""The frequency of a diffusing mode, over its rate of decay: sound and the flow move it a little too.

The fitted schemes are stable far along the real axis, but only in a narrow neck. Just beside it a mode grows by a per
cent or two in a step, and at a longer step it is stable again. The estimate must not count on that neck.
"""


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
    """Of sound of unit speed, on square or cubic elements of side two."""
    if dim == 1:
        return advection_spectrum(basis, dissipation)
    # High orders would take long. Their spectra have the shape of a lower one's, at the size of their own in 1D.
    model = Basis(min(basis.degree, 5 if dim == 2 else 3), basis.family)
    central, penalty = _bloch_derivatives(model)
    spectra = []
    for phases in combinations_with_replacement((0, 8, 16, 24, 32) if dim == 2 else (0, 16, 32), dim):
        slopes, jumps = (
            [
                reduce(np.kron, [matrices[phases[a]] if b == a else np.eye(model.size) for b in range(dim)])
                for a in range(dim)
            ]
            for matrices in (-central, dissipation * penalty)
        )
        velocities = [[slopes[a], *(jumps[a] * (a == b) for b in range(dim))] for a in range(dim)]
        spectra.append(np.linalg.eigvals(np.block([[sum(jumps), *slopes], *velocities])))
    own, lower = (advection_spectrum(each, dissipation) for each in (basis, model))
    return np.concatenate(spectra) * np.abs(own).max() / np.abs(lower).max()


def spectra(basis: Basis, dissipation: float, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of sound, of what the flow carries, and of diffusion."""
    central = _bloch_derivatives(basis)[0]
    diffusion = -np.abs(np.linalg.eigvals(central @ central)).ravel() * (1 + 1j * DRIFT)
    return sound_spectrum(basis, dissipation, max(dim, 2)), advection_spectrum(basis, 1.0), diffusion


def stability_polynomial(tableau: Tableau) -> np.ndarray:
    """Its coefficients, from the constant up."""
    z, state, slope = Polynomial([0.0, 1.0]), Polynomial([1.0]), Polynomial([0.0])
    for a, b, _ in tableau:
        slope = a * slope + z * state
        state = state + b * slope
    return state.coef


def stable_multiple(scheme: Tableau | np.ndarray, spectrum: np.ndarray) -> float:
    """The largest dt up to which no eigenvalue grows, for a tableau or for a stability polynomial."""
    polynomial = scheme if isinstance(scheme, np.ndarray) else stability_polynomial(scheme)
    steps = np.geomspace(0.2, 4 * (len(polynomial) - 1), 500) / np.abs(spectrum).max()

    def grows(step: float) -> bool:
        return bool((np.abs(polyval(step * spectrum, polynomial)) > 1 + 1e-7).any())

    return float(steps[max(bisect_left(steps, True, key=grows) - 1, 0)])


class Courant(NamedTuple):
    """The longest steps at unit speed or diffusivity, on a line of elements of length two."""

    sound: float
    flow: float
    diffusion: float
    norm: float
    """The axes' rates of sound combine as this norm, which makes the step right on squares or cubes too."""
    subcells: float


@cache
def courant_numbers(basis: Basis, tableau: Tableau, dissipation: float, dim: int) -> Courant:
    line = stable_multiple(tableau, sound_spectrum(basis, dissipation, 1))
    whole, flow, diffusion = (stable_multiple(tableau, spectrum) for spectrum in spectra(basis, dissipation, dim))
    return Courant(
        sound=line,
        flow=min(line, flow),
        diffusion=diffusion,
        norm=float(np.log(max(dim, 2)) / np.log(max(line / whole, 1.2))),
        subcells=stable_multiple(tableau, subcell_spectrum(basis)),
    )


class Rates(NamedTuple):
    """What an element's shape makes of unit speeds, at its worst node."""

    normals: Float[np.ndarray, "axis dim element"]
    flow: Float[np.ndarray, "axis element"]
    sound: Float[np.ndarray, " element"]
    diffusion: Float[np.ndarray, " element"]
    subcells: Float[np.ndarray, "axis element"]


def _rates(geometry: Geometry, courant: Courant) -> Rates:
    dim, xp = geometry.mesh.dim, geometry.metric.__array_namespace__()
    gradients = geometry.metric / (geometry.jacobian if geometry.curved else geometry.jacobian.flat[0])
    gradients = gradients.reshape(dim, dim, gradients.shape[2], -1)
    stretches, means = xp.linalg.norm(gradients, axis=1), gradients.mean(axis=-1)
    # In a skewed element, waves along two axes can run the same way.
    skew = 2 * sum(xp.abs((a * b).sum(axis=0)) for a, b in combinations(gradients, 2))
    return Rates(
        normals=means / xp.linalg.norm(means, axis=1, keepdims=True),
        flow=stretches.max(axis=-1) / courant.flow,
        sound=xp.sqrt(xp.linalg.norm(stretches, courant.norm, axis=0) ** 2 + skew).max(axis=-1) / courant.sound,
        diffusion=((stretches**2).sum(axis=0) + skew).max(axis=-1) / courant.diffusion,
        subcells=stretches.max(axis=-1) / courant.subcells,
    )


class StepLimit:
    """An estimate for each element. It comes from the rates of sound, of the flow and of diffusion."""

    def __init__(self, geometry: Geometry, tableau: Tableau, dissipation: float) -> None:
        mesh, courant = geometry.mesh, courant_numbers(geometry.basis, tableau, dissipation, geometry.mesh.dim)
        chunks = chunks_of((mesh.dim**2, mesh.size, geometry.basis.size**mesh.dim))
        parts = [_rates(part, courant) for part in (map(geometry.part, chunks) if geometry.curved else [geometry])]
        xp = parts[0].flow.__array_namespace__()  # moved nodes may be traced
        self._rates = Rates(*(xp.concatenate(values, axis=-1) for values in zip(*parts)))
        # Lightly damped sound lies near the imaginary axis and diffusion on the real one, so they add only in part.
        self._power = 1.5 if dissipation <= 0.6 else 1.0

    def __call__(self, equation: Equation, q: jax.Array, blend: Scalar | None) -> jax.Array:
        """`blend` is each element's share of finite volumes, if it has any."""
        return _limits(equation, self._power, q.reshape(*q.shape[:2], -1), self._rates, blend)

    def by_block(
        self,
        equation: Equation,
        q: Float[jax.Array, "variable block node lane"],
        elements: Int[np.ndarray, "block lane"],
    ) -> Float[jax.Array, "block lane"]:
        # A box's equal elements have one set of rates.
        rates = Rates._make(values[..., elements if values.shape[-1] > 1 else [[0]]] for values in self._rates)
        return _limits(equation, self._power, q, rates, None)

    def compiled(self, equation: Equation, q: np.ndarray, blend: float | None) -> jax.Array:
        return self.program(equation)(q, self._rates, blend)

    def program(self, equation: Equation) -> Callable[[np.ndarray, Rates, float | None], jax.Array]:
        return jax.jit(lambda q, *rest: _limits(equation, self._power, q.reshape(*q.shape[:2], -1), *rest))


def estimated_limits(
    equation: Equation, geometry: Geometry, scheme: Scheme, state_on: Callable[[Elements, Geometry], np.ndarray]
) -> Float[np.ndarray, " element"]:
    """With no local steps. state_on(elements, their geometry) is asked for a few elements at a time."""
    limits, program, blend = [], None, scheme.alpha_max if scheme.shock_capturing else None
    for elements in chunks_of((len(equation.variables), geometry.mesh.size, geometry.basis.size**geometry.mesh.dim)):
        part = geometry.part(elements)
        limit = StepLimit(part, scheme.tableau, scheme.sound_damping)
        program = program or limit.program(equation)  # compiled once for all chunks
        limits.append(program(state_on(elements, part), limit._rates, blend))
    return np.concatenate(limits)


def cfl_limits(equation: Equation, geometry: Geometry, scheme: Scheme, q: np.ndarray) -> tuple[float, float]:
    """dx / c and dx^2 / nu of the paper's CFL rule, with dx the least gap between nodes or to a face."""
    gaps = np.diff(np.union1d(geometry.basis.nodes, [-1.0, 1.0]))
    stretch = np.linalg.norm(geometry.metric, axis=1) / geometry.jacobian
    dx = gaps.min() / stretch.max()
    terms = Pointwise(equation, scheme)

    @jax.jit
    def rates(state: jax.Array) -> jax.Array:
        point = equation.primitives(tuple(state))
        speeds = [equation.wave_speed(point, terms.unit_normal(a)) for a in range(equation.dim)]
        return jnp.stack([jnp.max(jnp.asarray(speeds)), jnp.max(equation.diffusivity(point))])

    speed, diffusivity = np.maximum(np.asarray(rates(q), float), 1e-200)
    return float(dx / speed), float(dx**2 / diffusivity)


def _limits(equation: Equation, power: float, q: jax.Array, rates: Rates, blend: Scalar | None) -> jax.Array:
    """`q` is (variable, element, node), and may have more elements on a further axis."""
    by_element = (q.shape[1], *q.shape[3:])

    def largest(values: Scalar) -> jax.Array:
        # XLA would fold the maximum of a constant as it compiles, which takes minutes on a large mesh.
        return jnp.broadcast_to(values, q.shape[1:]).max(axis=1) if jnp.ndim(values) else jnp.full(by_element, values)

    point, normals = equation.primitives(tuple(q)), [list(normal[:, :, None]) for normal in rates.normals]
    speed = equation.wave_speed(point, normals[0]) - equation.flow_speed(point, normals[0])
    carried = sum(flow[:, None] * equation.flow_speed(point, normal) for flow, normal in zip(rates.flow, normals))
    # A sound wave spans its element, so it is the flow's mean that shifts its frequency.
    waves = jnp.maximum(rates.sound * largest(speed) + jnp.mean(carried, axis=1), largest(carried))
    if blend is not None:
        subcells = sum(
            own * largest(equation.wave_speed(point, normal)) for own, normal in zip(rates.subcells, normals)
        )
        waves = jnp.where(blend > 0, SHOCK_MARGIN * (waves + blend * jnp.maximum(subcells - waves, 0)), waves)
    diffusivity = jnp.maximum(largest(equation.diffusivity(point)), 0)  # a viscosity field may be negative
    rate = (waves**power + (rates.diffusion * diffusivity) ** power) ** (1 / power)
    # XLA's vectorised extrema can drop a NaN, so a state that has diverged gets a limit of zero.
    everything = sum(tuple(q), speed)  # XLA is several times slower at q.sum(axis=0)
    return jnp.where(jnp.isfinite(rate + everything.sum(axis=1)), 1 / rate, 0)

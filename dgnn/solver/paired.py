"""Local steps, as a paired explicit Runge-Kutta scheme (Vermeire, 2019).

All elements take one long step of S stages, but a large element evaluates only the first and the last few of them.
Stage i starts from q + dt ((c_i - a_i) k_0 + a_i k_(i-1)), where a_i is the element's own, and is zero until it wakes.
The step ends at q + dt k_(S-1), with one slope for the whole mesh, and so it conserves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from dgnn.basis import Basis
from dgnn.mesh import Geometry
from dgnn.mesh.faces import FaceTable
from dgnn.physics import Problem, Scalar
from dgnn.solver.paired_polynomials import POLYNOMIALS
from dgnn.solver.pointwise import Scheme
from dgnn.solver.step_size import estimated_limits, spectra, stable_multiple
from dgnn.solver.time import FITTED, MOST_PAIRED_STAGES, Forced, Tableau, unforced

EVALUATIONS = np.array(list(POLYNOMIALS))
"""Per step, of each level."""
MOST_IN_FLOAT32 = 10
"""Sixteen stages magnify round-off 60,000 times, and ten 1,000 times."""
RESERVE = 1.25
"""The finest elements bear more than their estimate. With this much in hand, the others let them use it."""
TAPER = 0.7
"""An element is ready for at least this share of its neighbours' rates, as their fast waves reach into it."""
WORTHWHILE = 1.3


@dataclass(frozen=True, eq=False)
class Pairing:
    stages: int
    levels: Int[np.ndarray, " element"]
    reaches: Float[np.ndarray, " level"]
    """Each level's longest step, over that of the `fitted` scheme."""

    @property
    def tableau(self) -> Tableau:
        """It holds the stages' times alone."""
        return tuple((0.0, 0.0, stage / (2 * self.stages - 2)) for stage in range(self.stages))

    @property
    def coupling(self) -> Float[np.ndarray, "level stage"]:
        """The a_i that give each level its stability polynomial."""
        times = np.array(self.tableau)[:, 2]
        rows = np.zeros(((self.stages >= EVALUATIONS).sum(), self.stages))
        for row, polynomial in zip(rows, POLYNOMIALS.values()):
            later = 1.0
            for stage, coefficient in zip(range(self.stages - 1, 0, -1), polynomial[3:]):
                row[stage] = coefficient / (later * times[stage - 1])
                later *= row[stage]
        return rows

    @property
    def wakes_at(self) -> Int[np.ndarray, " element"]:
        """The first stage, after stage 0, whose slope each element uses."""
        return self.stages + 1 - EVALUATIONS[self.levels]

    def part(self, elements: Int[np.ndarray, " element"]) -> "Pairing":
        return replace(self, levels=self.levels[elements])


def paired_step(
    rhs: Callable[[jax.Array, Scalar], jax.Array],
    q: jax.Array,
    t: Scalar,
    dt: Scalar,
    pairing: Pairing,
    levels: Int[jax.Array, " element"],
    forced: Forced = unforced,
) -> jax.Array:
    """The definition, on a state whose elements come last. It evaluates every stage everywhere."""
    step, times = jnp.asarray(dt, q.dtype), jnp.array(pairing.tableau)[:, 2]

    def stage(
        slopes: tuple[jax.Array, jax.Array], row: tuple[jax.Array, jax.Array]
    ) -> tuple[tuple[jax.Array, jax.Array], None]:
        (first, latest), (time, own) = slopes, row
        state = q + step * ((time.astype(q.dtype) - own) * first + own * latest)
        latest = forced(rhs(state, t + time * dt), time)
        return (jnp.where(time == 0, latest, first), latest), None

    coupling = jnp.asarray(pairing.coupling.T, q.dtype)[:, levels]
    return q + step * jax.lax.scan(stage, (jnp.zeros_like(q), jnp.zeros_like(q)), (times, coupling))[0][1]


@cache
def _reaches(basis: Basis, dissipation: float, dim: int) -> Float[np.ndarray, " level"]:
    """For whichever of sound, the flow and diffusion suits each polynomial least."""
    kinds = spectra(basis, dissipation, dim)
    own = [[stable_multiple(np.array(polynomial), kind) for kind in kinds] for polynomial in POLYNOMIALS.values()]
    ratios = (np.array(own) / [stable_multiple(FITTED, kind) for kind in kinds]).min(axis=1)
    return np.minimum.accumulate(ratios[::-1])[::-1]


def _cheapest(
    limits: Float[np.ndarray, " element"],
    neighbours: Int[np.ndarray, "element face"],
    basis: Basis,
    dissipation: float,
    most_stages: int,
) -> Pairing | None:
    """The cheapest pairing for these steps of the `fitted` scheme, unless that scheme itself costs little more."""
    if not 0 < WORTHWHILE * limits.min() < limits.max() < np.inf:
        return None
    reaches, rates = _reaches(basis, dissipation, neighbours.shape[1] // 2), limits.min() / limits
    rates = RESERVE * np.maximum(rates, TAPER * rates[neighbours].max(axis=1))

    best, least = None, len(FITTED) / WORTHWHILE
    for top in np.flatnonzero((EVALUATIONS > 4) & (most_stages >= EVALUATIONS)):
        levels = np.searchsorted(reaches, rates * reaches[top]).clip(max=top)
        # An element beside a finer one is evaluated as often as that.
        cost = EVALUATIONS[np.maximum(levels, levels[neighbours].max(axis=1))].mean() / reaches[top]
        if cost < least:
            best, least = Pairing(int(EVALUATIONS[top]), levels, reaches), cost
    return best


def pairing_of(
    problem: Problem, geometry: Geometry, table: FaceTable, scheme: Scheme, dtype: np.dtype
) -> Pairing | None:
    """From the problem's own start. Without one, or with traced parameters, all elements take one step.

    They do with shocks too, as no start foretells the speeds behind them.
    """
    initial, is_traced = problem.initial, any(isinstance(value, jax.core.Tracer) for value in problem.parameters)
    if scheme.time not in MOST_PAIRED_STAGES or initial is None or is_traced or scheme.handles_shocks:
        return None
    limits = estimated_limits(problem.equation, geometry, scheme, lambda _, part: initial(part.x))
    most_stages = MOST_IN_FLOAT32 if dtype == np.float32 else MOST_PAIRED_STAGES[scheme.time]
    return _cheapest(limits, table.neighbours(), geometry.basis, scheme.sound_damping, most_stages)

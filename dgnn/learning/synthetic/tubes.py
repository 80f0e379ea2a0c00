"""The trained blend's data and loss: random shock tubes, against finer runs of them."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.analysis.fields import tile
from dgnn.learning.data import Flow
from dgnn.mesh import Mesh
from dgnn.physics import Euler, Problem
from dgnn.solver import Scheme, Solver
from dgnn.solver.blending import Indicator
from dgnn.solver.network_indicator import DEGREE
from dgnn.support.errors import require_count

SCHEME = Scheme(time="ck45", shock_capturing=True, positivity=1e-6)
ELEMENTS, STEPS, FINER = 40, 80, 12
COURANT = 0.14
"""Elements that the fastest wave of the start crosses in a step."""


class Trial(NamedTuple):
    """With a further first axis, several of them."""

    start: Float[np.ndarray, "variable element *node"]
    dt: Float[np.ndarray, ""]
    truth: Float[np.ndarray, "*cell"]
    """The mean density in each element of a finer run, at the end."""


def random_tube(seed: int, x: Float[np.ndarray, "1 element node"]) -> Float[np.ndarray, "variable element node"]:
    """Two or three states side by side on [0, 1], some with waves in their density. The jumps lie on faces."""
    random = np.random.default_rng([seed, 15])
    count = random.integers(2, 4)
    ends = np.sort(random.choice(np.arange(4, ELEMENTS, 6), count, replace=False)) / ELEMENTS
    region = np.searchsorted(ends, x[0].mean(axis=-1, keepdims=True)) % count + np.zeros(x[0].shape, int)
    density, pressure = np.exp(random.uniform(-1, 1, count)), np.exp(random.uniform(-1.8, 1.8, count))
    velocity = random.uniform(-1, 1, count) * random.uniform(0, 1.5)
    ripple = random.uniform(0, 0.25, count) * (random.random(count) < 0.4)
    waves = 1 + ripple[region] * np.sin(2 * np.pi * random.integers(2, 9) * x[0] + random.uniform(0, 7))
    return np.stack(Euler(dim=1).state(density[region] * waves, [velocity[region]], pressure[region]))


def tube_solver(finer: int = 1) -> Solver:
    return Solver(Problem(equation=Euler(dim=1)), Mesh([ELEMENTS * finer], [[0, 1]]), DEGREE, SCHEME)


def mean_densities(solver: Solver, q: jax.Array) -> np.ndarray:
    weights, nodes = solver.geometry.weights, tuple(range(1, q.ndim - 1))
    return ((np.asarray(q[0]) * weights).sum(nodes) / weights.sum(nodes)).reshape(solver.geometry.box.elements)


def random_trials(seeds: range) -> Trial:
    coarse, fine = tube_solver(), tube_solver(FINER)
    run, trials = jax.jit(lambda q, dt: fine.advance(q, 0.0, dt / FINER, STEPS * FINER)), []
    for seed in seeds:
        start = random_tube(seed, coarse.geometry.x)
        fastest = np.max(coarse.equation.wave_speed(coarse.equation.primitives(tuple(start)), [1]))
        dt = np.asarray(COURANT / ELEMENTS / fastest)
        trials.append(Trial(start, dt, mean_densities(fine, run(random_tube(seed, fine.geometry.x), dt))))
    return Trial(*(np.stack(values) for values in zip(*trials)))


def _density_error(q: jax.Array, truth: Float[jax.Array, "*cell"], solver: Solver) -> jax.Array:
    """In the L1 norm, at the centres of the finer run's elements."""
    density, elements = q[0], tuple(solver.geometry.box.elements)
    finer = len(truth) // elements[0]
    to_centres = solver.basis.interpolation((2 * np.arange(finer) + 1) / finer - 1)
    for _ in elements:
        density = jnp.tensordot(density, to_centres, (1, 1))
    return jnp.abs(tile(density, elements) - truth).mean()  # type: ignore[arg-type]


def log_density_error(q: jax.Array, truth: Float[jax.Array, "*cell"], solver: Solver) -> jax.Array:
    """The blend's loss. Under the logarithm, all tubes count alike."""
    return jnp.log(_density_error(q, truth, solver))


def density_error(solver: Solver, steps: int, indicator: Indicator, trial: Trial) -> jax.Array:
    """After so many `steps` on XLA, so that the indicator may be traced."""
    scheme = dataclasses.replace(solver.scheme, indicator=indicator, alpha_max=1.0)
    own = Solver(solver.problem, solver.mesh, DEGREE, scheme, backend="xla", boundaries=solver.boundaries)
    return _density_error(own.advance(trial.start, 0.0, trial.dt, steps), jnp.asarray(trial.truth), solver)


def tube_errors() -> Callable[[Indicator, Trial], jax.Array]:
    return jax.vmap(partial(density_error, tube_solver(), STEPS), (None, 0))


def flows_of(trials: Trial) -> list[Flow]:
    """Each has one target: the finer run's densities at its end."""
    solver = tube_solver()
    return [
        Flow([start], solver=solver, spacing=STEPS * float(dt), steps=STEPS, targets=truth[None])
        for start, dt, truth in zip(*trials)
    ]


def random_tubes(flows: int = 120, validation: int = 32) -> tuple[list[Flow], list[Flow]]:
    """So many tubes to train on, and so many others to validate with.

    Example:
        ```python
        training, held_out = random_tubes(flows=16, validation=4)
        ```
    """
    require_count("training.data.flows", flows)
    require_count("training.data.validation", validation)
    first = max(200, flows)
    return flows_of(random_trials(range(flows))), flows_of(random_trials(range(first, first + validation)))

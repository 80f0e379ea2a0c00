"""Training the blend through the solver, on random shock tubes against finer runs of them."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from dgnn.analysis.fields import tile
from dgnn.mesh import Mesh
from dgnn.physics import Euler, Problem
from dgnn.solver import Scheme, Solver
from dgnn.solver.blending import Indicator
from dgnn.solver.network_indicator import DEGREE, FEATURES, NetworkIndicator
from dgnn.support import console

SCHEME = Scheme(time="ck45", shock_capturing=True, positivity=1e-6)
ELEMENTS, STEPS, FINER = 40, 80, 12
COURANT = 0.14
"""Elements that the fastest wave of the start crosses in a step."""
UNITS, BATCH = 12, 8
LONGEST_GRADIENT = 0.2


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


def density_error(solver: Solver, steps: int, indicator: Indicator, trial: Trial) -> jax.Array:
    """In the L1 norm, on XLA, so that the indicator may be traced."""
    scheme = dataclasses.replace(solver.scheme, indicator=indicator, alpha_max=1.0)
    own = Solver(solver.problem, solver.mesh, DEGREE, scheme, backend="xla", boundaries=solver.boundaries)
    density, elements = own.advance(trial.start, 0.0, trial.dt, steps)[0], tuple(solver.geometry.box.elements)
    finer = len(trial.truth) // elements[0]
    to_centres = solver.basis.interpolation((2 * np.arange(finer) + 1) / finer - 1)
    for _ in elements:
        density = jnp.tensordot(density, to_centres, (1, 1))
    return jnp.abs(tile(density, elements) - trial.truth).mean()  # type: ignore[arg-type]


def tube_errors() -> Callable[[Indicator, Trial], jax.Array]:
    return jax.vmap(partial(density_error, tube_solver(), STEPS), (None, 0))


def first_guess(random: np.random.Generator) -> NetworkIndicator:
    """Its first unit switches on with the top modes of the pressure, much as the classical indicator does."""
    hidden, biases = random.normal(0, 0.5, (UNITS, FEATURES)), random.normal(0, 0.5, UNITS)
    output = np.zeros(UNITS)
    hidden[0], biases[0], output[0] = [0, 0, 0, 0, 1, 1], 0.0, 2.0
    return NetworkIndicator(*map(jnp.asarray, (hidden, biases, output, -3.0)))


def train_blend(training: Trial, validation: Trial, updates: int, rate: float = 0.03) -> NetworkIndicator:
    """The loss is the mean logarithm of the errors, so that all tubes count alike. It keeps what validates best."""
    errors, random = tube_errors(), np.random.default_rng(0)
    optimizer, solver = optax.adam(optax.cosine_decay_schedule(rate, updates, 0.03)), tube_solver()

    def direction(indicator: NetworkIndicator, trial: Trial) -> NetworkIndicator:
        """One tube's gradient, clipped. A tube that rings would else drown all the others."""
        gradient = jax.grad(lambda own: jnp.log(density_error(solver, STEPS, own, trial)))(indicator)
        size = jnp.maximum(optax.tree.norm(gradient), LONGEST_GRADIENT)
        return jax.tree.map(lambda part: jnp.where(jnp.isfinite(size), part / size, 0), gradient)

    @jax.jit
    def loss(indicator: NetworkIndicator, trials: Trial) -> jax.Array:
        return jnp.log(errors(indicator, trials)).mean()

    @jax.jit
    def update(
        indicator: NetworkIndicator, state: optax.OptState, trials: Trial
    ) -> tuple[NetworkIndicator, optax.OptState]:
        directions = jax.vmap(direction, (None, 0))(indicator, trials)
        steps, state = optimizer.update(jax.tree.map(lambda part: part.mean(axis=0), directions), state)
        return jax.tree.map(jnp.add, indicator, steps), state

    best = indicator = first_guess(random)
    state, least = optimizer.init(indicator), np.inf
    for done in range(1, updates + 1):
        picks = random.choice(len(training.dt), min(BATCH, len(training.dt)), replace=False)
        indicator, state = update(indicator, state, Trial(*(values[picks] for values in training)))
        if done % 25 == 0 or done == updates:
            found = float(loss(indicator, validation))
            best, least = (indicator, found) if found < least else (best, least)
            console.say(f"Update {done}: a validation error of {np.exp(found):.5f}")
    return best

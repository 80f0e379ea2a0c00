"""A graph network, trained on several meshes and scored on others that it never saw."""

import dataclasses
import sys
import time
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np
import optax
from jaxtyping import Float

from dgnn import analysis
from dgnn.correction import GraphNetwork, NeuralCorrection
from dgnn.integrate.reference import reference
from dgnn.integrate.trajectory import Trajectory
from dgnn.learning.evaluation import Evaluation, evaluate
from dgnn.learning.fitting import fit
from dgnn.learning.soap import soap
from dgnn.learning.state_loss import State, StateLoss
from dgnn.learning.weighted_loss import WeightedLoss
from dgnn.mesh.generators import rough_square
from dgnn.physics import problems
from dgnn.physics.condition import Periodic
from dgnn.solver import Scheme, Solver
from dgnn.support import console

SCHEME = Scheme(surface_flux="roe", time="ck45")
ELEMENT_WIDTH = 2 * np.pi / 16
"""That of `equation=dhit2d`."""
T_END, SAVE_EVERY, INTERVAL = 2.0, 0.02, 2
TRAINING, VALIDATION, UNSEEN = range(64), range(64, 66), range(100, 105)
"""The seeds, each of which gives a mesh and a flow."""
UPDATES, RATE = 5000, 0.008


def large_scale_loss(q: State, target: State, solver: Solver) -> Float[jax.Array, ""]:
    """The momentum's error in each element's mean and slopes. It lasts, which a short rollout cannot see."""
    return analysis.l2_norm(analysis.low_pass(q - target, solver, order=1)[1:3], solver)


LOSS = WeightedLoss([StateLoss(weights=(1, 1, 1, 0.01)), large_scale_loss], [1, 5])
"""At a low Mach number, sound makes the error of the energy far larger than that of the momentum."""


def turbulence(seed: int, elements: int) -> Solver:
    """P3 for decaying turbulence, on a periodic square whose vertices are moved at random."""
    side = elements * ELEMENT_WIDTH
    problem = dataclasses.replace(
        problems.dhit2d(seed=seed, bounds=[[0, side]] * 2), boundaries={"default": Periodic()}
    )
    roughness = np.random.default_rng(seed).uniform(0.1, 0.25)
    return Solver(problem, rough_square(elements, side, roughness, seed), 3, SCHEME)


def references(seeds: Iterable[int], elements: int) -> list[Trajectory]:
    return [reference(turbulence(seed, elements), order=7, t_end=T_END, save_every=SAVE_EVERY) for seed in seeds]


def study(folder: Path, updates: int = UPDATES) -> Evaluation:
    """Trains on meshes of 8 x 8 elements, and scores on meshes of 16 x 16. It writes errors.csv and model.npz."""
    data, validation = references(TRAINING, 8), references(VALIDATION, 8)
    correction = NeuralCorrection(GraphNetwork(), inputs="graph", interval=INTERVAL, floor=0.05)
    rates = optax.warmup_cosine_decay_schedule(0, RATE, updates // 50, updates)
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), soap(rates))
    began = time.perf_counter()
    model = fit(
        correction,
        data,
        validation=validation,
        loss=LOSS,
        optimizer=optimizer,
        n_unroll=3,
        batch_size=2,
        updates=updates,
        replay=16,
    )
    minutes = (time.perf_counter() - began) / 60
    result = evaluate(model, references(UNSEEN, 16))
    folder.mkdir(parents=True, exist_ok=True)
    model.save(folder / "model.npz")
    result.to_csv(folder / "errors.csv")
    console.table("On unseen meshes", result.columns, result.rows())
    console.say(f"{minutes:.1f} minutes of training. The median error reduction at t={T_END:g} is {result.median:.2f}.")
    return result


if __name__ == "__main__":
    study(Path(sys.argv[1] if sys.argv[1:] else "outputs/unseen-mesh"))

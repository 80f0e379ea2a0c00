"""The released way to train a general model, which is now `dgnn train experiment=flow2d_p3`."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import jax
import numpy as np

from dgnn._released.pretraining import fitted_scalings
from dgnn.config.schema import Config
from dgnn.correction import GeneralCorrection
from dgnn.learning.checkpoints import Checkpoints
from dgnn.learning.fitting import fit
from dgnn.learning.recipe import Recipe
from dgnn.learning.soap import soap
from dgnn.learning.synthetic.general_data import kept_reference, random_flows, scales_of, wildness_of
from dgnn.learning.synthetic.general_loss import GeneralLoss
from dgnn.learning.synthetic.references import LOW, solver_for
from dgnn.learning.trainer import Start

RETRY = 0.8


@dataclass(frozen=True)
class Course:
    flows: int = 400
    """Their seeds count from 0, and the first of them validate. Test flows have seeds from 10,000."""
    validation: int = 40
    rounds: int = 40
    updates: int = 2000
    """In a round. Each round has a pool of its own, and ends with a checkpoint."""
    horizons: tuple[int, ...] = (1, 2, 2, 3)
    """In holds. They share the rounds evenly."""
    batch: int = 2
    learning_rate: float = 0.004
    pool: int = 32
    restart: float = 0.08
    dim: int = 2
    rerun: float = 0.0
    large_scale_weight: float = 0.0
    lost: float = 2.7
    """A window with a greater loss has blown up, and its trajectory is dropped."""


def course_of(config: Config) -> Course:
    """That of experiment=flow2d_p3 or flow3d_p3."""
    own, data = config.training, config.training.data or {}
    return Course(
        flows=data["flows"],
        validation=data["validation"],
        rounds=own.epochs,
        updates=own.updates_per_epoch or 1,
        horizons=tuple(config.horizons()),
        batch=own.batch_size,
        learning_rate=own.learning_rate,
        pool=own.pool,
        restart=own.restart,
        dim=data["dim"],
        rerun=own.rerun,
        large_scale_weight=own.loss["large_scale_weight"],
        lost=own.lost or np.inf,
    )


def _begun(course: Course, correction: GeneralCorrection, folder: Path) -> tuple[Start | None, int]:
    """The weights in a release's checkpoint, and the rounds that it had made."""
    stored = Checkpoints(folder / "checkpoints").read("latest")
    if not stored:
        return None, 0
    kept = (kept_reference(folder / "references", seed, wildness_of(seed), course.dim) for seed in range(course.flows))
    sound = [flow for flow in kept if flow and np.isfinite(scales_of(solver_for(flow.flow, LOW), flow).error)]
    scalings = fitted_scalings(correction, sound[course.validation :][:24])
    names = sorted(correction.init(jax.random.key(0), solver_for(sound[0].flow, LOW), scalings))
    done = len(stored["losses"]["0000"]) - 1
    leaves = stored["best" if done >= course.rounds else "learner"]  # the learner's begin with its parameters
    return ({name: leaves[number] for name, number in zip(names, sorted(leaves))}, scalings), done


def train_general(course: Course, correction: GeneralCorrection, settings: dict[str, object], folder: Path) -> Path:
    """A training that a release began goes on from its weights, for the rounds that are left."""
    training, validation = random_flows(
        folder / "references", correction.hold, course.dim, course.flows, course.validation
    )
    start, done = _begun(course, correction, folder)
    done = min(done, course.rounds - 1)
    horizons = [course.horizons[number * len(course.horizons) // course.rounds] for number in range(course.rounds)]
    rate = course.learning_rate * (1 - done / course.rounds)
    recipe = Recipe(updates_per_epoch=course.updates, learning_rate=rate, decay="linear")
    model = fit(
        correction,
        training,
        validation=validation,
        loss=GeneralLoss(large_scale_weight=course.large_scale_weight),
        optimizer=partial(soap, b2=0.995),
        n_unroll=horizons[done:],
        updates=(course.rounds - done) * course.updates,
        batch_size=course.batch,
        start=start,
        replay=course.pool,
        folder=folder / "fit",
        recipe=replace(recipe, restart=course.restart, rerun=course.rerun, lost=course.lost),
    )
    replace(model, settings=model.settings | settings | {"training": model.settings["training"]}).save(
        folder / "model.npz"
    )
    return folder / "model.npz"

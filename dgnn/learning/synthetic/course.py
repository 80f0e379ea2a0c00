"""The whole of a general model's training, from the first reference to the model file. It resumes at any point."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from dgnn.correction import GeneralCorrection
from dgnn.learning.checkpoints import Checkpoints
from dgnn.learning.model import Model, discretisation
from dgnn.learning.synthetic.pretraining import (
    Learner,
    Pool,
    Programs,
    Setting,
    fitted_scalings,
    setting_of,
    solver_of,
    with_noise,
)
from dgnn.learning.synthetic.references import Reference, reference
from dgnn.support import console
from dgnn.support.errors import DgnnError
from dgnn.support.files import atomic_path

SNAPSHOTS = {2: 80, 3: 73}
RETRY = 0.8
"""The chance that its flow is taken up again, so that training dwells where the model is unstable."""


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
    """See `Pool`."""
    large_scale_weight: float = 0.0
    """See `Programs`."""
    lost: float = 2.7
    """A window with a greater loss has blown up, and its trajectory is dropped."""


def wildness_of(seed: int) -> float:
    """One flow in three has wider ranges, so that the model learns where to hold back."""
    return 2.0 if seed % 3 == 2 else 1.0


def kept_reference(folder: Path, seed: int, wildness: float = 1.0, dim: int = 2) -> Reference | None:
    path = folder / f"{seed}.npz"
    if not path.exists():
        try:
            made = reference(seed, SNAPSHOTS[dim], wildness, dim)
        except DgnnError:  # the mesh folds over
            made = None
        with atomic_path(path) as scratch, open(scratch, "wb") as file:
            np.savez(file, dt=made.dt if made else 0.0, states=made.states if made else np.zeros(0))
    with np.load(path) as saved:
        return Reference(seed, float(saved["dt"]), saved["states"], wildness) if saved["dt"] else None


def _flows(course: Course, folder: Path) -> list[tuple[Reference, Setting]]:
    folder.mkdir(parents=True, exist_ok=True)
    flows = []
    with console.progress("References", course.flows) as update:
        for seed in range(course.flows):
            update(seed, "")
            if (flow := kept_reference(folder, seed, wildness_of(seed), course.dim)) and np.isfinite(
                (setting := setting_of(flow)).scale
            ):
                flows.append((flow, jax.device_put(setting)))
    return flows


def _round(
    course: Course, number: int, programs: Programs, learner: Learner, flows: Sequence[tuple[Reference, Setting]]
) -> Learner:
    random, horizon = (
        np.random.default_rng([number, 15]),
        course.horizons[number * len(course.horizons) // course.rounds],
    )
    skip, span = programs.skip, programs.skip * horizon
    pool = Pool([flow for flow, _ in flows], course.pool, course.restart, course.rerun, random)
    for done in range(number * course.updates, (number + 1) * course.updates):
        rate = course.learning_rate * min((done + 1) / 200, 1.002 - done / (course.rounds * course.updates))
        picks = [pool.take(span) for _ in range(course.batch)]
        windows = [
            (
                flows[flow][1],
                with_noise(q, flows[flow][1], random),
                flows[flow][0].states[first + skip : first + span + 1 : skip],
            )
            for flow, first, q in picks
        ]
        learner, losses, ends = programs.update(learner, rate, windows)
        for (flow, first, _), loss, end in zip(picks, np.asarray(losses), ends):
            if loss < course.lost:
                pool.give_back(flow, first + span, np.asarray(end))
            elif random.random() < RETRY:
                earlier = max(0, first - 10)
                pool.give_back(flow, earlier, flows[flow][0].states[earlier])
    return learner


def train_general(course: Course, correction: GeneralCorrection, settings: dict[str, object], folder: Path) -> Path:
    """`settings` are the sections of the config that the model will carry. It keeps the round that validates best."""
    flows = _flows(course, folder / "references")
    validation, training = flows[: course.validation], flows[course.validation :]
    template, scalings = solver_of(flows[0][0]), fitted_scalings(correction, [flow for flow, _ in training[:24]])
    # Plain boxes are the commonest meshes of all, so they count twice.
    training += [pair for pair in training if pair[0].flow.family == "box"]
    programs = Programs(correction, scalings, template, course.large_scale_weight)
    params = correction.init(jax.random.key(0), template, scalings)
    checkpoints = Checkpoints(folder / "checkpoints")
    fresh = {
        "learner": Learner(params, programs.optimizer.init(params)),
        "best": params,
        "losses": np.zeros(1),
        "seconds": np.zeros(()),
    }
    state: dict[str, Any] = checkpoints.load("latest", fresh) or fresh

    for number in range(len(state["losses"]) - 1, course.rounds):
        began = time.perf_counter()
        state["learner"] = _round(course, number, programs, state["learner"], training)
        gains = programs.gains(state["learner"].params, *zip(*validation))
        state["losses"] = np.append(state["losses"], -np.nanmean(np.log(gains.clip(0.01))))
        if state["losses"].argmin() == number + 1:
            state["best"] = state["learner"].params
        state["seconds"] = np.asarray(state["seconds"] + time.perf_counter() - began)
        checkpoints.save("latest", number + 1, state)
        least, middle = np.nanquantile(gains, [0, 0.5])
        console.say(f"Round {number + 1}: validation gains of {least:.2f} at least, {middle:.2f} in the median")

    summary = {
        "seconds": float(state["seconds"]),
        "best_epoch": int(state["losses"].argmin()),
        "validation_loss": float(np.exp(state["losses"].min())),
        "uncorrected_validation_loss": 1.0,
        "test_loss": None,
        "reference_time": 0.0,
    }
    record = settings | {"discretisation": discretisation(template), "ranges": {}, "training": summary}
    Model(record, jax.device_get(state["best"]), scalings).save(folder / "model.npz")
    return folder / "model.npz"

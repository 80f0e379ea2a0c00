"""The general models' training data: random flows on random meshes, made from their seeds and kept on disk."""

from functools import partial
from pathlib import Path

import numpy as np

from dgnn.learning.data import Flow, State
from dgnn.learning.synthetic.general_loss import Scales
from dgnn.learning.synthetic.references import LOW, STRIDE, Reference, reference, solver_for, stepper
from dgnn.solver import Solver
from dgnn.support import console
from dgnn.support.errors import DgnnError, require, require_count
from dgnn.support.files import atomic_path

SNAPSHOTS = {2: 80, 3: 73}
SCALE_SNAPSHOTS = 15
"""After so many, the uncorrected error sets a flow's scale."""


def wildness_of(seed: int) -> float:
    """One flow in three has wider ranges, so that the model learns where to hold back."""
    return 2.0 if seed % 3 == 2 else 1.0


def kept_reference(folder: Path, seed: int, wildness: float = 1.0, dim: int = 2) -> Reference | None:
    """The reference of this `seed`, from `folder` if it is there. None where the seed gives no sound flow."""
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


def scales_of(solver: Solver, flow: Reference | None = None, whole: bool = False) -> Scales:
    """With no `flow`, the error is zero. With `whole`, errors count alike everywhere."""
    assert solver.problem.free_stream is not None
    weights, sound = solver.geometry.weights, np.float32(np.sqrt(1.4 * solver.problem.free_stream.pressure))
    volumes = (weights / weights.sum()).astype(np.float32)
    if flow is None:
        return Scales(volumes, sound, 0.0)
    # Where a wake meets a far field, each order makes a layer of its own, which no correction can know.
    if not whole and "far" in solver.boundaries.slots:
        volumes[solver.boundaries.slots["far"] // (2 * solver.mesh.dim)] *= 0.02
    advance, pairs = stepper(solver), zip(flow.states[::20], flow.states[SCALE_SNAPSHOTS::20])
    misses = np.array([advance(q, flow.dt, STRIDE * SCALE_SNAPSHOTS) - truth for q, truth in pairs])
    return Scales(volumes, sound, np.sqrt((misses[:, 1:-1] ** 2 * volumes).sum() / len(misses)))


def sound_noise(shape: tuple[int, ...], sound: float, size: float, random: np.random.Generator) -> State:
    """Isentropic, for a gas of unit density and a gamma of 1.4. A wave that a model lets grow then shows at once."""
    direction = np.array([1 / sound, *[0] * (shape[0] - 2), 2.5 * sound], np.float32)
    return size * np.multiply.outer(direction, random.standard_normal(shape[1:], np.float32))


def _flows_of(kept: Reference, interval: int, noise: float) -> list[Flow]:
    """One for each snapshot within a correction interval, and none if the uncorrected solver diverges."""
    solver = solver_for(kept.flow, LOW)
    scales, skip = scales_of(solver, kept), interval // STRIDE
    draw = partial(sound_noise, solver.shape, float(scales.sound), noise * float(scales.error)) if noise else None
    own = {"solver": solver, "spacing": interval * kept.dt, "steps": interval, "context": scales, "noise": draw}
    flows = [Flow(kept.states[first::skip], **own) for first in range(skip)]  # type: ignore[arg-type]
    return flows if np.isfinite(scales.error) else []


def random_flows(
    folder: Path, interval: int, dim: int = 2, flows: int = 400, validation: int = 40, noise: float = 0.1
) -> tuple[list[Flow], list[Flow]]:
    """The training and the validation flows of a general model. Test flows have seeds from 10,000.

    Args:
        folder: keeps the references.
        interval: the correction interval.
        dim: 2 or 3.
        flows: how many seeds to try, from 0.
        validation: so many of the first sound flows validate.
        noise: the sound that is added to each rollout's start, as a fraction of the flow's uncorrected error.

    Example:
        ```python
        training, held_out = random_flows(Path("references"), interval=4, flows=20, validation=4)
        ```
    """
    require(dim in SNAPSHOTS, f"training.data.dim={dim} is out of range. Give 2 or 3.")
    require_count("training.data.validation", validation, 0)
    require_count("training.data.flows", flows, validation + 1)
    require(interval % STRIDE == 0, f"These flows have a snapshot every {STRIDE} steps. Give an even network.hold.")
    found = []
    with console.progress("References", flows) as update:
        for seed in range(flows):
            update(seed, "")
            kept = kept_reference(folder, seed, wildness_of(seed), dim)
            if kept and (own := _flows_of(kept, interval, noise)):
                # Plain boxes are the commonest meshes of all, so they count twice.
                found.append(own * (2 if kept.flow.family == "box" else 1))
    return [flow for own in found[validation:] for flow in own], [own[0] for own in found[:validation]]

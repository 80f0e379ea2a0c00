"""The general models' training data: random flows on random meshes, made from their seeds and kept on disk."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from dgnn.learning.data import Flow, State
from dgnn.learning.synthetic.general_loss import ForceScales, Scales, force_square
from dgnn.learning.synthetic.references import (
    HIGH,
    LOW,
    STRIDE,
    VARIED_STRIDE,
    Reference,
    drawn,
    forces_of,
    later_states,
    reference,
    solver_for,
    stepper,
)
from dgnn.learning.synthetic.wall_faces import wall_faces
from dgnn.mesh.faces import OPEN
from dgnn.solver import Solver
from dgnn.support import console
from dgnn.support.errors import DgnnError, require, require_count
from dgnn.support.files import atomic_path

FIRST_TEST_SEED = 10_000
SNAPSHOTS = {2: 80, 3: 73}
VARIED_SNAPSHOTS = {2: 49, 3: 41}
SCALE_SNAPSHOTS, VARIED_SCALE_SNAPSHOTS = 15, 8
"""After so many, the uncorrected error sets a flow's scale."""
OPEN_WEIGHT = 0.05
"""In the varied flows, of the elements at an open boundary."""
QUIETEST = 0.1
"""The varied flows' noise is drawn between this fraction of its size, and all of it."""
HARD_MACH, HARD_TAPER = 0.4, 0.2
"""A flow is hard from this peak Mach number, or if a typical element's Jacobian varies by this fraction within it."""


def wildness_of(seed: int) -> float:
    """One flow in three has wider ranges, so that the model learns where to hold back."""
    return 2.0 if seed % 3 == 2 else 1.0


def kept_reference(
    folder: Path, seed: int, wildness: float = 1.0, dim: int = 2, varied: bool = False, order: int = LOW
) -> Reference | None:
    """The `reference` of this `seed`, from `folder` if it is there. None where the seed gives no sound flow."""
    path = folder / f"{seed}.npz"
    if not path.exists():
        try:
            made = reference(seed, VARIED_SNAPSHOTS[dim] if varied else SNAPSHOTS[dim], wildness, dim, varied, order)
        except DgnnError:  # the mesh folds over
            made = None
        arrays = {"dt": made.dt, "states": made.states, "forces": made.forces} if made else {"dt": 0.0}
        with atomic_path(path) as scratch, open(scratch, "wb") as file:
            np.savez(
                file, allow_pickle=False, **{name: values for name, values in arrays.items() if values is not None}
            )
    with np.load(path) as saved:
        return (
            Reference(seed, float(saved["dt"]), saved["states"], wildness, saved.get("forces")) if saved["dt"] else None
        )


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


def _force_scales(solver: Solver, kept: Reference) -> ForceScales:
    """Small elements count for more than their volume, as they set the interval and so change most within it."""
    assert kept.forces is not None
    weights = solver.weights / np.sqrt(solver.weights.sum(axis=tuple(range(1, solver.dim + 1)), keepdims=True))
    volumes = np.array(weights / weights.sum(), np.float32)
    for name in solver.boundaries.slots.keys() & {"far", "inflow", "outflow"}:
        volumes[solver.boundaries.slots[name] // (2 * solver.dim)] *= OPEN_WEIGHT
    count = VARIED_SCALE_SNAPSHOTS
    firsts = np.arange(0, len(kept.states) - count, 2 * count)
    ends = np.concatenate([later_states(solver, q, kept.dt, count * kept.stride, 1) for q in kept.states[firsts]])
    error = np.sqrt(((ends - kept.states[firsts + count])[:, 1:-1] ** 2 * volumes).sum() / len(ends))
    force_error = np.sqrt(force_square(forces_of(solver, ends) - kept.forces[firsts + count]).mean())
    scales = scales_of(solver)._replace(volumes=volumes, error=error)
    return ForceScales(scales, wall_faces(solver), kept.forces, kept.stride * kept.dt, float(force_error))


def _is_hard(solver: Solver, q: State, sound: float) -> bool:
    peak_speed = np.linalg.norm(q[1:-1] / q[0], axis=0).max()
    jacobians = np.reshape(solver.geometry.jacobian, (solver.mesh.size, -1))
    taper = np.median(np.ptp(jacobians, axis=1) / jacobians.mean(axis=1))
    return bool(peak_speed > HARD_MACH * sound or taper > HARD_TAPER)


def _varied_flows_of(kept: Reference, noise: float, box_weight: int, hard_weight: int) -> list[Flow]:
    drawn = kept.flow
    solver, copies = solver_for(drawn, kept.order), box_weight if drawn.family == "box" else 1
    context = _force_scales(solver, kept)
    sound, loudest = float(context.scales.sound), noise * float(context.scales.error)
    if _is_hard(solver, kept.states[0], sound):
        copies *= hard_weight

    def draw(random: np.random.Generator) -> State:
        return sound_noise(solver.shape, sound, loudest * QUIETEST ** random.random(), random)

    own = {"spacing": context.spacing, "steps": kept.stride, "context": context, "noise": draw if noise else None}
    flow = Flow(kept.states, solver=solver, reference_order=kept.order + HIGH - LOW, **own)  # type: ignore[arg-type]
    return [flow] * copies if np.isfinite(context.scales.error) else []


def _is_periodic(seed: int, dim: int, order: int) -> bool:
    try:
        return bool((drawn(seed, wildness_of(seed), dim, True, order).mesh.faces.beyond != OPEN).all())
    except DgnnError:  # the mesh folds over
        return False


def _split(
    make: Callable[[int], list[Flow]], dim: int, flows: int, validation: int, first: int = 0
) -> tuple[list[Flow], list[Flow]]:
    """The training and the validation flows, of those that `make` gives for each seed.

    The earliest sound flows validate, wherever the `flows` seeds from `first` lie.
    """
    require(dim in SNAPSHOTS, f"training.data.dim={dim} is out of range. Give 2 or 3.")
    require_count("training.data.validation", validation, 0)
    require_count("training.data.flows", flows, validation + 1)
    require_count("training.data.first", first, 0)
    require(
        first + flows <= FIRST_TEST_SEED,
        f"Seeds from {FIRST_TEST_SEED:,} are kept for tests. Lower training.data.first or training.data.flows.",
    )
    training: list[Flow] = []
    held_out: list[Flow] = []
    with console.progress("References", flows) as update:
        for seed in range(first + flows):
            update(max(0, seed - first), "")
            if len(held_out) < validation:
                held_out += make(seed)[:1]
            elif seed >= first:
                training += make(seed)
    return training, held_out


def varied_flows(
    folder: Path,
    interval: int,
    dim: int = 2,
    flows: int = 1000,
    validation: int = 60,
    noise: float = 0.15,
    order: int = LOW,
    box_weight: int = 2,
    first: int = 0,
    periodic_only: bool = False,
    hard_weight: int = 1,
) -> tuple[list[Flow], list[Flow]]:
    """As `random_flows`, for the second general models and `GeneralForceLoss`.

    Args:
        order: that which is to be corrected.
        box_weight: how many times a plain box counts, as the commonest mesh of all.
        first: the first seed to try, so that a later round of training sees new flows. The same ones validate.
        periodic_only: skips the seeds whose meshes have a boundary.
        hard_weight: how many times a flow counts that is fast, or whose elements are far from parallelograms.

    Example:
        ```python
        training, held_out = varied_flows(Path("references"), interval=4, flows=20, validation=4)
        ```
    """
    require(interval == VARIED_STRIDE, f"These flows are for intervals of {VARIED_STRIDE} steps. Drop network.hold.")
    require_count("training.data.order", order, 2)
    require_count("training.data.box_weight", box_weight)
    require_count("training.data.hard_weight", hard_weight)

    def make(seed: int) -> list[Flow]:
        if periodic_only and not _is_periodic(seed, dim, order):
            return []
        kept = kept_reference(folder, seed, wildness_of(seed), dim, varied=True, order=order)
        return _varied_flows_of(kept, noise, box_weight, hard_weight) if kept else []

    return _split(make, dim, flows, validation, first)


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
    require(interval % STRIDE == 0, f"These flows have a snapshot every {STRIDE} steps. Give an even network.hold.")

    def make(seed: int) -> list[Flow]:
        kept = kept_reference(folder, seed, wildness_of(seed), dim)
        # Plain boxes are the commonest meshes of all, so they count twice.
        return _flows_of(kept, interval, noise) * (2 if kept.flow.family == "box" else 1) if kept else []

    return _split(make, dim, flows, validation)

"""The whole of a general model's training, from the first reference to the model file. It resumes at any point."""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import jax
import numpy as np

from dgnn.correction import General, GeneralCorrection
from dgnn.learning.checkpoints import Checkpoints
from dgnn.learning.synthetic.pretraining import Learner, Pool, Programs, fitted_scalings, setting_of, solver_of
from dgnn.learning.synthetic.references import Reference, reference
from dgnn.support import console
from dgnn.support.errors import DgnnError
from dgnn.support.files import atomic_path

SNAPSHOTS = 80


@dataclass(frozen=True)
class Course:
    flows: int = 400
    """Their seeds count from 0, and the first of them validate. Test flows have seeds from 10,000."""
    validation: int = 40
    rounds: int = 60
    updates: int = 1000
    """In a round. Each round has a pool of its own, and ends with a checkpoint."""
    horizons: tuple[int, ...] = (1, 2, 3)
    """In snapshots. They share the rounds evenly."""
    batch: int = 2
    learning_rate: float = 0.007
    pool: int = 32
    restart: float = 0.1


def kept_reference(folder: Path, seed: int, wildness: float = 1.0) -> Reference | None:
    path = folder / f"{seed}.npz"
    if not path.exists():
        try:
            made = reference(seed, SNAPSHOTS, wildness)
        except DgnnError:  # the mesh folds over
            made = None
        with atomic_path(path) as scratch, open(scratch, "wb") as file:
            np.savez(file, dt=made.dt if made else 0.0, states=made.states if made else np.zeros(0))
    with np.load(path) as saved:
        return Reference(seed, float(saved["dt"]), saved["states"], wildness) if saved["dt"] else None

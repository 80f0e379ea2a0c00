"""What training and inference ask of a correction."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import jax
import numpy as np

from dgnn.solver import Solver
from dgnn.solver.solver import PRECISIONS
from dgnn.support.errors import choose, require_above, require_count

HEADERS = Path(__file__).parent / "cpp"
"""The networks' own C++."""
Scalings = dict[str, np.ndarray]
Sample = tuple[np.ndarray, float, np.ndarray]
"""A state, its time, and the forcing that would have kept one step on the reference."""


def check_options(floor: float, precision: str, hold: int) -> None:
    choose("network.precision", precision, PRECISIONS)
    require_above("network.floor", floor)
    require_count("network.hold", hold)


class Correction(Protocol):
    @property
    def hold(self) -> int:
        """Solver steps per network call."""

    def fit_scalings(self, solver: Solver, samples: Sequence[Sample]) -> Scalings: ...

    def init(self, key: jax.Array, solver: Solver, scalings: Scalings) -> Any:
        """Trainable parameters."""

    def weights(self, params: Any, scalings: Scalings, solver: Solver) -> Any:
        """What `forcing` reads. It is formed once per rollout."""

    def forcing(self, weights: Any, solver: Solver, q: jax.Array, t: Any) -> jax.Array:
        """N(q), shaped and typed as q."""

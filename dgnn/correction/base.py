"""What training and inference ask of a correction."""

from collections.abc import Sequence
from typing import Any, Protocol

import jax
import numpy as np

from dgnn import targets
from dgnn.errors import require
from dgnn.solver import Solver

Scalings = dict[str, np.ndarray]
Sample = tuple[np.ndarray, float, np.ndarray]
"""A state, its time, and the forcing that would have kept one step on the reference."""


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


def build_correction(spec: dict[str, Any], solver: Solver, check: bool = True) -> Correction:
    """From a `network` config: the keys below set up the correction, and all others go to the module."""
    from flax import linen as nn

    from dgnn.correction.stencil import StencilCorrection
    from dgnn.correction.symmetric import Symmetric, SymmetricCorrection

    own = ("stencil", "scaling", "floor", "precision", "hold")
    module = targets.build("network", spec, own, outputs=solver.shape[0] * solver.basis.size**solver.mesh.dim)
    require(isinstance(module, nn.Module), f"network._target_={spec['_target_']} must make a flax.linen.Module.")
    options = {name: spec[name] for name in own if name in spec}
    if not isinstance(module, Symmetric):
        stencil = StencilCorrection(module, **options)
        if check:
            stencil.check(solver)
        return stencil
    require(
        not {"stencil", "scaling"} & set(options),
        "The symmetric network has its own stencil and scaling. Drop network.stencil and network.scaling.",
    )
    correction = SymmetricCorrection(module, **options)
    correction.stencil(solver)
    return correction

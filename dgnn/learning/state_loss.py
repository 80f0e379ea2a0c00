"""The paper's loss on the state."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.analysis.norms import safe_root
from dgnn.learning.weighted_loss import Addable
from dgnn.physics import Euler
from dgnn.solver import Solver
from dgnn.solver.precision import full_precision
from dgnn.support.errors import require, require_above

State = Float[jax.Array, "variable element *node"]


@dataclass(frozen=True)
class StateLoss(Addable):
    """The weighted sum, over the variables, of the L2 norm of the error. It is the default loss of `fit`.

    Args:
        weights: one for each conserved variable. They are equal unless given.
        power: the sum is raised to it. Well below 1, a flow with small errors counts nearly as one with large ones.

    Example:
        ```python
        model = dgnn.fit(correction, data, loss=dgnn.StateLoss(weights=[10, 1, 1, 0.01]))
        ```
    """

    weights: Sequence[float] | None = None
    power: float = 1.0

    def __post_init__(self) -> None:
        require_above("training.loss.power", self.power)

    @full_precision
    def __call__(self, q: State, target: State, solver: Solver) -> Float[jax.Array, ""]:
        weights = np.ones(len(q)) if self.weights is None else np.asarray(self.weights)
        require(
            weights.shape == (len(q),),
            f"The loss has {weights.size} weights. Give one for each of {', '.join(solver.equation.variables)}.",
        )
        error = q - target
        squares = (error**2).reshape(len(q), -1) @ solver.weights.ravel().astype(error.dtype)
        loss = jnp.asarray(safe_root(squares) @ weights.astype(error.dtype))
        return loss if self.power == 1 else jnp.maximum(loss, 1e-30) ** self.power


def acoustic_weights(solver: Solver, q: Float[np.ndarray, "variable element *node"]) -> list[float] | None:
    """For a gas like `q`: weights under which a sound wave's density and energy count as its momentum does.

    With equal weights the loss of a slow flow is nearly all the energy's. They are rounded, so that round-off in the
    data does not change them.
    """
    gas = solver.equation
    if not isinstance(gas, Euler):
        return None
    sound = float(np.sqrt(gas.gamma * np.mean(gas.primitives(tuple(np.asarray(q, float))).temperature)))
    return [float(f"{weight:.2g}") for weight in (sound, *[1] * gas.dim, (gas.gamma - 1) / sound)]

"""A user's losses, as one number for a whole rollout."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from dgnn.correction import CorrectedSolver
from dgnn.learning.data import Flow
from dgnn.learning.losses import named_loss
from dgnn.learning.recipe import Recipe
from dgnn.learning.weighted_loss import sees_window
from dgnn.physics import Scalar
from dgnn.solver import Solver
from dgnn.support import targets
from dgnn.support.errors import DgnnError, require

States = Float[jax.Array, "snapshot variable element *node"]
Targets = Float[jax.Array, "snapshot *value"]
LossFunction = Callable[..., Float[jax.Array, ""]]
"""loss(q, target, solver), or window_loss(qs, targets, solver)"""


class Ending(NamedTuple):
    """How a rollout ended. A window loss whose `sees_ending` is true gets it as the keyword `ending`."""

    corrected: CorrectedSolver
    q: Float[jax.Array, "variable element *node"]
    """The last state, with any padding that `corrected` has."""
    t: Scalar
    dt: Scalar
    """One corrected step."""


def name_of(loss: LossFunction) -> str:
    """The name of a function, or of an object's class."""
    function = getattr(loss, "func", loss)
    return getattr(function, "__name__", type(function).__name__)


def _scalar(loss: LossFunction, *arguments: PyTree) -> Float[jax.Array, ""]:
    value = loss(*arguments)
    is_number = isinstance(value, jax.Array | np.ndarray | np.number | float)
    found = f"an array of shape {np.shape(value)}" if is_number else f"a {type(value).__name__}"
    require(
        is_number and np.shape(value) == (),
        f"The loss {name_of(loss)} must return a scalar, and it returned {found}. End it in a mean or a sum.",
    )
    require(
        jnp.issubdtype(jnp.result_type(value), jnp.floating),
        f"The loss {name_of(loss)} returned a {jnp.result_type(value)}, which has no gradient. Return a real number.",
    )
    return jnp.asarray(value, float)


@dataclass(frozen=True)
class Objective:
    """The mean of `loss` over a rollout's snapshots, plus `window_loss` of the whole rollout."""

    loss: LossFunction | None
    window_loss: LossFunction | None = None

    @classmethod
    def of(cls, loss: LossFunction | None, window_loss: LossFunction | None) -> "Objective":
        """A `loss` whose `sees_window` is true serves as the `window_loss`."""
        for given in (loss, window_loss):
            require(
                given is None or (callable(given) and not isinstance(given, type)),
                f"The loss {given!r} is not a function of (q, target, solver). Give one, or an instance of a class.",
            )
        if loss is not None and sees_window(loss):
            require(window_loss is None, f"{name_of(loss)} is a window loss already. Add the two in one function.")
            return cls(None, loss)
        return cls(loss, window_loss)

    def __call__(
        self, qs: States, targets: Targets | None, solver: Solver, context: PyTree = None, ending: Ending | None = None
    ) -> jax.Array:
        shared = (solver,) if context is None else (solver, context)
        total = jnp.zeros(())
        if (loss := self.loss) is not None:
            total += jax.vmap(lambda q, target: _scalar(loss, q, target, *shared))(qs, targets).mean()
        if self.window_loss is not None:
            sees_ending = getattr(self.window_loss, "sees_ending", False)
            whole = partial(self.window_loss, ending=ending) if sees_ending else self.window_loss
            total += _scalar(whole, qs, targets, *shared)
        return total

    def check(self, flow: Flow, horizon: int, has_targets: bool = True) -> None:
        """Traces the losses on a rollout of this `flow`, so that a bad one is refused before any work."""
        solver = flow.own_solver
        states = jax.ShapeDtypeStruct((horizon, *solver.shape), solver.dtype)
        shape = solver.shape if flow.targets is None else np.shape(flow.targets)[1:]
        targets = jax.ShapeDtypeStruct((horizon, *shape), solver.dtype) if has_targets else None
        try:
            jax.eval_shape(lambda qs, targets: self(qs, targets, solver, flow.context), states, targets)
        except DgnnError:
            raise
        except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
            remedy = (
                "It is called as loss(q, target, solver), or as window_loss(qs, targets, solver), on JAX's traced "
                f"arrays. A state has shape {solver.shape}. Write it with jax.numpy."
            )
            if "unexpected keyword argument" in str(error):
                remedy = "Check the names of its arguments, and the keys under training.loss."
            if not has_targets:
                remedy = f"It gets no targets, as n_unroll={horizon} is longer than the data. Lower n_unroll."
            raise DgnnError(f"The loss fails: {str(error).splitlines()[0]}\n{remedy}") from error


def _from_config(spec: str | dict[str, PyTree], weights: list[float] | None) -> LossFunction:
    """A `_target_` that names a class is built. One that names a function gets the other keys as arguments."""
    if not (isinstance(spec, dict) and "_target_" in spec):
        return named_loss(spec, weights)
    target = targets.locate("training.loss", spec)
    return (targets.build if isinstance(target, type) else targets.function_from)("training.loss", spec)


def objective_of(
    recipe: Recipe, loss: LossFunction | None = None, window_loss: LossFunction | None = None
) -> Objective | None:
    """Of the losses that are given, or else of the recipe's. None stands for the paper's loss."""
    if loss is not None or window_loss is not None:
        return Objective.of(_from_config(loss, recipe.weights) if isinstance(loss, str) else loss, window_loss)
    return None if recipe.loss == "state" else Objective.of(_from_config(recipe.loss, recipe.weights), None)

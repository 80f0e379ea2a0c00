"""The optimiser of a training: one of dgnn's own, by name, or any of Optax's."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Float, PyTree

from dgnn.learning.recipe import Recipe
from dgnn.learning.soap import scale_by_soap as scale_by_soap
from dgnn.support import targets
from dgnn.support.errors import choose, require

Rate = Float[jax.Array, ""] | float
Rule: TypeAlias = optax.GradientTransformation
OptimizerLike: TypeAlias = str | dict[str, object] | Rule | Callable[..., Rule]
DIRECTIONS = {"adam": optax.scale_by_adam, "soap": scale_by_soap}


def learning_rate(recipe: Recipe, epoch: Any) -> Any:
    """`epoch` counts from 0 and may be fractional."""
    if recipe.decay == "exponential":
        return optax.exponential_decay(recipe.learning_rate, recipe.decay_epochs, recipe.decay_rate, staircase=True)(
            epoch
        )
    if recipe.decay == "linear":
        elapsed = epoch / recipe.epochs
        return recipe.learning_rate * jnp.minimum(0.005 + elapsed / 0.004, 1.002 - elapsed)
    warm_up = jnp.minimum(1.0, 0.01 + epoch / (0.02 * recipe.epochs))
    return warm_up * optax.cosine_decay_schedule(recipe.learning_rate, recipe.epochs, 0.002)(epoch)


def _downhill() -> Rule:
    """By a complex weight, JAX's gradient is the conjugate of the direction in which the loss rises."""
    return optax.stateless(lambda gradients, _: jax.tree.map(jnp.conj, gradients))


def _clip(recipe: Recipe) -> Rule:
    return optax.identity() if recipe.clip is None else optax.clip_by_global_norm(recipe.clip)


def direction(recipe: Recipe) -> Rule:
    """The update of the optimiser that `recipe` names, before the learning rate scales it."""
    scale = choose("training.optimizer", recipe.optimizer, DIRECTIONS)()
    return optax.chain(_downhill(), optax.contrib.split_real_and_imaginary(optax.chain(_clip(recipe), scale)))


def _closure_of(value: object, name: str = "", depth: int = 12) -> Iterator[tuple[str, object]]:
    """The variables that an Optax rule closes over, with their names. It keeps its settings nowhere else."""
    yield name, value
    inner: list[tuple[str, object]] = []
    if isinstance(value, tuple | list | dict):
        inner = [(name, item) for item in (value.values() if isinstance(value, dict) else value)]
    elif isinstance(value, partial):
        inner = [(name, value.func), (name, value.args), *value.keywords.items()]
    elif inspect.isfunction(value):
        inner = list(inspect.getclosurevars(value).nonlocals.items())
    for key, item in inner if depth else ():
        yield from _closure_of(item, key, depth - 1)


def _rate_within(rule: Rule, state: optax.OptState) -> Rate:
    """The rate of the update that `rule` makes from this `state`: the product of all that scales it, or NaN."""
    if injected := optax.tree.get_all_with_path(state, "learning_rate", lambda _, value: jnp.isscalar(value)):
        return injected[-1][1]
    counts = [value for _, value in optax.tree.get_all_with_path(state, "count")]
    factors = [
        value(counts[-1]) if callable(value) else value
        for name, value in _closure_of(rule.update)
        if name == "step_size" or (name == "step_size_fn" and counts)
    ]
    return jnp.abs(jnp.prod(jnp.array(factors, float))) if factors else jnp.nan


def _scaled(rule: Rule, rate: Rate) -> Rule:
    """With the very state of `rule`, which is what the releases' checkpoints hold."""

    def update(gradient: PyTree, state: optax.OptState, params: PyTree) -> tuple[PyTree, optax.OptState]:
        steps, state = rule.update(gradient, state, params)
        return jax.tree.map(lambda step: -jnp.asarray(rate, step.dtype) * step, steps), state

    return Rule(rule.init, update)


def _from_spec(spec: dict[str, object]) -> Rule | Callable[..., Rule]:
    """A target that has a learning rate, and is given none, will get the recipe's."""
    waits = "learning_rate" not in spec and targets.accepts(targets.locate("training.optimizer", spec), "learning_rate")
    if not waits:
        return targets.build("training.optimizer", spec)
    return lambda learning_rate: targets.build("training.optimizer", spec, learning_rate=learning_rate)


def _is_rule(value: object) -> bool:
    return not isinstance(value, type) and all(callable(getattr(value, name, None)) for name in ("init", "update"))


@dataclass(frozen=True)
class Optimizer:
    """How a gradient moves the weights.

    Attributes:
        rule_at: the Optax rule at a learning rate.
        schedule: the learning rate at an epoch, or None for a rule that has its own.
        description: its name, or the numbers that it was made of, by which a checkpoint tells it from another.
    """

    rule_at: Callable[[Rate], Rule]
    schedule: Callable[[Rate], Rate] | None
    description: str

    @classmethod
    def of(cls, recipe: Recipe, given: OptimizerLike | None = None) -> "Optimizer":
        """The `given` optimiser, or else the recipe's. The recipe's `clip` comes before either.

        It is a name, a `_target_`, an Optax rule, or a function that makes a rule of a `learning_rate`.
        """
        given = recipe.optimizer if given is None else given
        if isinstance(given, str):
            named = direction(Recipe(optimizer=given, clip=recipe.clip))
            return cls(partial(_scaled, named), partial(learning_rate, recipe), given)
        made = _from_spec(given) if isinstance(given, dict) else given
        has_rate = _is_rule(made)
        require(
            has_rate or (callable(made) and _is_rule(made(learning_rate=1.0))),
            f"The optimizer is a {type(made).__name__}. Give one of Optax's, such as optax.adam(1e-3).",
        )

        def rule_at(rate: Rate) -> Rule:
            return optax.chain(_downhill(), _clip(recipe), made if has_rate else made(learning_rate=rate))

        numbers = sorted({value for _, value in _closure_of(rule_at(1.0)) if isinstance(value, int | float)})
        return cls(rule_at, None if has_rate else partial(learning_rate, recipe), f"Optax's, with {numbers}")

    def init(self, params: PyTree) -> optax.OptState:
        """Its state before any update of these `params`."""
        return self.rule_at(1.0).init(params)

    def step(
        self,
        params: PyTree,
        state: optax.OptState,
        gradient: PyTree,
        epoch: Rate,
        value: jax.Array,
        loss: Callable[[PyTree], jax.Array],
    ) -> tuple[PyTree, optax.OptState, Rate]:
        """The new parameters and state, and the rate that was used. Some rules read the `loss`, or its `value`."""
        rate = self.schedule(epoch) if self.schedule else None
        rule = optax.with_extra_args_support(self.rule_at(1.0 if rate is None else rate))
        steps, new = rule.update(gradient, state, params, value=value, grad=gradient, value_fn=loss)
        # A float64 rate must not change the types in a loop's carry.
        new = jax.tree.map(lambda now, before: jnp.asarray(now).astype(jnp.asarray(before).dtype), new, state)
        return optax.apply_updates(params, steps), new, _rate_within(rule, state) if rate is None else rate

"""The SOAP optimiser, as an Optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from dgnn.solver.precision import full_precision


class _Preconditioner(NamedTuple):
    mean: jax.Array
    square: jax.Array
    moments: tuple[jax.Array, jax.Array]
    bases: tuple[jax.Array, jax.Array]


def _eigenvectors(matrices: jax.Array) -> jax.Array:
    """One matrix at a time. A batch waits on XLA's thread pool from inside it, and two batches can deadlock."""
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    return jax.lax.map(lambda matrix: jnp.linalg.eigh(matrix)[1], flat).reshape(matrices.shape)


def scale_by_soap(b1: float = 0.95, b2: float = 0.99, refresh: int = 40) -> optax.GradientTransformation:
    """Adam in the eigenbasis of each matrix's gradient covariances: SOAP, by Vyas et al. Optax has none."""

    def as_matrix(leaf: jax.Array) -> jax.Array:
        return leaf if leaf.ndim > 1 else leaf.reshape(1, -1)

    def start(leaf: jax.Array) -> _Preconditioner:
        zeros = jnp.zeros_like(as_matrix(leaf))
        left, right = (
            jnp.broadcast_to(jnp.eye(n, dtype=leaf.dtype), (*zeros.shape[:-2], n, n)) for n in zeros.shape[-2:]
        )
        return _Preconditioner(zeros, zeros, (0 * left, 0 * right), (left, right))

    def rebase(old: _Preconditioner) -> _Preconditioner:
        left, right = (_eigenvectors(moment) for moment in old.moments)
        square = (left.mT @ old.bases[0]) ** 2 @ old.square @ (old.bases[1].mT @ right) ** 2
        return old._replace(square=square, bases=(left, right))

    def advance(leaf: jax.Array, old: _Preconditioner, count: jax.Array) -> tuple[jax.Array, _Preconditioner]:
        gradient, (left, right) = as_matrix(leaf), old.bases
        mean = b1 * old.mean + (1 - b1) * gradient
        square = b2 * old.square + (1 - b2) * (left.mT @ gradient @ right) ** 2
        moments = (b2 * old.moments[0] + gradient @ gradient.mT, b2 * old.moments[1] + gradient.mT @ gradient)
        unbias = (jnp.sqrt(1 - b2**count) / (1 - b1**count)).astype(leaf.dtype)
        direction = left @ (left.mT @ mean @ right / (jnp.sqrt(square) + 1e-15)) @ right.mT
        return unbias * direction.reshape(leaf.shape), _Preconditioner(mean, square, moments, old.bases)

    @full_precision
    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(gradients)
        count = state[0] + 1
        directions, new = zip(*(advance(leaf, old, count) for leaf, old in zip(leaves, state[1])))
        new = jax.lax.cond(count % refresh == 2, lambda olds: tuple(map(rebase, olds)), lambda olds: olds, new)
        return jax.tree.unflatten(structure, directions), (count, new)

    return optax.GradientTransformation(lambda p: (jnp.zeros((), int), tuple(map(start, jax.tree.leaves(p)))), update)


def soap(
    learning_rate: optax.ScalarOrSchedule, b1: float = 0.95, b2: float = 0.99, weight_decay: float = 0.0
) -> optax.GradientTransformation:
    """SOAP as a whole optimiser, for real weights.

    Args:
        learning_rate: a number, or an Optax schedule.
        b1: the decay of the gradient's mean.
        b2: the decay of its second moments.
        weight_decay: as AdamW's. In a long training it keeps the weights from drifting until gates saturate.

    Example:
        ```python
        model = dgnn.fit(correction, data, optimizer=soap(3e-3, b2=0.995))
        ```
    """
    decay = [optax.add_decayed_weights(weight_decay)] if weight_decay else []
    return optax.chain(scale_by_soap(b1, b2), *decay, optax.scale_by_learning_rate(learning_rate))

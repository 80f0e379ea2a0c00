"""Loops over any step, with checkpoints wherever reverse mode would keep more than its budget."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from dgnn.physics import Scalar
from dgnn.solver.checkpointing import Budget, Carry, bytes_of, in_segments

Body = Callable[[Carry, Scalar], tuple[Carry, PyTree[jax.Array]]]
"""body(carry, index), as for `jax.lax.scan`."""


def kept_by(body: Body[Carry], carry: Carry) -> int:
    """The bytes that reverse mode keeps of one pass. They are none if it cannot be differentiated."""
    try:
        return bytes_of(jax.eval_shape(lambda own, index: jax.vjp(lambda own: body(own, index), own)[1], carry, 0))
    except (ValueError, NotImplementedError):
        return 0


def scan_within(
    budget: Budget | None, estimate: float, body: Body[Carry], carry: Carry, count: int
) -> tuple[Carry, PyTree]:
    """`jax.lax.scan` of `body` over `count` indices.

    Args:
        budget: of memory, or None where no gradient can be asked for.
        estimate: of the bytes that a pass keeps. Measuring them takes a trace, which a short loop is spared.
        body: one pass.
        carry: what the first pass starts from.
        count: the number of passes.
    """

    def stretch(carry: Carry, first: Scalar, count: int) -> tuple[Carry, PyTree]:
        return jax.lax.scan(body, carry, first + jnp.arange(count))

    state = bytes_of(carry)
    if budget is None or count < 2 or budget.surely_holds(count * estimate, state):
        return stretch(carry, 0, count)
    return in_segments(stretch, carry, 0, count, budget.schedule(count, max(kept_by(body, carry), state), state))

"""Reverse mode through any number of steps, in bounded memory.

The schedule is the multi-level checkpointing of Charpentier (2001), "Checkpointing schemes for adjoint codes", SIAM J.
Sci. Comput. 22, which Chen et al. (2016, arXiv 1604.06174) call recursive. The forward pass keeps only the states that
begin segments. The backward pass runs each segment again, and may cut it into segments in its turn. Each level so
costs one more forward run, and the memory falls as a higher root of the number of steps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import TypeVar

import jax
import jax.numpy as jnp
import psutil
from jaxtyping import PyTree

from dgnn.physics import Scalar
from dgnn.support.errors import require

Carry = TypeVar("Carry")
Stretch = Callable[[Carry, Scalar, int], tuple[Carry, PyTree[jax.Array]]]
"""stretch(carry, first, count) takes so many units from the one numbered `first`, and stacks what each observes."""

USUAL_BYTES = 2**28
USUAL_STATES = 200
"""The default budget is the larger of these two, so that a large mesh needs no more levels than a small one."""
SHARE_OF_MACHINE = 0.25
CACHED_BYTES, SHORTEST_SPAN = 2**22, 8
"""A segment runs faster if what it keeps stays in the cache, until it is so short that its start costs more."""


def bytes_of(tree: PyTree) -> int:
    return sum(
        getattr(leaf, "size", 1) * getattr(leaf, "dtype", jnp.dtype(float)).itemsize for leaf in jax.tree.leaves(tree)
    )


def _device_bytes() -> int:
    """What JAX may use of a GPU's memory. A CPU has the machine's."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or psutil.virtual_memory().total


def _dividing(span: int, count: int) -> int:
    """A shorter last segment would be compiled a second time, so a divisor of `count` is worth up to half the span."""
    return next((own for own in range(span, span // 2, -1) if count % own == 0), span)


def kept_bytes(spans: Sequence[int], count: int, unit: float, state: int) -> float:
    """The most that the schedule `spans` keeps at once. The arguments are those of `schedule`."""
    lengths = [count, *spans]
    return state * sum(-(-outer // inner) for outer, inner in zip(lengths, spans)) + unit * lengths[-1]


def schedule(count: int, unit: float, state: int, budget: float) -> list[int]:
    """The units in a segment at each level, from the outermost. It has the fewest levels that keep to the `budget`.

    If none does, it is the one that keeps the least.

    Args:
        count: the number of units, such as steps.
        unit: the bytes that the backward pass needs of each.
        state: the bytes of a checkpoint.
        budget: in bytes.

    Example:
        >>> schedule(10_000, unit=4, state=1, budget=500)
        [50]
    """
    candidates: list[list[int]] = [[]]
    for levels in range(1, count.bit_length()):
        # The sum is least where each level keeps as much as the innermost segment does.
        innermost = max(1.0, (count * (state / unit) ** levels) ** (1 / (levels + 1)))
        branching = (count / innermost) ** (1 / levels)
        spans = [max(1, min(count, round(innermost * branching**level))) for level in reversed(range(levels))]
        even = [count]
        for span in spans:
            even.append(_dividing(min(span, even[-1]), even[-1]))
        candidates += [even[1:], spans]
    size = partial(kept_bytes, count=count, unit=unit, state=state)
    return next((spans for spans in candidates if size(spans) <= budget), min(candidates, key=size))


def _shortened(spans: list[int], count: int, unit: float, state: int, budget: float) -> list[int]:
    """The schedule `spans`, with what is left of the budget spent on shorter innermost segments."""
    if not spans:
        return spans
    *outer, innermost = spans
    shorter = range(max(SHORTEST_SPAN, int(CACHED_BYTES / unit)), innermost)
    fitting = [span for span in shorter if kept_bytes([*outer, span], count, unit, state) <= budget]
    even = [span for span in fitting if span < 2 * fitting[0] and [count, *outer][-1] % span == 0]
    return [*outer, [*even, *fitting, innermost][0]]


@dataclass(frozen=True)
class Budget:
    """What reverse mode may keep: a `share` of the user's `memory`, in bytes, or with None of the default."""

    memory: float | None = None
    share: float = 1.0

    def __post_init__(self) -> None:
        require(
            self.memory is None or (isinstance(self.memory, Real) and self.memory > 0),
            f"memory={self.memory!r} must be a positive number of bytes, such as 2e9.",
        )

    def part(self, share: float) -> "Budget":
        return replace(self, share=self.share * share)

    def size(self, state: int) -> float:
        """In bytes, where a state has so many."""
        if self.memory is not None:
            return self.share * self.memory
        return self.share * max(USUAL_BYTES, min(USUAL_STATES * state, SHARE_OF_MACHINE * _device_bytes()))

    def surely_holds(self, estimate: float, state: int) -> bool:
        """A user's own limit is never left to an estimate."""
        return self.memory == math.inf or (self.memory is None and estimate <= self.size(state))

    def schedule(self, count: int, unit: float, state: int) -> list[int]:
        """`schedule` within this budget. The default is exceeded if need be, and a user's is not."""
        spans = schedule(count, unit, state, self.size(state))
        needed = kept_bytes(spans, count, unit, state)
        require(
            self.memory is None or needed <= self.size(state),
            f"memory={self.memory} counts bytes, and is too little for a gradient through these steps. "
            f"Give at least {math.ceil(needed / self.share / 1e5) / 10:g}e6, or leave it out.",
        )
        return _shortened(spans, count, unit, state, self.size(state))


DEFAULT_BUDGET = Budget()


def in_segments(
    stretch: Stretch[Carry], carry: Carry, first: Scalar, count: int, spans: Sequence[int]
) -> tuple[Carry, PyTree]:
    """`stretch(carry, first, count)`, with the checkpoints of the schedule `spans`."""
    if not spans:
        return stretch(carry, first, count)
    span, *inner = spans
    if count <= span:
        return in_segments(stretch, carry, first, count, inner)

    def segment(length: int, carry: Carry, start: Scalar) -> tuple[Carry, PyTree]:
        return in_segments(stretch, carry, start, length, inner)

    whole, rest = divmod(count, span)
    repeated = jax.checkpoint(partial(segment, span), prevent_cse=False)  # a loop keeps its passes apart anyway
    carry, observed = jax.lax.scan(repeated, carry, first + span * jnp.arange(whole))
    observed = jax.tree.map(lambda values: values.reshape(whole * span, *values.shape[2:]), observed)
    if not rest:
        return carry, observed
    carry, last = jax.checkpoint(partial(segment, rest))(carry, first + whole * span)
    return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), observed, last)

"""Every derivative of a native call: reverse mode by its adjoint, and all others by the same function in XLA.

A `jax.custom_vjp` would refuse forward mode. So the call has a `jax.custom_jvp`, whose tangent is one linear
operation. Evaluated, that operation runs XLA's forward mode, and transposed it runs the adjoint. JAX traces only the
one that is used, so a gradient compiles none of XLA's solver.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import PyTree

from dgnn.solver.native.linear import linear_call, sealed

Inputs = TypeVar("Inputs")
"""Any pytree. A tree of this form also serves for cotangents, and to say which of them are asked for."""
Tape: TypeAlias = PyTree[jax.Array]
Leaves = Sequence[jax.Array]


def is_asked(asked: PyTree[bool]) -> bool:
    return any(jax.tree.leaves(asked))


def _by_some(function: Callable[[Inputs], PyTree], inputs: Inputs, asked: Inputs) -> Callable[[Leaves], PyTree]:
    """`function` of the `asked` leaves alone. The others stay constant, and so cost no derivative."""

    def of_leaves(changed: Leaves) -> PyTree:
        remaining = iter(changed)
        return function(jax.tree.map(lambda leaf, varies: next(remaining) if varies else leaf, inputs, asked))

    return of_leaves


def _picked(tree: PyTree, asked: PyTree[bool]) -> list[jax.Array]:
    """Of a tree that may hold anything, such as None, in place of a part of which nothing is asked."""
    by_part = jax.tree.map(
        lambda flags, part: list(compress(jax.tree.leaves(part), jax.tree.leaves(flags))),
        asked,
        tree,
        is_leaf=lambda flags: not is_asked(flags),
    )
    return jax.tree.leaves(by_part)


def _varying(tangents: PyTree) -> PyTree[bool]:
    return jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents)


def jvp_by_varying(function: Callable[[Inputs], PyTree], inputs: Inputs, tangents: Inputs) -> tuple[PyTree, PyTree]:
    """`jax.jvp`, for the rule of a `jax.custom_jvp`, some of whose `tangents` are symbolic zeros."""
    asked = _varying(tangents)
    return jax.jvp(_by_some(function, inputs, asked), [_picked(inputs, asked)], [_picked(tangents, asked)])


@dataclass(frozen=True)
class Differentiable(Generic[Inputs]):
    """A native function of `Inputs` that gives one array. None of these functions may close over a traced value.

    Args:
        run: the function.
        pull_back: pull_back(inputs, tape, cotangent, asked) gives the cotangents that are asked for.
        reference: the same function in XLA.
        instead: instead(asked) may give another function to differentiate, as where the adjoint lacks a cotangent.
        taped: gives the result, and what the adjoint needs beside the inputs, if it needs anything.

    Example:
        ```python
        double = Differentiable(kernel, lambda x, tape, bar, asked: kernel(bar), reference=lambda x: 2 * x)
        jax.hessian(lambda x: (double(x) ** 2).sum())(x)
        ```
    """

    run: Callable[[Inputs], jax.Array]
    pull_back: Callable[[Inputs, Tape, jax.Array, Inputs], Inputs]
    reference: Callable[[Inputs], jax.Array]
    instead: Callable[[Inputs], Callable[[Inputs], jax.Array] | None] = lambda asked: None
    taped: Callable[[Inputs], tuple[jax.Array, Tape]] | None = None

    def __call__(self, inputs: Inputs) -> jax.Array:
        def jvp(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[jax.Array, jax.Array]:
            if other := self.instead(_varying(*tangents)):
                return jvp_by_varying(other, *primals, *tangents)
            result, tape = self._with_tape(*primals)
            return result, self._tangent(result, tape, *primals, *tangents)

        function = jax.custom_jvp(self.run)
        function.defjvp(jvp, symbolic_zeros=True)
        return function(inputs)

    def _with_tape(self, inputs: Inputs) -> tuple[jax.Array, Tape]:
        """A higher derivative differentiates this too. No tangent passes through the tape, which XLA never reads."""
        if self.taped is None:
            return sealed(self, inputs), None

        def jvp(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[PyTree, PyTree]:
            result, tape = self._with_tape(*primals)
            other = self.instead(_varying(*tangents))
            tangent = (
                jvp_by_varying(other, *primals, *tangents)[1]
                if other
                else self._tangent(result, tape, *primals, *tangents)
            )
            return (result, tape), (tangent, zero_from_primal(tape, symbolic_zeros=True))

        function = jax.custom_jvp(self.taped)
        function.defjvp(jvp, symbolic_zeros=True)
        return sealed(function, inputs, first_alone=self)  # the first pass over a checkpointed segment needs no tape

    def _tangent(self, result: jax.Array, tape: Tape, inputs: Inputs, tangents: Inputs) -> jax.Array:
        asked = _varying(tangents)

        def forward(kept: tuple[Inputs, Tape], changes: Leaves) -> list[jax.Array]:
            return [jax.jvp(_by_some(self.reference, kept[0], asked), [_picked(kept[0], asked)], [list(changes)])[1]]

        def backward(kept: tuple[Inputs, Tape], cotangents: Leaves) -> Leaves:
            return self._pulled_back(asked, *kept, *cotangents)

        if not is_asked(asked):
            return jnp.zeros_like(result)
        return linear_call(forward, backward, (inputs, tape), _picked(tangents, asked), like=[result])[0]

    def _pulled_back(self, asked: Inputs, inputs: Inputs, tape: Tape, cotangent: jax.Array) -> Leaves:
        """The adjoint, which a Hessian-vector product differentiates in its turn."""

        def natively(inputs: Inputs, tape: Tape, cotangent: jax.Array) -> Leaves:
            found = _picked(self.pull_back(inputs, tape, cotangent, asked), asked)
            return [bar.astype(jnp.result_type(own)) for bar, own in zip(found, _picked(inputs, asked), strict=True)]

        def in_xla(arguments: tuple[Inputs, jax.Array]) -> Leaves:
            inputs, cotangent = arguments
            return jax.vjp(_by_some(self.reference, inputs, asked), _picked(inputs, asked))[1](cotangent)[0]

        function = jax.custom_jvp(natively)
        function.defjvp(partial(_without_tape, in_xla), symbolic_zeros=True)
        return function(inputs, tape, cotangent)


def _without_tape(function: Callable[[PyTree], Leaves], primals: tuple, tangents: tuple) -> tuple[Leaves, Leaves]:
    return jvp_by_varying(function, primals[::2], tangents[::2])

"""A linear function with a transpose of its own, as one JAX operation.

`jax.custom_derivatives.linear_call` does the same, but it traces the function even where only the transpose runs, and
it cannot be batched.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import PyTree

Leaves = Sequence[jax.Array]
Function = Callable[[PyTree[jax.Array], Leaves], Leaves]


@dataclass(frozen=True, eq=False)
class _Map:
    """The operation's first `count` operands are fixed, and it is linear in the rest."""

    forward: Function
    backward: Function
    count: int
    results: tuple[ShapedArray, ...]
    first_alone: Function | None = None
    """A cheaper `forward`, for where only the first result is used."""

    def __call__(self, *operands: jax.Array) -> Leaves:
        return self.forward(operands[: self.count], operands[self.count :])

    def __repr__(self) -> str:
        return "linear map"  # a jaxpr's text holds no address, so that equal programs read alike


def linear_call(forward: Function, backward: Function, fixed: PyTree, linear: Leaves, like: Leaves) -> Leaves:
    """`forward(fixed, linear)`, whose transpose is `backward(fixed, cotangents)`. The results are shaped as `like`.

    Example:
        ```python
        (y,) = linear_call(lambda a, x: [a @ x[0]], lambda a, bars: [a.T @ bars[0]], matrix, [x], like=[x])
        ```
    """
    leaves, form = jax.tree.flatten(fixed)

    def on_leaves(function: Function) -> Function:
        return lambda leaves, others: function(jax.tree.unflatten(form, leaves), others)

    results = tuple(jax.typeof(each).to_tangent_aval() for each in like)
    return _LINEAR.bind(*leaves, *linear, function=_Map(on_leaves(forward), on_leaves(backward), len(leaves), results))


def sealed(
    function: Callable[[PyTree], PyTree], inputs: PyTree, first_alone: Callable[[PyTree], jax.Array] | None = None
) -> PyTree:
    """`function(inputs)` as one operation, which JAX opens only to differentiate or to compile it.

    When JAX differentiates a loop, it hoists what is constant, and so drops the rule of each `jax.custom_jvp` that it
    can see in the body. A second derivative needs those rules.

    Args:
        function: closes over no traced value.
        inputs: its argument.
        first_alone: gives just the first array of the result. It takes over wherever the rest are not used.

    Example:
        ```python
        y = sealed(jax.nn.relu, x)
        ```
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(inputs)
    leaves, form = jax.tree.flatten(inputs)

    def run(fixed: Leaves, _: Leaves) -> Leaves:
        return jaxpr_as_fun(traced)(*fixed)

    shorter = None if first_alone is None else lambda fixed, _: [first_alone(jax.tree.unflatten(form, fixed))]
    found = _LINEAR.bind(*leaves, function=_Map(run, run, len(leaves), tuple(traced.out_avals), shorter))
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _evaluated(*operands: jax.Array, function: _Map) -> Leaves:
    return function(*operands)


def _transposed(cotangents: Leaves, *operands: jax.Array, function: _Map) -> list[jax.Array | None]:
    fixed, linear = operands[: function.count], operands[function.count :]
    if all(isinstance(each, ad.Zero) for each in cotangents):
        return [None] * len(operands)
    found = function.backward(fixed, [ad.instantiate_zeros(each) for each in cotangents])
    return [None] * len(fixed) + [bar if ad.is_undefined_primal(own) else None for bar, own in zip(found, linear)]


def _differentiated(operands: Leaves, tangents: Leaves, *, function: _Map) -> tuple[Leaves, Leaves]:
    varies = [not isinstance(tangent, ad.Zero) for tangent in tangents]

    def of_varying(*changed: jax.Array) -> Leaves:
        remaining = iter(changed)
        return function(*(next(remaining) if flag else own for own, flag in zip(operands, varies)))

    primals, changes = ([own for own, flag in zip(group, varies) if flag] for group in (operands, tangents))
    return jax.jvp(of_varying, primals, changes)


def _batched(operands: Leaves, axes: Sequence[int | None], *, function: _Map) -> tuple[Leaves, list[int]]:
    size = next(own.shape[axis] for own, axis in zip(operands, axes) if axis is not None)
    count, in_axes = function.count, (tuple(axes[: function.count]), 0)
    linear = [
        jnp.broadcast_to(own, (size, *jnp.shape(own))) if axis is None else jnp.moveaxis(own, axis, 0)
        for own, axis in zip(operands[count:], axes[count:])
    ]
    batched = replace(
        function,
        forward=jax.vmap(function.forward, in_axes),
        backward=jax.vmap(function.backward, in_axes),
        first_alone=None if function.first_alone is None else jax.vmap(function.first_alone, in_axes),
        results=tuple(ShapedArray((size, *each.shape), each.dtype) for each in function.results),
    )
    return _LINEAR.bind(*operands[:count], *linear, function=batched), [0] * len(function.results)


def _pruned(used: list[bool], *rest: list[bool] | JaxprEqn) -> tuple[list[bool], JaxprEqn | None]:
    """Which operands are needed, and the call that gives the results that are `used`."""
    call = rest[-1]  # newer releases of JAX give another list before it
    assert isinstance(call, JaxprEqn)
    function: _Map = call.params["function"]
    if function.first_alone is not None and not any(used[1:]):
        shorter = replace(function, forward=function.first_alone, results=function.results[:1], first_alone=None)
        call = call.replace(outvars=call.outvars[:1], params={"function": shorter})
    return [any(used)] * len(call.invars), call if any(used) else None


_LINEAR = Primitive("dgnn_linear")
_LINEAR.multiple_results = True
_LINEAR.def_impl(_evaluated)
_LINEAR.def_abstract_eval(lambda *_, function: function.results)
mlir.register_lowering(_LINEAR, mlir.lower_fun(_evaluated))
ad.primitive_transposes[_LINEAR] = _transposed
ad.primitive_jvps[_LINEAR] = _differentiated
batching.primitive_batchers[_LINEAR] = _batched
partial_eval.dce_rules[_LINEAR] = _pruned

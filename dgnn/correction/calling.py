"""Calling a user's network for one step, with its mode, its keys and its carry, and refusing one that does not fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from flax.errors import FlaxError
from jaxtyping import PyTree

from dgnn.correction.base import Memory
from dgnn.correction.modules import Call, Network, Tree, in_precision
from dgnn.physics import Scalar
from dgnn.support.errors import DgnnError, require


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


def _like(new: PyTree, old: PyTree) -> PyTree:
    """A loop keeps the types of what it carries."""
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, old)


@dataclass(frozen=True)
class Caller:
    """A network with the arguments of one call. It must give `outputs` values for each row, or pixel, of `x`."""

    network: Network
    call: Call
    outputs: int
    precision: str

    @property
    def _x(self) -> jax.Array:
        return self.call.inputs[0]

    @property
    def is_recurrent(self) -> bool:
        return "carry" in self.network.arguments

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except DgnnError:
            raise
        except (TypeError, ValueError, IndexError, AttributeError, AssertionError, FlaxError) as error:
            called = "module(x, neighbours)" if len(self.call.inputs) > 1 else "module(x)"
            hint = " Its first carry is None, unless it has an initialize_carry method." * self.is_recurrent
            raise DgnnError(
                f"The network {self.network.name} fails on inputs of shape {self._x.shape}: "
                f"{str(error).partition(' (http')[0]}\nIt is called as {called}, and must map {self._x.shape[-1]} "
                f"features to {self.outputs} values.{hint}"
            ) from error

    def _with_carry(self, carry: PyTree) -> Call:
        return Call(self.call.inputs, self.call.offered | {"carry": carry})

    def init(self, key: jax.Array) -> tuple[Tree, Tree]:
        """The first params and statistics."""
        with self._explained():
            params, statistics = self.network.init(key, self._with_carry(self._own_carry()))
        self._require_savable(params)
        return in_precision(params, self.precision), in_precision(statistics, self.precision)

    def tried(self) -> list[jax.Array]:
        """The first outputs, in a run and in training. Tracing this shows whatever is wrong with the module."""
        key = jax.random.key(0)
        params, statistics = self.init(key)
        return [self(params, statistics, Memory(key=mode), 0.0)[0] for mode in (None, key)]

    def _require_savable(self, params: Tree) -> None:
        """A model file holds one array under each path of names."""
        name = self.network.name
        require(params, f"The network {name} has no parameters to train. Give it a layer.")
        for path, value in traverse_util.flatten_dict(params).items():
            is_array = isinstance(value, jax.Array | np.ndarray) and jnp.issubdtype(value.dtype, jnp.inexact)
            require(
                is_array and not any("/" in part for part in path),
                f"The network {name} has a parameter, {'.'.join(path)}, that a model file cannot hold. Make each "
                "parameter one real or complex array, with no slash in its name.",
            )

    def _own_carry(self) -> PyTree:
        if not (self.is_recurrent and self.network.makes_carry):
            return None
        return self.network.own_carry(self._x.shape)

    def first_carry(self, params: Tree, statistics: Tree) -> PyTree:
        """The module's own, or else zeros in the shapes that it returns for a carry of None."""
        if not self.is_recurrent:
            return None
        with self._explained():
            carry = self._own_carry()
        if carry is None:
            shapes = jax.eval_shape(lambda: self._applied(params, statistics, None, jax.random.key(0), False)[1])
            carry = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return in_precision(carry, self.precision)

    def __call__(self, params: Tree, statistics: Tree, memory: Memory, t: Scalar) -> tuple[jax.Array, Memory]:
        """The outputs and the next memory. The memory's statistics, if it has any, replace the model's."""
        statistics, training = memory.statistics or statistics, memory.key is not None
        carry = self.first_carry(params, statistics) if memory.carry is None else memory.carry
        # A module that draws random numbers in a run gets new ones at each time, and the same in every such run.
        moment = jax.lax.bitcast_convert_type(jnp.asarray(jax.lax.stop_gradient(t), jnp.float32), jnp.uint32)
        key = jax.random.fold_in(jax.random.key(0), moment) if memory.key is None else memory.key
        y, carry, after = self._applied(params, statistics, carry, key, training)
        if memory.carry is not None:
            memory = memory._replace(carry=_like(carry, memory.carry))
        if training and memory.statistics:
            memory = memory._replace(statistics=jax.lax.stop_gradient(_like(after, memory.statistics)))
        return y, memory

    def _applied(
        self, params: Tree, statistics: Tree, carry: PyTree, key: jax.Array, training: bool
    ) -> tuple[jax.Array, PyTree, Tree]:
        with self._explained():
            result, after = self.network.apply(params, statistics, self._with_carry(carry), key, training)
        y, carry = self._parted(result, carry) if self.is_recurrent else (result, carry)
        name, wanted = self.network.name, (*self._x.shape[:-1], self.outputs)
        require(
            getattr(y, "shape", None) == wanted,
            f"The network must map each {'row' if len(wanted) == 2 else 'node'} to {self.outputs} values, which is the "
            f"shape {wanted} here; {name} gave {getattr(y, 'shape', type(y).__name__)}. Give it an `outputs` field, "
            "and end in that width.",
        )
        require(not jnp.iscomplexobj(y), f"The network {name} gives complex values. Return their real part.")
        return y, carry, after

    def _parted(self, pair: PyTree, before: PyTree) -> tuple[jax.Array, PyTree]:
        """The outputs and the carry. Where their shapes do not tell them apart, the order of the arguments does."""
        name, wanted = self.network.name, (*self._x.shape[:-1], self.outputs)
        require(
            isinstance(pair, tuple | list) and len(pair) == 2,
            f"The network {name} has a `carry` argument, so it must return a pair: its outputs and the next carry.",
        )
        y, carry = pair[::-1] if self.network.arguments[0] == "carry" else pair
        if getattr(y, "shape", None) != wanted == getattr(carry, "shape", None):
            y, carry = carry, y
        require(
            before is None or _shapes(carry) == _shapes(before),
            f"The network {name} is given a carry of shapes {_shapes(before)[1]}, and returns {_shapes(carry)[1]}. "
            "Keep the carry's structure and shapes.",
        )
        return y, carry

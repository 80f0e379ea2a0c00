"""A user's Flax module, linen or nnx, as pure functions of nested dictionaries of arrays."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from flax import nnx, traverse_util
from jaxtyping import PyTree

from dgnn.support.errors import DgnnError, require

Module = nn.Module | nnx.Module
Tree = dict[str, PyTree]
MODES = {"train": True, "training": True, "is_training": True, "deterministic": False, "use_running_average": False}
"""The names under which a module may take its mode, and the value of each in training."""
OUTPUT_NAMES = ("outputs", "out_features", "dout", "d_out", "n_out", "out_dim", "output_dim", "out_size")
INPUT_NAMES = ("features", "in_features", "din", "d_in", "n_in", "in_dim", "input_dim", "in_size", "inputs")


def _modes(training: bool) -> dict[str, bool]:
    return {name: value == training for name, value in MODES.items()}


def call_with(function: Callable[..., PyTree], values: Sequence[PyTree], offered: Mapping[str, PyTree]) -> PyTree:
    """Gives `function` those of `offered` that it names. Its other arguments take `values`, in order."""
    waiting, arguments, keywords, by_place = list(values), [], {}, True
    for name, parameter in inspect.signature(function).parameters.items():
        by_place = by_place and parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        if name in offered and not by_place:
            keywords[name] = offered[name]
        elif by_place and (name in offered or waiting):
            arguments.append(offered[name] if name in offered else waiting.pop(0))
        else:
            by_place = False
    return function(*arguments, *waiting, **keywords)


class Call(NamedTuple):
    """One call of a module."""

    inputs: tuple[jax.Array, ...]
    offered: dict[str, PyTree]
    """What it gets if it has an argument of that name."""


class Network:
    """What linen and nnx modules have in common. `variables` is always the pair of params and statistics."""

    def __init__(self, module: Module) -> None:
        self.name = type(module).__name__
        require(callable(module), f"The network {self.name} has no __call__ method. Give it one.")
        self.arguments = list(inspect.signature(module.__call__).parameters)
        self.makes_carry = hasattr(module, "initialize_carry")

    def init(self, key: jax.Array, call: Call) -> tuple[Tree, Tree]:
        """The first params and statistics."""
        raise NotImplementedError

    def apply(self, params: Tree, statistics: Tree, call: Call, key: jax.Array, training: bool) -> tuple[PyTree, Tree]:
        """What the module returns, and the statistics after the call."""
        raise NotImplementedError

    def own_carry(self, shape: tuple[int, ...]) -> PyTree:
        """From the module's `initialize_carry`, for inputs of this shape."""
        raise NotImplementedError


def _call_for_carry(method: Callable[..., PyTree], shape: tuple[int, ...]) -> PyTree:
    key = jax.random.key(0)
    offered = {"rng": key, "key": key, "rngs": nnx.Rngs(key), "elements": shape[0], "batch_size": shape[0]}
    names = inspect.signature(method).parameters
    return call_with(method, [] if {"elements", "batch_size"} & set(names) else [shape], offered)


def _with_layer_modes(
    training: bool, method: Callable[..., PyTree], args: tuple, keywords: dict, context: nn.module.InterceptorContext
) -> PyTree:
    """Dropout and BatchNorm get the mode, if the module passes them none. Dropout never acts outside training."""
    layer = context.module
    if context.method_name == "__call__" and isinstance(layer, nn.Dropout | nn.BatchNorm):
        name = "deterministic" if isinstance(layer, nn.Dropout) else "use_running_average"
        if name == "deterministic" and not training:
            return args[0] if args else keywords["inputs"]
        if getattr(layer, name) is None and keywords.get(name) is None and len(args) < 2:
            keywords = keywords | {name: not training}
    return method(*args, **keywords)


class LinenNetwork(Network):
    def __init__(self, module: nn.Module) -> None:
        super().__init__(module)
        self.module = module

    def _in_mode(self, call: Call, training: bool) -> tuple[nn.Module, Callable[[nn.Module], PyTree]]:
        """A mode goes to the field of its name, or to the argument if the field is None or missing."""
        fields, modes = {field.name for field in dataclasses.fields(self.module)}, _modes(training)
        passed = {name for name in self.arguments if name not in fields or getattr(self.module, name) is None}
        changed: dict[str, Any] = {name: modes[name] for name in modes.keys() & (fields - passed)}
        module = self.module.clone(**changed)
        offered = call.offered | {name: modes[name] for name in modes.keys() & passed}

        def method(bound: nn.Module) -> PyTree:
            with nn.intercept_methods(partial(_with_layer_modes, training)):
                return call_with(bound.__call__, call.inputs, offered)

        return module, method

    def init(self, key: jax.Array, call: Call) -> tuple[Tree, Tree]:
        module, method = self._in_mode(call, training=True)
        # Partitioning is dropped, as every device holds the whole network.
        variables = dict(nn.unbox(module.init(key, method=method)))
        params = variables.pop("params", {})
        # What `sow` records is a tuple, and no variable.
        kept = {path: leaf for path, leaf in traverse_util.flatten_dict(variables).items() if type(leaf) is not tuple}
        return params, traverse_util.unflatten_dict(kept)

    def apply(self, params: Tree, statistics: Tree, call: Call, key: jax.Array, training: bool) -> tuple[PyTree, Tree]:
        module, method = self._in_mode(call, training)
        # Flax serves every stream of random numbers from this one.
        variables, rngs = {"params": params, **statistics}, {"params": key, "dropout": jax.random.fold_in(key, 1)}
        result, after = module.apply(variables, method=method, rngs=rngs, mutable=list(statistics))
        return result, dict(after)

    def own_carry(self, shape: tuple[int, ...]) -> PyTree:
        # Unwrapped, the method may make the cell whose carry it asks for. Bound, it may use one from `setup`.
        method = inspect.unwrap(type(self.module).initialize_carry)  # type: ignore[attr-defined]
        is_static = isinstance(inspect.getattr_static(self.module, "initialize_carry"), staticmethod)
        return _call_for_carry(method if is_static else partial(method, self.module.bind({})), shape)


def _value(variable: nnx.Variable | jax.Array) -> jax.Array:
    return variable.get_value() if isinstance(variable, nnx.Variable) else variable


class NnxNetwork(Network):
    """`make(rngs)` gives the module. The user's own instance is never changed."""

    def __init__(self, module: nnx.Module, make: Callable[[nnx.Rngs], nnx.Module]) -> None:
        super().__init__(module)
        self.module, self._make = module, make
        self._graph, state = nnx.split(module)
        self._variables = dict(nnx.to_flat_state(state))

    def _trees(self, module: nnx.Module) -> tuple[Tree, Tree]:
        params: dict[tuple[str, ...], jax.Array] = {}
        statistics: dict[tuple[str, ...], jax.Array] = {}
        for path, variable in nnx.to_flat_state(nnx.state(module)):
            if path in self._variables and not isinstance(variable, nnx.RngState) and _value(variable) is not None:
                (params if isinstance(variable, nnx.Param) else statistics)[tuple(map(str, path))] = _value(variable)
        return traverse_util.unflatten_dict(params), traverse_util.unflatten_dict(statistics)

    def _merged(self, params: Tree, statistics: Tree, key: jax.Array) -> nnx.Module:
        given, state = traverse_util.flatten_dict(params) | traverse_util.flatten_dict(statistics), {}
        for number, (path, variable) in enumerate(self._variables.items()):
            value = given.get(tuple(map(str, path)), _value(variable))
            require(
                isinstance(variable, nnx.RngState) or value is None or tuple(map(str, path)) in given,
                f"The weights lack {'.'.join(map(str, path))}, which the network {self.name} has. Train it again.",
            )
            if isinstance(variable, nnx.RngKey):
                value = jax.random.split(jax.random.fold_in(key, number), jnp.shape(value))
            value = value if value is None else jnp.asarray(value)
            state[path] = variable.replace(value) if isinstance(variable, nnx.Variable) else value
        return nnx.merge(self._graph, nnx.from_flat_state(state), copy=True)

    def init(self, key: jax.Array, call: Call) -> tuple[Tree, Tree]:
        return self._trees(self._make(nnx.Rngs(key)))

    def apply(self, params: Tree, statistics: Tree, call: Call, key: jax.Array, training: bool) -> tuple[PyTree, Tree]:
        own_key, call_key = jax.random.split(key)
        module = self._merged(params, statistics, own_key)
        (module.train if training else module.eval)()
        module.set_attributes(training=training, is_training=training, raise_if_not_found=False)
        offered = call.offered | _modes(training) | {"rngs": nnx.Rngs(call_key)}
        return call_with(module.__call__, call.inputs, offered), self._trees(module)[1]  # type: ignore[operator]

    def own_carry(self, shape: tuple[int, ...]) -> PyTree:
        return _call_for_carry(self._merged(*self._trees(self.module), jax.random.key(0)).initialize_carry, shape)  # type: ignore[attr-defined]


def _made(factory: Callable[..., Module], features: int, outputs: int, rngs: nnx.Rngs) -> Module:
    """Arguments get the widths by their names. Required ones of other names get them in order."""
    given = factory.keywords if isinstance(factory, partial) else {}
    target = factory.func if isinstance(factory, partial) else factory
    is_linen = isinstance(target, type) and issubclass(target, nn.Module)
    function = partial(factory.__init__, None) if isinstance(factory, type) else factory  # type: ignore[misc]
    if isinstance(factory, partial) and isinstance(target, type):
        function = partial(target.__init__, None, *factory.args)  # type: ignore[misc]
    free = {name: own for name, own in inspect.signature(function).parameters.items() if name not in given}
    required = [name for name, own in free.items() if own.default is own.empty and own.kind != own.VAR_POSITIONAL]
    required = [name for name in required if free[name].kind != inspect.Parameter.VAR_KEYWORD]
    keywords: dict[str, object] = {
        name: value for name, value in (("outputs", outputs), ("rngs", rngs)) if name in free
    }
    widths = [(features, INPUT_NAMES), (outputs, OUTPUT_NAMES)] if not is_linen else []
    keywords |= {name: width for width, names in widths for name in names if name in required}
    unnamed = [width for width, names in widths if not set(names) & (keywords.keys() | given.keys())]
    others = [name for name in required if name not in keywords]
    if len(others) <= len(unnamed):
        keywords |= dict(zip(others, unnamed))
    try:
        return factory(**keywords)
    except TypeError as error:
        raise DgnnError(
            f"The network {getattr(target, '__name__', target)} cannot be built: {error}. dgnn gives it the arguments "
            "`features`, `outputs` and `rngs`, if it has them. Give it all others."
        ) from None


def network_of(module: Module | Callable[..., Module], features: int, outputs: int, sets_width: bool = True) -> Network:
    """From a module, or a class or function that makes one, for inputs and outputs of these widths.

    A linen module's `outputs` field is set if it is empty, and with `sets_width` in any case.
    """
    factory = None if isinstance(module, Module) else module
    if factory is not None:
        with jax.ensure_compile_time_eval():
            module = _made(factory, features, outputs, nnx.Rngs(0))
    require(
        isinstance(module, Module),
        f"The network must be a flax.linen.Module or a flax.nnx.Module, and {type(module).__name__} is neither.",
    )
    if isinstance(module, nn.Module):
        has_width = "outputs" in {field.name for field in dataclasses.fields(module)}
        return LinenNetwork(
            module.clone(outputs=outputs) if has_width and (sets_width or not module.outputs) else module
        )
    assert isinstance(module, nnx.Module)
    return NnxNetwork(module, (lambda _: module) if factory is None else partial(_made, factory, features, outputs))  # type: ignore[arg-type, return-value]


def in_precision(params: Tree, precision: str) -> Tree:
    """Complex arrays stay complex, and whole numbers whole."""
    complex_type = np.result_type(precision, np.complex64)

    def cast(leaf: jax.Array) -> jax.Array:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            return leaf
        return jnp.asarray(leaf, complex_type if jnp.iscomplexobj(leaf) else precision)

    return jax.tree.map(cast, params)

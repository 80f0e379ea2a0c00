"""A Flax module as JSON, which names classes and functions and never holds code."""

import dataclasses
import enum
import math
import pkgutil
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from flax import nnx

from dgnn.correction.modules import Module
from dgnn.support import targets
from dgnn.support.errors import DgnnError, require

Spec = dict[str, Any]
PARTS = "_parts_"
"""An nnx module forgets the arguments that built it. Its spec lists its layers and variables instead, itself first."""
PUBLIC_HOMES = ("dgnn.correction", "jax.nn", "jax.numpy", "jax.lax", "flax.nnx", "flax.linen", "jax.nn.initializers")


def name_of(target: object) -> str | None:
    """The path by which a class or a function can be imported, if there is one. A public path comes first."""
    for home in PUBLIC_HOMES:
        members = vars(sys.modules[home])
        for name in (getattr(target, "__name__", ""), *members):
            if members.get(name) is target and not name.startswith("_"):
                return f"{home}.{name}"
    path = f"{getattr(target, '__module__', '')}.{getattr(target, '__qualname__', '')}"
    try:
        return path if pkgutil.resolve_name(path) is target else None
    except (ImportError, AttributeError, ValueError):
        return None


def _class_name(cls: type) -> str:
    return name_of(cls) or f"{cls.__module__}.{cls.__qualname__}"


def _refusal(where: str, value: object) -> DgnnError:
    what = "a function with no importable name" if callable(value) else f"of type {type(value).__name__}"
    return DgnnError(
        f"A model file cannot hold the network's {where}, which is {what}. Make it a number, a text, a list, a module "
        "or a function at the top of a file, or set it in the class itself."
    )


def _is_dtype(value: object) -> bool:
    is_scalar_type = isinstance(value, type) and (hasattr(value, "dtype") or issubclass(value, np.generic))
    return isinstance(value, np.dtype) or is_scalar_type or value is float or value is complex


def _plain(where: str, value: Any) -> Any:
    """A field's value, in the form that `targets.build` reads."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, enum.Enum) and type(value) is jax.lax.Precision:
        return value.name.lower()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (list, tuple):
        return [_plain(where, item) for item in value]
    if isinstance(value, Mapping) and all(type(own) in (bool, int, float, str) for own in value.values()):
        require(all(isinstance(key, str) for key in value), str(_refusal(where, value)))
        return dict(value)
    if _is_dtype(value):
        return jnp.dtype(value).name
    if isinstance(value, nn.Module):
        return spec_of_module(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {"_target_": _class_name(type(value))} | _fields(value)
    return _function(where, value) | {"_partial_": True}


def _function(where: str, function: Callable[..., object]) -> Spec:
    is_partial = isinstance(function, partial) and not function.args
    target, keywords = (function.func, function.keywords) if is_partial else (function, {})  # type: ignore[attr-defined]
    name = _class_name(target) if isinstance(target, type) else name_of(target) if callable(target) else None
    if name is None:
        raise _refusal(where, function)
    return {"_target_": name} | {key: _plain(f"{where}.{key}", value) for key, value in keywords.items()}


def _fields(module: Any) -> Spec:
    fields = {}
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        is_default_code = value is field.default and (callable(value) or field.name == "name")
        if field.init and field.name != "parent" and not is_default_code:
            fields[field.name] = _plain(f"field {field.name}", value)
    return fields


def spec_of_module(module: Module | Callable[..., Module]) -> Spec:
    """Of a module, or of a class or function that makes one."""
    if isinstance(module, nn.Module):
        return {"_target_": _class_name(type(module))} | _fields(module)
    if isinstance(module, nnx.Module):
        return {"_target_": _class_name(type(module)), PARTS: _parts(module)}
    return _function("factory", module) | {"_partial_": True}


def _holds_arrays(value: object) -> bool:
    kinds = (nnx.Pytree, nnx.Variable, jax.Array, np.ndarray)
    return any(isinstance(leaf, kinds) for leaf in jax.tree.leaves(value, lambda part: isinstance(part, kinds)))


def _parts(module: nnx.Module) -> list[Spec]:
    parts: list[Spec] = []
    numbers: dict[int, int] = {}

    def part(where: str, node: nnx.Pytree | nnx.Variable) -> Spec:
        spec: Spec = {"_target_": _class_name(type(node))}
        if isinstance(node, nnx.Variable):
            tag = {"tag": node.tag} if isinstance(node, nnx.RngState) else {}
            return spec | tag | {"value": encoded(where, node.get_value())}
        own = {name: value for name, value in vars(node).items() if not name.startswith(("_pytree__", "_object__"))}
        # An initialiser has done its work by now.
        own |= {name: None for name in own if name.endswith("_init") and callable(own[name]) and not name_of(own[name])}
        return spec | {"attributes": {name: encoded(f"{where}.{name}", value) for name, value in own.items()}}

    def encoded(where: str, value: Any) -> Any:
        if isinstance(value, nnx.Pytree | nnx.Variable):
            if id(value) not in numbers:
                numbers[id(value)] = number = len(parts)
                parts.append({})
                parts[number] = part(where, value)
            return {"part": numbers[id(value)]}
        if isinstance(value, jax.Array | np.ndarray):
            return _array_spec(value)
        if type(value) in (list, tuple):
            return {type(value).__name__: [encoded(where, item) for item in value]}
        if type(value) is dict:
            return {"dict": [[encoded(where, key), encoded(where, item)] for key, item in value.items()]}
        return {"dtype": jnp.dtype(value).name} if _is_dtype(value) else {"plain": _plain(where, value)}

    encoded(f"attribute {type(module).__name__}", module)
    return parts


def _array_spec(array: jax.Array | np.ndarray) -> Spec:
    """The values are among the model's weights. Their mean and spread serve to train the module anew."""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return {"keys": list(array.shape)}
    values = np.asarray(array).real.astype(float) if array.size else np.zeros(1)
    mean, spread = values.mean(), values.std()
    moments = [float(f"{value:.2g}") if math.isfinite(value) else 0.0 for value in (mean, spread)]
    return {"array": [list(array.shape), array.dtype.name, *moments]}


def module_from_parts(parts: list[Spec]) -> nnx.Module:
    """The inverse of `_parts`, with new random values in the arrays."""
    made: dict[int, Any] = {}
    random = np.random.default_rng(0)

    def part(number: int) -> Any:
        if number in made:
            return made[number]
        spec = parts[number]
        cls = targets.locate("network", spec)
        require(isinstance(cls, type) and issubclass(cls, nnx.Pytree | nnx.Variable), f"{cls} is no part of a module.")
        if issubclass(cls, nnx.Variable):
            made[number] = cls(decoded(spec["value"]), **({"tag": spec["tag"]} if "tag" in spec else {}))
            return made[number]
        made[number] = node = nnx.Module()
        for name, encoded in spec["attributes"].items():
            value = decoded(encoded)
            setattr(node, name, nnx.data(value) if _holds_arrays(value) else value)
        object.__setattr__(node, "__class__", cls)  # as its own constructor cannot be called
        return node

    def array(shape: list[int], dtype: str, mean: float, spread: float) -> jax.Array:
        return jnp.asarray(random.normal(mean, spread, shape).astype(jnp.dtype(dtype)))

    def plain(value: Any) -> Any:
        is_named = isinstance(value, dict) and value.keys() == {"_target_", "_partial_"}
        return targets.locate("network", value) if is_named else targets.arguments("network", {"": value})[""]

    readers: dict[str, Callable[[Any], Any]] = {
        "part": part,
        "plain": plain,
        "dtype": jnp.dtype,
        "array": lambda sizes: array(*sizes),
        "keys": lambda shape: jax.random.split(jax.random.key(0), tuple(shape)),
        "list": lambda items: [decoded(item) for item in items],
        "tuple": lambda items: tuple(map(decoded, items)),
        "dict": lambda pairs: {decoded(key): decoded(item) for key, item in pairs},
    }

    def decoded(encoded: Spec) -> Any:
        ((kind, value),) = encoded.items()
        return readers[kind](value)

    try:
        with jax.ensure_compile_time_eval():
            return part(0)
    except DgnnError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise DgnnError(f"The model's nnx module cannot be put together ({error}). Save the model again.") from None

"""Lets a problem or a mesh remember the call that made it, so that a model file can name its training case."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made")
Origin = Mapping[str, Any]
"""A `_target_` with its arguments, or a `file`. It outlives `dataclasses.replace`, so check it before relying on it."""


def with_origin(factory: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """Decorates a function that returns a dataclass with an `origin` field, and fills that field."""
    signature = inspect.signature(factory)

    @wraps(factory)
    def call(*positional: Arguments.args, **named: Arguments.kwargs) -> Made:
        made, bound = factory(*positional, **named), signature.bind(*positional, **named)
        bound.apply_defaults()
        origin: dict[str, object] = {"_target_": f"{factory.__module__}.{factory.__name__}"}
        for name, value in bound.arguments.items():
            origin |= value if signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD else {name: value}
        return dataclasses.replace(made, origin=origin)  # type: ignore[type-var]

    return call

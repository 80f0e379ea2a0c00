"""The values that a user's callback reads besides its arguments, by which two with the same code are told apart."""

import dis
import inspect
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType

import jax
import numpy as np

from dgnn.integrate.identity import digest_of
from dgnn.support.sources import is_installed

DEPTH = 5
"""Of the containers, helpers and objects that are followed. It also ends any circle among them."""


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _global_names(inner)


def _of_function(function: FunctionType) -> dict[str, object]:
    """Its default arguments, the variables of the functions around it, and the globals that it names."""
    code, known = function.__code__, function.__globals__
    values = {name: known[name] for name in _global_names(code) if name in known}
    for name, cell in zip(code.co_freevars, function.__closure__ or ()):
        with suppress(ValueError):  # the variable has no value yet
            values[name] = cell.cell_contents
    defaults = zip(reversed(code.co_varnames[: code.co_argcount]), reversed(function.__defaults__ or ()))
    return values | dict(defaults) | (function.__kwdefaults__ or {})


def values_read_by(reader: object) -> dict[str, object]:
    """By name, for a user's function or object. An object's `state` is left out, as a run saves that."""
    if isinstance(reader, partial):
        positional = {f"argument {number}": value for number, value in enumerate(reader.args, start=1)}
        return values_read_by(reader.func) | positional | reader.keywords
    if inspect.ismethod(reader):
        return values_read_by(reader.__self__) | values_read_by(reader.__func__)
    if isinstance(reader, FunctionType) and not is_installed(reader.__code__.co_filename):
        return _of_function(reader)
    if hasattr(reader, "__wrapped__"):  # as by jax.jit
        return values_read_by(reader.__wrapped__)
    methods = [getattr(type(reader), name, None) for name in ("__init__", "__call__", "observe")]
    own = [each for each in methods if isinstance(each, FunctionType) and not is_installed(each.__code__.co_filename)]
    if not own:
        return {}
    attributes = {**vars(type(reader)), **getattr(reader, "__dict__", {})}
    values = {f"self.{name}": value for name, value in attributes.items() if name != "state" and name[:2] != "__"}
    return values | {name: value for method in own for name, value in _of_function(method).items()}


def _plain(value: object, depth: int) -> object:
    """`value` as nested numbers, texts and arrays. Any other object stands as its type and what it reads."""
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object
    if is_array or value is None or isinstance(value, int | float | complex | str):
        return value
    if not depth or inspect.ismodule(value) or inspect.isclass(value):
        return getattr(value, "__name__", None)
    if isinstance(value, slice | range):
        return repr(value)
    if isinstance(value, list | tuple):
        return [_plain(part, depth - 1) for part in value]
    parts = value if isinstance(value, dict) else values_read_by(value)
    code = value.__code__.co_code.hex() if isinstance(value, FunctionType) else None
    constants = value.__code__.co_consts if isinstance(value, FunctionType) else ()
    name = getattr(value, "__name__", type(value).__name__)
    return [name, code, _plain(constants, 1), {str(key): _plain(part, depth - 1) for key, part in parts.items()}]


class Captured:
    """A digest of each value that a callback reads, and that has not changed while it ran.

    One that does change, such as a counter or a list that it fills, is its working memory and says nothing of it.
    """

    def __init__(self, callback: object) -> None:
        self._callback = callback
        self._digests = {name: self._digest(value) for name, value in values_read_by(callback).items()}

    @staticmethod
    def _digest(value: object) -> str:
        return digest_of(_plain(value, DEPTH))

    def steady(self) -> dict[str, str]:
        """The digests of the values that are as they were at the start."""
        now = values_read_by(self._callback)
        kept = self._digests.items()
        self._digests = {name: old for name, old in kept if name in now and self._digest(now[name]) == old}
        return self._digests

    def changed_since(self, saved: dict[str, str]) -> list[str]:
        """The names of the values that differ from an earlier run's, whose `steady` gave `saved`."""
        return [name for name, digest in saved.items() if self._digests.get(name, digest) != digest]

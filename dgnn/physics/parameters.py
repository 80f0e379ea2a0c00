"""The numbers in conditions and sources, as run-time parameters, which can be traced and compile nothing."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
from jax.tree_util import Partial

T = TypeVar("T")


class HasParameters:
    """A frozen dataclass whose floats are parameters: in its fields, in tuples, and in `jax.tree_util.Partial`s."""


def _mapped(item: Any, change: Callable[[Any], Any], numbers: tuple[type, ...] = (float,)) -> Any:
    is_number = isinstance(item, numbers) and not isinstance(item, bool)
    if is_number or (isinstance(item, jax.Array) and item.ndim == 0):
        return change(item)
    if isinstance(item, jax.Array) and item.ndim == 1:
        # Indexing a known array while the kernel's code is generated would leave that array in the code.
        return tuple(map(change, item if isinstance(item, jax.core.Tracer) else map(float, item.tolist())))
    if isinstance(item, HasParameters) and dataclasses.is_dataclass(item) and not isinstance(item, type):
        fields = {field.name: _mapped(getattr(item, field.name), change, numbers) for field in dataclasses.fields(item)}
        return dataclasses.replace(item, **fields)
    if isinstance(item, Partial):
        return Partial(item.func, *_mapped(item.args, change, numbers), **_mapped(item.keywords, change, numbers))
    if isinstance(item, Mapping):
        return {key: _mapped(value, change, numbers) for key, value in item.items()}
    if type(item) in (list, tuple):
        return tuple(_mapped(value, change, numbers) for value in item)
    return item


def numbers_in(item: object) -> list[float | jax.Array]:
    found: list[float | jax.Array] = []

    def note(number: float | jax.Array) -> float | jax.Array:
        found.append(number)
        return number

    _mapped(item, note)
    return found


def with_numbers(item: T, numbers: Sequence[float | jax.Array | None]) -> T:
    remaining = iter(numbers)
    return _mapped(item, lambda _: next(remaining))


def with_floats(item: T) -> T:
    """With floats for whole numbers, so that they are parameters: `with_floats(Wall((3, 0)))`."""
    return _mapped(item, lambda number: float(number) if isinstance(number, int) else number, (int, float))


def form_of(item: object) -> str:
    """Equal for items that differ in their numbers alone."""
    return repr(_mapped(item, lambda _: 0.0))

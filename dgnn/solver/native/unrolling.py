"""JAX's array operations on small arrays of symbols, so that the printer can write them out entry by entry."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, TypeVar

import numpy as np

Symbol = TypeVar("Symbol")
Operation = Callable[[Symbol, Symbol], Symbol]


def _broadcast(x: np.ndarray, options: Mapping[str, Any]) -> np.ndarray:
    sizes = dict(zip(options["broadcast_dimensions"], x.shape))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(options["shape"]))]), options["shape"])


def _slice(x: np.ndarray, options: Mapping[str, Any]) -> np.ndarray:
    return x[tuple(map(slice, options["start_indices"], options["limit_indices"], options["strides"] or [1] * x.ndim))]


def _pad(x: np.ndarray, filler: np.ndarray, options: Mapping[str, Any]) -> np.ndarray:
    """A negative width crops."""
    for axis, (low, high, gap) in enumerate(options["padding_config"]):
        places = low + (gap + 1) * np.arange(x.shape[axis])
        result = np.full([places[-1] + 1 + high, *np.delete(x.shape, axis)], filler.item())
        fits = (places >= 0) & (places < len(result))
        result[places[fits]] = np.moveaxis(x, axis, 0)[fits]
        x = np.moveaxis(result, 0, axis)
    return x


def moved(name: str, inputs: Sequence[np.ndarray], options: Mapping[str, Any]) -> list[np.ndarray] | None:
    """The results of an operation that only moves entries, or None for any other."""
    x = inputs[0] if inputs else np.zeros(0)
    moves: dict[str, Callable[[], list[np.ndarray]]] = {
        "broadcast_in_dim": lambda: [_broadcast(x, options)],
        "reshape": lambda: [x.transpose(options["dimensions"] or range(x.ndim)).reshape(options["new_sizes"])],
        "squeeze": lambda: [x.squeeze(tuple(options["dimensions"]))],
        "transpose": lambda: [x.transpose(options["permutation"])],
        "slice": lambda: [_slice(x, options)],
        "pad": lambda: [_pad(x, inputs[1], options)],
        "concatenate": lambda: [np.concatenate(inputs, options["dimension"])],
        "stack": lambda: [np.stack(inputs, options["axis"])],
        "unstack": lambda: [np.array(part, object) for part in np.moveaxis(x, options["axis"], 0)],
        "split": lambda: np.split(x, np.cumsum(options["sizes"])[:-1], options["axis"]),
    }
    return moves[name]() if name in moves else None


def summed(x: np.ndarray, axes: Sequence[int], add: Operation[Symbol]) -> np.ndarray:
    kept = np.moveaxis(x, axes, range(-len(axes), 0))
    result = np.empty(kept.shape[: x.ndim - len(axes)], object)
    for index in np.ndindex(result.shape):
        result[index] = reduce(add, np.ravel(kept[index]))
    return result


def contracted(
    a: np.ndarray, b: np.ndarray, options: Mapping[str, Any], add: Operation[Symbol], multiply: Operation[Symbol]
) -> np.ndarray:
    """`dot_general`"""
    inner, batch = options["dimension_numbers"]
    count, shared = len(inner[0]), len(batch[0])
    a, b = (
        np.moveaxis(x, [*front, *back], [*range(shared), *range(-count, 0)])
        for x, front, back in zip((a, b), batch, inner)
    )
    free_a, free_b = a.ndim - shared - count, b.ndim - shared - count
    a = np.expand_dims(a, tuple(range(shared + free_a, shared + free_a + free_b)))
    b = np.expand_dims(b, tuple(range(shared, shared + free_a)))
    return summed(np.frompyfunc(multiply, 2, 1)(a, b), range(a.ndim - count, a.ndim), add)

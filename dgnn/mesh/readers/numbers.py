"""Long lists of numbers, as mesh files hold them."""

import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

Indices = Int[np.ndarray, " index"]


def floats(text: bytes) -> Float[np.ndarray, " number"]:
    with warnings.catch_warnings(action="error"):
        try:
            return np.fromstring(text, sep=" ") if text.strip() else np.zeros(0)
        except (ValueError, DeprecationWarning):
            raise ValueError("a section holds text where numbers belong") from None


def rows_of(text: bytes) -> tuple[Float[np.ndarray, " number"], Indices, Indices]:
    """The numbers, and for each line that has any, the index of its first and their count."""
    letters = np.frombuffer(b"\n" + text, np.uint8)
    is_space = letters <= ord(" ")
    words = np.flatnonzero(is_space[:-1] & ~is_space[1:])
    starts = np.unique(np.searchsorted(words, np.flatnonzero(letters == ord("\n"))))
    starts, values = starts[starts < len(words)], floats(text)
    if len(values) != len(words):
        raise ValueError("a section holds numbers that run into each other")
    return values, starts, np.diff(starts, append=len(values))


def record_starts(values: Indices, length_of: Callable[[int], int]) -> Indices:
    """Of records that fill `values`, each of which begins with a number that tells its length."""
    listed, starts, position = values.tolist(), [], 0
    while position < len(listed):
        starts.append(position)
        position += max(1, length_of(listed[position]))
    if position > len(listed):
        raise ValueError("a list of faces or elements ends within one")
    return np.array(starts, int)


def require_nodes(indices: np.ndarray, count: int, first: int = 0) -> None:
    """That all these `indices`, from zero, are of the `count` nodes. The file counts from `first`."""
    if len(wrong := indices[(indices < 0) | (indices >= count)]):
        raise ValueError(f"an element or a face uses node {wrong[0] + first}, which is not listed")


def in_space(points: Float[np.ndarray, "node coordinate"]) -> Float[np.ndarray, "node 3"]:
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))

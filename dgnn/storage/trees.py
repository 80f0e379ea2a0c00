"""Nested containers of arrays and plain values, as the named arrays that a store or a progress file holds."""

import json
import re
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.storage.store import Store
from dgnn.support.errors import DgnnError

LAYOUT = "resume/layout"
"""The name of the JSON text that holds the nesting and the plain values."""


def flattened(tree: Mapping[str, object]) -> dict[str, np.ndarray]:
    """Each array under its path: `flattened({"records": {"t": times}})` has `times` as "records/t"."""
    arrays: dict[str, np.ndarray] = {}

    def child(path: str, key: object, index: int) -> str:
        is_plain = isinstance(key, str) and re.fullmatch(r"[A-Za-z]\w*", key, re.ASCII)
        return f"{path}/{key if is_plain else index}".lstrip("/")

    def layout(item: object, path: str) -> object:
        if isinstance(item, np.ndarray | np.generic | jax.Array) and np.asarray(item).dtype.kind in "biufc":
            arrays[path] = np.asarray(item)
            return {"jax" if isinstance(item, jax.Array) else "array" if isinstance(item, np.ndarray) else "one": path}
        if item is None or isinstance(item, bool | int | float | str):
            return item
        if isinstance(item, dict):
            pairs = enumerate(item.items())
            return {"dict": [[layout(k, f"{path}/_{i}"), layout(v, child(path, k, i))] for i, (k, v) in pairs]}
        if isinstance(item, list) or type(item) is tuple:
            parts = [layout(part, f"{path}/{index}") for index, part in enumerate(item)]
            return parts if isinstance(item, list) else {"tuple": parts}
        raise DgnnError(
            f"{path} is a {type(item).__name__}, which a store cannot hold. Use numbers, texts and arrays of numbers, "
            "in dictionaries, lists and tuples."
        )

    text = json.dumps(layout(dict(tree), ""))
    return arrays | {LAYOUT: np.array(text, "S")}


def unflattened(arrays: Mapping[str, np.ndarray]) -> dict:
    """The tree of which `flattened` gave these `arrays`."""

    def item(layout: object) -> object:
        match layout:
            case list(parts):
                return [item(part) for part in parts]
            case {"tuple": parts}:
                return tuple(map(item, parts))
            case {"dict": pairs}:
                return {item(key): item(value) for key, value in pairs}
            case {"jax": path}:
                return jnp.asarray(arrays[path])
            case {"array": path}:
                return np.array(arrays[path])
            case {"one": path}:
                return np.asarray(arrays[path])[()]
        return layout

    tree = item(json.loads(np.asarray(arrays[LAYOUT]).item()))
    assert isinstance(tree, dict)
    return tree


def tree_in(store: Store) -> dict:
    """A run's `records`, its `carry` and what lets it `resume`, as far as the store has them."""
    if store.dataset(LAYOUT) is None:
        return {}
    groups = ("resume", "records", "carry")
    try:
        return unflattened({f"{top}/{name}": array for top in groups for name, array in store.group(top).items()})
    except (OSError, KeyError, TypeError, ValueError, AssertionError, RecursionError) as error:
        raise DgnnError(f"{store.path} is damaged ({error!r}). Copy it again from its source.") from None

"""Which of a file's arrays are the fields, and which their coordinates."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from dgnn.storage.grids.arrays import UNNAMED, Array
from dgnn.storage.grids.names import COMPONENTS, MEANINGS, MOMENTA, SPACE, meaning, plain
from dgnn.support.errors import DgnnError, choose, require

Named = dict[str, Array]
"""Arrays by their meaning."""
COORDINATES = (*SPACE, "time", "sample")
_SAY_NOTHING = ("arr0", "data", "array", "field", "tensor", "values", "xarraydataarrayvariable")


def _chosen(path: Path, arrays: list[Array], key: str, name: str) -> Array:
    for same in (lambda a: a.name == name.strip("/"), lambda a: plain(a.name) == plain(name)):
        matches = list(filter(same, arrays))
        if len(matches) == 1:
            return matches[0]
    raise DgnnError(f"input.fields names {name} as the {key}, and {path} holds {listed(arrays)}. Name one of those.")


def listed(arrays: list[Array]) -> str:
    return ", ".join([array.name for array in arrays[:20]] + ["..."] * (len(arrays) > 20)) or "no arrays"


def _one_of(path: Path, key: str, arrays: list[Array]) -> Array:
    if key in SPACE:  # such as x beside X from meshgrid, which also shows the order of the axes
        most = max(len(array.long_axes) for array in arrays)
        return next(array for array in arrays if len(array.long_axes) == most)
    if key in COORDINATES:  # t beside T, a temperature
        return min(
            arrays, key=lambda array: (len(array.long_axes), array.name == "T", plain(array.name) not in ("t", key))
        )
    # A constant, such as a lid's speed U, is no field.
    arrays = [array for array in arrays if array.long_axes] or arrays
    require(
        len(arrays) == 1,
        f"{path} has several arrays that could be the {key}: {listed(arrays)}. "
        f"Choose one, as in 'input.fields={{{key}: {arrays[0].name}}}'.",
    )
    return arrays[0]


def by_meaning(path: Path, arrays: list[Array], choices: Mapping[str, str | None]) -> Named:
    """The user's choices first; a choice of None leaves that field out. Other arrays go by their names."""
    keys = {meaning(key) or key: name for key, name in choices.items()}
    for choice in keys:
        choose("input.fields", choice, {name: name for name in MEANINGS if name != "component"})
    named = {key: _chosen(path, arrays, key, str(name)) for key, name in keys.items() if name is not None}
    # Naming the flow in one form rules out the others.
    forms = [{"velocity"}, {"vorticity"}, set(COMPONENTS), set(MOMENTA)]
    ruled_out = (
        set().union(*(form for form in forms if not form & set(named))) if set().union(*forms) & set(named) else set()
    )
    candidates = defaultdict(list)
    for array in arrays:
        key = meaning(array.name) or (array.axis if array.axis in SPACE else None)
        if key and key not in {*keys, *ruled_out} and not any(array is other for other in named.values()):
            candidates[key].append(array)
    found = {key: _one_of(path, key, group) for key, group in candidates.items()}
    if "time" in found and found["time"].name == "T" and len(found["time"].long_axes) > 1:
        del found["time"]
    return {key: array for key, array in found.items() if array.long_axes or key in COORDINATES} | named


def flow_fields(path: Path, arrays: list[Array], named: Named, dim: int) -> Named:
    """The arrays that give the flow. One with the key UNNAMED is a velocity or a vorticity, as its shape tells."""
    gas: Named = {key: named[key] for key in ("density", "pressure") if key in named and dim > 1}
    if "density" in gas and "pressure" not in gas and "energy" in named and MOMENTA[0] in named:
        gas["energy"] = named["energy"]
    check = {"vorticity": named["vorticity"]} if "vorticity" in named and dim == 2 else {}
    if all(key in named for key in COMPONENTS[:dim]):
        return {key: named[key] for key in COMPONENTS[:dim]} | check | gas
    if "velocity" in named:
        return {"velocity": named["velocity"]} | check | gas
    if "density" in gas and all(key in named for key in MOMENTA[:dim]):
        return {key: named[key] for key in MOMENTA[:dim]} | gas
    if check:
        return check | gas
    if lone := [key for key in COMPONENTS if key in named]:
        name, missing = named[lone[0]].name, [key for key in COMPONENTS[:dim] if key not in named]
        raise DgnnError(
            f"{path} has {name} but no {' or '.join(missing)}, and this run is {dim}D. Say what {name} is: "
            + f"'input.fields={{vorticity: {name}}}' if it is a vorticity, or " * (dim == 2)
            + f"'input.fields={{velocity: {name}}}' if it has an axis of components."
        )
    others = [array for array in arrays if array.long_axes and not any(array is known for known in named.values())]
    require(
        len(others) == 1 and plain(others[0].name) in _SAY_NOTHING,
        f"{path} holds {listed(arrays)}, and no /q or field of a known name. Say which is which, as in "
        "'input.fields={u: NAME, v: NAME}' or 'input.fields={vorticity: NAME}'; a table needs x and y too.",
    )
    return {UNNAMED: others[0]} | gas


def _levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, up to rounding, and each entry's place among them."""
    distinct, places = np.unique(values, return_inverse=True)
    starts_level = np.diff(distinct, prepend=-np.inf) > 1e-3 * np.diff(distinct).max(initial=0)
    return distinct[starts_level], (np.cumsum(starts_level) - 1)[places]


def gridded(path: Path, fields: Named, named: Named, dim: int) -> tuple[Named, Named]:
    """Fields with an entry for each point, as arrays on the grid that the points form; and that grid's lines."""
    count = next(iter(fields.values())).long_shape
    columns = {key: named[key] for key in ("sample", "time", *SPACE) if key in named and named[key].long_shape == count}
    require(
        all(key in columns for key in SPACE[:dim]),
        f"{path} lists points, so it needs their coordinates {', '.join(SPACE[:dim])}. "
        "Add them, or name them, as in 'input.fields={x: NAME, y: NAME}'.",
    )
    values = {key: array.whole() for key, array in columns.items()}
    require(
        all(np.isfinite(v).all() for v in values.values()), f"{path} has coordinates that are not finite. Repair them."
    )
    levels = {key: _levels(column) for key, column in values.items()}
    if np.prod([len(levels[key][0]) for key in SPACE if key in levels], dtype=float) == count[0]:
        levels = {key: level for key, level in levels.items() if key in SPACE}  # so a column T is no time
    shape = tuple(len(line) for line, _ in levels.values())
    whole = np.prod(shape, dtype=float) == count[0]
    order = np.ravel_multi_index([places for _, places in levels.values()], shape) if whole else np.zeros(0, int)
    require(
        whole and len(np.unique(order)) == count[0],
        f"{path} has {count[0]} points, which do not fill a grid of its {' × '.join(map(str, shape))} values of "
        f"{', '.join(levels)} once each. Look for missing or repeated rows, or sample the field on a uniform grid.",
    )

    def on_grid(array: Array) -> Array:
        require(array.long_shape[:1] == count[:1], f"{path} has fields of different lengths. Sample them on one grid.")
        return Array.of(array.name, array.whole()[np.argsort(order)].reshape(shape), list(levels))

    lines = {key: replace(Array.of(key, line), dimensions=[key]) for key, (line, _) in levels.items()}
    return {key: on_grid(array) for key, array in fields.items()}, lines

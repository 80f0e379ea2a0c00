"""What each axis of a field is: sample, time, x, y, z or component.

Every usual arrangement is tried against what the file and the user say. One must be left, or the user is asked.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path

import numpy as np

from dgnn.storage.grids.arrays import UNNAMED, Array
from dgnn.storage.grids.fields import Named
from dgnn.storage.grids.names import SPACE, axis_meaning
from dgnn.storage.grids.options import InputOptions
from dgnn.support.errors import DgnnError, require

Roles = tuple[str, ...]
"""One for each axis that is longer than one."""
ROLES = ("sample", "time", *SPACE, "component")


@dataclass(frozen=True)
class Arrangement:
    roles: Roles
    order_is_known: bool
    """False where nothing told x from y, so that x was taken to come first."""


def key_for(roles: Sequence[str]) -> str:
    return f"input.axes=[{','.join(roles)}]"


def varying_axis(path: Path, coordinate: Array) -> int:
    """The one axis along which an array from `meshgrid` changes."""
    values = coordinate.whole()
    spans = np.array([np.ptp(values, axis).max() for axis in range(values.ndim)])
    require(
        (spans > 1e-4 * spans.max()).sum() == 1,
        f"{path} has coordinates {coordinate.name} that do not follow one axis. Sample the field on a uniform grid.",
    )
    return int(spans.argmax())


class AxisFinder:
    def __init__(self, path: Path, arrays: Sequence[Array], named: Named, dim: int, options: InputOptions) -> None:
        self.path, self.named, self.options, self.space = path, named, options, SPACE[:dim]
        self._declared = {array.name.rpartition("/")[2]: array.axis for array in arrays if array.axis}
        self._given = [axis_meaning(str(name)) or str(name) for name in options.axes or ()]
        require(
            set(self._given) <= set(ROLES) and len(set(self._given)) == len(self._given),
            f"{key_for(self._given)} must name each axis once, from: {', '.join(ROLES)}.",
        )

    def _labels(self, array: Array) -> list[str | None]:
        names = [array.dimensions[axis] if array.dimensions else "" for axis in array.long_axes]
        declared = [{"t": "time"}.get(axis or "", axis) for axis in map(self._declared.get, names)]
        return [role if role in ROLES else axis_meaning(name) for name, role in zip(names, declared)]

    def _arrangements(self, count: int, vector: bool) -> Iterator[Roles]:
        space = [*self.space, *["component"] * vector]
        others: dict[int, list[Roles]] = {0: [()], 1: [("time",), ("sample",)], 2: [("sample", "time")]}
        for extra in others.get(count - len(space), []):
            yield from permutations([*extra, *space])

    def _is_usual(self, roles: Roles) -> bool:
        """The axes of space stand together, forwards or backwards, and samples come before times."""
        in_space = [role for role in roles if role in self.space]
        first = roles.index(in_space[0])
        together = list(roles[first : first + len(in_space)]) == in_space
        in_order = "sample" not in roles or "time" not in roles or roles.index("sample") < roles.index("time")
        return together and in_order and tuple(in_space) in (self.space, self.space[::-1])

    def _fits_grids(self, roles: Roles, shape: tuple[int, ...]) -> bool:
        """Coordinates from `meshgrid` have the shape of the field's space, and show which axis is which."""
        in_space = [role for role in roles if role in self.space]
        sizes = tuple(size for role, size in zip(roles, shape) if role in self.space)
        for role in self.space:
            grid = self.named.get(role)
            if grid and len(grid.long_axes) > 1:
                its_roles = roles if grid.long_shape == shape else in_space if grid.long_shape == sizes else None
                if its_roles is None or its_roles[varying_axis(self.path, grid)] != role:
                    return False
        return True

    def _misfit(self, roles: Roles, shape: tuple[int, ...]) -> int:
        """How badly the axes' lengths fit the coordinate lines. One too many is usual: edges, or a last time."""
        total = 0
        for role, size in zip(roles, shape):
            line = self.named.get(role)
            if role == "component":
                total += 0 if size == len(self.space) else 2 if (size, len(self.space)) == (3, 2) else 1000
            elif line and len(line.long_axes) == 1 and role != "sample":
                excess = line.long_shape[0] - size
                total += abs(excess) if abs(excess) <= 1 else 10 if role in self.space else 1000
        return total

    def _as_given(self, array: Array, candidates: list[Roles]) -> list[Roles]:
        for given in (self._given, [role for role in self._given if role != "component"]):
            if len(given) == len(array.shape):  # it names the axes of length one too
                whole = tuple(given[axis] for axis in array.long_axes)
                if whole in candidates:
                    return [whole]
            if tuple(given) in candidates:
                return [tuple(given)]
        # It may name only some axes, such as [y,x].
        return [
            roles
            for roles in filter(self._is_usual, candidates)
            if [role for role in roles if role in self._given] == [role for role in self._given if role in roles]
            and {role for role in self._given if role in SPACE} <= set(roles)
        ]

    def _narrowed(self, candidates: list[Roles]) -> list[Roles]:
        """A lone further axis is time if the file has times, and else whichever the user picks from."""
        timed = "time" in self.named and len(self.named["time"].long_axes) == 1
        if timed or self.options.time is not None or self.options.dt is not None:
            candidates = [roles for roles in candidates if "time" in roles] or candidates
        elif self.options.sample is not None:
            candidates = [roles for roles in candidates if "sample" in roles] or candidates
        return candidates

    def arrangement(self, key: str, array: Array, like: Roles | None = None) -> Arrangement:
        """`like` is the arrangement of the flow's first field, which the others follow where they can."""
        shape, dim, labels = array.long_shape, len(self.space), self._labels(array)
        forms = {"velocity": [True, *[False] * (dim == 1)], UNNAMED: [True, *[False] * (dim < 3)]}.get(key, [False])
        everything = [roles for vector in forms for roles in self._arrangements(len(shape), vector)]
        if self._given:
            candidates = self._as_given(array, everything)
        else:
            candidates = [
                roles for roles in everything if all(label in (None, role) for label, role in zip(labels, roles))
            ]
            candidates = list(filter(self._is_usual, candidates)) or candidates
        candidates = [roles for roles in candidates if self._fits_grids(roles, shape)]
        misfits = {roles: self._misfit(roles, shape) for roles in candidates}
        if len(candidates) > 1 or any("component" in roles for roles in candidates):
            candidates = [roles for roles in candidates if misfits[roles] < 1000]
        require(
            candidates,
            f"{self.path} has {array.name} of shape {array.shape}, which is no {dim}D field"
            + f" with the axes {key_for(self._given)}" * bool(self._given)
            + f" on the file's coordinates. Check the run's equation, and name the axes, from {', '.join(ROLES)}, "
            "as in input.axes=[time,y,x].",
        )
        if like:
            shared = [roles for roles in candidates if _same_order(roles, like)]
            candidates = shared if shared and min(map(misfits.__getitem__, shared)) < 10 else candidates
        best = min(map(misfits.__getitem__, candidates))
        # A line that is one too long may still be this axis's, so such a fit does not rule the others out.
        candidates = self._narrowed(
            [roles for roles in candidates if misfits[roles] <= best + (best < 2 and "time" in roles)]
        )
        least = min(map(misfits.__getitem__, candidates))
        return self._settled(key, array, [roles for roles in candidates if misfits[roles] == least])

    def _settled(self, key: str, array: Array, candidates: list[Roles]) -> Arrangement:
        forward = [roles for roles in candidates if tuple(r for r in roles if r in self.space) == self.space]
        left = forward or candidates
        if key == UNNAMED and len(array.long_axes) == len(self.space) + 1:
            left = [roles for roles in left if "component" in roles] or left  # `Grid` checks that it is a velocity
        if len(left) > 1:
            left = self._with_equal_sides(left, array.long_shape)
        if all({"sample", "time"} <= set(roles) for roles in left):
            left = [roles for roles in left if roles[0] == "sample"] or left
        if len(left) == 1:
            return Arrangement(left[0], order_is_known=len(forward) in (0, len(candidates)))
        if all("component" in roles for roles in left) and len(array.long_axes) == len(self.space) + 1:
            problem = "whose first and last axes could both be the components"
        else:
            problem = "and nothing in it tells what each axis is"
        raise DgnnError(
            f"{self.path} has {array.name} of shape {array.shape}, {problem}. "
            f"Name the axes: {' or '.join(map(key_for, left[:4]))}."
        )

    def _with_equal_sides(self, candidates: list[Roles], shape: tuple[int, ...]) -> list[Roles]:
        """Where one reading has a square or cubic grid, and the others have not, that one is meant."""
        equal = [roles for roles in candidates if len({n for role, n in zip(roles, shape) if role in self.space}) == 1]
        return equal or candidates


def _same_order(roles: Roles, like: Roles) -> bool:
    own, other = ([role for role in each if role != "component"] for each in (roles, like))
    return own == other or own == [role for role in other if role in SPACE]


def frame_index(array: Array, roles: Roles, sample: int, time: int) -> tuple[int | slice, ...]:
    by_axis = dict(zip(array.long_axes, roles))
    picks = {"sample": sample, "time": time}
    return tuple(picks.get(by_axis[axis], slice(None)) if axis in by_axis else 0 for axis in range(len(array.shape)))


def in_standard_order(values: np.ndarray, roles: Roles) -> np.ndarray:
    """One frame's values as (component, x, y, ...)."""
    kept = [role for role in roles if role not in ("sample", "time")]
    if "component" not in kept:
        values, kept = values[None], ["component", *kept]
    return values.transpose([kept.index(role) for role in ("component", *SPACE) if role in kept])

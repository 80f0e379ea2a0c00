"""Which horizon each epoch trains at, how long it lasts, and when the training ends."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from dgnn.support.errors import require, require_count

Horizons = int | Sequence[int] | Mapping[int, int] | Callable[[int], int]


def _first_updates(n_unroll: Horizons, updates: int) -> dict[int, int]:
    """The horizon that begins at each of some updates."""
    if isinstance(n_unroll, Mapping):
        for update in n_unroll:
            require_count("An update in n_unroll", update, 0)
        require(0 in n_unroll, f"n_unroll={n_unroll} has no horizon for update 0. Give one, as in {{0: 2, 1000: 8}}.")
        return {update: n_unroll[update] for update in sorted(n_unroll) if update < updates}
    if callable(n_unroll):  # Optax's schedules give floats
        runs = groupby(range(updates), lambda update: round(float(n_unroll(update))))
        return {next(members): horizon for horizon, members in runs}
    horizons = listed(n_unroll)
    require(
        updates >= len(horizons),
        f"n_unroll={horizons} has {len(horizons)} horizons, which share the updates, so updates={updates} would "
        "leave some out. Give more updates, or fewer horizons.",
    )
    return {-(-number * updates // len(horizons)): horizon for number, horizon in enumerate(horizons)}


def listed(n_unroll: int | Sequence[int]) -> list[int]:
    """One horizon or several, as a list."""
    return list(n_unroll) if isinstance(n_unroll, Sequence | np.ndarray) else [n_unroll]


@dataclass(frozen=True)
class Timetable:
    """So many `epochs`, which the `horizons` share evenly."""

    horizons: Sequence[int]
    epochs: int
    unit = "epochs"
    """Of `length` and `position`."""

    @property
    def length(self) -> int:
        return self.epochs

    @property
    def settings(self) -> dict[str, object]:
        """What it has in common with a longer one that begins alike."""
        return {"n_unroll": self.horizons}

    @property
    def can_be_extended(self) -> bool:
        """Whether it is the start of a longer one."""
        return len(set(self.horizons)) == 1

    def position(self, epoch: int, done: int) -> int:
        """How far a training has come after so many epochs and so many updates `done`."""
        return epoch

    def stage(self, epoch: int, done: int) -> tuple[int, int | None]:
        """The horizon of an epoch that begins there, and its updates, unless the recipe or the data set those."""
        return self.horizons[epoch * len(self.horizons) // self.epochs], None

    def clock(self, epoch: int, done: int, within: np.ndarray, updates: int) -> np.ndarray:
        """The fractional epochs by which the rate falls, for the updates `within` an epoch of so many `updates`."""
        return epoch + within / updates


@dataclass(frozen=True)
class UpdateTimetable(Timetable):
    """So many `updates`, in epochs of up to `per_epoch`. Each horizon begins at its own update, and a new epoch."""

    updates: int
    per_epoch: int
    first_updates: Sequence[int]
    unit = "updates"

    @classmethod
    def of(cls, n_unroll: Horizons, updates: int, per_epoch: int | None) -> "UpdateTimetable":
        """Unless `per_epoch` is given, even a short training gets ten epochs, and none has over a hundred updates."""
        require_count("updates", updates)
        firsts, per_epoch = _first_updates(n_unroll, updates), per_epoch or min(100, -(-updates // 10))
        return cls(list(firsts.values()), -(-updates // per_epoch), updates, per_epoch, list(firsts))

    @property
    def length(self) -> int:
        return self.updates

    @property
    def settings(self) -> dict[str, object]:
        return super().settings | {"the updates at which n_unroll changes": self.first_updates}

    @property
    def can_be_extended(self) -> bool:
        return True

    def position(self, epoch: int, done: int) -> int:
        return done

    def stage(self, epoch: int, done: int) -> tuple[int, int | None]:
        number = int(np.searchsorted(self.first_updates, done, side="right"))
        end = [*self.first_updates, self.updates][number]
        return self.horizons[number - 1], min(self.per_epoch, end - done)

    def clock(self, epoch: int, done: int, within: np.ndarray, updates: int) -> np.ndarray:
        return (done + within) * self.epochs / self.updates

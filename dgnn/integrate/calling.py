"""A run's callbacks together: when each is due, what it has recorded, and how that is saved or undone."""

import copy
import hashlib
import inspect
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias, cast

import numpy as np
from jaxtyping import PyTree

from dgnn.integrate.callbacks import Callback, Observer, Running
from dgnn.integrate.captured import Captured
from dgnn.integrate.records import Record, stacked, unstacked
from dgnn.storage.writer import without_round_off
from dgnn.support.errors import DgnnError, require, require_above

GivenCallbacks: TypeAlias = Observer | Iterable[Observer] | Mapping[str, Observer] | None
Saved: TypeAlias = dict[str, PyTree[object]]


def _as_callback(given: Observer) -> Callback:
    if isinstance(given, Callback):
        return given
    name = getattr(given, "__name__", repr(given))
    require(not isinstance(given, type), f"The callback {name} is a class. Give an instance of it: {name}().")
    try:
        inspect.signature(given).bind("q", "t")
    except TypeError:
        raise DgnnError(f"The callback {name} cannot be called as {name}(q, t). Give it those arguments.") from None
    except ValueError:
        pass  # a built-in function may not tell its arguments
    return Callback(given)


def _name_of(callback: Callback) -> str:
    function = getattr(callback.function, "func", callback.function or callback)
    name = callback.name or getattr(function, "__name__", type(function).__name__)
    return "callback" if name == "<lambda>" else str(name)


def named(given: GivenCallbacks) -> dict[str, Callback]:
    """One callback, a list of them, or a dictionary by name. A second of the same name becomes NAME_2."""
    if isinstance(given, Mapping):
        return {str(name): _as_callback(each) for name, each in given.items()}
    listed = [] if given is None else given if isinstance(given, Iterable) else [given]
    callbacks: dict[str, Callback] = {}
    for callback in map(_as_callback, listed):
        name, count = _name_of(callback), 1
        while name in callbacks:
            count += 1
            name = f"{_name_of(callback)}_{count}"
        callbacks[name] = callback
    return callbacks


@dataclass
class _Entry:
    """A callback in one run."""

    callback: Callback
    interval: float | None
    called_at: float = -math.inf
    times: list[float] = field(default_factory=list)
    results: list[PyTree[object]] = field(default_factory=list)

    def __post_init__(self) -> None:
        callback = self.callback
        self.signature = hashlib.sha256(repr((callback.every, callback.settings())).encode()).hexdigest()[:12]
        self.holder = cast(Callback, callback.function) if hasattr(callback.function, "state") else callback
        """The object whose `state` is kept."""
        has_own_settings = type(callback).settings is not Callback.settings
        self.captured = Captured(None if has_own_settings else callback.function or callback)


class Callbacks:
    """Those that do not land share the run's pauses, which come as often as the most frequent of them asks."""

    def __init__(self, given: GivenCallbacks, run: Running) -> None:
        self._run, self._entries = run, dict[str, _Entry]()
        for name, callback in named(given).items():
            if callback.every is not None:
                require_above(f"The callback {name}'s every", float(callback.every))
            callback.prepare(run)
            self._entries[name] = _Entry(callback, callback.interval(run))
        entries = self._entries.values()
        self._landing = [entry for entry in entries if entry.interval and entry.callback.lands]
        asked = [entry.interval for entry in entries if entry.interval and not entry.callback.lands]
        self.pause_every = min(asked, default=math.inf)
        self.paused_at = run.schedule.start

    def __iter__(self) -> Iterator[Callback]:
        return (entry.callback for entry in self._entries.values())

    @property
    def slack(self) -> float:
        """Times that differ by less are the same."""
        schedule = self._run.schedule
        shortest = min([schedule.dt, *(entry.interval or math.inf for entry in self._landing)])
        return 1e-5 * min(shortest, schedule.end - schedule.start) + 1e-14 * abs(schedule.end)

    def _next_time(self, entry: _Entry) -> float:
        start, interval = self._run.schedule.start, entry.interval
        assert interval is not None
        if entry.called_at < start:
            return start
        return start + (math.floor((entry.called_at - start + self.slack) / interval) + 1) * interval

    def next_landing(self) -> float:
        """The next time that some callback asks for exactly."""
        return min(map(self._next_time, self._landing), default=math.inf)

    def _is_due(self, entry: _Entry, at_snapshot: bool, at_pause: bool) -> bool:
        if entry.interval is None:
            return at_snapshot
        if entry.callback.lands:
            return self._run.time >= self._next_time(entry) - self.slack
        would_be_late = self._run.time + self.pause_every - entry.called_at > entry.interval * (1 + 1e-9)
        return at_snapshot or (at_pause and (entry.interval <= self.pause_every or would_be_late))

    def call(self, at_snapshot: bool, at_pause: bool) -> None:
        """Calls those that are due."""
        t = self._run.time
        if at_pause:
            self.paused_at = t
        for entry in self._entries.values():
            if self._is_due(entry, at_snapshot, at_pause):
                result, entry.called_at = entry.callback.observe(self._run), t
                if result is not None:
                    entry.times.append(t)
                    entry.results.append(result)

    def record_of(self, callback: Callback) -> Record:
        return next(self._record(entry)[0] for entry in self._entries.values() if entry.callback is callback)

    def _record(self, entry: _Entry) -> tuple[Record, bool]:
        """And whether its values are stacked."""
        values = stacked(entry.results)
        return Record(np.array(entry.times), list(entry.results) if values is None else values), values is not None

    def records(self) -> dict[str, Record]:
        found = {name: self._record(entry)[0] for name, entry in self._entries.items() if entry.times}
        return {name: Record(without_round_off(t), values) for name, (t, values) in found.items()}

    def _remembering(self) -> dict[str, _Entry]:
        return {name: entry for name, entry in self._entries.items() if entry.callback.remembers}

    def position(self) -> Saved:
        """All that `move_to` needs to undo later calls. Records only grow, so their lengths are enough."""
        own = {
            name: [entry.called_at, len(entry.times), copy.deepcopy(entry.holder.state), entry.signature]
            for name, entry in self._remembering().items()
        }
        return {"paused_at": self.paused_at, "each": own}

    def _known_to(self, position: Saved) -> dict[str, _Entry]:
        signatures = {name: own[-1] for name, own in position["each"].items()}
        return {name: entry for name, entry in self._remembering().items() if signatures.get(name) == entry.signature}

    def unknown_to(self, position: Saved) -> list[str]:
        """The names of the callbacks that the run which gave `position` did not have, or had in another form."""
        return [name for name in self._remembering() if name not in self._known_to(position)]

    def absent_from(self, position: Saved) -> list[str]:
        """The names of those that had a record or a state in that run, and are not in this one."""
        kept = [name for name, (_, count, state, _) in position["each"].items() if count or state is not None]
        return [name for name in kept if name not in self._entries]

    def captured(self) -> Saved:
        """What each callback with a record or a state reads, besides its arguments."""
        entries = self._remembering().items()
        return {name: own.captured.steady() for name, own in entries if own.times or own.holder.state is not None}

    def changed_since(self, captured: Saved) -> list[str]:
        """Each value that a callback reads, and that was another in the run which gave `captured`."""
        changed = {name: own.captured.changed_since(captured.get(name, {})) for name, own in self._entries.items()}
        return [f"{value} in {name}" for name, values in changed.items() for value in values]

    def move_to(self, position: Saved) -> None:
        self.paused_at, known = position["paused_at"], self._known_to(position)
        for name, entry in self._entries.items():
            entry.called_at, count = position["each"][name][:2] if name in known else (self._run.time, 0)
            del entry.times[count:], entry.results[count:]
            if name in known and (position["each"][name][2] is not None or entry.holder.state is not None):
                entry.holder.state = copy.deepcopy(position["each"][name][2])

    def saved_records(self) -> Saved:
        found = {name: self._record(entry) for name, entry in self._entries.items() if entry.times}
        return {name: record._asdict() | {"stacked": is_stacked} for name, (record, is_stacked) in found.items()}

    def resume(self, position: Saved, records: Saved) -> None:
        """From what `position` and `saved_records` gave."""
        for name, entry in self._known_to(position).items():
            if saved := records.get(name):
                record = Record(saved["t"], saved["values"])
                entry.times, entry.results = record.t.tolist(), unstacked(record) if saved["stacked"] else record.values
        self.move_to(position)

"""Stepping a run into a store: resumable at any moment, and stopped by a divergence."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from dgnn.integrate.averaging import Averager
from dgnn.integrate.history import Recorder
from dgnn.integrate.spread import OnManyDevices, OnOneDevice, Piece, Reader
from dgnn.integrate.stability import StepTests, Watch
from dgnn.solver import Schedule, Solver
from dgnn.storage import StoreWriter
from dgnn.support import console, jobs
from dgnn.support.signals import deferred_stop

CALL_SECONDS = 0.25
SAVE_SECONDS = 5.0
HARMFUL_MARK = 1e-3
FAILURES = ("unstable_at", "diverged_at")
Advance = Callable[..., tuple[jax.Array, Any]]
"""advance(q, t, dt, steps, first) -> (q, steps on which the guard acted)"""


class March:
    """The position is (snapshot being approached, steps made towards it). Steps are numbered from the
    snapshot before, so how they are grouped into calls does not change a bit of the result."""

    def __init__(
        self,
        advance: Advance,
        schedule: Schedule,
        q: np.ndarray | Reader,
        devices: int,
        recorder: Recorder | None = None,
        spread: OnOneDevice | None = None,
        averager: Averager | None = None,
        solver: Solver | None = None,
        hold: int = 1,
        doubts_step: bool = False,
    ) -> None:
        """A `q` that is a reader is only asked if the run does not resume. It needs a `spread`.

        An `averager` takes its samples at some of the `recorder`'s times. Given the `solver`, of which one step of
        `advance` takes `hold`, the run is watched for a step that is too long. With `doubts_step`, the step is
        tested before the run too.
        """
        self.schedule, self.devices = schedule, devices
        self._first = q if callable(q) else lambda elements: q if elements is None else q[:, elements]
        self._spread = spread or (OnOneDevice() if devices == 1 or callable(q) else OnManyDevices(devices, q.shape))
        self._advance = self._spread.stepping(advance)
        self.snapshot, self.step, self.guarded = 1, 0, 0
        self.diverged_at: float | None = None
        self.seconds = 0.0
        self.dt = schedule.dt
        """The latest step."""
        self.rows: list[np.ndarray] = []
        """What the recorder gave, if there is one."""
        self._row = self._spread.picking(recorder.row, recorder.elements) if recorder else None
        self._record_every = recorder.interval(schedule) if recorder else math.inf
        self.averager = averager
        if averager:
            self._record_every = min(self._record_every, averager.every)
        self._stride = 1
        self.unstable_at: float | None = None
        """When the step was found to be too long, if it was, and was kept."""
        self.on_unstable: Callable[[float], None] = lambda t: None
        """Hears of that time at once."""
        self._tests = None if solver is None else StepTests(self._stepped, solver, self._spread, hold)
        self._watch, self._doubts_step, self._watched_steps = Watch(), doubts_step, 0
        if not callable(q):
            self.q = self._spread.place(self._first)

    @property
    def time(self) -> float:
        return self.schedule.time(self.snapshot - 1) + self.step * self.schedule.dt

    @property
    def steps_made(self) -> int:
        intervals = map(self.schedule.steps, range(1, self.snapshot))
        return self.step + sum(full + bool(short) for full, short in intervals)

    def _stepped(self, q: jax.Array, t: float, dt: float, steps: int) -> jax.Array:
        return self._advance(q, t, dt, steps, 0)[0]

    def _finite(self, q: jax.Array) -> bool:
        return not jobs.largest(not all(np.isfinite(shard.data).all() for shard in q.addressable_shards))

    def _record(self) -> None:
        if self._row:
            self.rows.append(self._row(self.q, self.time, self.dt))
        if self.averager and self.averager.is_due(self.time):
            self.averager.sample(self.time, self._spread.pieces(self.q))

    def _steps_per_record(self, dt: float) -> int:
        return max(1, int(min(self._record_every / dt, 1e15) + 1e-6))

    def move(self) -> bool:
        """One call's worth of steps. True when they end on a snapshot."""
        full, short = self.schedule.steps(self.snapshot)
        began, per_record = time.perf_counter(), self._steps_per_record(self.schedule.dt)
        count = min(self._stride, full - self.step, per_record - self.step % per_record)
        if count:
            dt, clock = self.schedule.dt, (self.schedule.time(self.snapshot - 1), self.schedule.dt, count, self.step)
        else:
            dt, clock = short, (self.time, short, 1, 0)
        q, guarded = self._advance(self.q, *clock)
        if not self._finite(q):
            # Close in on the step that fails.
            self._stride = count // 2
            self.diverged_at = self.time + dt if count <= 1 else None
            return False
        self.q, self.guarded, self.step = q, self.guarded + int(guarded), self.step + count
        if count == self._stride:
            self._stride *= 1 if jobs.largest(time.perf_counter() - began > CALL_SECONDS / 2) else 2
        arrived = self.step == full and not (short and count)
        if arrived:
            self.snapshot, self.step = self.snapshot + 1, 0
        if self.step % per_record == 0:
            self._record()
        self._watch_fixed_step(count)
        return arrived

    @property
    def has_ended(self) -> bool:
        return self.snapshot >= self.schedule.snapshots

    @property
    def _is_over(self) -> bool:
        return self.has_ended or self.diverged_at is not None

    def _watch_fixed_step(self, count: int) -> None:
        """After `count` more steps."""
        self._watched_steps += count
        is_last_look = self.has_ended and self._watch.looks > 0
        if self._tests is None or self.unstable_at is not None:
            return
        is_due = self._watch.is_due(self._watched_steps) or is_last_look
        here = self.q, self.time, self.schedule.dt
        if not (is_due and self._watch.finds_unstable(self._tests, *here, self._watched_steps)):
            return
        # A step just below the limit damps some mode very slowly. That is worth a retreat, but no warning.
        self._watch.level = self._tests.mark(*here)
        if self._watch.level > HARMFUL_MARK or self._tests.amplifies(*here):
            self._note_unstable()

    def _note_unstable(self) -> None:
        self.unstable_at = self.time
        self.on_unstable(self.time)

    def _warm_up(self) -> None:
        jax.block_until_ready(self._advance(self.q, self.time, self.schedule.dt, 0, 0))
        is_in_doubt = self._doubts_step and self.unstable_at is None
        if self._tests and is_in_doubt and self._tests.amplifies(self.q, self.time, self.schedule.dt):
            self._note_unstable()

    def _progress(self) -> dict[str, Any]:
        progress = {"position": [self.snapshot, self.step, self.guarded], "rows": self.rows, "seconds": self.seconds}
        progress |= {name: getattr(self, name) for name in FAILURES if getattr(self, name) is not None}
        return progress | (self.averager.datasets() if self.averager else {})

    def _resume(self, saved: dict[str, np.ndarray]) -> None:
        self.snapshot, self.step, self.guarded = saved["position"].tolist()
        self.rows, self.seconds = list(saved["rows"]), float(saved["seconds"])
        self.unstable_at, self.diverged_at = (float(saved[name]) if name in saved else None for name in FAILURES)
        if self.averager:
            self.averager.resume(saved)

    def _saved_pieces(self) -> Iterator[Piece]:
        return (piece for _, piece in self._spread.pieces(self.q))

    def _place_saved(self, read: Reader, saved: dict[str, np.ndarray]) -> None:
        """`read` gives what `_saved_pieces` gave, and `saved` is the rest of the progress."""
        self.q = self._spread.place(read)

    def run(self, writer: StoreWriter, create: Callable[[], None], keep: Callable[..., np.ndarray], label: str) -> None:
        """`create` lays the store out, and keep(q) or keep(piece, elements) turns a state into what is stored."""
        primary, schedule = jobs.is_primary(), self.schedule

        def write() -> None:
            for elements, piece in self._spread.pieces(self.q):
                if primary and elements is None:
                    writer.write(self.snapshot - 1, keep(piece))
                elif primary and elements is not None:
                    writer.write(self.snapshot - 1, keep(piece, elements), int(elements[0]))

        def save() -> None:
            pieces = self._saved_pieces()
            if primary:
                writer.save_progress(pieces=pieces, **self._progress())
            deque(pieces, maxlen=0)  # the other processes give their shares

        saved = writer.saved_progress()
        if saved:
            self._resume(saved)
            if not self._is_over:
                self._place_saved(writer.saved_state, saved)
            label += f", resumed at t={self.time:.6g}"
            if self.unstable_at is not None:
                self.on_unstable(self.unstable_at)
        else:
            self.q = self._spread.place(self._first)
        jobs.barrier()
        if not saved:
            if primary:
                create()
            write()
            self._record()
        saved_at, saving = time.monotonic(), 0.0  # a large state is saved less often, to keep that to 5% of the time
        with console.progress(label, schedule.end - schedule.start) as update, deferred_stop() as stop:
            update(self.time - schedule.start, "")
            if not self._is_over:  # compiles, so that the wall time is that of the steps
                self._warm_up()
            while not self._is_over:
                began = time.perf_counter()
                if self.move():
                    write()
                self.seconds += time.perf_counter() - began
                stopping = stop.agreed()
                if stopping or jobs.largest(time.monotonic() - saved_at > max(SAVE_SECONDS, 20 * saving)):
                    began = time.monotonic()
                    save()
                    saved_at, saving = time.monotonic(), time.monotonic() - began
                if stopping:
                    break
                update(self.time - schedule.start, f"t={self.time:.4g}")
        if self._is_over and primary:  # a disk that fills as the store is finished then costs no steps
            writer.save_progress(**self._progress())

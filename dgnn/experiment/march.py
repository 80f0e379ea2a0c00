"""Stepping a run into a store: resumable at any moment, and stopped by a divergence."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dgnn.experiment.averaging import Averager
from dgnn.experiment.history import Recorder
from dgnn.experiment.spread import OnManyDevices, OnOneDevice, Reader
from dgnn.solver import Schedule
from dgnn.storage import StoreWriter
from dgnn.support import console, jobs
from dgnn.support.signals import deferred_stop

CALL_SECONDS = 0.25
SAVE_SECONDS = 5.0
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
    ) -> None:
        """A `q` that is a reader is only asked if the run does not resume. It needs a `spread`.

        An `averager` takes its samples at some of the `recorder`'s times.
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
        if not callable(q):
            self.q = self._spread.place(self._first)

    @property
    def time(self) -> float:
        return self.schedule.time(self.snapshot - 1) + self.step * self.schedule.dt

    @property
    def steps_made(self) -> int:
        intervals = map(self.schedule.steps, range(1, self.snapshot))
        return self.step + sum(full + bool(short) for full, short in intervals)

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
        return arrived

    def _warm_up(self) -> None:
        jax.block_until_ready(self._advance(self.q, self.time, self.schedule.dt, 0, 0))

    def _progress(self) -> dict[str, Any]:
        progress = {"position": [self.snapshot, self.step, self.guarded], "rows": self.rows, "seconds": self.seconds}
        return progress | (self.averager.datasets() if self.averager else {})

    def _resume(self, saved: dict[str, np.ndarray]) -> None:
        self.snapshot, self.step, self.guarded = saved["position"].tolist()
        self.rows, self.seconds = list(saved["rows"]), float(saved["seconds"])
        if self.averager:
            self.averager.resume(saved)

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
            pieces = (piece for _, piece in self._spread.pieces(self.q))
            if primary:
                writer.save_progress(pieces=pieces, **self._progress())
            deque(pieces, maxlen=0)  # the other processes give their shares

        saved = writer.saved_progress()
        if saved:
            self._resume(saved)
            self.q = self._spread.place(writer.saved_state)
            label += f", resumed at t={self.time:.6g}"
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
            if self.snapshot < schedule.snapshots:  # compiles, so that the wall time is that of the steps
                self._warm_up()
            while self.snapshot < schedule.snapshots and self.diverged_at is None:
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

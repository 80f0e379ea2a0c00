"""The released run loop, as a form of `Integrator` that takes a bare function, a recorder and an averager."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np

from dgnn.integrate.adaptive import AdaptiveIntegrator
from dgnn.integrate.averaging import PREFIX
from dgnn.integrate.callbacks import Callback, Progress, Running
from dgnn.integrate.calling import Callbacks, Saved
from dgnn.integrate.integrator import CALL_SECONDS as CALL_SECONDS
from dgnn.integrate.integrator import SAVE_SECONDS as SAVE_SECONDS
from dgnn.integrate.integrator import Integrator
from dgnn.integrate.sharding import OnManyDevices, OnOneDevice, Reader, reader_of
from dgnn.integrate.stepper import Stepper
from dgnn.solver import Schedule, Solver
from dgnn.storage import StoreWriter
from dgnn.storage.trees import LAYOUT
from dgnn.support import jobs

Advance = Callable[..., tuple[jax.Array, Any]]
"""advance(q, t, dt, steps, first) -> (q, steps on which the guard acted)"""


class _FunctionStepper(Stepper):
    def __init__(self, advance: Advance, spread: OnOneDevice, solver: Any = None, hold: int = 1) -> None:
        self.solver = self.uncorrected = self._bound = solver
        self.sharding, self.interval, self.first_carry, self.longest_step = spread, hold, None, math.inf
        self._function = spread.stepping(advance)

    def advance(self, q: Any, carry: Any, t: float, dt: float, steps: int, first: int = 0) -> Any:
        q, guarded = self._function(q, t, dt, steps, first)
        return q, None, guarded

    @cached_property
    def _least_limit(self) -> Any:
        return self.sharding.least(lambda q, carry, t: self.interval * self.uncorrected.stability_limits(q))


class _Rows(Callback):
    """A recorder's rows, at some of whose times an averager takes its samples."""

    lands = False

    def __init__(self, recorder: Any, averager: Any, schedule: Schedule, spread: OnOneDevice) -> None:
        self._averager, self._row = averager, recorder and spread.picking(recorder.row, recorder.elements)
        every = min(recorder.interval(schedule) if recorder else math.inf, averager.every if averager else math.inf)
        self.every = every if 0 < every < math.inf else None

    def observe(self, run: Running) -> np.ndarray | None:
        if self._averager and self._averager.is_due(run.time):
            self._averager.sample(run.time, run.stepper.sharding.pieces(run.q))
        return self._row(run.q, run.time, run.dt) if self._row else None

    @property
    def state(self) -> Any:
        return self._averager.datasets() if self._averager else None

    @state.setter
    def state(self, saved: Any) -> None:
        self._averager.resume(saved)


class _Writing(Callback):
    remembers = False

    def __init__(self, writer: StoreWriter, create: Callable[[], None], keep: Callable[..., np.ndarray]) -> None:
        self._writer, self._create, self._keep = writer, create, keep

    def observe(self, run: Running) -> None:
        if run.snapshot == 1 and jobs.is_primary():
            self._create()
        for elements, piece in run.stepper.sharding.pieces(run.q):
            if jobs.is_primary() and elements is None:
                self._writer.write(run.snapshot - 1, self._keep(piece))
            elif jobs.is_primary() and elements is not None:
                self._writer.write(run.snapshot - 1, self._keep(piece, elements), int(elements[0]))


class _Released(Integrator):
    def _take(self, q: np.ndarray | Reader, devices: int, recorder: Any, averager: Any) -> None:
        self.devices, self.averager, self._first = devices, averager, q if callable(q) else reader_of(q)
        self._rows = _Rows(recorder, averager, self.schedule, self.stepper.sharding)
        self.callbacks = Callbacks({"rows": self._rows}, self)
        if not callable(q):
            self.q = self.stepper.sharding.place(self._first)

    @property
    def rows(self) -> list[np.ndarray]:
        return list(self.callbacks.record_of(self._rows).values)

    def first_step(self) -> float:
        """None, so that it makes no forecast: its stepper may have no solver."""
        return 0.0

    def _saved_in(self, writer: StoreWriter) -> Saved | None:
        """A release's own progress file is read too."""
        saved = writer.saved_progress()
        if not saved or LAYOUT in saved:
            return super()._saved_in(writer)
        progress, rows = self.progress(), saved.get("rows", np.zeros(0))
        own = progress["resume"]
        own["position"] |= dict(zip(("snapshot", "step", "guarded"), saved["position"].tolist()))
        own["seconds"] = float(saved.get("seconds", 0))
        if "leg" in saved:
            elapsed, block, safety = saved["leg"][:3].tolist()
            own["position"] |= {"elapsed": elapsed, "block": int(block), "safety": safety}
        last = float(rows[-1][0]) if len(rows) else self.schedule.start
        means = {name: values for name, values in saved.items() if name.startswith(PREFIX)}
        own["callbacks"]["paused_at"] = last
        own["callbacks"]["each"]["rows"][:3] = last, len(rows), means if self.averager else None
        if len(rows):
            progress["records"]["rows"] = {"t": rows[:, 0], "values": rows, "stacked": True}
        return progress

    def run(self, writer: StoreWriter, create: Callable[[], None], keep: Callable[..., np.ndarray], label: str) -> None:
        """`create` lays the store out, and keep(q) or keep(piece, elements) turns a state into what is stored."""
        given = {"snapshots": _Writing(writer, create, keep), "rows": self._rows, "progress": Progress(label)}
        self.callbacks = Callbacks(given, self)
        self.integrate(self._first, writer=writer)


class March(_Released):
    def __init__(
        self,
        advance: Advance,
        schedule: Schedule,
        q: np.ndarray | Reader,
        devices: int,
        recorder: Any = None,
        spread: OnOneDevice | None = None,
        averager: Any = None,
    ) -> None:
        spread = spread or (OnOneDevice() if devices == 1 or callable(q) else OnManyDevices(devices, q.shape))
        super().__init__(_FunctionStepper(advance, spread), schedule, watched=False)
        self._take(q, devices, recorder, averager)


class AdaptiveMarch(_Released, AdaptiveIntegrator):
    def __init__(
        self,
        advance: Advance,
        solver: Solver,
        schedule: Schedule,
        q: Reader,
        devices: int,
        recorder: Any,
        spread: OnOneDevice,
        hold: int = 1,
        averager: Any = None,
    ) -> None:
        super().__init__(_FunctionStepper(advance, spread, solver, hold), schedule)
        self._take(q, devices, recorder, averager)

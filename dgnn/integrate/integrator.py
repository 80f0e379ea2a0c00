"""The run loop: resumable at any moment, and stopped by a divergence."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack

import jax
import jax.numpy as jnp

from dgnn.integrate.advice import warn_of_hurried_carry
from dgnn.integrate.calling import Callbacks, GivenCallbacks, Saved
from dgnn.integrate.in_layout import Held, InLayout, as_state
from dgnn.integrate.sharding import Piece, Reader
from dgnn.integrate.stability import StepTests, Watch
from dgnn.integrate.stepper import Stepper
from dgnn.integrate.stepping import Carry, State, carry_like
from dgnn.mesh.paging import page_out
from dgnn.solver import Schedule
from dgnn.storage import StoreWriter
from dgnn.storage.trees import LAYOUT, flattened, unflattened
from dgnn.support import jobs
from dgnn.support.signals import deferred_stop

CALL_SECONDS = 0.25
ENOUGH_STEPS, LONGEST_CALL_SECONDS = 16, 10.0
"""A call's result takes fresh memory, at the cost of up to a step. So a large mesh's calls may be longer."""
SAVE_SECONDS = 5.0
SAVING_FRACTION = 0.05
"""Of a run's time. A large state is saved less often, to keep within it."""
HARMFUL_MARK = 1e-3
log = logging.getLogger(__name__)


@jax.jit
def _all_finite(values: jax.Array) -> jax.Array:
    """On their own device, so that only the answer goes to the host."""
    return jnp.isfinite(values).all()


class Integrator:
    """One run with a fixed step, in blocks of steps.

    Its position is the snapshot that it approaches, and the steps made towards it. Steps are numbered from the snapshot
    before, so how they are grouped into blocks does not change a bit of the result.

    Args:
        stepper: takes the steps.
        schedule: the snapshots' times, and the step. A corrected solver's spans its correction interval.
        callbacks: as `solve` takes them.
        watched: whether the run is watched for a step that is too long.
        doubts_step: whether the step is tested before the run too.
    """

    held: Held
    """The state, as the stepper keeps it between calls."""

    def __init__(
        self,
        stepper: Stepper,
        schedule: Schedule,
        callbacks: GivenCallbacks = None,
        *,
        watched: bool = True,
        doubts_step: bool = False,
    ) -> None:
        self.stepper, self.schedule, self.carry = stepper, schedule, stepper.first_carry
        self.snapshot, self.step, self.guarded = 1, 0, 0
        self.seconds, self.is_resumed = 0.0, False
        self.dt = schedule.dt
        """The latest step."""
        self.diverged_at: float | None = None
        self.unstable_at: float | None = None
        """When the step was found to be too long, if it was, and was kept."""
        self._tests = StepTests(self._stepped, stepper) if watched else None
        self._watch, self._doubts_step, self._watched_steps = Watch(), doubts_step, 0
        self._block = 1
        """The most steps in the next block. It is short at first, as a start can change the speeds at once."""
        self.callbacks = Callbacks(callbacks, self)

    @property
    def q(self) -> State:
        return as_state(self.held)

    @q.setter
    def q(self, q: State) -> None:
        self.held = q

    @property
    def time(self) -> float:
        return self.schedule.time(self.snapshot - 1) + self.step * self.schedule.dt

    @property
    def steps_made(self) -> int:
        intervals = map(self.schedule.steps, range(1, self.snapshot))
        return self.step + sum(full + bool(short) for full, short in intervals)

    @property
    def has_ended(self) -> bool:
        return self.snapshot >= self.schedule.snapshots

    @property
    def _is_over(self) -> bool:
        return self.has_ended or self.diverged_at is not None

    def first_step(self) -> float:
        """That with which it will set out from here, or zero if it will not."""
        return 0.0 if self._is_over else self.schedule.dt

    def attributes(self) -> dict[str, float | str]:
        """How the run went, as its store says it."""
        found: dict[str, float | str] = {"wall_seconds": self.seconds, "steps": self.steps_made}
        if getattr(self.stepper.solver, "guard", None):
            found["guard_actions"] = self.guarded
        if self.diverged_at is not None:
            found |= {"status": "diverged", "diverged_at": self.diverged_at}
        return found if self.unstable_at is None else found | {"unstable_at": self.unstable_at}

    def _stepped(self, q: State, t: float, dt: float, steps: int) -> State:
        """Trial steps, which leave the run as it is."""
        return self.stepper.advance(q, self.carry, t, dt, steps)[0]

    def _is_finite(self, held: Held) -> bool:
        q = held.values if isinstance(held, InLayout) else held
        return not jobs.largest(not all(_all_finite(shard.data) for shard in q.addressable_shards))

    def _steps_per_pause(self, dt: float) -> int:
        return max(1, int(min(self.callbacks.pause_every / dt, 1e15) + 1e-6))

    def _steps_to_callback(self) -> int:
        wait = self.callbacks.next_landing() - self.callbacks.slack - self.time
        return max(1, math.ceil(min(wait / self.schedule.dt, 1e15)))

    def move(self) -> bool:
        """One block of steps. True when it ends on a snapshot."""
        full, short = self.schedule.steps(self.snapshot)
        began, per_pause = time.perf_counter(), self._steps_per_pause(self.schedule.dt)
        count = min(self._block, full - self.step, per_pause - self.step % per_pause, self._steps_to_callback())
        if count:
            dt, clock = self.schedule.dt, (self.schedule.time(self.snapshot - 1), self.schedule.dt, count, self.step)
        else:
            dt, clock = short, (self.time, short, 1, 0)
        held, carry, guarded = self.stepper.advance_held(self.held, self.carry, *clock)
        if not self._is_finite(held):
            # Close in on the step that fails.
            self._block = count // 2
            self.diverged_at = self.time + dt if count <= 1 else None
            return False
        self.held, self.carry, self.guarded, self.step = held, carry, self.guarded + int(guarded), self.step + count
        if count == self._block:
            limit = CALL_SECONDS if count >= ENOUGH_STEPS else LONGEST_CALL_SECONDS
            self._block *= 1 if jobs.largest(time.perf_counter() - began > limit / 2) else 2
        arrived = self.step == full and not (short and count)
        if arrived:
            self.snapshot, self.step = self.snapshot + 1, 0
        self.callbacks.call(at_snapshot=arrived, at_pause=self.step % per_pause == 0)
        self._watch_fixed_step(count)
        return arrived

    def _watch_fixed_step(self, count: int) -> None:
        """After `count` more steps."""
        self._watched_steps += count
        if self._tests is None or self.unstable_at is not None:
            return
        is_last_look = self.has_ended and self._watch.looks > 0
        if not (self._watch.is_due(self._watched_steps) or is_last_look):
            return
        here = self.q, self.time, self.schedule.dt
        mark = self._watch.unstable_mark(self._tests, *here, self._watched_steps)
        if mark is None:
            return
        # A step just below the limit damps some mode very slowly. That is worth a retreat, but no warning.
        self._watch.level = mark
        if mark > HARMFUL_MARK or self._tests.amplifies(*here):
            self.unstable_at = self.time

    def _warm_up(self) -> None:
        """Compiles, so that the wall time is that of the steps."""
        if jobs.together():  # setting up has read all of the mesh
            page_out(self.stepper.uncorrected.mesh)
        jax.block_until_ready(self._stepped(self.q, self.time, self.schedule.dt, 0))
        is_in_doubt = self._doubts_step and self.unstable_at is None
        if self._tests and is_in_doubt and self._tests.amplifies(self.q, self.time, self.schedule.dt):
            self.unstable_at = self.time

    def _position(self) -> Saved:
        """Where the run stands, but for its state and its carry."""
        return {"snapshot": self.snapshot, "step": self.step, "guarded": self.guarded}

    def _move_to(self, position: Saved) -> None:
        self.snapshot, self.step, self.guarded = position["snapshot"], position["step"], position["guarded"]

    def progress(self) -> Saved:
        """All that a resumed run needs, but for the state."""
        outcome = {"seconds": self.seconds, "unstable_at": self.unstable_at, "diverged_at": self.diverged_at}
        own = outcome | {"position": self._position(), "callbacks": self.callbacks.position()}
        own["captured"] = self.callbacks.captured()
        return {"resume": own, "carry": jax.tree.leaves(self.carry), "records": self.callbacks.saved_records()}

    def restore(self, progress: Saved) -> None:
        """Takes up all that `progress` gave."""
        own, self.is_resumed = progress["resume"], True
        self.seconds, self.unstable_at, self.diverged_at = own["seconds"], own["unstable_at"], own["diverged_at"]
        self._move_to(own["position"])
        self.carry = carry_like(self.stepper.first_carry, progress["carry"])
        self.callbacks.resume(own["callbacks"], progress["records"])

    def resume(self, progress: Saved, state: Reader) -> None:
        """Carries on from where `progress` was taken. `state` is not asked if the run is over."""
        self.restore(progress)
        position = progress["resume"]["callbacks"]
        if names := self.callbacks.unknown_to(position):
            log.warning("The run resumes at t=%.6g, so %s will have nothing before that.", self.time, ", ".join(names))
        if names := self.callbacks.absent_from(position):
            log.warning("The run resumes without its callbacks %s, and drops what they kept.", ", ".join(names))
        if values := self.callbacks.changed_since(progress["resume"].get("captured", {})):
            log.warning("Records up to t=%.6g were made with another value of %s.", self.time, ", ".join(values))
        if not self._is_over:
            self._place_saved(state, progress)

    def _saved_pieces(self) -> Iterator[Piece]:
        return (piece for _, piece in self.stepper.sharding.pieces(self.q))

    def _place_saved(self, read: Reader, progress: Saved) -> None:
        """`read` gives what `_saved_pieces` gave."""
        self.q = self.stepper.sharding.place(read)

    def _saved_in(self, writer: StoreWriter) -> Saved | None:
        saved = writer.saved_progress()
        return unflattened(saved) if saved and LAYOUT in saved else None

    def _save(self, writer: StoreWriter) -> None:
        pieces = self._saved_pieces()
        if jobs.is_primary():
            writer.save_progress(pieces=pieces, **flattened(self.progress()))
        deque(pieces, maxlen=0)  # the other processes give their parts

    def integrate(self, first: Reader, carry: Carry = None, writer: StoreWriter | None = None) -> None:
        """Runs to the end, or to a divergence.

        Args:
            first: gives the first state. It is only asked if the run does not resume.
            carry: the first carry, if that is not the solver's own.
            writer: keeps the progress, and has any from which the run resumes.
        """
        if writer and (saved := self._saved_in(writer)):
            self.resume(saved, writer.saved_state)
        was_over = self.is_resumed and self._is_over
        if not self.is_resumed:
            self.q, self.carry = self.stepper.sharding.place(first), self.carry if carry is None else carry
        jobs.barrier()
        if not self.is_resumed:
            self.callbacks.call(at_snapshot=True, at_pause=True)
        if writer:
            flattened(self.progress())  # refuses a callback's state that cannot be saved, before any step is spent
        with ExitStack() as contexts:
            for callback in self.callbacks:
                contexts.enter_context(callback.during(self))
            self._take_steps(writer)
        if self.carry is not None and self.steps_made > 1:
            mean_step = (self.time - self.schedule.start) / (self.steps_made * self.stepper.interval)
            warn_of_hurried_carry(mean_step, self.stepper.longest_step)
        if writer and jobs.is_primary() and not was_over:  # a disk that fills as the store is finished costs no steps
            writer.save_progress(**flattened(self.progress()))

    def _after_block(self) -> None:
        for callback in self.callbacks:
            callback.after_block(self)

    def _take_steps(self, writer: StoreWriter | None) -> None:
        """Ctrl-C and SIGTERM wait for the end of a block, and for the progress to be saved."""
        saved_at, saving = time.monotonic(), 0.0
        with deferred_stop() as stop:
            if not self._is_over:
                self._warm_up()
            self._after_block()
            while not self._is_over:
                began = time.perf_counter()
                self.move()
                self.seconds += time.perf_counter() - began
                stopping = stop.agreed()
                is_due = time.monotonic() - saved_at > max(SAVE_SECONDS, saving / SAVING_FRACTION)
                if writer and (stopping or jobs.largest(is_due)):
                    began = time.monotonic()
                    self._save(writer)
                    saved_at, saving = time.monotonic(), time.monotonic() - began
                if stopping:
                    break
                self._after_block()

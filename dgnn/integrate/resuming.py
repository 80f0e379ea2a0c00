"""What `solve` finds at its `out`: nothing, this very run, an earlier part of it, or another run's file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dgnn.integrate.advice import StepWarning
from dgnn.integrate.calling import Saved
from dgnn.integrate.integrator import Integrator
from dgnn.integrate.sharding import reader_of
from dgnn.integrate.snapshots import StoredSnapshots, times_of
from dgnn.solver import Schedule
from dgnn.storage import Store
from dgnn.storage.trees import flattened, tree_in
from dgnn.support import jobs
from dgnn.support.errors import DgnnError, require

REMEDY = "Choose another name, or give overwrite=True to replace it."


@dataclass(frozen=True)
class _ListedSchedule(Schedule):
    """Its snapshots need not be evenly spaced."""

    times: tuple[float, ...] = ()

    @property
    def snapshots(self) -> int:
        return len(self.times)

    def time(self, snapshot: int) -> float:
        return self.times[snapshot]


def final_progress(run: Integrator, output: StoredSnapshots) -> dict[str, np.ndarray]:
    """The datasets from which a later call carries on."""
    progress, stepper = run.progress(), run.stepper
    if run.has_ended and (stepper.dtype, stepper.uncorrected.basis) != (output.stored.dtype, output.stored.basis):
        progress["resume"]["q"] = stepper.whole(run.q)  # the last snapshot is only a rounded or a filtered copy
    return flattened(progress)


@dataclass(frozen=True)
class Finished:
    """A store of the same solver from the same start."""

    path: Path
    times: np.ndarray
    progress: Saved
    is_whole: bool
    """Whether there is nothing left to run: it reaches the end that is asked for, or it diverged."""

    @classmethod
    def at(cls, path: Path, key: str, schedule: Schedule) -> "Finished":
        """Refuses any other file."""
        try:
            with Store(path) as store:
                is_ours = store.attributes.get("run_key") == key
                times, progress = store.times, tree_in(store) if is_ours else {}
        except DgnnError:
            raise DgnnError(f"out={path} exists already, and is no store that can be resumed. {REMEDY}") from None
        require(
            is_ours,
            f"out={path} exists already, and holds another run: its solver, its start, its save_every or its dt "
            f"differs, or it is from a command or another version. {REMEDY}",
        )
        slack, diverged_at = 1e-6 * min(schedule.dt, np.ptp(times) or schedule.dt), progress["resume"]["diverged_at"]
        require(
            schedule.end >= (diverged_at or times[-1]) - slack,
            f"out={path} holds this run up to t={diverged_at or times[-1]:g} already, which is after "
            f"t_end={schedule.end:g}. Read it with Trajectory.open. {REMEDY}",
        )
        return cls(path, times, progress, diverged_at is not None or schedule.end <= times[-1] + slack)

    def extended(self, schedule: Schedule) -> Schedule:
        """`schedule`, with the store's snapshots in place of its own up to the store's end."""
        own = times_of(schedule)
        slack = 1e-6 * min(schedule.dt, schedule.end - self.times[-1])
        later = own[own > self.times[-1] - slack]
        times = (*self.times[self.times < later[0] - slack].tolist(), *later.tolist())
        return _ListedSchedule(schedule.start, schedule.end, schedule.dt, schedule.save_every, times)

    def require_callbacks(self, run: Integrator) -> None:
        """A callback cannot be called for the times that are past, and no record may be lost."""
        position = self.progress["resume"]["callbacks"]
        new, absent = run.callbacks.unknown_to(position), [] if self.is_whole else run.callbacks.absent_from(position)
        require(not new, f"out={self.path} holds this run without these callbacks: {', '.join(new)}. {REMEDY}")
        require(not absent, f"out={self.path} holds this run with more callbacks: {', '.join(absent)}. Give them too.")
        changed = run.callbacks.changed_since(self.progress["resume"].get("captured", {}))
        require(not changed, f"out={self.path} holds records made with another value of {', '.join(changed)}. {REMEDY}")

    def read_back(self, run: Integrator) -> None:
        """The callbacks get the states in which they ended, and a warning of the step is given again."""
        run.restore(self.progress)
        for callback in run.callbacks:
            if isinstance(callback, StepWarning):
                callback.after_block(run)

    def copy_to(self, output: StoredSnapshots, schedule: Schedule) -> None:
        """The longer store is made beside this one, which stays as it is until that is whole."""
        jobs.barrier()
        if jobs.is_primary():
            output.create(schedule)
            with Store(self.path) as store:
                for index in range(len(store)):
                    output.writer.write(index, store[index])

    def resume(self, run: Integrator) -> None:
        with Store(self.path) as store:
            last = np.asarray(self.progress["resume"].get("q", store[-1]), run.stepper.dtype)
        run.resume(self.progress, reader_of(last))

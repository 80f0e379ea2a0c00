"""Running the sweeps: trainings side by side, one to a core, and then their reports, which time steps."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from dgnn.config.artifacts import digest
from dgnn.support import console
from dgnn.support.errors import DgnnError
from dgnn.support.files import write_text
from dgnn.support.machine import CORES, usable_cores
from paper.sweeps import VERIFY, Sweep

REPORT_MINUTES, VERIFY_MINUTES = 0.5, 3.0
SHORT_MINUTES = 2
"""So short a sweep is trained by its report, which saves starting a process for each job."""
SECONDS_BETWEEN_LINES = 60


@dataclass(frozen=True)
class Task:
    """One `dgnn` command."""

    label: str
    arguments: list[str]
    minutes: float
    is_alone: bool

    def log(self, folder: Path) -> Path:
        return folder / f"{self.arguments[0]}-{digest(self.arguments)}.log"

    def has_trained(self, folder: Path) -> bool:
        """It only saves a resumed run the start of a process. A report trains whatever it lacks."""
        log = self.log(folder)
        return self.arguments[0] == "train" and log.exists() and "model.npz\n" in log.read_text(errors="replace")


def tasks_of(sweeps: Sequence[Sweep], overrides: list[str]) -> list[Task]:
    trainings, reports = [], []
    for sweep in sweeps:
        jobs = sweep.jobs(overrides)[::-1]  # the longest first, so that no core waits for them at the end
        is_short = sweep.minutes <= SHORT_MINUTES and not (sweep.times_training or sweep.times_steps)
        for job in [] if is_short else jobs:
            label = " ".join([sweep.name, *(text for text in job if text.startswith(("seed=", "n_unroll=")))])
            trainings.append(
                Task(label, ["train", *job, "held_out=0"], sweep.minutes / len(jobs), sweep.times_training)
            )
        arguments = ["report", "-m", *sweep.arguments(overrides), f"report.name={sweep.name}"]
        arguments.append(f"report.timings={sweep.times_steps}")
        minutes = REPORT_MINUTES + is_short * sweep.minutes
        reports.append(Task(f"the report of {sweep.name}", arguments, minutes, sweep.times_steps))
    return trainings + sorted(reports, key=lambda task: task.is_alone)


def verification(overrides: list[str]) -> Task:
    return Task(VERIFY, ["verify", "verify.parts=[exact]", f"report.name={VERIFY}", *overrides], VERIFY_MINUTES, False)


class Runner:
    """Each command resumes by itself and reuses what it finds, so a second run only skips ahead."""

    def __init__(self, tasks: Sequence[Task], logs: Path) -> None:
        self._waiting, self._logs = [task for task in tasks if not task.has_trained(logs)], logs
        self._running: dict[int, tuple[Task, subprocess.Popen[bytes], float]] = {}
        self._cores = CORES[: usable_cores()]
        self._count, self._expected, self._taken = len(tasks), 20.0, 20.0  # minutes, which steady the first estimates

    def _start(self, task: Task, core: int) -> None:
        write_text(task.log(self._logs), "")
        with task.log(self._logs).open("w") as log:
            child = subprocess.Popen([sys.executable, "-m", "dgnn", *task.arguments], stdout=log, stderr=log)
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(child.pid, [core])
        self._running[core] = task, child, time.monotonic()

    def _may_start(self) -> bool:
        tasks = [self._waiting[0], *(task for task, _, _ in self._running.values())]
        return len(tasks) == 1 or (len(tasks) <= len(self._cores) and not any(task.is_alone for task in tasks))

    def _end(self, core: int) -> None:
        task, child, began = self._running.pop(core)
        log = task.log(self._logs)
        text = log.read_text(errors="replace")
        if child.returncode:
            raise DgnnError(f"{task.label} failed: {text.strip().rpartition(chr(10))[2]} All that it said is in {log}.")
        if "Best " in text and "Resum" not in text:  # only a whole training tells the pace
            self._expected += task.minutes
            self._taken += (time.monotonic() - began) / 60
        self._say(f"Done: {task.label}")

    def _say(self, text: str) -> None:
        now, pace, cores = time.monotonic(), self._taken / self._expected, len(self._cores)
        minutes = sum(pace * task.minutes / (1 if task.is_alone else cores) for task in self._waiting)
        minutes += (
            sum(max(0, pace * task.minutes - (now - began) / 60) for task, _, began in self._running.values()) / cores
        )
        done = self._count - len(self._waiting) - len(self._running)
        console.say(f"{done:3d} of {self._count}, about {timedelta(minutes=round(minutes))} left. {text}")
        self._said = now

    def run(self) -> None:
        self._say(f"What each command says is in {self._logs}")
        try:
            while self._waiting or self._running:
                while self._waiting and self._may_start():
                    self._start(self._waiting.pop(0), next(core for core in self._cores if core not in self._running))
                time.sleep(0.2)
                for core in [core for core, (_, child, _) in self._running.items() if child.poll() is not None]:
                    self._end(core)
                if time.monotonic() - self._said > SECONDS_BETWEEN_LINES:
                    self._say("Running: " + "; ".join(task.label for task, _, _ in self._running.values()))
        finally:
            for _, child, _ in self._running.values():
                child.terminate()  # it saves its progress
            for _, child, _ in self._running.values():
                child.wait()

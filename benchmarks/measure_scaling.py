"""Whole-process measurements for docs/results/performance.md. Run it on a quiet Linux machine with two cores or more.

measure_scaling.py growth      time and peak memory at ten times the run length and training set
measure_scaling.py processes   the efficiency of one mesh on two processes
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from dgnn import Store
from dgnn.support import console
from dgnn.support.machine import CORES

REFINE, STEPS, ROUNDS = 5, 256, 1


def measure(*commands: list[str]) -> tuple[float, float]:
    """Seconds, and the peak GB of one process. The commands run together in a new folder, each on its own core."""
    with tempfile.TemporaryDirectory() as folder:
        began, usage = time.perf_counter(), []
        processes = [
            subprocess.Popen(
                [sys.executable, "-m", "dgnn", *command],
                cwd=folder,
                stdout=subprocess.DEVNULL,
                preexec_fn=partial(os.sched_setaffinity, 0, [core]),
            )
            for command, core in zip(commands, CORES[::-1])
        ]
        for process in processes:
            _, status, used = os.wait4(process.pid, 0)
            if status:
                sys.exit(f"{process.args} failed")
            usage.append(used.ru_maxrss * 1024 / 1e9)
        return time.perf_counter() - began, max(usage)


def growth() -> None:
    jobs = {
        "simulate": (["simulate", "equation=dhit2d", "save_every=0.002"], "t_end", 3.0),
        "train, with its reference": (
            ["train", "equation=dhit2d", "n_unroll=4", "training.epochs=3"],
            "training.duration",
            0.08,
        ),
    }
    rows = []
    for name, (command, key, usual) in jobs.items():
        for size in (usual, 10 * usual):
            measure([*command, f"{key}={size}"])  # fills the compilation caches: compiling takes 0.3 GB itself
            rows.append([name, f"{key}={size:g}", *measure([*command, f"{key}={size}"])])
    console.table("Growth", ["job", "size", "seconds", "peak GB"], rows)


def processes() -> None:
    """The cylinder's mesh, quadratic and refined, with local steps.

    A step's time is the run's own record, without start-up. Forces are recorded every 16 steps, as in a long run.
    """

    def run(count: int, store: Path) -> tuple[float, float]:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        command = [
            "simulate",
            "equation=cylinder",
            f"mesh.refine={REFINE}",
            "order=3",
            "dt=1e-6",
            "record_every=16e-6",
            f"out={store}",
        ]
        command += ["mesh.generator.order=2", "mesh.generator.around=20"]
        command += [f"t_end={STEPS}e-6", f"devices={count}", f"distributed.processes={count}"]
        joining = [f"distributed.coordinator=127.0.0.1:{port}"]
        commands = [[*command, *joining, f"distributed.process_id={index}"] for index in range(count)]
        store.unlink(missing_ok=True)
        _, peak = measure(*commands if count > 1 else [command])
        with Store(store) as saved:
            return 1e3 * saved.attributes["wall_seconds"] / STEPS, peak

    with tempfile.TemporaryDirectory() as folder:
        rounds = [[run(count, Path(folder) / "run.h5") for count in (1, 2)] for _ in range(ROUNDS)]
    costs = np.median(rounds, axis=0)
    rows = [[count, *cost, costs[0, 0] / cost[0], cost[1] / costs[0, 1]] for count, cost in zip((1, 2), costs)]
    console.table("P3, one core each", ["processes", "ms per step", "peak GB", "speed-up", "share of memory"], rows)


if __name__ == "__main__":
    {"growth": growth, "processes": processes}[sys.argv[1]]()

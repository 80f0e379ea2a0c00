"""Wall time to P5's error on the turbulence case at t=3, against another checkout of dgnn, on one core.

    git worktree add ../released e670da7
    python benchmarks/time_to_solution.py ../released

The other checkout runs P5 with Roe's flux at 95% of its largest stable step, and only its bare steps are timed.
This one runs `dgnn simulate` with the scheme and the step of `equation=flow`. It also compares precisions at Mach 0.05.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from dgnn.analysis.timing import interleaved
from dgnn.basis import Basis
from dgnn.support import console
from dgnn.support.machine import CORES, pin

HERE = Path(__file__).parents[1]
END, ROUNDS = 3.0, 7
CASE = ["equation=dhit2d", f"t_end={END}", f"save_every={END}", "threads=1"]
FAST = ["scheme.surface_flux=damped_roe", "scheme.acoustic_dissipation=0.5", "scheme.time=paired", "order=5"]
TUNED = f"""
import jax, math, numpy as np
from dgnn import Mesh, Scheme, Solver
from dgnn.analysis.front import largest_stable
from dgnn.analysis.timing import seconds
from dgnn.physics import problems
mesh = Mesh([16, 16], problems.PERIODIC_SQUARE)
solver = Solver(problems.dhit2d(), mesh, 5, Scheme(surface_flux="roe"), threads=1)
q = jax.device_put(solver.initial_state())
run = jax.jit(lambda q, steps: solver.advance(q, 0.0, {END} / steps, steps))
limit = largest_stable(lambda dt: bool(np.isfinite(run(q, math.ceil({END} / dt))).all()), 2e-3)
steps = math.ceil({END} / (0.95 * limit))
print(steps, flush=True)
while input():
    print(seconds(run, q, steps), flush=True)
"""


def simulate(folder: Path, name: str, *keys: str, checkout: Path = HERE) -> float:
    """Seconds of stepping."""
    (folder / name).unlink(missing_ok=True)
    command = [sys.executable, "-m", "dgnn", "simulate", *CASE, *keys, f"out={name}"]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
    with h5py.File(folder / name) as store:
        return float(store.attrs.get("wall_seconds", np.nan))


def error(folder: Path, name: str, reference: str) -> float:
    """The relative L2 error of the momentum, on the reference's nodes."""
    with h5py.File(folder / name) as store, h5py.File(folder / reference) as exact:
        q, truth = store["q"][-1, 1:3], exact["q"][-1, 1:3]
    fine = Basis(truth.shape[-1] - 1)
    matrix, weights = Basis(q.shape[-1] - 1).interpolation(fine.nodes), np.outer(fine.weights, fine.weights)
    return float(np.sqrt((weights * (matrix @ q @ matrix.T - truth) ** 2).sum() / (weights * truth**2).sum()))


def tuned_baseline(folder: Path, checkout: Path) -> tuple[int, Callable[[], float]]:
    """Its count of steps, and a call that times them."""
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    worker = subprocess.Popen([sys.executable, "-c", TUNED], cwd=folder, env=environment, text=True, **pipes)

    def timed() -> float:
        print("again", file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    return int(worker.stdout.readline()), timed


def main(folder: Path, checkout: Path) -> None:
    pin(CORES[-1:])
    steps, baseline = tuned_baseline(folder, checkout)
    simulate(folder, "exact.h5", *FAST, "order=9")
    simulate(folder, "other.h5", "order=5", "scheme.surface_flux=roe", f"dt={END / steps}", checkout=checkout)
    precisions = ("float64", "float32")
    timers = [partial(simulate, folder, f"{precision}.h5", *FAST, f"precision={precision}") for precision in precisions]
    costs = interleaved([baseline, *timers], ROUNDS)
    rows = [
        [name, f"{error(folder, f'{name}.h5', 'exact.h5'):.3e}", cost, costs[0] / cost]
        for name, cost in zip(("other", *precisions), costs)
    ]
    console.table(f"P5 to t={END:g}", ["run", "error against P9", "seconds", "speed-up"], rows)

    slow, rows = [*FAST, "equation.mach=0.05"], []
    simulate(folder, "exact.h5", *slow, "order=9")
    for precision in precisions:
        simulate(folder, "slow.h5", *slow, f"precision={precision}")
        rows.append([precision, f"{error(folder, 'slow.h5', 'exact.h5'):.3e}"])
    console.table("P5 at Mach 0.05", ["precision", "error against P9"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), Path(sys.argv[1]).absolute())

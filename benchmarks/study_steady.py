"""What the steady solver costs: study_steady.py race|memory|gradient [overrides]

The case is equation=naca, unless the overrides name another with one wall in a stream.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from overrides import composed, given

import dgnn
from dgnn.analysis.forces import History
from dgnn.config.case import Case
from dgnn.support import console

WITHIN = 1e-4
MARCHED_TO = 60.0


def case_keys() -> list[str]:
    keys = given("output_dir=", "t_end=")
    return keys if any(key.startswith(("equation=", "experiment=")) for key in keys) else ["equation=naca", *keys]


def process(command: str, keys: list[str], out: Path) -> tuple[float, float]:
    """The wall time of a whole `dgnn` process, and its peak memory in bytes."""
    began = time.perf_counter()
    arguments = [sys.executable, "-m", "dgnn", command, *keys, f"out={out}", "overwrite=true"]
    child = subprocess.Popen(arguments, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"dgnn {command} {' '.join(keys)} failed.")
    return time.perf_counter() - began, 1024.0 * usage.ru_maxrss


def forces_in(path: Path) -> tuple[np.ndarray, np.ndarray, float]:
    """The times, the force on the first wall at each, and the seconds that the steps took."""
    with dgnn.Store(path) as store:
        history = History.of(store)
        return history.t, next(iter(history.forces.values())), store.attributes["wall_seconds"]


def race(folder: Path) -> None:
    """Whole processes with warm caches. Marching is charged only up to the time from which its force stays within."""
    keys, out = case_keys(), folder / "run.h5"
    end = next((float(key.partition("=")[2]) for key in given() if key.startswith("t_end=")), MARCHED_TO)
    process("steady", keys, out)
    newton = float(np.median([process("steady", keys, out)[0] for _ in range(3)]))
    exact = forces_in(out)[1][-1]

    process("simulate", [*keys, "t_end=0.001"], out)
    whole = process("simulate", [*keys, f"t_end={end}"], out)[0]
    t, force, stepping = forces_in(out)
    error = np.linalg.norm(force - exact, axis=1) / np.linalg.norm(exact)
    settled = t[min(np.flatnonzero(error > WITHIN)[-1] + 1, len(t) - 1)]
    marching, bound = whole - stepping * (1 - settled / end), "over " * bool(error[-1] > WITHIN)
    console.say(f"dgnn steady, to a residual of 1e-10: {newton:.1f} s")
    console.say(f"dgnn simulate, to a force within {WITHIN:g}: {bound}{marching:.0f} s, at t={settled:.3g}")
    console.say(f"Its error at t={end:g} is {error[-1]:.1e}. The ratio is {bound}{marching / newton:.1f}.")


def memory(folder: Path) -> None:
    """Peaks over the first steps at P3, by which all that a search holds has been made."""
    airfoil = {"around": (8, 32, 160), "growth": (4, 1.8, 1.19), "first_layer": (0.03, 0.006, 0.003)}
    sphere = {"around": (8, 16, 40), "growth": (4, 2, 1.38), "first_layer": (0.3, 0.1, 0.1)}
    rows = []
    for name, sizes in (("naca", airfoil), ("sphere", sphere)):
        measured = []
        for values in zip(*sizes.values()):
            keys = [f"equation={name}", *(f"mesh.generator.{key}={value}" for key, value in zip(sizes, values))]
            peak = process("steady", [*keys, "steady.tolerance=2e-3", *given("output_dir=")], folder / "run.h5")[1]
            with dgnn.Store(folder / "run.h5") as store:
                measured.append((store.shape[2], peak))
        slopes = [None, *(np.diff([peak for _, peak in measured]) / np.diff([size for size, _ in measured]) / 1e6)]
        rows += [[name, size, round(peak / 1e6), slope] for (size, peak), slope in zip(measured, slopes)]
    console.table("Peak memory at P3", ["case", "elements", "MB", "MB for each further element"], rows)


def gradient(folder: Path) -> None:
    """Of the drag: by the viscosity, the far field's speed, and the airfoil's thickness."""
    solver = Case(composed("steady", *case_keys(), "equation.angle_of_attack=1")).solvers.at(3)
    stream, x = solver.problem.free_stream, solver.geometry.x
    forces = jax.jit(lambda design, q: changed(design).forces(q)["airfoil"][0])

    def changed(design):
        viscosity, speed, thickness = design
        far = dgnn.FarField(stream.density, tuple(speed * own for own in stream.velocity), stream.pressure)
        nodes = jax.numpy.stack([x[0], x[1] * thickness])
        viscous = solver.with_parameters({"viscosity": viscosity * solver.equation.viscosity})
        return viscous.with_boundaries({"default": far}).with_nodes(nodes)

    def drag(design, guess=None):
        return forces(design, dgnn.steady(changed(design), guess, 1e-12))

    design = np.ones(3)
    for call in ("first", "second"):
        began = time.perf_counter()
        value, pull_back = jax.vjp(drag, design)
        solved = time.perf_counter()
        (slopes,) = jax.block_until_ready(pull_back(1.0))
        times = solved - began, time.perf_counter() - solved
        console.say(f"The {call} call: the solve takes {times[0]:.1f} s, and the gradient {times[1]:.1f} s more.")
    guess, rows = dgnn.steady(changed(design)), []
    for name, slope, step in zip(("viscosity", "far field", "nodes"), slopes, 1e-4 * np.eye(3)):
        difference = float(drag(design + step, guess) - drag(design - step, guess)) / 2e-4
        rows.append([name, f"{slope:.9g}", f"{difference:.9g}", abs(float(slope) / difference - 1)])
    console.table(f"The gradient of the force {value:.6g}", ["by", "adjoint", "differences", "relative error"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"race": race, "memory": memory, "gradient": gradient}[sys.argv[1]](Path(scratch))

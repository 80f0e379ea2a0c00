"""Time PyFR's OpenMP back end beside dgnn, on one thread, on the same periodic Navier-Stokes box.

    python benchmarks/compare_pyfr.py --pyfr PATH/TO/pyfr     # whichever PyFR you have
    python benchmarks/compare_pyfr.py --set-up python3.10     # installs PyFR 1.14 under outputs/ first

Setting up needs Debian's openmpi-bin, libopenmpi-dev and libxsmm-dev.
"""

import argparse
import json
import os
import subprocess
from functools import partial
from pathlib import Path

import numpy as np

from dgnn.support import console
from dgnn.support.machine import CORES, pin

PACKAGES = ["pyfr==1.14.0", "numpy==1.23.5", "gimmik==2.3", "setuptools==79.0.1", "mpi4py"]
DT, STAGES, LAPS = 1e-5, 3, 4
SETTINGS = """
[backend]
precision = {precision}
[constants]
gamma = 1.4
mu = 0.003897
Pr = 0.71
[solver]
system = navier-stokes
order = {order}
[solver-time-integrator]
formulation = std
scheme = tvd-rk3
controller = none
tstart = 0
tend = {end}
dt = {dt}
[solver-interfaces]
riemann-solver = rusanov
ldg-beta = 0.5
ldg-tau = 0.1
[solver-interfaces-line]
flux-pts = {points}
[solver-elements-quad]
soln-pts = {points}
[soln-plugin-writer]
dt-out = {lap}
basedir = .
basename = lap-{{n}}
[soln-ics]
rho = 1
u = sin(x) * cos(y)
v = -cos(x) * sin(y)
p = 100 / 1.4
"""


def set_up(python: str, folder: Path) -> Path:
    if not (folder / "venv/bin/pyfr").exists():
        subprocess.run([python, "-m", "venv", folder / "venv"], check=True)
        subprocess.run([folder / "venv/bin/pip", "install", "--quiet", *PACKAGES], check=True)
    # Debian's libxsmm is static, and PyFR loads a shared library.
    link = ["-Wl,--whole-archive", "-l:libxsmm.a", "-Wl,--no-whole-archive", "-l:libxsmmnoblas.a", "-lm", "-lpthread"]
    subprocess.run(["gcc", "-shared", "-o", folder / "libxsmm.so", *link], check=True)
    os.environ["PYFR_XSMM_LIBRARY_PATH"] = str(folder / "libxsmm.so")
    return folder / "venv/bin/pyfr"


def gmsh_box(count: int) -> str:
    number = np.arange(1, (count + 1) ** 2 + 1).reshape(count + 1, count + 1)
    nodes = [f"{n} {2 * np.pi * i / count!r} {2 * np.pi * j / count!r} 0" for (i, j), n in np.ndenumerate(number)]
    sides = {
        "periodic_0_l": number[0],
        "periodic_0_r": number[-1],
        "periodic_1_l": number[:, 0],
        "periodic_1_r": number[:, -1],
    }
    names = [*(f'1 {tag} "{name}"' for tag, name in enumerate(sides, 1)), '2 5 "fluid"']
    cells = [f"1 2 {tag} {tag} {a} {b}" for tag, side in enumerate(sides.values(), 1) for a, b in zip(side, side[1:])]
    corners = (number[:-1, :-1], number[1:, :-1], number[1:, 1:], number[:-1, 1:])
    cells += ["3 2 5 5 " + " ".join(map(str, quad)) for quad in np.stack(corners, -1).reshape(-1, 4)]
    sections = {"PhysicalNames": names, "Nodes": nodes, "Elements": [f"{n} {cell}" for n, cell in enumerate(cells, 1)]}
    body = ["\n".join([f"${name}", str(len(lines)), *lines, f"$End{name}\n"]) for name, lines in sections.items()]
    return "".join(["$MeshFormat\n2.2 0 8\n$EndMeshFormat\n", *body])


def pyfr_step_seconds(pyfr: Path, folder: Path, steps: int, **settings: object) -> float:
    """From the times at which it writes its snapshots, so that its start-up is left out."""
    for old in folder.glob("lap-*"):
        old.unlink()
    (folder / "box.ini").write_text(SETTINGS.format(dt=DT, lap=steps * DT, end=LAPS * steps * DT, **settings))
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run([pyfr, "run", "-b", "openmp", "box.pyfrm", "box.ini"], cwd=folder, env=environment, check=True)
    return float(np.median(np.diff(sorted(path.stat().st_mtime for path in folder.glob("lap-*")))[1:])) / steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--pyfr", type=Path, help="the pyfr program, in its environment's bin folder")
    source.add_argument("--set-up", metavar="PYTHON", help="a Python 3.10 with which to install PyFR 1.14")
    parser.add_argument("--orders", type=int, nargs="+", default=[3, 7])
    parser.add_argument("--elements", type=int, default=16)
    parser.add_argument("--precision", choices=["float64", "float32"], default="float64")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--folder", type=Path, default=Path("outputs/pyfr"))
    options = parser.parse_args()
    folder = options.folder.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    pyfr = options.pyfr.absolute() if options.pyfr else set_up(options.set_up, folder)
    ask = [pyfr.with_name("python"), "-c", "import pyfr; print(pyfr.__version__)"]  # 1.14 has no --version
    version = subprocess.run(ask, capture_output=True, text=True, check=True).stdout.strip()
    (folder / "box.msh").write_text(gmsh_box(options.elements))
    subprocess.run([pyfr, "import", "box.msh", "box.pyfrm"], cwd=folder, check=True)

    pin(CORES[-1:])
    from dgnn import Mesh, Solver, problems
    from dgnn.analysis.timing import interleaved, step_timer

    rows = []
    for order in options.orders:
        mesh = Mesh([options.elements] * 2, problems.PERIODIC_SQUARE)
        solver = Solver(problems.taylor_green(), mesh, order, backend="native", precision=options.precision, threads=1)
        nodes, precision = mesh.size * (order + 1) ** 2, {"float64": "double", "float32": "single"}[options.precision]
        calls = [step_timer(solver.advance, solver.initial_state(), DT, budget=1.0)]
        calls += [
            partial(
                pyfr_step_seconds,
                pyfr,
                folder,
                max(5, 4_000_000 // nodes),
                order=order,
                precision=precision,
                points=points,
            )
            for points in ("gauss-legendre", "gauss-legendre-lobatto")
        ]
        ours, *theirs = (1e9 * seconds / (STAGES * nodes) for seconds in interleaved(calls, options.rounds))
        rows.append([order, ours, *theirs, min(theirs) / ours])
    columns = ["order", "dgnn", "PyFR, Gauss", "PyFR, Lobatto", "faster PyFR / dgnn"]
    console.table(
        f"ns per node per right-hand side; PyFR {version}, {options.elements}² elements, {options.precision}",
        columns,
        rows,
    )
    (folder / "comparison.json").write_text(
        json.dumps({"pyfr": version, "rows": [dict(zip(columns, row)) for row in rows]})
    )
    console.say(f"Wrote {folder / 'comparison.json'}")


if __name__ == "__main__":
    main()

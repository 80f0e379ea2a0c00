"""Time PyFR's OpenMP back end beside dgnn on the cylinder at Re 100: one thread, one mesh, float64.

    python benchmarks/compare_pyfr_cylinder.py --set-up python3.12     # installs PyFR under outputs/ first
    python benchmarks/compare_pyfr_cylinder.py --pyfr PATH/TO/pyfr     # whichever PyFR you have

Each order of each solver first runs to t=70, for its Cd and St. Then all take turns at a short stretch of their
developed flows, which is timed without start-up. Setting up needs Debian's libopenmpi-dev and libxsmm-dev.
"""

import argparse
import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

from dgnn import Store
from dgnn.analysis.forces import History, Reference
from dgnn.analysis.timing import interleaved
from dgnn.mesh.generators import cylinder
from dgnn.mesh.readers.gmsh_elements import node_places
from dgnn.support import console
from dgnn.support.machine import CORES, pin

PYFR = "pyfr==3.1"
END, STRETCH, PRESSURE = 70.0, 2.0, 1 / (1.4 * 0.2**2)
PUSH = "0.5*exp(-(x-1.5)*(x-1.5)-y*y)"
# Debian's libxsmm needs blocks of 16 elements, hence alignb.
SETTINGS = f"""
[backend]
precision = double
[backend-openmp]
alignb = 128
[constants]
gamma = 1.4
mu = 0.01
Pr = 0.71
[solver]
system = navier-stokes
order = {{order}}
[solver-time-integrator]
formulation = std
scheme = {{scheme}}
controller = {{controller}}
atol = 1e-3
rtol = 1e-3
safety-fact = 0.9
tstart = 0
tend = {{end}}
dt = {{dt}}
[solver-interfaces]
riemann-solver = {{flux}}
ldg-beta = {{beta}}
ldg-tau = 0.1
[solver-interfaces-line]
flux-pts = gauss-legendre
[solver-elements-quad]
soln-pts = gauss-legendre
[soln-bcs-cylinder]
type = no-slp-adia-wall
[soln-bcs-far]
type = char-riem-inv
rho = 1
u = 1
v = 0
p = {PRESSURE}
[soln-ics]
rho = 1
u = 1
v = {PUSH}
p = {PRESSURE}
[soln-plugin-writer]
dt-out = {{lap}}
basedir = .
basename = {{name}}-{{{{t:.1f}}}}
"""
FORCES = "[soln-plugin-fluidforce-cylinder]\nnsteps = 40\nquad-deg = 9\nfile = forces.csv\nheader = true\n"


def set_up(python: str, folder: Path) -> Path:
    if not (folder / "venv/bin/pyfr").exists():
        subprocess.run([python, "-m", "venv", folder / "venv"], check=True)
        subprocess.run([folder / "venv/bin/pip", "install", "--quiet", PYFR], check=True)
    # Debian's libxsmm is static, and PyFR loads a shared library.
    link = ["-Wl,--whole-archive", "-l:libxsmm.a", "-Wl,--no-whole-archive", "-l:libxsmmnoblas.a", "-lm", "-lpthread"]
    adapter = Path(__file__).with_name("xsmm_adapter.c")
    subprocess.run(["gcc", "-O2", "-fPIC", "-shared", adapter, "-o", folder / "libxsmm.so", *link], check=True)
    os.environ["PYFR_XSMM_LIBRARY_PATH"] = str(folder / "libxsmm.so")
    return folder / "venv/bin/pyfr"


def gmsh_text(mesh) -> str:
    """Of a mesh of order 4."""
    x = mesh.points(np.linspace(-1, 1, 5)).reshape(2, -1)
    number = mesh.faces.shared_nodes(5)
    nodes = [f"{n + 1} {x[0, i]:.17g} {x[1, i]:.17g} 0" for n, i in zip(*np.unique(number, return_index=True))]
    cells = [(37, 3, row) for row in number[:, np.ravel_multi_index(node_places(2, 4).T, (5, 5))]]
    for name, slots in mesh.faces.groups.items():
        cells += [
            (27, 1 if name == "cylinder" else 2, row[[0, 4, 1, 2, 3]])
            for row in number.ravel()[mesh.faces.nodes_of(slots, 5)]
        ]
    rows = [f"{i} {kind} 2 {tag} {tag} {' '.join(map(str, row + 1))}" for i, (kind, tag, row) in enumerate(cells, 1)]
    sections = {"PhysicalNames": ['1 1 "cylinder"', '1 2 "far"', '2 3 "fluid"'], "Nodes": nodes, "Elements": rows}
    body = ["\n".join([f"${name}", str(len(lines)), *lines, f"$End{name}\n"]) for name, lines in sections.items()]
    return "".join(["$MeshFormat\n2.2 0 8\n$EndMeshFormat\n", *body])


def accuracy(t: np.ndarray, force: np.ndarray) -> list[float]:
    history = History(t, {"wall": force}, np.zeros((0, 2)), np.zeros((len(t), 0, 0)), (), Reference(1, (1, 0), 1, 1))
    return [history.summary("wall")[name] for name in ("Cd", "St")]


class PyFR:
    def __init__(self, program: Path, folder: Path, order: int, flux: str, beta: float) -> None:
        self.program, self.fixed = program, {"order": order, "flux": flux, "beta": beta}
        self.folder = folder / f"p{order}-{flux}-{beta:g}"
        self.folder.mkdir(exist_ok=True)

    def call(self, command: list[str], more: str = "", **settings: object) -> bool:
        (self.folder / "case.ini").write_text(SETTINGS.format(**self.fixed, **settings) + more)
        arguments = [self.program, command[0], "-b", "openmp", "../mesh.pyfrm", *command[1:], "case.ini"]
        return not subprocess.run(arguments, cwd=self.folder, env=os.environ | {"OMP_NUM_THREADS": "1"}).returncode

    def develop(self) -> list[float]:
        if not (self.folder / f"flow-{END:.1f}.pyfrs").exists():
            (self.folder / "forces.csv").unlink(missing_ok=True)
            self.call(["run"], FORCES, scheme="rk45", controller="pi", end=END, dt=1e-4, lap=END, name="flow")
        table = np.loadtxt(self.folder / "forces.csv", delimiter=",", skiprows=1)
        return accuracy(table[:, 0], table[:, 1:3] + table[:, 3:5])

    def stretch(self, scheme: str, controller: str, dt: float) -> float:
        """Seconds per unit of time, between two snapshots; infinite if it diverges."""
        laps = [self.folder / f"lap-{END + STRETCH * n / 2:.1f}.pyfrs" for n in (1, 2)]
        for lap in laps:
            lap.unlink(missing_ok=True)
        steps = {"scheme": scheme, "controller": controller, "dt": dt}
        check = "[soln-plugin-nancheck]\nnsteps = 50\n"
        if not self.call(
            ["restart", f"flow-{END:.1f}.pyfrs"], check, end=END + STRETCH, lap=STRETCH / 2, name="lap", **steps
        ):
            return np.inf
        return (laps[1].stat().st_mtime - laps[0].stat().st_mtime) / (STRETCH / 2)

    def best_steps(self) -> tuple[str, str, float]:
        """The fastest of its schemes, each with its own controller, and with the longest fixed step that is stable."""
        saved = self.folder / "best.json"
        if not saved.exists():
            costs, dt = {(scheme, "pi", 1e-3): self.stretch(scheme, "pi", 1e-3) for scheme in ("rk45", "rk34")}, 0.03
            for scheme in ("rk45", "rk34", "tvd-rk3"):  # each has fewer stages, and a shorter step, than the last
                dt *= 9 / (self.fixed["order"] + 1) ** 2 if scheme == "rk45" else 0.85
                while not np.isfinite(cost := self.stretch(scheme, "none", dt)):
                    dt *= 0.88
                costs[scheme, "none", dt] = cost
            saved.write_text(json.dumps(min(costs, key=costs.get)))
        return tuple(json.loads(saved.read_text()))


def develop_dgnn(order: int, folder: Path):
    """Its Cd and St, and a call that gives its seconds per unit of time."""

    def simulate(name: str, *keys: str) -> Store:
        command = [sys.executable, "-m", "dgnn", "simulate", "threads=1", f"out={name}", *keys]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return Store(folder / name)

    def stretch() -> float:
        """Long enough for it to measure its step, which is timed too."""
        (folder / "lap.h5").unlink(missing_ok=True)
        length = 600 / (order + 1) ** 2
        with simulate("lap.h5", f"initial_state=dgnn-p{order}.h5", f"t_end={END + length}") as store:
            return store.attributes["wall_seconds"] / length

    case = ["equation=cylinder", "mesh.generator.order=4", f"order={order}", f"t_end={END}"]
    with simulate(f"dgnn-p{order}.h5", *case) as store:
        history = History.of(store)
    return accuracy(history.t, history.forces["cylinder"]), stretch


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--pyfr", type=Path, help="the pyfr program")
    source.add_argument("--set-up", metavar="PYTHON", help=f"a Python with which to install {PYFR}")
    parser.add_argument("--orders", type=int, nargs="+", default=[3, 4, 5])
    parser.add_argument("--pyfr-orders", type=int, nargs="+", default=[2, 3, 4])
    parser.add_argument("--pyfr-flux", default="roe")
    parser.add_argument("--pyfr-beta", type=float, default=0.5)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--folder", type=Path, default=Path("outputs/pyfr"))
    options = parser.parse_args()
    folder = options.folder.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    program = options.pyfr.absolute() if options.pyfr else set_up(options.set_up, folder)
    version = subprocess.run([program, "--version"], capture_output=True, text=True, check=True).stdout.strip()
    mesh = cylinder(around=12, order=4)
    (folder / "mesh.msh").write_text(gmsh_text(mesh))
    subprocess.run([program, "import", "mesh.msh", "mesh.pyfrm"], cwd=folder, check=True)

    pin(CORES[-1:])
    rows, timers = [], []
    for order in options.pyfr_orders:
        pyfr = PyFR(program, folder, order, options.pyfr_flux, options.pyfr_beta)
        figures, steps = pyfr.develop(), pyfr.best_steps()
        rows.append(
            [version, order, f"{steps[0]}, {'PI control' if steps[1] == 'pi' else f'dt={steps[2]:.3g}'}", *figures]
        )
        timers.append(partial(pyfr.stretch, *steps))
    for order in options.orders:
        figures, timer = develop_dgnn(order, folder)
        rows.append(["dgnn", order, "its default", *figures])
        timers.append(timer)
    costs = interleaved(timers, options.rounds)
    table = [[*row[:3], f"{row[3]:.4f}", f"{row[4]:.5f}", cost] for row, cost in zip(rows, costs)]
    console.table("The cylinder at Re 100", ["solver", "order", "steps", "Cd", "St", "seconds per unit time"], table)


if __name__ == "__main__":
    main()

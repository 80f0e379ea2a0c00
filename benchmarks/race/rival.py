"""PyFR's OpenMP back end, as a solver that takes and gives dgnn's states."""

import json
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from dgnn import Basis, Problem
from dgnn.mesh import AnyMesh, Mesh
from dgnn.mesh.readers.gmsh_elements import node_places
from dgnn.support.machine import CORES

PACKAGES = ["libxsmm=2.0.0", "python=3.12", "mpich", "mpi4py", "pip", "sysroot_linux-64=2.39"]
Sections = dict[str, dict[str, object]]
State = Float[np.ndarray, "variable element *node"]


def set_up(folder: Path) -> Path:
    """PyFR 3.1, with its libraries from conda-forge. It needs micromamba."""
    home = folder / "environment"
    if not (home / "bin/pyfr").exists():
        subprocess.run(["micromamba", "create", "-y", "-q", "-p", home, "-c", "conda-forge", *PACKAGES], check=True)
        subprocess.run([home / "bin/pip", "install", "--quiet", "pyfr==3.1"], check=True)
    return home / "bin/pyfr"


def started(program: Path, folder: Path, *arguments: str | Path) -> subprocess.Popen[str]:
    """The Python of this `pyfr`, on all cores. One from `set_up` has a libxsmm that needs a new C library."""
    home, environment = program.parents[1], {"OMP_NUM_THREADS": str(len(CORES)), "OMP_PROC_BIND": "true"}
    command, c_library = [program.with_name("python"), *arguments], home / "x86_64-conda-linux-gnu/sysroot/lib64"
    if c_library.exists():
        command = [c_library / "ld-linux-x86-64.so.2", "--library-path", f"{c_library}:{home / 'lib'}", *command]
        environment["PYFR_XSMM_LIBRARY_PATH"] = str(home / "lib/libxsmm.so")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, cwd=folder, env=environment | os.environ, text=True, **pipes)


def write_case(program: Path, folder: Path, mesh: AnyMesh, sections: Sections) -> None:
    """As mesh.pyfrm and case.ini."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "mesh.msh").write_text(gmsh_text(mesh))
    subprocess.run([program, "import", "mesh.msh", "mesh.pyfrm"], cwd=folder, check=True)
    lines = [[f"[{name}]", *(f"{key} = {value}" for key, value in own.items())] for name, own in sections.items()]
    (folder / "case.ini").write_text("\n\n".join(map("\n".join, lines)))


def gmsh_text(mesh: AnyMesh) -> str:
    """A box has straight elements and periodic sides. Any other mesh is the cylinder's, with quartic elements."""
    is_box = isinstance(mesh, Mesh)
    table, degree, kinds = (mesh.face_table([]), 1, (3, 5)) if isinstance(mesh, Mesh) else (mesh.faces, 4, (27, 37))
    x = mesh.points(np.linspace(-1, 1, degree + 1)).reshape(mesh.dim, -1)
    x, number = np.pad(x, ((0, 3 - mesh.dim), (0, 0))), table.shared_nodes(degree + 1)
    nodes = [f"{n + 1} {x[0, i]:.17g} {x[1, i]:.17g} {x[2, i]:.17g}" for n, i in zip(*np.unique(number, True))]

    def in_gmshs_order(rows: np.ndarray, dim: int) -> np.ndarray:
        places = node_places(dim, degree).T if dim > 1 else [[0, degree, *range(1, degree)]]
        return rows[:, np.ravel_multi_index(places, [degree + 1] * dim)]

    names, cells = [f'{mesh.dim} 1 "fluid"'], [(kinds[1], 1, row) for row in in_gmshs_order(number, mesh.dim)]
    for tag, (name, slots) in enumerate(table.groups.items(), 2):
        periodic = f"periodic_{name[0]}_{'l' if name.endswith('min') else 'r'}"
        names.append(f'{mesh.dim - 1} {tag} "{periodic if is_box else name}"')
        faces = in_gmshs_order(number.ravel()[table.nodes_of(slots, degree + 1)], mesh.dim - 1)
        cells += [(kinds[0], tag, row) for row in faces]
    rows = [f"{i} {kind} 2 {tag} {tag} {' '.join(map(str, row + 1))}" for i, (kind, tag, row) in enumerate(cells, 1)]
    sections = {"PhysicalNames": names, "Nodes": nodes, "Elements": rows}
    body = ["\n".join([f"${name}", str(len(lines)), *lines, f"$End{name}\n"]) for name, lines in sections.items()]
    return "".join(["$MeshFormat\n2.2 0 8\n$EndMeshFormat\n", *body])


@dataclass(frozen=True)
class Choices:
    """The defaults were the fastest at equal error, in trials at low order."""

    order: int
    precision: str = "float32"
    scheme: str = "rk45"
    flux: str = "hllc"
    beta: float = 0.0


def settings_of(problem: Problem, mesh: AnyMesh, choices: Choices) -> Sections:
    gas, element, face = problem.equation, *(("quad", "line") if mesh.dim == 2 else ("hex", "quad"))
    sections: Sections = {
        "backend": {"precision": {"float32": "single", "float64": "double"}[choices.precision]},
        "constants": {"gamma": gas.gamma, "mu": gas.viscosity, "Pr": gas.prandtl},
        "solver": {"system": "navier-stokes", "order": choices.order},
        "solver-time-integrator": {"scheme": choices.scheme, "controller": "none", "tstart": 0, "tend": 1, "dt": 1},
        "solver-interfaces": {"riemann-solver": choices.flux, "ldg-beta": choices.beta, "ldg-tau": 0.1},
        f"solver-interfaces-{face}": {"flux-pts": "gauss-legendre"},
        f"solver-elements-{element}": {"soln-pts": "gauss-legendre"},
        "soln-ics": {"rho": 1, "u": 0, "v": 0, "w": 0, "p": 1},
    }
    for name in () if isinstance(mesh, Mesh) else mesh.faces.groups:
        far = {"type": "char-riem-inv", "rho": 1, "u": 1, "v": 0, "p": problem.free_stream.pressure}
        sections[f"soln-bcs-{name}"] = {"type": "no-slp-adia-wall"} if name == "cylinder" else far
    return sections


class PyFR:
    """One process on all cores, whose start-up is never timed. Its states are at the Gauss nodes of `basis`."""

    def __init__(self, program: Path, folder: Path, problem: Problem, mesh: AnyMesh, choices: Choices) -> None:
        self.folder, self.mesh, self.basis = folder, mesh, Basis(choices.order, "gauss")
        write_case(program, folder, mesh, settings_of(problem, mesh, choices))
        self._process = started(program, folder, Path(__file__).with_name("inside_pyfr.py"), "mesh.pyfrm", "case.ini")
        self._answer()
        self._match(np.load(folder / "points.npy"))

    def _match(self, theirs: Float[np.ndarray, "node dim element"]) -> None:
        """Finds which of dgnn's nodes each of its points is."""
        ours = self.mesh.points(self.basis.nodes).reshape(self.mesh.dim, -1).T
        distances, self._places = KDTree(ours).query(theirs.swapaxes(1, 2))
        assert distances.max() < 1e-5 and len(np.unique(self._places)) == len(ours)

    def _answer(self) -> float:
        return json.loads(self._process.stdout.readline() or exit("PyFR has stopped."))

    def run(self, q: State, duration: float, dt: float) -> tuple[State, float]:
        """The last state, and the seconds that the steps took."""
        np.save(self.folder / "start.npy", q.reshape(len(q), -1)[:, self._places].swapaxes(0, 1))
        print(json.dumps({"duration": duration, "dt": dt}), file=self._process.stdin, flush=True)
        seconds, end = self._answer(), np.empty((len(q), q[0].size))
        end[:, self._places] = np.load(self.folder / "end.npy").swapaxes(0, 1)
        return end.reshape(q.shape), seconds

    def close(self) -> None:
        self._process.communicate()

"""The two flows. Each gives every solver the same developed start, and judges its end against a much finer run."""

from functools import cached_property
from pathlib import Path

import numpy as np
from jaxtyping import Float

import dgnn
from dgnn import Basis, FarField, Mesh, Scheme, Solver, Wall, problems
from dgnn.basis import along_nodes
from dgnn.mesh import AnyMesh, Geometry
from dgnn.mesh.generators import cylinder

State = Float[np.ndarray, "variable element *node"]
SCHEME = Scheme(surface_flux="damped_roe", acoustic_dissipation=0.5, time="paired")
"""The default for a gas."""


def last_state(solver: Solver, q: State, duration: float, out: Path) -> State:
    """It is kept in the store `out`."""
    return np.asarray(dgnn.solve(solver, q, t_end=duration, out=out).q[-1])


def velocity_error(q: State, reference: State, weights: np.ndarray | float = 1.0) -> float:
    """The root mean square, in units of the flow's speed."""
    squares = ((q[1:-1] / q[0] - reference[1:-1] / reference[0]) ** 2).sum(axis=0)
    return float(np.sqrt(np.average(squares, weights=weights * np.ones_like(squares))))


def pushed(solver: Solver) -> State:
    """The free stream, with a push across the wake so that shedding starts early."""
    (x, y), q = solver.geometry.x, solver.initial_state().copy()
    q[2] += 0.5 * np.exp(-((x - 1.5) ** 2) - y**2)
    return q


class Cylinder:
    """Vortex shedding at Re 100 and Mach 0.2. It ends before sound from the far field reaches the near wake."""

    title, duration, fine = "The cylinder at Re 100", 3.0, Basis(7)
    ldg_beta, model = 0.0, "flow2d-p3-v2"
    of_pyfr = [(None, 2, "float32"), (None, 3, "float32"), (None, 3, "float64"), (None, 4, "float32")]
    of_dgnn = [(None, order, precision) for order in (2, 3, 4, 5) for precision in ("float32", "float64")]

    def __init__(self, folder: Path) -> None:
        far = FarField(1.0, (1.0, 0.0), 1 / (1.4 * 0.2**2))
        self.problem = problems.flow(mach=0.2, viscosity=0.01, boundaries={"cylinder": Wall(), "default": far})
        self.folder, self._mesh = folder, cylinder(around=44, layers=4, growth=1.14, order=4)

    def mesh(self, elements: int | None, is_trial: bool = False) -> AnyMesh:
        return self._mesh

    def step_guess(self, mesh: AnyMesh, basis: Basis) -> float:
        return 0.06 / basis.size**2

    @cached_property
    def _ends(self) -> tuple[State, State]:
        coarse, fine = (Solver(self.problem, self._mesh, order, SCHEME) for order in (3, self.fine.degree))
        q = coarse.geometry.filtered(
            last_state(coarse, pushed(coarse), 60.0, self.folder / "developed.h5"), fine.geometry
        )
        start = last_state(fine, q, 1.0, self.folder / "start.h5")
        return start, last_state(fine, start, self.duration, self.folder / "end.h5")

    def start(self, mesh: AnyMesh, basis: Basis) -> State:
        return dgnn.project(self._ends[0], self.fine, basis, 2)

    def error(self, q: State, mesh: AnyMesh, basis: Basis) -> float:
        fine = Geometry(mesh, self.fine)
        x, y = fine.x.mean(axis=(2, 3), keepdims=True)
        is_near = (x > -3) & (x < 10) & (abs(y) < 3)
        return velocity_error(dgnn.project(q, basis, self.fine, 2), self._ends[1], fine.weights * is_near)


def _at(q: State, mesh: Mesh, basis: Basis, ticks: np.ndarray) -> Float[np.ndarray, "variable x y z"]:
    """A state on a cube, at the grid of these ticks."""
    count = mesh.elements[0]
    element, share = np.divmod(ticks / mesh.spacing[0], 1)
    matrix = np.eye(count)[element.astype(int) % count, :, None] * basis.interpolation(2 * share - 1)[:, None]
    lattice = q.reshape(len(q), *mesh.elements, *q.shape[2:]).transpose(0, 1, 4, 2, 5, 3, 6)
    return along_nodes(matrix.reshape(len(ticks), -1), lattice.reshape(len(q), *[count * basis.size] * 3), 3)


class Vortex:
    """The Taylor-Green vortex at Re 400 and Mach 0.3, from t = 8, near its peak of dissipation.

    The race's box is two periods long each way. One period has the same error, so steps are tuned on that.
    """

    title, duration, fine = "The Taylor-Green vortex", 0.5, Basis(9)
    ldg_beta, model = 0.5, "flow3d-p3-v2"
    of_pyfr = [(16, 3, "float32"), (11, 5, "float32"), (8, 7, "float32")]
    of_dgnn = [(16, 3, "float32"), (12, 5, "float32"), (8, 7, "float32"), (12, 6, "float32"), (12, 7, "float32")]
    """The elements along a period, the order and the precision."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.problem = folder, problems.tgv3d(mach=0.3, reynolds=400.0)
        self._fine_mesh = self.mesh(12, is_trial=True)

    def mesh(self, elements: int | None, is_trial: bool = False) -> Mesh:
        """With so many elements along a period."""
        periods = 1 if is_trial else 2
        return Mesh([periods * elements] * 3, [[0, 2 * np.pi * periods]] * 3)

    def step_guess(self, mesh: Mesh, basis: Basis) -> float:
        return 0.5 * mesh.spacing[0] / basis.size**1.8

    @staticmethod
    def _projected(q: State, source: Mesh, basis: Basis, mesh: Mesh, target: Basis) -> State:
        rule, count = Basis(target.degree + 2, "gauss"), round(2 * np.pi / mesh.spacing[0])
        ticks = (np.arange(count)[:, None] + (rule.nodes + 1) / 2).ravel() * mesh.spacing[0]
        values = _at(q, source, basis, ticks).reshape(len(q), *[count, rule.size] * 3).transpose(0, 1, 3, 5, 2, 4, 6)
        period, copies = dgnn.project(values, rule, target, 3), mesh.elements[0] // count
        return np.tile(period, (1, *[copies] * 3, 1, 1, 1)).reshape(len(q), -1, *[target.size] * 3)

    @cached_property
    def _ends(self) -> tuple[State, State]:
        coarse, fine = (
            Solver(self.problem, self.mesh(8, True), 7, SCHEME),
            Solver(self.problem, self._fine_mesh, 9, SCHEME),
        )
        q = last_state(coarse, coarse.initial_state(), 7.7, self.folder / "developed.h5")
        q = self._projected(q, coarse.mesh, coarse.basis, fine.mesh, self.fine)
        start = last_state(fine, q, 0.3, self.folder / "start.h5")
        return start, last_state(fine, start, self.duration, self.folder / "end.h5")

    def start(self, mesh: Mesh, basis: Basis) -> State:
        return self._projected(self._ends[0], self._fine_mesh, self.fine, mesh, basis)

    def error(self, q: State, mesh: Mesh, basis: Basis) -> float:
        ticks = (np.arange(97) + 0.5) * 2 * np.pi / 97  # a prime, so that it favours no place in an element
        return velocity_error(_at(q, mesh, basis, ticks), _at(self._ends[1], self._fine_mesh, self.fine, ticks))

"""What a run records between its snapshots: the forces on its walls, and the state at its probes."""

import csv
import io
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.analysis.directions import default_lift, facing_of, given_lift
from dgnn.analysis.forces import History, Reference
from dgnn.mesh import UnstructuredMesh
from dgnn.mesh.locate import locate
from dgnn.physics import Euler, Scalar
from dgnn.physics.gas_conditions import Slip
from dgnn.solver import Schedule, Solver
from dgnn.solver.walls import wall_names, wall_slots
from dgnn.storage import Store
from dgnn.storage.writer import without_round_off
from dgnn.support import console, jobs
from dgnn.support.errors import require
from dgnn.support.files import spare_name, write_text

LEAST_RECORDS, MOST_RECORDS = 1000, 100_000
STEPS_PER_RECORD = 16
Shares = Callable[[jax.Array, Scalar], dict[str, jax.Array]]
"""A correction's part of the force on each wall, from the state near the walls and the step."""
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recording:
    probes: Sequence[Sequence[float]] = ()
    every: float | None = None
    length: float = 1.0
    area: float | None = None
    lift: Sequence[float] | None = None


def _reference(solver: Solver, recording: Recording) -> Reference | None:
    """None without a moving free stream."""
    stream, mesh, boundaries = solver.problem.free_stream, solver.mesh, solver.boundaries
    if not (stream and any(stream.velocity)):
        return None
    along, lift = np.array(stream.velocity) / np.linalg.norm(stream.velocity), None
    if recording.lift is not None:
        lift = given_lift(along, recording.lift).tolist()
    elif mesh.dim == 3 and (walls := wall_slots(solver.problem, boundaries)):
        # Beside a wall that the gas sticks to, a slip wall is a plane of symmetry or a tunnel's.
        conditions = {name: solver.problem.conditions[key] for name, key in boundaries.keys.items()}
        sticky = [
            slots for name, slots in walls.items() if name in conditions and not isinstance(conditions[name], Slip)
        ]
        slots = np.unique(np.concatenate(sticky or list(walls.values())))
        lift = default_lift(along, facing_of(mesh, boundaries.table, slots)).tolist()
    area = recording.area or recording.length ** (mesh.dim - 1)
    return Reference(stream.density, stream.velocity, recording.length, area, lift)


class Recorder:
    """A row is the time, each wall's force, and then each probe's values."""

    def __init__(
        self, solver: Solver, recording: Recording, model_shares: Shares | None = None, longest: float = math.inf
    ) -> None:
        """Unless the `recording` says how often, records lie no further apart than `longest`."""
        self._model_shares, self._longest = model_shares, longest
        self._solver, self._recording, dim = solver, recording, solver.mesh.dim
        self.walls = wall_names(solver.problem, solver.boundaries)
        self._reference = _reference(solver, recording)
        given = [np.atleast_1d(point) for point in recording.probes]
        require(
            all(point.shape == (dim,) and point.dtype.kind in "if" and np.isfinite(point).all() for point in given),
            f"probes={list(recording.probes)} must be a list of points with {dim} coordinates, "
            f"such as [{[0.5] * dim}].",
        )
        self._points = np.reshape(given, (-1, dim)).astype(float)
        if given:
            mesh = solver.mesh
            x, basis = (
                (mesh.nodes, mesh.basis) if isinstance(mesh, UnstructuredMesh) else (solver.geometry.x, solver.basis)
            )
            self._located = locate(x, basis, self._points.T)
            outside = self._points[self._located.miss > 1e-2].tolist()
            require(not outside, f"The probes at {outside} lie outside the fluid. Move them into the mesh.")

    @property
    def active(self) -> bool:
        return bool(self.walls or len(self._points))

    @property
    def elements(self) -> np.ndarray:
        """All that a row depends on."""
        return np.concatenate([self._solver.walls.elements, self._located.element if len(self._points) else []]).astype(
            int
        )

    def interval(self, schedule: Schedule) -> float:
        duration = schedule.end - schedule.start
        usual = min(duration / LEAST_RECORDS, (schedule.save_every or duration) / 2, STEPS_PER_RECORD * schedule.dt)
        return self._recording.every or min(max(usual, duration / MOST_RECORDS), self._longest)

    def row(self, q: jax.Array, t: Scalar, dt: Scalar = 0.0) -> Float[jax.Array, " column"]:
        """From the state on `elements`."""
        near_walls = len(self._solver.walls.elements)
        parts, gas = [jnp.reshape(t, 1)], self._solver.equation
        if self.walls:
            forces = self._solver.walls.forces(self._solver.problem, q[:, :near_walls], t, None)
            if self._model_shares:
                forces = jax.tree.map(jnp.add, forces, self._model_shares(q[:, :near_walls], dt))
            parts += [forces[name] for name in self.walls]
        if len(self._points):
            nodal = q[:, near_walls:].reshape(len(q), len(self._points), -1)
            values = list((nodal * self._located.weights(self._solver.basis)).sum(axis=-1))
            if isinstance(gas, Euler):
                point = gas.primitives(values)
                values = [point.density, *point.velocity, point.pressure]
            parts.append(jnp.stack(values, axis=1).ravel())
        return jnp.concatenate([part.astype(float) for part in parts])

    def history(self, rows: Float[np.ndarray, "record column"]) -> History:
        dim, gas = self._solver.mesh.dim, self._solver.equation
        names = ("rho", *"uvw"[:dim], "p") if isinstance(gas, Euler) else gas.variables
        forces = {name: rows[:, 1 + index * dim : 1 + (index + 1) * dim] for index, name in enumerate(self.walls)}
        probes = rows[:, 1 + len(forces) * dim :].reshape(len(rows), len(self._points), len(names))
        return History(without_round_off(rows[:, 0]), forces, self._points, probes, names, self._reference)


def write_csv(store: Path, history: History) -> Path:
    """Beside the store, as NAME.csv, unless some other file has that name."""
    columns, text = history.columns(), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(console.inert, columns))
    writer.writerows(np.column_stack(list(columns.values())).tolist())

    def is_ours(path: Path) -> bool:
        with open(path, "rb") as file:
            header = file.readline(10_000)
        return header.startswith(b"t,") and (b".force_x" in header or b",probe_0." in header)

    path = spare_name(
        store.with_suffix(".csv") if store.suffix != ".csv" else store.with_suffix(".history.csv"), is_ours
    )
    write_text(path, text.getvalue())
    return path


def forces_heading(window: str, history: History) -> str:
    """What a table of the means of `history` shows, as in `forces_heading(str(history.window), history)`."""
    return f"Mean forces {window}" + (f". {history.reference}" if history.reference else "")


def unsettled_note(history: History) -> str:
    """A sentence on the walls whose means in `history` are no final values, or "" if there are none."""
    walls = history.unsettled()
    names = ", ".join(walls[:4]) + f" and {len(walls) - 4} more" * (len(walls) > 4)
    return f"The force on {names} still changes in that window, with no sustained oscillation." if walls else ""


def print_forces(path: Path) -> None:
    if not jobs.is_primary():
        return
    with Store(path) as store:
        history = History.of(store)
    if history and history.forces:
        rows = {wall: history.summary(wall) for wall in history.forces}
        columns = [name for name in next(iter(rows.values())) if any(row[name] is not None for row in rows.values())]
        table = [[wall, *(row[name] and f"{row[name]:.5g}" for name in columns)] for wall, row in rows.items()]
        console.table(forces_heading(str(history.window), history), ["wall", *columns], table)
        if note := unsettled_note(history):
            console.say(note)
        for warning in history.warnings():
            log.warning("%s", warning)

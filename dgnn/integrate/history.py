"""What a run records between its snapshots: the forces on its walls, and the state at its probes."""

import csv
import io
import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgnn.analysis.directions import given_lift, lift_on
from dgnn.analysis.forces import History, Reference
from dgnn.integrate.callbacks import Callback, Running
from dgnn.integrate.calling import Callbacks
from dgnn.integrate.pace import pace_of_formulas
from dgnn.integrate.records import Record
from dgnn.integrate.stepping import AnySolver, Carry, State, on_one_device, uncorrected, wall_shares
from dgnn.mesh.partition import Elements
from dgnn.physics import Euler, Scalar
from dgnn.solver import Schedule, Solver
from dgnn.solver.probes import as_points, find_probes
from dgnn.storage import Store
from dgnn.storage.writer import without_round_off
from dgnn.support import console, jobs
from dgnn.support.errors import require, require_above
from dgnn.support.files import spare_name, write_text

LEAST_RECORDS, MOST_RECORDS = 1000, 100_000
STEPS_PER_RECORD = 16
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recording:
    probes: Sequence[Sequence[float]] = ()
    every: float | None = None
    length: float = 1.0
    area: float | None = None
    lift: Sequence[float] | None = None


def force_reference(solver: Solver, recording: Recording) -> Reference | None:
    """None without a moving free stream."""
    stream = solver.problem.free_stream
    if not (stream and any(stream.velocity)):
        return None
    if recording.lift is None:
        lift = lift_on(solver.problem, solver.boundaries)
    else:
        lift = given_lift(np.array(stream.velocity) / np.linalg.norm(stream.velocity), recording.lift).tolist()
    area = recording.area or recording.length ** (solver.dim - 1)
    return Reference(stream.density, stream.velocity, recording.length, area, lift)


def record_interval(schedule: Schedule, longest: float = math.inf) -> float:
    """The usual time between records, which is at most `longest`."""
    duration = schedule.end - schedule.start
    usual = min(duration / LEAST_RECORDS, (schedule.save_every or duration) / 2, STEPS_PER_RECORD * schedule.dt)
    return min(max(usual, duration / MOST_RECORDS), longest)


class _Sampler(Callback):
    """A callback that reads the state on a few elements alone, which is cheap on any number of devices."""

    lands = False
    elements: Elements

    def attach(self, solver: AnySolver) -> None:
        """Finds the `elements` of this solver, which is on one device."""
        raise NotImplementedError

    def sample(self, q: State, t: Scalar, dt: Scalar, carry: Carry = None) -> Float[jax.Array, "place value"]:
        """From the state on `elements`."""
        raise NotImplementedError

    def prepare(self, run: Running) -> None:
        self.attach(on_one_device(run.stepper.solver))
        self._sampled = run.stepper.picking(self.sample, self.elements)

    def interval(self, run: Running) -> float:
        if self.every:
            return self.every
        pace = pace_of_formulas(run.stepper.uncorrected, run.schedule.start, run.schedule.end)
        return record_interval(run.schedule, 2 * pace.longest)


class Forces(_Sampler):
    """Records the force on each wall, with a correction's part in it.

    `run.records["forces"].values` has them by wall, and `run.history` adds coefficients, means and frequencies.

    Args:
        every: the longest time between records. By default there are about a thousand, or one in each step.
        length: the reference length, for coefficients and Strouhal numbers.
        area: the reference area. By default it is that of a line or a square of `length`.
        lift: the direction of the lift in 3D. By default it is found from the walls.

    Example:
        ```python
        run = dgnn.solve(solver, t_end=1, callbacks=[dgnn.Forces()])
        drag = run.history.summary("cylinder")["Cd"]
        ```
    """

    name = "forces"

    def __init__(
        self,
        every: float | None = None,
        length: float = 1.0,
        area: float | None = None,
        lift: Sequence[float] | None = None,
    ) -> None:
        require_above("length", length)
        require_above("area", 1.0 if area is None else area)
        self.every, self._scales = every, Recording(length=length, area=area, lift=lift)

    def settings(self) -> object:
        return self.reference

    def attach(self, solver: AnySolver) -> None:
        self._solver, self._shares = uncorrected(solver), wall_shares(solver)
        self.walls, self.elements = self._solver.walls.names, self._solver.walls.elements
        require(self.walls, "Forces needs a gas with a wall. Give a boundary a Wall or a Slip, or drop that callback.")
        self.reference = force_reference(self._solver, self._scales)
        self._outputs = None
        if not isinstance(solver, Solver) and getattr(solver.correction, "gives_viscosity", False):
            # A network may need every element to give the eddy viscosity at a wall.
            self._outputs, self.elements = solver.outputs, np.arange(self._solver.mesh.size)

    def sample(self, q: State, t: Scalar, dt: Scalar, carry: Carry = None) -> Float[jax.Array, "wall dim"]:
        solver = self._solver
        if self._outputs:
            forces = solver.forces(q, t, self._outputs(q, t, dt, carry).viscosity)
        else:
            forces = solver.walls.forces(solver.problem, q, t, solver.moved_shape)
        if self._shares:
            forces = jax.tree.map(jnp.add, forces, self._shares(q, dt))
        return jnp.stack([forces[name] for name in self.walls]).astype(float)

    def observe(self, run: Running) -> dict[str, Float[np.ndarray, " dim"]]:
        return dict(zip(self.walls, self._sampled(run.held, run.time, run.dt, run.carry)))


class Probes(_Sampler):
    """Records the state at some points: of a gas its density, velocity and pressure.

    `run.records["probes"].values` is (record, probe, variable).

    Args:
        points: a list of points, each with one coordinate for each dimension.
        every: the longest time between records. By default there are about a thousand, or one in each step.

    Example:
        ```python
        t, values = dgnn.solve(solver, t_end=1, callbacks=[dgnn.Probes([[0.5, 0.5]])]).records["probes"]
        ```
    """

    name = "probes"

    def __init__(self, points: ArrayLike, every: float | None = None) -> None:
        self.every, self._given = every, points

    def settings(self) -> object:
        return self.points.tolist()

    def attach(self, solver: AnySolver) -> None:
        self._solver = solver = uncorrected(solver)
        self.points = np.asarray(as_points(cast(np.ndarray, self._given), solver.dim)).reshape(-1, solver.dim)
        require(len(self.points), f"Probes needs at least one point, such as [{[0.5] * solver.dim}].")
        self._found = find_probes(solver.current_geometry, self.points)
        self.elements = np.asarray(self._found.elements)

    def sample(self, q: State, t: Scalar, dt: Scalar, carry: Carry = None) -> Float[jax.Array, "probe variable"]:
        values, gas = list(self._found.values(q)), self._solver.equation
        if isinstance(gas, Euler):
            point = gas.primitives(values)
            values = [point.density, *point.velocity, point.pressure]
        return jnp.stack(values, axis=1).astype(float)

    def observe(self, run: Running) -> Float[np.ndarray, "probe variable"]:
        return self._sampled(run.held, run.time, run.dt)


def probed_variables(solver: Solver) -> tuple[str, ...]:
    gas = solver.equation
    return ("rho", *"uvw"[: gas.dim], "p") if isinstance(gas, Euler) else gas.variables


def history_of(callbacks: Callbacks, run: Running) -> History | None:
    """The first `Forces`, and the first `Probes` if they share its times. Both must go back to the run's start."""
    solver, recorded = run.stepper.uncorrected, dict[type, tuple[Callback, Record]]()
    for callback in callbacks:
        if isinstance(callback, Forces | Probes):
            record = callbacks.record_of(callback)
            if record.t[:1].tolist() == [run.schedule.start]:
                recorded.setdefault(Forces if isinstance(callback, Forces) else Probes, (callback, record))
    if not recorded:
        return None
    t, names = (recorded.get(Forces) or recorded[Probes])[1].t, probed_variables(solver)
    forces, points, probes = {}, np.zeros((0, solver.mesh.dim)), np.zeros((len(t), 0, len(names)))
    reference = force_reference(solver, Recording())
    for callback, record in recorded.values():
        if isinstance(callback, Forces):
            forces, reference = {wall: record.values[wall] for wall in callback.walls}, callback.reference
        elif isinstance(callback, Probes) and np.array_equal(record.t, t):
            points, probes = callback.points, record.values
    return History(without_round_off(t), forces, points, probes, names, reference)


def write_beside(
    path: Path, header: Iterable[str], rows: Iterable[Iterable[object]], is_our_header: Callable[[bytes], bool]
) -> Path:
    """A CSV file at `path`, or under a spare name if a file with another kind of first line is there."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(console.inert, row) for row in chain([header], rows))

    def is_ours(other: Path) -> bool:
        with open(other, "rb") as file:
            return is_our_header(file.readline(10_000))

    path = spare_name(path, is_ours)
    write_text(path, text.getvalue())
    return path


def write_csv(store: Path, history: History) -> Path:
    """Beside the store, as NAME.csv, unless some other file has that name."""
    columns, path = history.columns(), store.with_suffix(".csv" if store.suffix != ".csv" else ".history.csv")

    def is_our_header(line: bytes) -> bool:
        return line.startswith(b"t,") and (b".force_x" in line or b",probe_0." in line)

    return write_beside(path, columns, np.column_stack(list(columns.values())).tolist(), is_our_header)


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

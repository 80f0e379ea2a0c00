"""The table of forces means what its heading says."""

import csv
import re
from pathlib import Path
from types import SimpleNamespace

import h5py
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import only, read

from dgnn import (
    CorrectedSolver,
    DgnnError,
    Euler,
    Mesh,
    Problem,
    Scheme,
    Slip,
    Solver,
    Store,
    UnstructuredMesh,
    problems,
)
from dgnn.analysis.directions import default_lift, facing_of, given_lift
from dgnn.analysis.forces import History, Reference
from dgnn.config.solvers import Compute, Solvers
from dgnn.integrate.history import print_forces
from dgnn.mesh.generators import cylinder
from dgnn.storage import StoreWriter
from dgnn.workflows.check import check

T = np.linspace(0, 60, 1201)
WAVE = np.sin(2 * T)
FLIPS = (-1.0) ** np.arange(len(T))


def history_of(lifts, scale=1.0):
    forces = {wall: scale * np.stack([np.ones_like(T), lift], axis=1) for wall, lift in lifts.items()}
    return History(T, forces, np.zeros((0, 2)), np.zeros((len(T), 0, 4)), tuple("ruvp"), Reference(2, (1, 0), 1, 1))


def stored(history, path):
    solver = Solver(problems.taylor_green(), Mesh([2, 2], [[0, 1]] * 2), 1, Scheme(), backend="xla")
    writer, times = StoreWriter(path, "key"), T[[0, -1]]
    config = {"mesh": {"elements": [2, 2], "bounds": [[0, 1]] * 2, "mapping": None}}
    writer.create(solver.geometry, solver.equation.variables, times, solver.dtype, config)
    for index in range(2):
        writer.write(index, solver.initial_state())
    writer.finish(2, datasets=history.datasets(times))
    return path


@pytest.mark.parametrize(
    "lift",
    [
        WAVE * np.exp(-T / 15),
        WAVE * np.exp(-T / 100),
        WAVE * np.exp((T - 60) / 10),
        WAVE * (T < 45),
        np.sin(T / 2) * np.exp(-T / 60),
        0.01 * FLIPS,
        0.01 * np.sin(2 * np.pi * np.arange(len(T)) / 3),
    ],
    ids=["dies", "dies slowly", "grows", "stops", "few cycles", "flips", "three records"],
)
def test_no_strouhal_number_without_a_sustained_oscillation(lift):
    summary = history_of({"body": lift}).summary("body")
    assert summary["St"] is None and summary["Cl amplitude"] is None


@pytest.mark.parametrize("scale", [1, 1e-5])
@pytest.mark.parametrize(
    "size",
    [1, 1 / np.sqrt(1 + np.exp(8 - T / 4)), 1 + np.exp(-T / 10), 1 + 0.3 * np.sin(T / 2)],
    ids=["steady", "saturates", "overshoots", "beats"],
)
def test_shedding_keeps_its_strouhal_number_in_any_units(size, scale):
    assert history_of({"body": 0.3 * size * WAVE}, scale).summary("body")["St"] == pytest.approx(1 / np.pi, rel=0.01)


def test_all_walls_share_one_window(dgnn, capsys, tmp_path):
    ringing = 0.5 + np.sin(0.42 * T + 1) * np.exp(-T / 60)
    mirrored = history_of({"top": ringing, "bottom": -ringing})
    assert mirrored.summary("top")["Cl"] == -mirrored.summary("bottom")["Cl"]
    assert mirrored.summary("top")["Cl"] == pytest.approx(ringing[T >= 54].mean(), rel=0.01)

    history = history_of({"body": WAVE, "drifting": T})
    print_forces(stored(history, tmp_path / "a.h5"))
    heading = re.search(r"from t=(\S+) to (\S+) \(9 whole cycles\)", capsys.readouterr().out)
    assert history.summary("drifting")["Cl"] == pytest.approx((float(heading[1]) + float(heading[2])) / 2, rel=1e-3)
    dgnn("report", "store=a.h5")
    assert heading[0] in only(tmp_path, "outputs/reports/*/index.html").read_text()


def test_a_force_that_flips_gets_a_warning(tmp_path, caplog):
    noise = 0.02 * np.random.default_rng(0).standard_normal(len(T))
    lifts = {"flips": T / 600 + 0.02 * FLIPS, "late": 0.02 * FLIPS * (T > 50), "sheds": WAVE, "noisy": noise}
    history = history_of(lifts | {"rounds": 1e-9 * FLIPS})
    assert history.flickers() == pytest.approx({"flips": 0.04, "late": 0.04})
    print_forces(stored(history, tmp_path / "a.h5"))
    assert "The force on flips flips from one record to the next, by 4%" in caplog.text


@pytest.mark.filterwarnings("error:Glyph")
def test_walls_with_odd_names_stay_apart(dgnn, tmp_path):
    names = ["in/out", "in_out", "in_out_", ".", "..", "", "_", "/", "翼", "t", "$^$", "probe_0", 'a,"b']
    history = history_of({name: np.full(len(T), float(index)) for index, name in enumerate(names)})
    with Store(stored(history, tmp_path / "a.h5")) as store:
        assert {name: force[0, 1] for name, force in History.of(store).forces.items()} == {
            name: index for index, name in enumerate(names)
        }
    assert read("a.h5", "forces/in_out")[0, 1] == 1
    dgnn("report", "store=a.h5")
    with open(only(tmp_path, "outputs/reports/*/forces.csv"), encoding="utf-8") as file:
        assert {row["wall"]: round(float(row["Cl"])) for row in csv.DictReader(file)} == dict(zip(names, range(13)))


def extruded_cylinder(turn):
    """Its span is z before the matrix `turn` acts. The end plates and the outer boundary count as walls too."""
    flat = cylinder(order=1)
    x, y = flat.points(np.array([-1.0, 1.0]))[..., None]
    nodes = np.einsum("ij,j...->i...", turn, np.stack(np.broadcast_arrays(x, y, np.array([0.0, 0.5]))))
    table = Mesh([flat.size, 1, 1], [[0, 1]] * 3).face_table()
    element, face = np.divmod(np.concatenate(list(flat.faces.groups.values())), 4)
    ends = 6 * np.arange(flat.size)[:, None] + [4, 5]
    mesh = UnstructuredMesh(nodes, table, np.arange(flat.size), np.zeros((0, 3)))
    return facing_of(mesh, table, np.concatenate([6 * element + face, ends.ravel()]))


@pytest.mark.parametrize(
    "turn, stream, lift",
    [
        (np.eye(3), [1, 0, 0], [0, 1, 0]),
        (np.eye(3), [-1, 0, 0], [0, -1, 0]),
        (np.eye(3), [0.8, 0, 0.6], [0, 1, 0]),
        ([[0, 1, 0], [0, 0, 1], [1, 0, 0]], [0, 0, 1], [1, 0, 0]),
        ([[1, 0, 0], [0, 0, 1], [0, -1, 0]], [0.8, 0, 0.6], [-0.6, 0, 0.8]),
        ([[1, 0, 0], [0, 0.8, -0.6], [0, 0.6, 0.8]], [1, 0, 0], [0, 0.8, 0.6]),
    ],
)
def test_lift_lies_across_the_stream_and_the_span(turn, stream, lift):
    assert default_lift(np.array(stream, float), extruded_cylinder(np.array(turn))) == pytest.approx(lift)


def test_lift_of_a_finite_wing_and_of_a_sphere():
    level, inclined = np.array([1.0, 0, 0]), np.array([0.8, 0, 0.6])
    assert default_lift(level, np.diag([0.2, 0.05, 2.0])) == pytest.approx([0, 0, 1])
    assert default_lift(level, np.eye(3)) == pytest.approx([0, 1, 0])
    assert default_lift(inclined, np.eye(3)) == pytest.approx([-0.6, 0, 0.8])


@pytest.mark.parametrize("lift", [[0, 1], [0, 0, 0], [-2, 0, 0], [0, np.nan, 1], []])
def test_a_lift_that_is_no_direction_across_the_stream_is_refused(lift):
    with pytest.raises(DgnnError, match="reference.lift"):
        given_lift(np.array([1.0, 0, 0]), lift)


def test_lift_and_side_force_of_a_3d_run(dgnn):
    """A pressure that is 0.5 above the stream's acts on a floor of area 1."""
    floor = ["equation=flow", "mesh.elements=[1,1,1]", "mesh.bounds=[[0,1],[0,1],[0,1]]", "order=1", "backend=xla"]
    floor += ["equation.velocity=[1,0,0]", "equation.pressure=10", "initial.pressure=10.5", "t_end=0"]
    floor += ["+boundaries.z_min.type=slip", "+boundaries.z_max.type=farfield"]
    assert "Cd along x, Cl along z, Cs along y" in dgnn("simulate", *floor, "out=a.h5").out
    assert "Cl along -y, Cs along z" in dgnn("simulate", *floor, "reference.lift=[1,-2,0]", "out=b.h5").out
    for name, expected in (("a", [-1, 0]), ("b", [0, -1])):
        (row,) = csv.DictReader(Path(f"{name}.csv").read_text().splitlines())
        assert [float(row["z_min.Cl"]), float(row["z_min.Cs"])] == pytest.approx(expected)
    with h5py.File("b.h5", "r+") as file:  # as the releases wrote it
        assert file["history/lift"][:] == pytest.approx([0, -1, 0])
        del file["history/lift"]
    with Store("b.h5") as store:
        assert History.of(store).reference.directions["Cl"] == pytest.approx([0, 1, 0])


def test_the_check_sees_a_model_that_shakes_a_wall():
    """A stand-in leaves the gas at rest, and adds a force whose sign flips with each step."""

    class Shaking(CorrectedSolver):
        def advance_with(self, q, carry, *clock):
            return q, carry, 0

        def forces(self, q, t, dt):
            return {"x_min": jnp.array([-1 + 0.05 * jnp.cos(jnp.pi * t / dt)]), "x_max": jnp.ones(1)}

    gas = Euler(dim=1)
    problem = Problem(equation=gas, boundaries={"default": Slip()})
    solvers = Solvers(problem, Mesh([2], [[0, 1]]), Scheme(), Compute("xla"))
    rest = np.stack([np.full((2, 2), value) for value in (1.0, 0.0, 2.5)])
    idle = SimpleNamespace(hold=4, forcing=None)
    model = SimpleNamespace(order=1, hold=4, longest_step=np.inf, corrected=lambda solver: Shaking(solver, idle, None))
    found = check(model, solvers, 2, rest, 0.0)
    assert dict(found.flickers) == pytest.approx({"x_min": 0.1 / 1.05}) and found.worse_walls == ("x_min",)
    assert "does harm to the forces" in found.verdict(2) and "x_min flicker" in found.verdict(2)

"""Closures, statistics and the channel."""

import jax
import numpy as np
import pytest
from helpers import only, read, relative, rough_state
from meshes import jumbled, node_map
from test_boundaries import gas

from dgnn import Basis, Mesh, Periodic, Scheme, Solver, Store, Wall, problems
from dgnn.analysis.profiles import wall_profiles
from dgnn.analysis.statistics import Statistics
from dgnn.integrate import integrator
from dgnn.learning.synthetic import solid
from dgnn.mesh import Geometry
from dgnn.mesh.generators import channel
from dgnn.physics.closures import smagorinsky, vreman

VORTEX = ["simulate", "equation=taylor_green", "equation.viscosity=0.05", "mesh.elements=[6,6]", "dt=0.002"]
AVERAGED = [*VORTEX, "statistics.start=0.2", "statistics.every=0.004"]


def test_the_closures_give_their_papers_formulas():
    gradient, widths = np.random.default_rng(0).standard_normal((3, 3)), np.array([0.1, 0.2, 0.4])
    strain, beta = (gradient + gradient.T) / 2, gradient.T * widths**2 @ gradient
    invariant = (np.trace(beta) ** 2 - np.trace(beta @ beta)) / 2
    arguments = gradient, gradient * widths[:, None], 0.2
    assert float(smagorinsky(*arguments)) == pytest.approx(0.04 * np.sqrt(2 * (strain**2).sum()))
    assert float(vreman(*arguments)) == pytest.approx(2.5 * np.sqrt(invariant / (gradient**2).sum()))
    shear = np.outer([0, 1, 0], [3.0, 0, 1])
    assert vreman(shear, shear, 1.0) < 1e-14


def test_smagorinskys_stress_on_a_wall_is_that_of_its_formula():
    """In a linear shear of 2, on cells of 0.5 by 0.25 by 1 with four nodes each way, the width is 0.125."""
    ends = {"y_min": Wall(), "y_max": Wall((2.0, 0.0, 0.0))}
    problem, scheme = (
        problems.flow(dim=3, viscosity=0.01, boundaries=ends),
        Scheme(closure="smagorinsky", closure_constant=0.5),
    )
    solver = Solver(problem, Mesh([2, 4, 1], [[0, 1]] * 3), 3, scheme, backend="xla")
    q = problem.from_velocity(np.multiply.outer([2, 0, 0], solver.geometry.x[1]))
    assert float(jax.jit(solver.forces)(q)["y_min"][0]) == pytest.approx((0.01 + (0.5 * 0.125) ** 2 * 2) * 2)


@pytest.mark.parametrize("closure", ["smagorinsky", "vreman"])
def test_a_closure_is_the_same_in_the_kernel_on_a_box_and_on_xla_on_its_turned_elements(closure):
    box, mesh = jumbled((3, 2, 2), bounds=[[0, 1.2], [0, 0.5], [0, 1.5]])
    scheme = Scheme(closure=closure, closure_constant=0.4)
    ours = Solver(gas(3), box, 2, scheme, backend="native")
    theirs = Solver(gas(3, default=Periodic()), mesh, 2, scheme, backend="xla")
    places, q = node_map(ours.geometry.x, theirs.geometry.x), rough_state(ours)

    def turned(field):
        return np.reshape(field, (5, -1))[:, places]

    change = ours.step(q, 0.0, 1e-3) - q
    assert relative(jax.jit(theirs.step)(turned(q), 0.0, 1e-3) - turned(q), turned(change)) < 1e-10


def test_the_statistics_of_a_decaying_vortex_are_those_of_its_exact_solution(dgnn, tmp_path):
    dgnn(*AVERAGED, "t_end=2.2", "out=a.h5")
    with Store("a.h5") as store:
        found, (x, y) = Statistics.of(store), store.x
    t, start = np.linspace(0.2, 2.2, 2001), np.stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])
    decay = np.exp(-2 * 0.05 * t)
    assert found.duration == pytest.approx(2.0)
    assert relative(found.velocity, decay.mean() * start) < 0.02
    assert relative(found.reynolds_stress.mean(axis=(2, 3, 4)), decay.var() * np.eye(2) / 4) < 0.05
    assert found.kinetic_energy == pytest.approx(0.25 * np.exp(-0.2 * found.t), rel=5e-3)
    assert found.dissipation == pytest.approx(0.2 * found.kinetic_energy, rel=0.03)

    dgnn("report", "store=a.h5")
    k, energy = np.loadtxt(only(tmp_path, "outputs/reports/*/spectrum.csv"), delimiter=",", skiprows=1).T
    assert energy[k == 1] == pytest.approx(found.kinetic_energy[-1], rel=5e-3)
    assert {"dissipation.png", "means.png"} <= {path.name for path in tmp_path.glob("outputs/reports/*/*")}


def test_statistics_survive_a_restart_a_stop_and_other_devices(dgnn, monkeypatch):
    dgnn(*AVERAGED, "t_end=0.6", "out=whole.h5")
    dgnn(*AVERAGED, "t_end=0.4", "out=first.h5")
    command, move = [*AVERAGED, "initial_state=first.h5", "t_end=0.6", "out=second.h5"], integrator.Integrator.move

    def stopped(self):
        if self.time > 0.5:
            raise KeyboardInterrupt
        return move(self)

    with monkeypatch.context() as patch:
        patch.setattr(integrator, "SAVE_SECONDS", 0)
        patch.setattr(integrator.Integrator, "move", stopped)
        dgnn(*command, fails=True)
    assert "resumed" in dgnn(*command, "devices=2").out
    for name in ("duration", "velocity", "reynolds_stress", "pressure", "t", "dissipation"):
        assert relative(read("second.h5", f"statistics/{name}"), read("whole.h5", f"statistics/{name}")) < 1e-9


def test_wall_profiles_fold_a_channel_and_sum_its_stresses():
    geometry = Geometry(channel((2, 4, 2)), Basis(3))
    y, problem = geometry.x[1], problems.flow(dim=3, viscosity=0.1)
    statistics = Statistics.empty(0.0, problem.equation, (5, *y.shape))
    statistics.density[:], statistics.velocity[0] = 1.0, 3 * (1 - y * y)
    statistics.reynolds_stress[0, 1] = statistics.reynolds_stress[1, 0] = 0.4 * y
    profiles = wall_profiles(statistics, geometry, ["walls"])
    assert len(profiles.distance) == 7 and profiles.velocity == pytest.approx(3 - 3 * (1 - profiles.distance) ** 2)
    assert profiles.viscous_stress + profiles.turbulent_stress == pytest.approx(1 - profiles.distance, abs=1e-12)


@pytest.mark.slow
def test_the_channel_runs_and_its_report_has_the_wall_profiles(dgnn, tmp_path):
    small = ["mesh.generator.elements=[3,6,2]", "scheme.time=fitted", "scheme.closure=vreman"]
    assert "native" in dgnn("simulate", "equation=channel", *small, "statistics.start=0", "t_end=0.1", "out=a.h5").out
    # The walls bear the driving force, within the jolt of the start.
    assert read("a.h5", "forces/walls")[-1, 0] == pytest.approx(2 * np.pi * 0.34 * np.pi, rel=0.5)
    dgnn("report", "store=a.h5")
    profiles = np.genfromtxt(only(tmp_path, "outputs/reports/*/profiles.csv"), delimiter=",", names=True)
    assert profiles["velocity"][-1] == pytest.approx(18.3, rel=0.1)


def test_random_hexahedra_have_faces_that_meet():
    families = set()
    for seed in range(8):
        flow = solid.random_flow(seed, Basis(3))
        table, geometry = flow.mesh.faces, Geometry(flow.mesh, Basis(3))
        families.add(flow.family)
        inner = np.flatnonzero(table.beyond >= 0)
        ours, theirs = (
            geometry.metric.reshape(3, 3, -1)[inner[:, None] % 6 // 2, :, find(inner, 4)]
            for find in (table.nodes_of, table.nodes_beyond)
        )
        assert np.abs(ours - theirs).max() < 1e-12 and geometry.jacobian.min() > 0
        walls, lids = {"walls": (40, 0), "stream": (20, 20)}.get(flow.family, (0, 0))
        assert (len(table.groups["wall"]), len(table.groups["slip"])) == (walls, lids)
        assert (table.beyond < 0).sum() == walls + lids
    assert len(families) == 4


@pytest.mark.parametrize(
    "arguments, remedy",
    [
        (["equation=tgv3d", "scheme.closure=wale"], "smagorinsky, vreman"),
        (["equation=euler2d", "scheme.closure=vreman"], "equation.viscosity"),
        (["equation=tgv3d", "scheme.closure_constant=0.2"], "needs a closure"),
        (["statistics.start=0"], "for a gas"),
        (["equation=tgv3d", "statistics.every=0.1"], "statistics.start"),
        (["equation=channel", "mesh.generator.elements=[4,4]"], "x, y and z"),
    ],
)
def test_bad_settings_are_refused(dgnn, arguments, remedy):
    assert remedy in dgnn("simulate", *arguments, fails=True).err

"""Steady states: against exact solutions and the solver's own steps, with their derivatives and their failures."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import only, read, relative, rough_state, totals

import dgnn
from dgnn import DgnnError, FarField, Loads, Mesh, NotConverged, Outflow, Scheme, Slip, Solver, Store, Wall, problems
from dgnn.integrate.steady.sparsity import Colouring
from dgnn.mesh.benchmarks import nozzle, quarter_sphere
from dgnn.mesh.generators import annulus, cylinder
from dgnn.storage.convergence import Convergence

ROE = Scheme(surface_flux="damped_roe")
SMALL_NACA = ["equation=naca", "equation.reynolds=100", "order=2", "mesh.generator.around=8"]
SMALL_NACA += ["mesh.generator.growth=3", "mesh.generator.far=5", "mesh.generator.first_layer=0.05"]


@pytest.fixture(scope="module")
def cavity():
    walls = {"y_max": Wall((1.0, 0.0), 3.0), "default": Wall(temperature=3.0)}
    gas = problems.flow(velocity=[0, 0], pressure=3.0, viscosity=0.05, boundaries=walls)
    return Solver(gas, Mesh([3, 3], [[0, 1], [0, 1]]), 2, ROE)


@pytest.fixture(scope="module")
def body():
    gas = problems.flow(mach=0.3, reynolds=20, boundaries={"cylinder": Wall()})
    gas = dataclasses.replace(gas, boundaries={**gas.boundaries, "default": FarField(*gas.free_stream)})
    return Solver(gas, cylinder(around=8, layers=2, upstream=4, downstream=5, wake=1, growth=2.5, order=2), 2, ROE)


@pytest.mark.parametrize("case", ["ring", "gauss", pytest.param("sphere", marks=pytest.mark.slow)])
def test_a_few_coloured_derivatives_give_the_whole_jacobian(case):
    walls = {"default": Wall()}
    solver = {
        "ring": lambda: Solver(problems.flow(viscosity=0.1, boundaries=walls), annulus(5, 2), 2, ROE),
        "gauss": lambda: Solver(problems.flow(viscosity=0.1), Mesh([5, 2], [[0, 1], [0, 1]]), 2, Scheme("gauss")),
        "sphere": lambda: Solver(problems.flow(dim=3, viscosity=0.1, boundaries=walls), quarter_sphere(8, 1, 4, 4), 2),
    }[case]()
    q, shape = rough_state(solver), (*solver.shape[1:], solver.shape[0])

    @jax.jit
    def product(v):
        return jnp.moveaxis(jax.jvp(solver.rhs, (q,), (jnp.moveaxis(v.reshape(shape), -1, 0),))[1], 0, -1).ravel()

    direction = np.random.default_rng(0).normal(size=q.size)
    assert relative(Colouring(solver).jacobian(lambda v: np.asarray(product(v))) @ direction, product(direction)) < 1e-6


def test_a_steady_state_is_one_that_the_kernel_leaves_alone(body):
    steps = []
    q = dgnn.steady(body, callback=steps.append)
    assert [step.order for step in (steps[0], steps[-1])] == [1, 2] and steps[-1].residual < 1e-10
    assert body.backend == "native" and relative(body.advance(q, 0.0, 1e-3, 200), q) < 1e-9
    flows = dgnn.loads(body, q).mass_flows
    assert abs(sum(flows.values())) < 1e-8 and flows["inflow"] == pytest.approx(-8, rel=0.1)

    again = []
    assert relative(dgnn.steady(body, q, callback=again.append), q) < 1e-14 and len(again) == 1


def test_a_closed_domain_keeps_its_mass(cavity):
    start = rough_state(cavity, size=0.02)
    q = dgnn.steady(cavity, start)
    assert totals(cavity, q)[0] == pytest.approx(totals(cavity, start)[0], rel=1e-11)
    assert relative(cavity.advance(q, 0.0, 1e-3, 100), q) < 1e-9


def test_between_slip_walls_the_gas_keeps_its_mass_energy_and_momentum_along_them():
    gas = problems.flow(pressure=3.0, viscosity=0.1, boundaries={"y_min": Slip(), "y_max": Slip()})
    solver = Solver(gas, Mesh([2, 2], [[0, 1], [0, 1]]), 1, ROE)
    start = rough_state(solver)
    uniform = totals(solver, start) * [1, 1, 0, 1]
    assert np.abs(dgnn.steady(solver, start) - uniform[:, None, None, None]).max() < 1e-8


def test_a_source_that_feeds_a_total_for_ever_is_not_taken_for_steady():
    gas = dataclasses.replace(problems.flow(pressure=3.0), source=lambda q, x, t: [0.0, 0.0, 0.0, 0.1])
    with pytest.raises(NotConverged, match="hold_energy") as failure:
        dgnn.steady(Solver(gas, Mesh([2, 2], [[0, 1], [0, 1]]), 1, ROE), max_steps=8)
    assert len(failure.value.residuals) == 9 and failure.value.q.shape == (4, 4, 2, 2)


def test_a_gas_that_warms_for_ever_has_no_steady_state_unless_its_energy_is_held():
    walls = {"y_min": Wall(), "y_max": Wall((1.0, 0.0))}
    solver = Solver(problems.flow(viscosity=0.1, boundaries=walls), Mesh([1, 2], [[0, 2], [-1, 1]]), 2, ROE)
    with pytest.raises(NotConverged, match="without bound.*hold_energy"):
        dgnn.steady(solver)
    q = dgnn.steady(solver, hold_energy=True)
    assert totals(solver, q)[[0, 3]] == pytest.approx(totals(solver, solver.initial_state())[[0, 3]], rel=1e-10)
    assert dgnn.loads(solver, q).walls["y_min"].friction_force[0] == pytest.approx(0.1, rel=1e-6)
    with pytest.raises(DgnnError, match="solver.forces"):
        jax.grad(lambda q: dgnn.loads(solver, q).mass_flows)(q)


def test_an_oblique_shock_converges_to_its_exact_pressure():
    gas = problems.flow(mach=2, angle_of_attack=-10)
    gas = dataclasses.replace(gas, boundaries={"y_min": Slip(), "default": FarField(*gas.free_stream)})
    solver = Solver(gas, Mesh([12, 8], [[0, 1.5], [0, 1]]), 2, Scheme(shock_capturing=True))
    wall = dgnn.loads(solver, dgnn.steady(solver)).walls["y_min"]
    assert np.median(wall.cp) == pytest.approx((1.7066 - 1) / (0.7 * 4), rel=0.005)  # NACA Report 1135


def test_couette_flow_in_kelvin_with_sutherlands_law():
    """The stress is the same at every height, and the temperature is a parabola in the speed."""
    speed, cold = 400.0, 200.0
    walls = {"y_min": Wall(temperature=cold), "y_max": Wall((speed, 0.0), cold)}
    air = {"gas_constant": 287.05, "temperature": 300.0, "sutherland": True, "pressure": 1e4}
    solver = Solver(
        problems.flow(velocity=[0, 0], boundaries=walls, **air), Mesh([1, 4], [[0, 1e-5], [0, 1e-5]]), 4, ROE
    )
    q = dgnn.steady(solver, np.asarray(solver.initial_state()) * (1 + 1e-3 * solver.geometry.x[1] / 1e-5))

    u = np.linspace(0, speed, 20001)
    kelvin = cold + 0.71 * u * (speed - u) / (2 * 3.5 * 287.05)
    stress = np.trapezoid(1.716e-5 * (kelvin / 273.15) ** 1.5 * (273.15 + 110.4) / (kelvin + 110.4), u) / 1e-5
    assert dgnn.loads(solver, q).walls["y_min"].friction_force[0] == pytest.approx(stress * 1e-5, rel=1e-6)
    assert relative(solver.advance(q, 0.0, 1e-11, 100), q) < 1e-9


def test_a_choked_nozzle_converges_with_its_shock():
    ends = {"inflow": dgnn.TotalInflow(1e5, 300.0), "outflow": Outflow(67840.0), "default": Slip()}
    air = problems.flow(gas_constant=287.05, temperature=300, pressure=67840.0, velocity=[0, 0], boundaries=ends)
    solver = Solver(air, nozzle(along=20, across=1), 3, Scheme(shock_capturing=True))
    q = dgnn.steady(solver)
    choked = 0.684731 * 1e5 * 0.5 / math.sqrt(287.05 * 300)
    assert dgnn.loads(solver, q).mass_flows == pytest.approx({"inflow": -choked, "outflow": choked}, rel=2e-3)
    axis = dgnn.loads(solver, q).walls["floor"].columns()
    assert axis["x"][axis["pressure"].argmin()] == pytest.approx(20.99, abs=1.5)  # one-dimensional theory's shock
    assert relative(solver.advance(q, 0.0, 1e-5, 100), q) < 1e-9


def test_the_gradient_by_parameters_boundaries_nodes_and_mass_under_jit(cavity):
    start = dgnn.steady(cavity)

    def force(design):
        viscosity, speed, height, mass = design
        changed = cavity.with_parameters({"viscosity": viscosity}).with_boundaries({"y_max": Wall((speed, 0.0), 3.0)})
        changed = changed.with_nodes(jnp.stack([cavity.geometry.x[0], height * cavity.geometry.x[1]]))
        return changed.forces(dgnn.steady(changed, mass * start, 1e-13))["y_min"].sum()

    design, both = np.array([0.05, 1.0, 1.1, 1.05]), jax.jit(jax.value_and_grad(force))
    differences = [(both(design + step)[0] - both(design - step)[0]) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert np.array(both(design)[1]) == pytest.approx(np.array(differences), rel=1e-5)


def test_forward_and_reverse_mode_agree_with_differences_and_higher_ones_are_refused(body):
    guess = dgnn.steady(body)

    def wake(viscosity):
        return dgnn.steady(body.with_parameters({"viscosity": viscosity}), guess, 1e-13)[1].sum()

    difference = float(wake(0.05 + 1e-6) - wake(0.05 - 1e-6)) / 2e-6
    assert float(jax.grad(wake)(0.05)) == pytest.approx(difference, rel=1e-6)
    assert float(jax.jvp(wake, (0.05,), (1.0,))[1]) == pytest.approx(difference, rel=1e-6)
    with pytest.raises(DgnnError, match="first derivatives only"):
        jax.grad(jax.grad(wake))(0.05)


def test_what_has_no_steady_state_or_cannot_reach_it_says_so(cavity):
    with pytest.raises(NotConverged, match="raise steady.max_steps"):
        dgnn.steady(cavity, max_steps=2)
    with pytest.raises(NotConverged, match="Only round-off"):
        dgnn.steady(cavity, tolerance=1e-30)
    for options, message in (({"tolerance": 2}, "factor"), ({"q": np.ones(3)}, "shape"), ({"max_steps": 0}, "range")):
        with pytest.raises(DgnnError, match=message):
            dgnn.steady(cavity, **options)
    ramp = problems.flow(viscosity=0.1, boundaries={"default": Wall(temperature=dgnn.Formula("71 + tanh(t)"))})
    with pytest.raises(DgnnError, match="changes with the time"):
        dgnn.steady(Solver(ramp, cavity.mesh, 1))


def test_a_search_that_is_stopped_or_runs_out_of_steps_carries_on(dgnn, monkeypatch):
    from dgnn.workflows.steady import _Log

    add = _Log.add

    def until_stopped(self, step, guess):
        add(self, step, guess)
        if step.number == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(_Log, "add", until_stopped)
        dgnn("steady", *SMALL_NACA, "out=a.h5", fails=True)
    short = dgnn("steady", *SMALL_NACA, "out=a.h5", "steady.max_steps=8", fails=True)
    assert "resumed at step 3" in short.out and "did not converge" in short.err and "max_steps" in short.err
    with Store("a.h5") as store:
        assert store.attributes["status"] == "not converged" and store.not_converged
    assert "did not converge" in dgnn("steady", *SMALL_NACA, "out=a.h5", "steady.max_steps=8", fails=True).err

    assert "resumed at step 8" in dgnn("steady", *SMALL_NACA, "out=a.h5").out
    with Store("a.h5") as store:
        assert not store.not_converged and Convergence.of(store).residual[-1] < 1e-10
    whole = read("a.h5")
    dgnn("steady", *SMALL_NACA, "out=a.h5", "overwrite=true", "steady.max_steps=1", fails=True)
    assert np.array_equal(read("a.h5"), whole) and only(".", "a.unconverged.h5")


def test_a_polar_starts_each_angle_from_the_last_and_draws_it(dgnn):
    said = dgnn("steady", "-m", *SMALL_NACA, "equation.angle_of_attack=-4,4").out
    assert said.count("to a steady state, from") == 1
    found = []
    for path in sorted(only(".", "outputs/runs").glob("*.h5")):
        with Store(path) as store:
            found.append((store.config["equation"]["angle_of_attack"], Loads.of(store).walls["airfoil"].coefficients()))
    (_, down), (_, up) = sorted(found)
    assert up["Cl"] > 0.1 and [up[key] for key in ("Cl", "Cd", "Cm")] == pytest.approx(
        [-down["Cl"], down["Cd"], -down["Cm"]], rel=1e-6
    )
    polar = np.loadtxt(only("outputs/reports", "*/polar.csv"), delimiter=",", skiprows=1)
    assert polar[1, :2] == pytest.approx([4, up["Cl"]]) and only("outputs/reports", "*/surface.png")
    assert "Wrote" in dgnn("report", f"sweep={only('outputs/sweeps', '*')}").out

"""An engineer's inputs and outputs: kelvin, degrees and reservoirs; Cp, Cf, moments and separation."""

import csv

import jax
import numpy as np
import pytest
import xarray
from helpers import read, relative, rough_state
from hypothesis import given
from hypothesis import strategies as st

import dgnn as library
from dgnn import DgnnError, Loads, Mesh, Outflow, Scheme, Solver, Store, TotalInflow, Trajectory, Wall, problems
from dgnn.analysis.forces import Reference
from dgnn.analysis.loads import WallLoads
from dgnn.basis import Basis
from dgnn.mesh.airfoil import naca
from dgnn.physics.condition import Face
from dgnn.solver.walls import Surface

AIR = {"gas_constant": 287.05, "temperature": 288.15, "pressure": 101325.0}
AIR_KEYS = [f"equation.{key}={value}" for key, value in AIR.items()]
COARSE = ["mesh.generator.around=8", "mesh.generator.growth=3", "mesh.generator.far=5", "order=2"]


def test_the_standard_atmosphere():
    air = problems.flow(**AIR, mach=0.5, angle_of_attack=30, sutherland=True)
    assert air.free_stream.density == pytest.approx(1.2250, rel=1e-4)
    assert air.free_stream.velocity == pytest.approx(0.5 * 340.294 * np.array([0.75**0.5, 0.5]), rel=1e-4)
    assert air.equation.viscosity == pytest.approx(1.7894e-5, rel=1e-3)
    assert air.equation.viscosity_at(287.05 * 300) == pytest.approx(1.846e-5, rel=1e-3)
    scaled = problems.flow(**AIR, mach=0.5, reynolds=1e4, length=0.2)
    assert scaled.equation.viscosity == pytest.approx(1.225 * 170.147 * 0.2 / 1e4, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reynolds": 10, "viscosity": 0.1}, "Drop one"),
        ({"reynolds": 10, "velocity": [0, 0]}, "at rest"),
        ({"gas_constant": 287.0}, "equation.temperature in kelvin"),
        (AIR | {"density": 2.0}, "Give two of the three"),
        ({"sutherland": True, "viscosity": 0.1}, "gas_constant=287.05"),
        ({"sutherland": 1.0}, "Give equation.reynolds"),
        ({"angle_of_attack": 3, "velocity": [0, 0]}, "moving free stream"),
        ({"angle_of_attack": "3deg"}, "number of degrees"),
        ({"temperature": -5.0}, "out of range"),
    ],
)
def test_inputs_that_contradict_or_lack_something_are_refused(arguments, message):
    with pytest.raises(DgnnError, match=message):
        problems.flow(**arguments)


@given(st.floats(0.01, 0.95), st.floats(-1.2, 1.2))
def test_a_reservoir_leaves_a_flow_with_its_own_totals_alone(mach, angle):
    gas, heating = library.Euler(gas_constant=287.0), 1 + 0.2 * mach**2
    direction, kelvin, pressure = (np.cos(angle), np.sin(angle)), 300 / heating, 1e5 / heating**3.5
    velocity = mach * np.sqrt(1.4 * 287 * kelvin) * np.array(direction)
    state = gas.state(pressure / (287 * kelvin), velocity, pressure)
    outside = TotalInflow(1e5, 300.0, (2 * direction[0], 2 * direction[1])).outside
    found = gas.conserved(outside(gas, gas.primitives(state), Face([-1.0, 0.0], [0.0, 0.0], 0.0)))
    assert np.array(found) == pytest.approx(np.array(state), rel=1e-9, abs=1e-9)


def test_the_kernel_and_its_adjoint_take_kelvin_sutherland_and_a_reservoir():
    ends = {"x_min": TotalInflow(3.3, 1.6, (1.0, 0.1)), "x_max": Outflow(3.0), "default": Wall(temperature=1.4)}
    gas = problems.flow(gas_constant=2.0, temperature=1.5, mach=0.3, reynolds=20, sutherland=0.6, boundaries=ends)
    results = []
    for backend in ("native", "xla"):
        solver = Solver(gas, Mesh([2, 2], [[0, 1], [0, 1]]), 2, Scheme(surface_flux="roe"), backend=backend)
        q, extra = rough_state(solver), np.full(solver.shape[1:], 0.01)

        def energy(parameters, solver=solver, q=q, extra=extra):
            return (solver.with_parameters(parameters).advance(q, 0.0, 1e-3, 2, viscosity=extra) ** 2).sum()

        results.append(np.hstack(jax.jit(jax.value_and_grad(energy))(solver.parameter_vector())))
    assert results[0] == pytest.approx(results[1], rel=1e-8) and np.all(results[0] != 0)


def test_a_viscosity_field_is_not_scaled_by_sutherlands_law():
    gas = library.SutherlandGas(viscosity=0.1, temperature=1.0, sutherland=0.4)
    hot = gas.primitives(gas.state(1.0, (0.0, 0.0), 4.0))
    assert gas.with_added_viscosity(0.5).at(hot).viscosity == pytest.approx(0.5 + 0.1 * 8 * 1.4 / 4.4)


def test_the_airfoil_has_its_published_area_and_refuses_other_names():
    solver = Solver(problems.flow(boundaries={"default": Wall()}), naca("NACA 2412", around=16, far=5, growth=3), 4)
    wall = library.loads(solver, solver.initial_state()).walls["airfoil"].surface
    area = -(wall.weights * wall.positions[1] * wall.normals[1]).sum()
    assert area == pytest.approx(0.681 * 0.12, rel=0.003)
    for digits in (12, "23012", "naca2012", "0000"):
        with pytest.raises(DgnnError, match="NACA"):
            naca(digits)


def circle(shear, pressure):
    """Of unit radius, with its faces shuffled and half of them reversed. The functions take the angle from the rear."""
    basis, faces = Basis(6), np.random.default_rng(0).permutation(16)
    angle = (faces[:, None] + 0.5 + 0.5 * basis.nodes * np.where(faces % 2, 1, -1)[:, None]) * np.pi / 8 + 0.05
    x, tangent = np.array([np.cos(angle), np.sin(angle)]), np.array([-np.sin(angle), np.cos(angle)])
    weights = np.broadcast_to(basis.weights * np.pi / 16, angle.shape)
    surface = Surface(x, -x, weights, 5 + pressure(angle), shear(angle) * tangent, 5.0)
    return WallLoads(surface, basis, Reference(1.0, (2.0, 0.0), 2.0, 2.0), np.array([-0.5, 0.0]))


def test_loads_on_a_circle_are_their_integrals():
    wall = circle(lambda a: -np.sin(a) * (0.5 - np.cos(a)), lambda a: -np.cos(a) - 3 * np.sin(a))
    lift = 3 * np.pi / 4  # it acts at the centre, a quarter of the length behind the moment's, and so lowers the nose
    expected = {"Cd": 1.5 * np.pi / 4, "Cd pressure": np.pi / 4, "Cd friction": np.pi / 8, "Cl": lift, "Cm": -lift / 4}
    assert wall.coefficients() == pytest.approx(expected)
    assert wall.separations[np.argsort(wall.separations[:, 1])] == pytest.approx(
        np.array([[0.5, -(0.75**0.5)], [0.5, 0.75**0.5]]), abs=1e-4
    )
    assert wall.attachments == pytest.approx(np.array([[-1, 0], [1, 0]]), abs=1e-4)
    x, y = wall.surface.positions
    assert wall.cp == pytest.approx((-x - 3 * y) / 2) and wall.cf == pytest.approx(np.abs(y) * (0.5 - x) / 2)
    assert np.abs(np.diff(wall.columns()["x"])).max() < 0.1


def test_an_unsteady_run_in_air_has_its_loads_in_the_store_the_tables_paraview_and_the_report(dgnn):
    keys = [*AIR_KEYS, "equation.sutherland=true", "equation.angle_of_attack=5", "+boundaries.airfoil.temperature=300"]
    keys += ["equation.reynolds=50", "reference.length=2", "t_end=2e-6", "save_every=1e-6", "backend=xla", "out=a.h5"]
    said = dgnn("simulate", "equation=naca", *COARSE, *keys)
    assert "Mach 0.5, Re 50 on a length of 2" in said.out and "temperature 288" in said.out and not said.err
    assert read("a.h5", "surface/airfoil/x").shape == (2, 8, 3) and read("a.h5", "surface/airfoil/cf").shape == (
        3,
        8,
        3,
    )
    with xarray.open_dataset("a.h5", engine="h5netcdf", group="surface/airfoil") as wall:
        assert wall["cp"].dims == ("t", "wall_face", "node_x")

    run = Trajectory.open("a.h5")
    with Store("a.h5") as store:
        wall = Loads.of(store).walls["airfoil"]
    assert relative(wall.pressure_force + wall.friction_force, run.history.forces["airfoil"][-1]) < 1e-9
    assert run.solver.equation.gas_constant == 287.05
    assert np.degrees(np.arctan2(*-wall.reference.directions["Cl"] * [1, -1])) == pytest.approx(5)
    with open("a.surface.csv") as file:
        assert sorted(float(row["cp"]) for row in csv.DictReader(file)) == pytest.approx(np.sort(wall.cp.ravel()))

    import vtk

    dgnn("export", "store=a.h5", "out=shown")
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName("shown/walls_00002.vtu")
    reader.Update()
    assert reader.GetOutput().GetPointData().GetArray("Cp").GetRange() == pytest.approx((wall.cp.min(), wall.cp.max()))
    page = dgnn("report", "store=a.h5").out.split("Wrote ")[-1].strip()
    with open(page) as file:
        assert "Cp and Cf on airfoil" in file.read()


def test_a_wings_stream_turns_towards_its_lift_whichever_axis_that_is(dgnn):
    walls = ["+boundaries.z_min.type=wall", "+boundaries.default.type=farfield", "equation.angle_of_attack=-30"]
    box = ["mesh.elements=[1,1,1]", "mesh.bounds=[[0,1],[0,1],[0,1]]", "order=1", "backend=xla"]
    said = dgnn("simulate", "equation=flow", *box, *walls, "t_end=1e-4").out
    assert "Cd along (0.866, 0, -0.5), Cl along (0.5, 0, 0.866)" in said


def test_the_users_viscosity_replaces_a_presets_reynolds_number_and_both_are_refused(dgnn):
    assert "inviscid" in dgnn("steady", "equation=naca", "equation.viscosity=0", *COARSE, "out=.", fails=True).out
    both = ["equation.viscosity=0.1", "equation.reynolds=5"]
    assert "Drop one" in dgnn("steady", "equation=naca", *both, fails=True).err
    backwards = "+boundaries.inflow.direction=[-1,0]"
    assert "into the fluid" in dgnn("steady", "equation=bump", backwards, fails=True).err


def test_float32_finds_where_a_slow_flow_separates():
    problem = problems.flow(mach=0.005, viscosity=0.002, boundaries={"default": Wall()})
    solver = Solver(problem, Mesh([7, 3], [[0, 2], [0, 1]]), 3, backend="xla", precision="float32")
    (x, y), pressure = solver.geometry.x, problem.free_stream.pressure
    q = np.stack(solver.equation.state(1 + 0 * x, [np.sin(np.pi * x) * y, 0 * x], pressure + 0 * x))
    assert library.loads(solver, q).walls["y_min"].separations == pytest.approx(np.array([[1.0, 0.0]]), abs=1e-2)

"""Walls that blow and suck."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import relative, rough_state

from dgnn import Jet, Mesh, Scheme, Solver, Trajectory, Wall, problems, solve
from dgnn.mesh.generators import confined_cylinder


@pytest.mark.parametrize("precision", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_a_channel_with_a_cross_flow_settles_to_the_exact_profile_and_forces(precision):
    """With a speed V from wall to wall, V u' = f + nu u''. The wall that sucks takes the greater drag."""
    speed, viscosity, force = 0.4, 0.1, 0.2
    walls = {"y_min": Jet(speed), "y_max": Jet(-speed)}
    problem = problems.flow(
        velocity=(0, speed), mach=0.02, viscosity=viscosity, body_force=(force, 0), boundaries=walls
    )
    solver = Solver(problem, Mesh([1, 3], [[0, 1], [0, 1]]), 4, Scheme(surface_flux="roe"), precision=precision)
    q, y, peclet = solve(solver, t_end=10).q[-1], solver.geometry.x[1], speed / viscosity
    assert relative(q[1] / q[0], force / speed * (y - np.expm1(peclet * y) / np.expm1(peclet))) < 2e-3
    assert np.allclose(q[2], speed, rtol=2e-3)
    lower, upper = solver.forces(q).values()
    assert lower[0] == pytest.approx(force * (1 / peclet - 1 / np.expm1(peclet)), rel=2e-3)
    assert lower[0] + upper[0] == pytest.approx(force, rel=2e-3)


@pytest.mark.slow
def test_a_jet_at_rest_is_a_wall_and_one_that_blows_brings_its_mass():
    problem = problems.flow(viscosity=0.01, boundaries={"default": Wall()})
    mesh = confined_cylinder(layers=1, wake=1, growth=3)
    wall, jet = (
        Solver(dataclasses.replace(problem, boundaries={"jets": own, "default": Wall()}), mesh, 3, backend="xla")
        for own in (Wall(), Jet(0.0))
    )
    assert wall.weights.sum() == pytest.approx(22 * 4.1 - np.pi / 4)
    assert relative(jet.rhs(rough_state(jet)), wall.rhs(rough_state(wall))) < 1e-12
    gain = jet.with_boundaries({"jets": Jet(0.3)}).rhs(jet.initial_state())[0]
    assert (jet.weights * gain).sum() == pytest.approx(0.3 * np.pi / 6, rel=1e-5)  # two faces of 30 degrees


def test_a_jet_from_the_command_line_is_in_its_store(dgnn):
    case = ["simulate", "equation=cavity", "mesh.elements=[2,2]", "order=2", "backend=xla", "t_end=0.01", "out=a.h5"]
    assert "so give its speed" in dgnn(*case, "+boundaries.y_min.type=jet", fails=True).err
    assert "jet (speed 0.1)" in dgnn(*case, "+boundaries.y_min={type:jet,speed:-0.1}").out
    assert Trajectory.open("a.h5").solver.problem.boundaries["y_min"] == Jet(-0.1)


def test_only_a_jet_has_a_speed_across_a_wall():
    def on_lid(speed):
        problem = problems.flow(viscosity=0.1, boundaries={"y_max": Wall((1.0, speed)), "default": Wall()})
        solver = Solver(problem, Mesh([2, 2], [[0, 1], [0, 1]]), 2, backend="xla")
        return jax.jit(solver.rhs)(rough_state(solver))

    assert np.abs(jax.jit(jax.jacfwd(on_lid))(0.3)).max() < 1e-12

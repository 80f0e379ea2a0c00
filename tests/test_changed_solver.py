"""After any `with_*`, all that uses a solver sees the change."""

import jax
import numpy as np
import pytest
from helpers import gas_solver, relative, rough_state
from meshes import wavy
from test_boundaries import gas
from test_general import DT, WALLS, corrected, gentle_state, walled

from dgnn import DgnnError, Wall
from dgnn.solver.sharding import over_slabs


def all_that_sees_it(solver, q, weights_from):
    model = corrected(weights_from, "float32")
    model = type(model)(solver, model.correction, model.weights)
    shares = jax.tree.map(lambda a, b: a - b, model.forces(q, 0.0, DT), solver.forces(q))
    return solver.stability_limits(q), solver.local_weights(), model.general.forcing(q, DT), shares["x_min"]


def test_moved_nodes_are_the_mesh_of_those_nodes():
    solver, smaller = walled(), walled(bend=lambda x: 0.5 * wavy(x))
    q, x = gentle_state(solver), 0.5 * solver.geometry.x
    solver.stability_limits(q)  # what is cached now must not outlast the move
    moved = jax.jit(lambda x: all_that_sees_it(solver.with_nodes(x), q, solver))(x)
    assert max(map(relative, moved, jax.jit(lambda: all_that_sees_it(smaller, q, solver))())) < 1e-5
    assert solver.with_nodes(x).step_limits(q) == pytest.approx(smaller.step_limits(q))
    with pytest.raises(DgnnError, match="fold"):
        solver.with_nodes(x[::-1])


@pytest.mark.parametrize("backend", ["xla", "native"])
def test_a_wall_that_is_set_moving_counts_as_moving(backend):
    def lid(speed):
        return {"y_max": Wall((speed, 0.0))}

    def forcing(solver):
        model = corrected(still, "float32")
        return type(model)(solver, model.correction, model.weights).general.forcing(q, DT)

    still, moving = (walled(problem=gas(**WALLS | lid(speed)), backend=backend) for speed in (0.0, 1.0))
    q = gentle_state(still)
    at_rest, expected = (jax.jit(lambda solver=solver: forcing(solver))() for solver in (still, moving))
    assert relative(at_rest, expected) > 0.1
    assert relative(jax.jit(lambda: forcing(still.with_boundaries(lid(1.0))))(), expected) < 1e-5
    traced = jax.jit(lambda speed: forcing(still.with_boundaries(lid(speed))))
    assert relative(traced(1.0), expected) < 1e-5 and relative(traced(0.0), at_rest) < 1e-5


def test_parameters_go_by_name_and_reach_the_step_limit_of_a_split_mesh():
    whole, split = (gas_solver(backend="xla", shards=shards).with_parameters({"viscosity": 2.0}) for shards in (1, 2))
    assert whole.with_parameters(whole.equation.parameters).equation == whole.equation and whole.equation.viscosity == 2
    q = rough_state(whole)
    limits = jax.jit(over_slabs(lambda q: split.stability_limits(q)[None], 2))(q)[0]
    assert relative(limits, whole.stability_limits(q)) < 1e-12
    for wrong, cause in (({"viscosty": 1.0}, "viscosty is unknown"), ([1.4] * 5, "5 values")):
        with pytest.raises(DgnnError, match=cause):
            whole.with_parameters(wrong)


def test_a_numpy_count_of_steps_has_a_gradient():
    solver = gas_solver((3, 5))
    q = rough_state(solver)
    found, expected = (
        jax.grad(lambda q, n=n: solver.advance(q, 0.0, 1e-3, n)[1, 0].sum())(q) for n in (np.int64(2), 2)
    )
    assert np.array_equal(found, expected)


def test_a_move_that_tears_periodic_sides_is_warned_of(caplog):
    solver = gas_solver(backend="xla")
    x, y = solver.geometry.x
    solver.with_nodes(np.stack([x + 0.3 * y, 2 * y]))
    assert not caplog.messages
    solver.with_nodes(np.stack([x, y * (1 + x)]))
    assert "no longer meet" in caplog.text


def test_boundaries_change_by_whole_numbers_and_in_any_letter_case():
    solver = walled(problem=gas(**WALLS | {"y_max": Wall((0.0, 0.0))}))
    assert solver.with_boundaries({"Y_MAX": Wall((3, 0))}).problem.boundaries["y_max"] == Wall((3.0, 0.0))
    for change, cause in (({"lid": Wall()}, "lid is unknown"), ({"x_min": Wall((1.0, 0.0))}, "a float for each")):
        with pytest.raises(DgnnError, match=cause):
            solver.with_boundaries(change)

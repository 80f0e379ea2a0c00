"""A run keeps its state in the kernel's layout between calls."""

import jax
import numpy as np
import pytest
from helpers import gas_solver, relative, rough_state
from test_general import corrected, gentle_state, walled
from test_gradients import graded

import dgnn
from dgnn.integrate.in_layout import KernelLayout
from dgnn.integrate.stepper import Stepper


@pytest.mark.parametrize("make", [lambda: gas_solver((3, 5)), graded], ids=["a box with spare lanes", "local steps"])
def test_calls_in_the_layout_give_the_solvers_own_steps_limit_and_elements(make):
    solver = make()
    stepper, q, elements = Stepper(solver), rough_state(solver), np.array([7, 0, solver.mesh.size - 1])
    held = stepper.advance_held(stepper.advance_held(q, None, 0.0, 1e-4, 2)[0], None, 0.0, 1e-4, 3, 2)[0]
    expected = solver.advance(q, 0.0, 1e-4, 5)
    assert np.array_equal(held.q, expected)
    assert np.array_equal(stepper.picking(lambda own: own, elements)(held), expected[:, elements])
    assert stepper.estimate(held) == pytest.approx(float(solver.stability_limits(expected).min()), rel=1e-13)


def test_the_general_model_steps_in_the_layout_too():
    model = corrected(walled(backend="native"), "float32", time_degree=1)
    q = gentle_state(model.solver)
    held = Stepper(model).advance_held(q, None, 0.0, 4e-3, 2)[0]
    assert relative(held.q, jax.jit(lambda q: model.advance(q, 0.0, 4e-3, 2)[0])(q)) < 1e-14


def test_records_do_not_take_the_state_out_of_the_layout(monkeypatch):
    unpacked, original = [], KernelLayout._unpacked

    def counted(self, values):
        jax.debug.callback(lambda: unpacked.append(1))
        return original(self, values)

    monkeypatch.setattr(KernelLayout, "_unpacked", counted)
    solver = walled(backend="native")
    run = dgnn.solve(solver, gentle_state(solver), t_end=0.04, dt=1e-3, callbacks=[dgnn.Forces()])
    assert len(run.records["forces"].t) == 41 and len(unpacked) == 2  # as it warms up, and for the last snapshot

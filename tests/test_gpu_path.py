"""What a GPU would be given. No GPU is needed, as the programs are only lowered for CUDA."""

import os
import re

import jax
import numpy as np
import pytest
from test_general import graded

from dgnn import Scheme, Solver, load_model
from dgnn.cli import runtime
from dgnn.integrate.stepper import Stepper
from dgnn.learning import updates
from dgnn.solver.checkpointing import Budget
from dgnn.studies.bench_cases import around_a_cylinder, bent_cube, box_solver

PAIRED = Scheme(surface_flux="damped_roe", acoustic_dissipation=0.5, time="paired")


@pytest.fixture(autouse=True)
def on_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def host_work(jitted, *arguments):
    """All in the program for CUDA that would leave the device, or that only a CPU can run."""
    text = jitted.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    calls = set(re.findall(r"custom_call @([\w.$]+)", text))
    transfers = set(re.findall(r"stablehlo\.(send|recv|infeed|outfeed)|_xla_(compute_type|buffer_placement)", text))
    return {call for call in calls if not call.startswith(("cusolver_", "cu_", "cublas_"))} | transfers


def host_work_in_a_run(solver):
    stepper = Stepper(solver)
    assert stepper.backend == "xla"
    return host_work(stepper._compiled, np.ones(stepper.uncorrected.shape), None, 0.0, 1e-3, 5, 0)


def test_the_check_sees_a_kernel_and_a_callback():
    def loop(body):
        return jax.jit(lambda x, count: jax.lax.fori_loop(0, count, lambda _, x: body(x), x))

    assert host_work(loop(lambda x: jax.ffi.ffi_call("dgnn_kernel", x)(x)), np.ones(3), 2) == {"dgnn_kernel"}
    with pytest.raises(ValueError):  # it cannot even be lowered here
        host_work(loop(lambda x: jax.pure_callback(np.sin, x, x)), np.ones(3), 2)


@pytest.mark.parametrize(
    "make",
    [
        box_solver,
        lambda: Solver(*around_a_cylinder(), 3, PAIRED),
        lambda: Solver(*bent_cube(2), 3, Scheme(shock_capturing=True, positivity=1e-6)),
    ],
    ids=["box", "local steps", "hexahedra with shocks"],
)
def test_the_steps_stay_on_the_device(make):
    assert not host_work_in_a_run(make())


@pytest.mark.parametrize("name", ["flow2d-p3", "flow2d-p3-v2", "flow3d-p3-v2"])
def test_the_general_models_stay_on_the_device(name):
    solver = Solver(*bent_cube(2), 3, graded().scheme) if "3d" in name else graded(backend="auto")
    assert not host_work_in_a_run(load_model(name).corrected(solver))


class Lowered(BaseException):
    """Ends a training as soon as its update is known."""


@pytest.mark.parametrize("keys", [[], ["+training.optimizer._target_=dgnn.learning.soap.soap"]], ids=["adam", "soap"])
def test_a_training_update_stays_on_the_device(dgnn, monkeypatch, keys):
    def lowering(*settings, **options):
        def update(*arguments):
            raise Lowered(host_work(updates.make_updates(*settings, **options), *arguments))

        return update

    monkeypatch.setattr("dgnn.learning.trainer.make_updates", lowering)
    flow = ["equation=dhit2d", "mesh.elements=[4,4]", "poly_order.high=4", "training.duration=0.01"]
    with pytest.raises(Lowered) as caught:
        dgnn("train", *flow, "n_unroll=2", *keys)
    assert not caught.value.args[0]


def test_a_gradient_keeps_to_the_memory_of_the_device(monkeypatch):
    class Small:
        def memory_stats(self):
            return {"bytes_limit": 4 * 10**9}

    monkeypatch.setattr(jax, "local_devices", lambda: [Small()])
    assert Budget().size(state=10**8) == 10**9


@pytest.mark.parametrize("own", [{}, {"XLA_PYTHON_CLIENT_MEM_FRACTION": "0.2"}])
def test_jobs_side_by_side_take_memory_as_they_need_it_unless_the_user_has_chosen(monkeypatch, own):
    monkeypatch.setattr(os, "environ", dict(own))
    runtime.share_accelerators()
    assert os.environ == (own or {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"})

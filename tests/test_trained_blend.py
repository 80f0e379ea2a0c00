"""The network that gives the blend: safe with any weights, and trained through the solver."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import only, read, relative, totals

from dgnn import Solver
from dgnn.learning import blend


def test_any_weights_conserve_and_stay_positive_on_both_back_ends():
    random, plain = np.random.default_rng(0), blend.tube_solver()
    wild = jax.tree.map(lambda part: random.normal(0, 2, part.shape), blend.first_guess(random))
    scheme, q = dataclasses.replace(blend.SCHEME, indicator=wild, alpha_max=1.0), blend.random_tube(0, plain.geometry.x)
    solvers = [Solver(plain.problem, plain.mesh, 3, scheme, backend=backend) for backend in ("native", "xla")]
    native, xla = (np.asarray(jax.jit(lambda q, own=own: own.advance(q, 0.0, 2e-4, 10))(q)) for own in solvers)
    assert relative(native, xla) < 1e-9 and np.max(solvers[1].blend(xla)) > 0
    assert totals(plain, native) == pytest.approx(totals(plain, q), abs=1e-13)
    assert min(values.min() for values in plain.equation.positive(tuple(native)).values()) > 0


@pytest.mark.slow
def test_training_lowers_the_error_on_its_tubes():
    tubes, errors = blend.random_trials(range(2)), jax.jit(blend.tube_errors())
    before, after = blend.first_guess(np.random.default_rng(0)), blend.train_blend(tubes, tubes, 8)
    assert np.log(errors(after, tubes) / errors(before, tubes)).mean() < 0


@pytest.mark.slow
def test_the_blend_trains_by_its_config_and_runs_under_infer(dgnn):
    few = ["training.data.flows=4", "training.data.validation=2", "training.batch_size=2", "training.epochs=2"]
    assert "Best validation loss" in dgnn("train", "experiment=blend_p3", *few, "training.updates_per_epoch=4").out
    dgnn("infer", f"model={only('outputs/training', 's*')}", "t_end=0.05", "out=a.h5")
    assert read("a.h5")[-1, 0].min() > 0.1

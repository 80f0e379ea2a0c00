"""What would be wrong without a word, if nothing checked it."""

from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gas_solver, random_correction, rough_state

from dgnn import (
    CorrectedSolver,
    DgnnError,
    Equation,
    Mesh,
    Problem,
    Solver,
    StencilCorrection,
    Store,
    SymmetricCorrection,
)
from dgnn.correction import ResNet, Symmetric
from dgnn.learning.loss import Loss, Window


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_negative_pressure_is_a_divergence(dgnn, backend):
    flow = ["equation=dhit2d", "seed=1", "equation.mach=0.8", "mesh.elements=[8,8]", "scheme.surface_flux=roe"]
    assert "diverged" in dgnn("simulate", *flow, "t_end=0.16", f"backend={backend}", "out=a.h5", fails=True).err
    with Store("a.h5") as store:
        assert store.attributes["status"] == "diverged" and store.diverged_at <= 0.16


@dataclass(frozen=True, kw_only=True)
class Still(Equation):
    dim: int = 2
    variables = ("a", "b", "c")

    def flux(self, point, normal):
        return [0.0 * value for value in point]

    def wave_speed(self, point, normal):
        return 0.0


def test_the_kernel_passes_on_the_nans_and_infinities_that_jax_does():
    def source(q, x, t):
        return [jnp.maximum(jnp.sqrt(q[0]), 1.0), jnp.minimum(jnp.sqrt(q[1]), 1.0), jnp.exp(jnp.log(0 * x[0] + q[2]))]

    solver = Solver(Problem(equation=Still(), source=source), Mesh([1, 1], [[0, 1]] * 2), 1, backend="native")
    result = np.asarray(solver.step(np.ones(solver.shape) * np.reshape([-1, -1, 0], (3, 1, 1, 1)), 0.0, 1e-3))
    assert np.isnan(result[:2]).all() and (result[2] == 0).all()


def test_results_of_other_numerics_are_not_reused(dgnn, monkeypatch):
    dgnn("simulate", "t_end=0.02")
    monkeypatch.setattr("dgnn.config.case.NUMERICS_REVISION", 99)
    assert "Reused" not in dgnn("simulate", "t_end=0.02").out


def test_all_of_a_users_code_is_in_the_key(dgnn):
    """The target is a partial of a function in a second module, which reads a constant from a third."""
    Path("law_of_mine.py").write_text(
        "from factor_of_mine import F\ndef flux(eq, a, b, n, s, r): return [F * s * r * a[0]]"
    )
    spec = "scheme.surface_flux={_target_:flux_of_mine.flux,_partial_:true,r:1}"
    for strength, factor in ((0.5, 1), (0.75, 1), (0.75, 0.5)):
        Path("factor_of_mine.py").write_text(f"F = {factor}")
        Path("flux_of_mine.py").write_text(
            f"import functools, law_of_mine\nflux = functools.partial(law_of_mine.flux, s={strength})"
        )
        assert "Reused" not in dgnn("simulate", spec, "t_end=0.02").out


@pytest.mark.parametrize(
    "make", [lambda n: StencilCorrection(ResNet(4 * n * n, 1)), lambda n: SymmetricCorrection(Symmetric(1))]
)
def test_weights_of_another_order_are_refused(make):
    low, high = gas_solver(order=2), gas_solver(order=3)
    weights = make(3).weights(*random_correction(make(3), low), low)
    for correction in (make(3), make(4)):
        with pytest.raises(DgnnError, match="order"):
            jax.eval_shape(CorrectedSolver(high, correction, weights).step, rough_state(high), 0.0, 1e-3)


def test_the_kernel_is_not_called_without_64_bits():
    solver = gas_solver(precision="float32", backend="native")
    q = rough_state(solver).astype("f4")
    solver.step(q, 0.0, 1e-3)
    with jax.enable_x64(False), pytest.raises(DgnnError, match="64-bit"):
        jax.eval_shape(solver.step, q, 0.0, 1e-3)


@pytest.mark.parametrize("correction", [StencilCorrection(ResNet(16, 1)), SymmetricCorrection(Symmetric(1))])
def test_every_matrix_product_asks_for_full_precision(correction):
    """There is no GPU here, so the program that one would be given stands in."""
    solver = gas_solver(order=1, backend="xla", precision="float32")
    params, scalings = random_correction(correction, solver)
    q = rough_state(solver).astype("f4")
    gradient = jax.grad(Loss(solver, correction, scalings, 1e-3).unrolled, has_aux=True)
    program = jax.jit(gradient).lower(params, Window(q, np.stack([q, q]), 0.0, solver.parameter_vector())).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)

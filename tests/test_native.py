from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gas_solver, relative, rough_state
from hypothesis import given
from hypothesis import strategies as st
from meshes import jumbled, wavy

from dgnn import DgnnError, Euler, Mesh, Problem, Scheme, Solver, Wall, problems
from dgnn.mesh import warp
from dgnn.mesh.bisection import pencil_order
from dgnn.solver.native import compiler
from dgnn.solver.native.pieces import as_needed
from dgnn.studies.bench_cases import bent_cube

DT = 1e-3


def change_and_gradient(solver, q):
    weights = np.random.default_rng(1).standard_normal(q.shape).astype(solver.dtype)

    @jax.jit
    def both(q):
        result, pullback = jax.vjp(lambda state: solver.advance(state, 0.3, DT, 2), q)
        return result - q, pullback(weights)[0] - weights

    return both(q.astype(solver.dtype))


CASES = [
    (problems.taylor_green, "pirozzoli", "llf", 3, (3, 5), None),
    (problems.kolmogorov, "kennedy_gruber", "roe", 2, (5, 7), warp),
    (problems.euler2d, "ranocha", "hllc", 4, (2, 9), None),
    (problems.manufactured, "central", "pirozzoli", 1, (1, 1), None),
    (problems.taylor_green, "pirozzoli", "kennedy_gruber", 7, (2, 3), None),
    (problems.euler2d, "central", "ranocha", 1, (13, 8), None),
    (problems.euler2d, "pirozzoli", "central", 2, (7, 2), None),
    (problems.tgv3d, "pirozzoli", "llf", 1, (3, 2, 5), None),
]


@pytest.mark.parametrize("problem, volume, surface, order, elements, mapping", CASES)
def test_native_equals_xla(problem, volume, surface, order, elements, mapping, request):
    if mapping:
        request.getfixturevalue("optimised")
    mesh, scheme = Mesh(elements, [[0, 0.5 * count] for count in elements], mapping), Scheme("lobatto", volume, surface)
    native, xla = (Solver(problem(), mesh, order, scheme, backend=backend) for backend in ("native", "xla"))
    q = rough_state(xla)
    for ours, theirs in zip(change_and_gradient(native, q), change_and_gradient(xla, q)):
        assert relative(ours, theirs) < 1e-10


def test_gradient_matches_finite_differences_under_scan_and_vmap():
    solver = gas_solver((3, 5))
    batch, direction = (np.stack([rough_state(solver, seed + shift) for seed in (0, 1)]) for shift in (0, 2))

    @jax.jit
    def loss(batch):
        ends = jax.lax.scan(lambda q, t: (jax.vmap(solver.step, (0, None, None))(q, t, DT), None), batch, jnp.zeros(3))[
            0
        ]
        return jnp.sum(jnp.sin(3 * ends))

    difference = (loss(batch + 1e-6 * direction) - loss(batch - 1e-6 * direction)) / 2e-6
    assert jnp.vdot(jax.grad(loss)(batch), direction) == pytest.approx(float(difference), rel=1e-7)


def test_threads_and_grouping_of_steps_change_no_bit():
    one, many = (gas_solver((37, 18), threads=threads) for threads in (1, 0))
    q = rough_state(one)
    whole = many.advance(q, 0.0, DT, 7)
    assert np.array_equal(whole, one.advance(one.advance(q, 0.0, DT, 3), 0.0, DT, 4, 3))
    assert relative(whole - q, gas_solver((37, 18), backend="xla").advance(q, 0.0, DT, 7) - q) < 1e-10
    assert np.array_equal(change_and_gradient(one, q)[1], change_and_gradient(many, q)[1])


@pytest.mark.parametrize(
    "order, tile, copies", [(3, (5, 8), (14, 48)), (3, (5, 7), (2, 55)), (1, (3, 4, 5), (3, 9, 8))]
)
def test_a_mesh_beyond_the_cache_repeats_its_tile(order, tile, copies):
    def tiled(q):
        nodes = (order + 1,) * len(tile)
        return np.tile(np.reshape(q, (len(q), *tile, *nodes)), (1, *copies, *[1] * len(tile))).reshape(
            len(q), -1, *nodes
        )

    def run(solver, q):
        result, pullback = jax.vjp(lambda state: solver.advance(state, 0.0, DT, 2), q)
        return result - q, pullback(q)[0] - q

    small, large = (gas_solver(elements, order) for elements in (tile, np.multiply(tile, copies).tolist()))
    q = rough_state(small)
    for ours, expected in zip(run(large, tiled(q)), run(small, q)):
        assert relative(ours, tiled(expected)) < 1e-10


def test_float32_stays_float32():
    q = rough_state(gas_solver((3, 5)))
    exact = gas_solver((3, 5)).advance(q, 0.0, DT, 2)
    for backend in ("native", "xla"):
        result = gas_solver((3, 5), precision="float32", backend=backend).advance(q, 0.0, DT, 2)
        assert result.dtype == np.float32 and relative(result, exact) < 1e-5


def test_a_diverged_call_does_not_poison_the_next():
    solver = gas_solver()
    q = rough_state(solver)
    before = solver.step(q, 0.0, DT)
    assert np.isnan(solver.step(q * np.nan, 0.0, DT)).all()
    assert np.array_equal(solver.step(q, 0.0, DT), before)


def test_no_compiler_is_a_notice_or_an_error(monkeypatch, caplog):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr("dgnn.solver.native.handlers.load", compiler.load.__wrapped__)
    assert gas_solver().backend == "xla"
    assert "no C++ compiler" in caplog.text
    with pytest.raises(DgnnError, match="install g"):
        gas_solver(backend="native").step(np.ones((4, 16, 4, 4)), 0.0, DT)


def test_physics_that_cannot_be_printed_falls_back(caplog):
    @dataclass(frozen=True, kw_only=True)
    class Stacked(Euler):
        def sound_speed(self, point):
            return jnp.stack([point.temperature, point.pressure]).max(axis=0)

    assert Solver(Problem(equation=Stacked()), gas_solver().mesh, 3).backend == "xla"
    assert "scalar arithmetic" in caplog.text


def test_a_large_meshs_arrays_stay_out_of_the_program_and_wide_vectors_agree(monkeypatch):
    """AVX-512's way of gathering runs here on any processor."""
    mesh = jumbled((5, 7), order=2, bend=wavy)[1]
    problem = problems.flow(viscosity=0.02, pressure=3.0, boundaries={"default": Wall()})
    xla = Solver(problem, mesh, 1, backend="xla")
    monkeypatch.setattr("dgnn.solver.native.foreign.RESIDENT_BYTES", 0)
    monkeypatch.setenv("DGNN_CXXFLAGS", "-Og -DDGNN_VECTOR_BYTES=64")
    native, q = Solver(problem, mesh, 1, backend="native"), rough_state(xla)
    assert native.kernel.lanes == 8 and native.kernel.mesh_arrays.geometry.shape == (1,)
    assert max(map(relative, change_and_gradient(native, q), change_and_gradient(xla, q))) < 1e-10


def test_a_sum_of_more_terms_than_python_has_levels_is_put_in_order():
    chain = ["V v0 = x;", *(f"V v{index} = v{index - 1} + x;" for index in range(1, 5000))]
    definitions = {f"v{index}": line for index, line in enumerate(chain)}
    assert as_needed(["y = v4999;"], definitions) == [*chain, "y = v4999;"]


def test_the_kernels_tanh_and_log1p_keep_their_digits_from_the_tiny_to_the_large():
    def source(q, x, t):
        size = jnp.exp(x[0])
        return [0 * size, jnp.tanh(size * jnp.sign(x[1])), jnp.log1p(size), 0 * size]

    # A gas so heavy that it stays at rest, and so gains the source alone.
    problem, mesh = Problem(equation=Euler(), source=source), Mesh([40, 2], [[-40, 10], [-1, 1.1]])
    solver = Solver(problem, mesh, 1, backend="native")
    q = np.zeros(solver.shape) + np.reshape([1e20, 0, 0, 1e-60], (4, 1, 1, 1))
    gains = solver.step(q, 0.0, 1e-45) / 1e-45
    np.testing.assert_allclose(gains[1:3], source(q, solver.geometry.x, 0)[1:3], rtol=1e-12)


def pencils_of(mesh):
    return pencil_order(mesh.faces, mesh.points(np.zeros(1)).reshape(mesh.dim, -1), block=8, front=16)


def test_a_bent_cube_is_gone_through_in_pencils_of_cubic_blocks():
    places = np.array(np.unravel_index(pencils_of(bent_cube(12)[1]), [12] * 3))
    assert (np.ptp(places.reshape(3, -1, 8), axis=2) == 1).all()
    assert (np.sort(np.ptp(places.reshape(3, 9, -1), axis=2), axis=0).T == [3, 3, 11]).all()


@given(st.lists(st.integers(1, 9), min_size=2, max_size=3))
def test_the_kernels_order_holds_each_element_once(elements):
    mesh = jumbled(elements)[1]
    assert sorted(pencils_of(mesh)) == list(range(mesh.size))

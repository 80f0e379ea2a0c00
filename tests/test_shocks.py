"""Shock capturing and the positivity limiter, against recorded values, exact solutions and finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gas_solver, random_correction, relative, rough_state, totals
from hypothesis import given
from hypothesis import strategies as st
from meshes import jumbled, wavy
from test_boundaries import gas
from test_general import corrected

from dgnn import (
    Basis,
    CorrectedSolver,
    Euler,
    FarField,
    Mesh,
    Periodic,
    Problem,
    Scheme,
    Slip,
    Solver,
    SymmetricCorrection,
    Wall,
    problems,
)
from dgnn.basis import along_nodes
from dgnn.correction import Symmetric
from dgnn.physics.equation import central
from dgnn.solver.blending import ModalIndicator
from dgnn.solver.dgsem import RightHandSide
from dgnn.solver.halo import own_elements
from dgnn.solver.sharding import over_slabs

SHOCKS = Scheme(shock_capturing=True, positivity=0.2)
"""Its floor is so high that it acts on a mild state."""
BACK_ENDS = ["native", "xla"]
WALLS = {"x_min": Periodic("x_max"), "y_min": Slip(), "default": Wall()}


def trixis_llf(equation, left, right, normal):
    """Its speed is max |u| + max c, where ours is max (|u| + c)."""
    speed = jnp.maximum(*(equation.flow_speed(side, normal) for side in (left, right)))
    speed += jnp.maximum(equation.sound_speed(left), equation.sound_speed(right))
    sides = zip(central(equation, left, right, normal), equation.conserved(left), equation.conserved(right))
    return [mean - 0.5 * speed * (b - a) for mean, a, b in sides]


def weak_blast(x):
    radius, angle = np.linalg.norm(x, axis=0), np.arctan2(x[-1], x[0])
    inside = radius <= 0.5
    direction = [np.where(x[0] > 0, 1, -1)] if len(x) == 1 else [np.cos(angle), np.sin(angle)]
    velocity = [0.1882 * inside * part for part in direction]
    return np.stack(Euler(dim=len(x)).state(np.where(inside, 1.1691, 1), velocity, np.where(inside, 1.245, 1)))


RECORDED = {  # by Trixi.jl, in its two elixir_euler_shockcapturing.jl: the CFL number, and the norms
    1: (0.8, [0.11606096465319675, 0.15028768943458806, 0.4328230323046703]),
    2: (1.0, [0.05380629130119074, 0.04696798008325309, 0.04697067787841479, 0.19687382235494968]),
}


@pytest.mark.parametrize("backend", BACK_ENDS)
@pytest.mark.parametrize("dim", [1, 2])
def test_the_weak_blasts_give_the_recorded_norms(dim, backend):
    scheme = Scheme("lobatto", "shima", trixis_llf, "ck45", shock_capturing=True, subcell_flux=trixis_llf)
    solver = Solver(Problem(equation=Euler(dim=dim)), Mesh([32] * dim, [[-2, 2]] * dim), 3, scheme, backend=backend)
    x, (cfl, recorded) = solver.geometry.x, RECORDED[dim]
    q, t, step = weak_blast(x + (dim == 1) * 1e-12 * (x.mean(axis=-1, keepdims=True) - x)), 0.0, jax.jit(solver.step)
    while t < 1:
        point = solver.equation.primitives(tuple(np.asarray(q)))
        speeds = (np.abs(point.velocity) + np.sqrt(1.4 * point.temperature)).reshape(dim, solver.mesh.size, -1)
        dt = min(1 - t, cfl * 0.125 / (4 * speeds.max(axis=-1).sum(axis=0).max()))
        q, t = step(q, t, dt), t + dt
    fine = Basis(6)
    q, x = (along_nodes(solver.basis.interpolation(fine.nodes), np.asarray(values), dim) for values in (q, x))
    squares = (q - weak_blast(x.round(14) + 0.0)) ** 2 * fine.tensor_weights(dim) / 2**dim
    assert solver.backend == backend
    assert np.sqrt(squares.reshape(len(q), -1).sum(axis=1) / solver.mesh.size) == pytest.approx(recorded, rel=1e-9)


def patchy_state(solver):
    """Smooth in places, faintly rough in others, and in a few below the floor of SHOCKS."""
    random, count = np.random.default_rng(2), solver.mesh.size
    size = np.resize([0.0, 0.0, 0.05, 0.0, 0.07, 0.0, 0.0, 0.06, 0.2], count).reshape(-1, *[1] * solver.mesh.dim)
    noise = (size + 1e-3) * random.standard_normal(solver.shape)
    density, pressure = np.exp(noise[0]), np.exp(noise[-1])
    density[8 % count].flat[1], pressure[8 % count].flat[2], pressure[2].flat[0] = 0.1, 0.05, 0.1
    return np.stack(solver.equation.state(density, list(0.3 + noise[1:-1]), pressure))


def curved(elements=(6, 3), order=3, scheme=SHOCKS, **options):
    mesh = jumbled(elements, order=2, bend=lambda x: x + 0.04 * np.sin(3 * x[1]))[1]
    return Solver(gas(len(elements), **WALLS), mesh, order, scheme, **options)


def on_a_box(elements=(5, 7), **options):
    box = Mesh(elements, [[0, 0.4 * count] for count in elements])
    return Solver(gas(len(elements)), box, 3, SHOCKS, **options)


CASES = {
    "line": lambda **options: on_a_box((37,), **options),
    "box": on_a_box,
    "curved": curved,
    "hexahedra": lambda **options: curved((3, 3, 2), 2, **options),
}


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] * (case == "hexahedra")) for case in CASES]
)
def test_the_kernel_and_its_adjoint_equal_xla(case):
    def change_and_gradient(solver):
        @jax.jit
        def both(q):
            result, pullback = jax.vjp(lambda q: solver.advance(q, 0.0, 2e-3, 2), q)
            return result - q, pullback(rough_state(solver))[0] - rough_state(solver)

        return both(patchy_state(solver))

    native, xla = (CASES[case](backend=backend) for backend in BACK_ENDS)
    blend = np.asarray(jax.jit(xla.blend)(patchy_state(xla)))
    assert ((blend > 0) & (blend < 0.25)).any() and (blend == 0.5).any()
    assert max(map(relative, change_and_gradient(native), change_and_gradient(xla))) < 1e-10


@pytest.mark.parametrize("backend", BACK_ENDS)
@pytest.mark.parametrize("make", [lambda **options: on_a_box((6, 7), **options), curved], ids=["box", "curved"])
def test_a_split_mesh_gives_the_same_steps(make, backend):
    whole, split = make(backend="native"), make(backend=backend, shards=2)
    q, partition = patchy_state(whole), split.split.partition
    steps = jax.jit(over_slabs(lambda q: split.advance(q, 0.0, 2e-3, 2), 2))
    found = steps(q[:, np.concatenate([own_elements(partition, part) for part in range(2)])])[:, partition.place]
    assert relative(found - q, whole.advance(q, 0.0, 2e-3, 2) - q) < 1e-10


def test_gradients_through_a_shock_match_finite_differences():
    solver = on_a_box((5, 7), backend="native")
    x, y = solver.geometry.x
    inside, random = (x - 1) ** 2 + (y - 1.3) ** 2 < 0.3, np.random.default_rng(0)
    start = np.stack(solver.equation.state(np.where(inside, 1.0, 0.25), [0 * x, 0 * x], np.where(inside, 5.0, 0.25)))
    cost = jax.jit(lambda q: (solver.advance(q, 0.0, 4e-3, 40)[0] ** 2 * np.sin(x + y)).sum())
    slope = jax.jit(jax.grad(cost))
    assert np.isfinite(slope(start)).all()  # at rest, with every tie and every 0 / 0

    q, direction = start + 1e-3 * random.standard_normal(start.shape), random.standard_normal(start.shape)
    difference = (cost(q + 1e-8 * direction) - cost(q - 1e-8 * direction)) / 2e-8
    assert np.vdot(slope(q), direction) == pytest.approx(float(difference), rel=1e-5)


def test_totals_are_conserved_while_both_act():
    solver = curved(backend="native")
    q = patchy_state(solver)
    after = solver.advance(q, 0.0, 2e-3, 20)
    assert relative(totals(solver, after)[[0, -1]], totals(solver, q)[[0, -1]]) < 1e-14
    box = on_a_box(backend="native")
    q = patchy_state(box)
    assert relative(totals(box, box.advance(q, 0.0, 2e-3, 20)), totals(box, q)) < 1e-14


@dataclasses.dataclass(frozen=True)
class Always(ModalIndicator):
    def __call__(self, shells, degree):
        return 0.7 + 0 * shells[0].top


@pytest.mark.parametrize(("elements", "backend"), [((4, 3), "native"), ((4, 3), "xla"), ((2, 2, 2), "xla")])
def test_a_curved_mesh_keeps_a_free_stream_with_any_blend(elements, backend, monkeypatch):
    dim, scheme = len(elements), Scheme(shock_capturing=True, alpha_max=1.0, indicator=Always())
    problem = gas(dim, default=FarField(1.0, (0.4, -2.5, 0.3)[:dim], 3.0))
    solver = Solver(problem, jumbled(elements, order=3, bend=wavy)[1], 3, scheme, backend=backend)
    monkeypatch.setattr(RightHandSide, "blend", lambda *_: np.random.default_rng(0).random(solver.mesh.size))
    q = np.stack(solver.equation.state(np.ones(solver.shape[1:]), [0.4, -2.5, 0.3][:dim], 3.0))
    assert relative(jax.jit(lambda q: solver.advance(q, 0.0, 2e-3, 10))(q), q) < 1e-13


def test_a_smooth_flow_keeps_its_order_and_the_plain_schemes_error():
    def error(count, **keys):
        problem, scheme = problems.manufactured(), Scheme(time="ck45", **keys)
        solver = Solver(problem, Mesh([count] * 2, [[-1, 1]] * 2), 3, scheme, backend="native")
        q = solver.advance(solver.initial_state(), 0.0, 0.05 / count, 10 * count)
        return np.sqrt(np.mean(np.asarray(q - problem.exact(solver.geometry.x, 0.5)) ** 2))

    coarse, fine = (error(count, shock_capturing=True, positivity=1e-6) for count in (16, 32))
    assert np.log2(coarse / fine) > 3.5 and coarse == pytest.approx(error(16), rel=1e-8)


LIMITER = curved(backend="xla")
LIMITED = jax.jit(LIMITER.limited)


@given(st.integers(0, 10**6), st.floats(0.01, 3))
def test_the_limiter_lifts_all_values_keeps_the_means_and_leaves_the_rest(seed, size):
    weights, noise = LIMITER.geometry.weights, size * np.random.default_rng(seed).standard_normal(LIMITER.shape)
    noise -= (noise * weights).sum(axis=(2, 3), keepdims=True) / weights.sum(axis=(1, 2), keepdims=True)
    q = np.reshape([1.0, 0.5, 0.0, 3.0], (4, 1, 1, 1)) + noise
    after = np.asarray(LIMITED(q))
    before, least = (np.min([*LIMITER.equation.positive(tuple(s)).values()], axis=(0, 2, 3)) for s in (q, after))
    assert least.min() > 0.2 - 1e-12 and (after[:, before >= 0.2] == q[:, before >= 0.2]).all()
    assert np.abs(((after - q) * weights).sum(axis=(2, 3))).max() < 1e-14


def with_one_jump(solver):
    q = rough_state(solver, size=0.002)
    q[[0, -1], 17, :2] *= 2
    return q


def test_corrections_stand_aside_in_blended_elements_and_still_conserve():
    solver = on_a_box(backend="xla")
    q, symmetric = with_one_jump(solver), SymmetricCorrection(Symmetric(1), 0.1, "float64")
    is_blended = np.asarray(jax.jit(solver.blend)(q)) > 0
    weights = symmetric.weights(*random_correction(symmetric, gas_solver(backend="xla")), solver)
    after = jax.jit(
        lambda q: CorrectedSolver(solver, symmetric, weights).step(q, 0.0, 1e-4) - solver.step(q, 0.0, 1e-4)
    )
    for change in map(np.asarray, (after(q), jax.jit(corrected(solver).general.forcing)(q, 1e-3))):
        assert is_blended.sum() == 5 and not change[:, is_blended].any()
        assert change[:, ~is_blended].any(axis=(0, 2, 3)).all()
        assert np.abs(totals(solver, change)).max() < 1e-9 * totals(solver, np.abs(change)).max()


@pytest.mark.parametrize("drain", [0.0, 1e6], ids=["of some nodes", "of a mean"])
def test_a_correction_never_undoes_positivity(drain):
    class Harmful:
        hold = 1

        def forcing(self, weights, solver, q, t):
            return jnp.zeros_like(q).at[-1, :, 0, 0].set(-2e4).at[0, 0].add(-drain)

    solver = on_a_box(backend="native")
    q = with_one_jump(solver)
    after = np.asarray(jax.jit(CorrectedSolver(solver, Harmful(), None).advance)(q, 0.0, 1e-3, 2)[0])
    assert solver.equation.positive(tuple(after))["pressure"].min() > 0.2 - 1e-12
    assert (relative(after, solver.advance(q, 0.0, 1e-3, 2)) < 1e-12) == bool(drain)

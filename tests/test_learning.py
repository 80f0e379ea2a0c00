import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import gas_solver, random_correction, relative, rough_state

from dgnn import DgnnError, Flow, Mesh, Recipe, Solver, StencilCorrection, problems, train, trajectory
from dgnn.correction import MLP, Gated
from dgnn.learning.loss import Loss, Window
from dgnn.learning.optimizers import learning_rate, scale_by_soap
from dgnn.learning.windows import Windows

DT = 1e-3


@pytest.fixture(scope="module")
def setting():
    solver, correction = gas_solver(), StencilCorrection(MLP(64, (4,)), precision="float64")
    params, scalings = random_correction(correction, solver)
    targets = np.stack([rough_state(solver, seed) for seed in (1, 2)])
    return solver, correction, params, scalings, Window(rough_state(solver), targets, 0.0, solver.parameter_vector())


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@pytest.mark.parametrize("cut, remat", [(False, False), (False, True), (True, False)])
def test_two_step_gradient_is_the_papers_formula(setting, cut, remat):
    solver, correction, params, scalings, window = setting
    loss = Loss(solver, correction, scalings, DT, [10, 1, 1, 0.01], cut, remat)

    @jax.jit
    def by_hand():
        def network(params, q):
            return correction.forcing(correction.weights(params, scalings, solver), solver, q, 0.0)

        n0, back0 = jax.vjp(network, params, window.start)
        q1 = solver.step(window.start, 0.0, DT) + DT * n0
        (n1, back1), (plain, back_solver) = jax.vjp(network, params, q1), jax.vjp(lambda q: solver.step(q, DT, DT), q1)
        dl1, dl2 = (jax.grad(loss.distance)(q - target) / 2 for q, target in zip((q1, plain + DT * n1), window.targets))
        carried = 0 if cut else back_solver(dl2)[0] + DT * back1(dl2)[1]
        return jax.tree.map(lambda a, b: DT * (a + b), back0(dl1 + carried)[0], back1(dl2)[0])

    assert relative(flat(jax.jit(jax.grad(loss.unrolled, has_aux=True))(params, window)[0]), flat(by_hand())) < 1e-10


def test_loss_is_a_weighted_norm_with_a_finite_gradient_at_zero(setting):
    solver, correction, _, scalings, _ = setting
    loss = Loss(solver, correction, scalings, DT, [10, 1, 1, 0.01])
    assert loss.distance(jnp.full(solver.shape, 2.0)) == pytest.approx(12.01 * 2 * 1.6)
    assert not jax.grad(loss.distance)(jnp.zeros(solver.shape)).any()


def test_static_loss_equals_one_unrolled_step_without_a_solver(setting):
    solver, correction, params, scalings, window = setting
    loss, one = Loss(solver, correction, scalings, DT), window._replace(targets=window.targets[:1])
    residual = one._replace(targets=one.targets - solver.step(one.start, 0.0, DT))
    assert jax.jit(loss.static)(params, residual)[0] == pytest.approx(
        float(jax.jit(loss.unrolled)(params, one)[0]), rel=1e-12
    )
    assert "ffi_call" not in str(jax.make_jaxpr(loss.static)(params, residual))


def test_papers_schedule_and_split():
    assert [learning_rate(Recipe(), epoch) for epoch in (0, 99.9, 100, 999)] == pytest.approx(
        [0.01, 0.01, 0.0097, 0.01 * 0.97**9]
    )
    solver, recipe = gas_solver(), Recipe(batch_size=10, split=[0.7, 0.2, 0.1])
    windows = Windows(solver, DT, 1, [Flow(range(51))], [], recipe, 1)
    plan = windows.plan(0, 1, np.zeros((1, 2), int))
    parts = [plan[plan[..., 0] == 0][:, 1], [name[1] for name in windows.validation()], windows.test[:, 1]]
    assert len(plan) == 4 and list(map(len, parts)) == [35, 10, 5]
    assert sorted(np.concatenate(parts)) == list(range(50))


def test_pool_windows_carry_on_where_their_slot_stopped():
    recipe = Recipe(pool=3, restart=0.2, updates_per_epoch=20)
    windows, cursors = (
        Windows(gas_solver(), DT, 1, [Flow(range(30))] * 2, [Flow(range(30))], recipe, 4),
        np.full((4, 2), -1),
    )
    plan = np.concatenate([windows.plan(epoch, 4, cursors)[:, 0] for epoch in range(3)])
    carried = np.flatnonzero(plan[:, 3] == 0)
    assert len(carried) > 20 and set(plan[:, 0]) == {0, 1} and plan[:, 1].max() + 4 < 30
    assert np.array_equal(plan[carried, :3], plan[carried - 3, :3] + [0, 4, 0])


def test_noise_has_each_variables_size_however_updates_are_grouped():
    solver, sizes = gas_solver(), [0, 0.1, 0.3, 0]
    windows, starts = (
        Windows(solver, DT, 1, [Flow(range(9))], [], Recipe(noise=sizes), 2),
        np.ones((6, 3, *solver.shape)),
    )
    noisy = windows.perturbed(starts, 10)
    assert (noisy - starts).std(axis=(0, 1, 3, 4, 5)) == pytest.approx(sizes, rel=0.05)
    assert np.array_equal(noisy[4:, :2], windows.perturbed(starts[4:, :2], 14))
    assert not np.array_equal(noisy[0], noisy[1]) and not np.array_equal(noisy[:, 0], noisy[:, 1])
    with pytest.raises(DgnnError, match="one standard deviation for each"):
        Recipe(noise=[0.1]).check_data([2], 9, solver.equation.variables)


def test_soap_solves_a_skewed_problem_faster_than_adam():
    random = np.random.default_rng(0)
    skew = np.linalg.qr(random.standard_normal((8, 8)))[0] * np.logspace(0, -2, 8)

    def final_loss(direction):
        optimizer = optax.chain(direction, optax.scale_by_learning_rate(optax.cosine_decay_schedule(0.05, 400)))

        def loss(w):
            return jnp.sum((skew.T @ (w - 1)) ** 2)

        def step(_, carry):
            updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
            return carry[0] + updates, state

        start = jnp.array(np.random.default_rng(1).standard_normal((8, 3)))
        return loss(jax.lax.fori_loop(0, 400, step, (start, optimizer.init(start)))[0])

    assert final_loss(scale_by_soap()) < 0.1 * final_loss(optax.scale_by_adam())


def test_training_with_a_growing_horizon_recovers_a_missing_viscosity():
    mesh, dt = Mesh([6], [[-1, 1]]), 0.01
    truth, solver = (Solver(problems.burgers1d(viscosity=nu, boundary="periodic"), mesh, 2) for nu in (0.05, 0.03))
    states = np.asarray(trajectory(truth.step, jnp.asarray(truth.initial_state()), dt, 30))
    recipe = Recipe(epochs=60, decay="cosine", learning_rate=3e-3)
    trained = train(
        solver, StencilCorrection(Gated(3, 4), "neighbours"), [Flow(states)], dt=dt, n_unroll=[1, 3], recipe=recipe
    )
    assert list(trained.history[[1, 30, 31, 60], 1]) == [1, 1, 3, 3]
    plain, corrected = (
        solver.advance(states[0], 0.0, dt, 29),
        trained.corrected(solver).advance(states[0], 0.0, dt, 29)[0],
    )
    assert relative(corrected, states[-1]) < 0.1 * relative(plain, states[-1])


def test_soap_decomposes_no_batch_of_matrices():
    """Two such batches at once deadlock XLA's pool on a machine with two cores."""
    params, soap = {"matrices": np.ones((4, 6, 5))}, scale_by_soap()
    calls = [
        line for line in str(jax.make_jaxpr(soap.update)(params, soap.init(params))).splitlines() if "= eigh[" in line
    ]
    assert calls and not any("[4," in line for line in calls)

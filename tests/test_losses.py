"""The shipped losses against known answers."""

import jax
import numpy as np
import pytest
from helpers import SQUARE, rough_state

from dgnn import DgnnError, ForceLoss, MeanLoss, Mesh, Solver, SpectrumLoss, StateLoss, Wall, WeightedLoss, problems
from dgnn.learning.losses import named_loss
from dgnn.physics.condition import Periodic
from dgnn.support.targets import build

BOX = Solver(problems.taylor_green(), Mesh([4, 4], SQUARE), 3)
SIDES = {"x_min": Periodic(), "x_max": Periodic(), "y_min": Wall(), "y_max": Wall()}
CHANNEL = Solver(problems.flow(viscosity=0.01, boundaries=SIDES), Mesh([2, 2], [[0, 2], [0, 1]]), 2)


def gas(solver, u=0.0, pressure=3.0):
    one = np.ones(solver.shape[1:])
    return np.stack(solver.equation.state(one, [u * one, 0 * one], pressure))


def window(solver, first=0):
    return np.array([rough_state(solver, seed) for seed in (first, first + 1)])


def test_the_spectrum_loss_sees_amplitudes_and_not_positions():
    targets = window(BOX)
    faster = targets * np.reshape([1, 2, 2, 1], (4, 1, 1, 1))
    assert float(SpectrumLoss(floor=1e-12)(faster, targets, BOX)) == pytest.approx(np.log(4) ** 2)
    assert float(SpectrumLoss()(np.roll(targets, 4, axis=2)[::-1], targets, BOX)) < 1e-20


def test_the_mean_loss_sees_a_bias_and_not_an_oscillation():
    targets = window(BOX)
    swing = np.reshape([1, -1], (2, 1, 1, 1, 1))
    assert float(MeanLoss([1, 2, 0, 0])(targets + swing + 0.1, targets, BOX)) == pytest.approx(3 * 0.1 * 2 * np.pi)


def test_the_force_loss_is_the_error_of_a_pressure_times_the_walls_length():
    q, target = gas(CHANNEL, pressure=3.5), gas(CHANNEL)
    both, one = jax.jit(lambda q: [loss(q, target, CHANNEL) for loss in (ForceLoss(), ForceLoss("y_max"))])(q)
    assert (float(both), float(one)) == pytest.approx((2.0, 1.0))


@pytest.mark.parametrize("loss, solver", [(SpectrumLoss() + MeanLoss(), BOX), (ForceLoss() + MeanLoss(), CHANNEL)])
def test_gradients_match_finite_differences_and_are_finite_at_zero_error(loss, solver):
    qs, targets, direction = window(solver), window(solver, 2), window(solver, 4)
    both = jax.jit(jax.value_and_grad(lambda qs, targets: loss(qs, targets, solver)))
    ahead, behind = (both(qs + step * direction, targets)[0] for step in (1e-6, -1e-6))
    assert np.vdot(both(qs, targets)[1], direction) == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5)
    for same in (qs, np.array([gas(solver)] * 2)):
        value, gradient = both(same, same)
        assert value < 1e-12 and np.isfinite(gradient).all()


def test_sums_of_losses():
    def density(q, target, solver):
        return (q - target)[0].mean()

    targets = window(BOX)
    qs = targets + np.reshape([0.3, -0.1], (2, 1, 1, 1, 1))
    state, mean = 4 * 2 * np.pi * 0.2, 4 * 2 * np.pi * 0.1
    spec = {
        "_target_": "dgnn.WeightedLoss",
        "losses": [{"_target_": "dgnn.StateLoss"}, {"_target_": "dgnn.MeanLoss"}],
        "weights": [1, 0.5],
    }
    for loss in (
        StateLoss() + np.float64(0.5) * MeanLoss(),
        sum([StateLoss(), MeanLoss() * 0.5]),
        named_loss({"state": 1, "means": 0.5}),
        build("training.loss", spec),
    ):
        assert loss.sees_window and float(loss(qs, targets, BOX)) == pytest.approx(state + 0.5 * mean)
    own = density + 2 * StateLoss()
    assert not own.sees_window and float(own(qs[0], targets[0], BOX)) == pytest.approx(0.3 + 2 * 1.5 * state)


def test_what_does_not_fit_is_refused():
    q = window(BOX)
    for call, words in (
        (lambda: SpectrumLoss()(window(CHANNEL), window(CHANNEL), CHANNEL), "needs a periodic box"),
        (lambda: SpectrumLoss(k_max=0.5)(q, q, BOX), "Raise k_max"),
        (lambda: ForceLoss()(q[0], q[0], BOX), "needs a gas with a wall"),
        (lambda: ForceLoss("wing")(gas(CHANNEL), gas(CHANNEL), CHANNEL), "y_min, y_max"),
        (lambda: MeanLoss()(q, None, BOX), "shorter than the rollout"),
        (lambda: WeightedLoss([StateLoss()], [1, 2]), "one weight for each"),
        (lambda: WeightedLoss([StateLoss]), "a list of losses"),
        (lambda: -1 * StateLoss(), "out of range"),
        (lambda: (MeanLoss() + (lambda q, target, solver: q - target))(q, q, BOX), "must return a scalar"),
        (lambda: named_loss("spectra"), "state, spectrum, means, forces"),
    ):
        with pytest.raises(DgnnError, match=words):
            call()

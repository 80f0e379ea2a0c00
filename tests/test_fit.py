"""`fit`: any loss and optimiser, over several meshes, with nothing lost and nothing hidden."""

import json
import signal
import subprocess
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from conftest import ROOT
from helpers import only
from hypothesis import given
from hypothesis import strategies as st
from rings import SPACING, ring, stateful_fit
from test_honest_training import BURGERS, warnings  # noqa: F401

import dgnn
from dgnn import DgnnError, Flow, NeuralCorrection, Recipe, Trajectory, fit
from dgnn.learning.optimizers import Optimizer
from dgnn.learning.replay import Origin
from dgnn.learning.state_loss import acoustic_weights
from dgnn.learning.timetable import UpdateTimetable
from dgnn.learning.windows import Windows

TRACES = []
GAIN = 1.0


class Linear(nn.Module):
    outputs: int = 0

    @nn.compact
    def __call__(self, x):
        TRACES.append(len(x))
        return GAIN * nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(x)


def linear():
    return NeuralCorrection(Linear(), inputs="element")


def own_loss(q, target, solver):
    """Padding would change its mean, and another mesh's solver its forces."""
    drag = [solver.forces(state)["inner"][0] for state in (q, target)]
    return jnp.mean((q - target) ** 2) + (drag[0] - drag[1]) ** 2


def uncorrected_loss(data, first, horizon, loss):
    qs = dgnn.rollout(data.solver, data.q[first], dt=SPACING, steps=horizon, every=1)[1]
    return np.mean([loss(q, target, data.solver) for q, target in zip(qs, data.q[first + 1 :])])


def leaves(model):
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves((model.params, model.scalings))]


def test_meshes_share_a_program_and_each_keeps_its_own_loss(tmp_path, monkeypatch, warnings):  # noqa: F811
    data = [Trajectory(each.t[:3], each.q[:3], each.solver) for each in (ring(6), ring(7, 0.03), ring(8))]
    seen, options = [], {"loss": own_loss, "n_unroll": 2, "dt": SPACING, "folder": tmp_path}

    def watch(now):
        seen.append((now, len(TRACES)))

    model = fit(linear(), data, optimizer=optax.adam(4e-3), updates=20, batch_size=3, callbacks=watch, **options)
    assert set(TRACES[seen[0][1] :]) == {16}  # the updates were traced on the largest mesh alone
    by_hand = np.mean([uncorrected_loss(each, 0, 2, jax.jit(own_loss, static_argnums=2)) for each in data])
    assert seen[0][0].uncorrected_loss == pytest.approx(by_hand, rel=1e-9)
    assert seen[0][0].validation_loss == pytest.approx(by_hand, rel=1e-6)
    assert model.settings["training"]["training_loss"] < 0.9 * by_hand

    table = np.genfromtxt(tmp_path / "losses.csv", delimiter=",", names=True)
    assert table["updates"].tolist() == list(range(2, 21, 2)) and np.allclose(table["learning_rate"], 4e-3)
    assert np.allclose(table["uncorrected_loss"], by_hand) and (table["gradient_norm"] > 0).all()
    tree = ocp.PyTreeCheckpointer().restore(only(tmp_path, "checkpoints/latest/*"))
    assert np.array_equal(tree["best"]["Dense_0"]["kernel"], model.params["Dense_0"]["kernel"])
    assert json.loads((tmp_path / "config.json").read_text())["updates"] == 20
    assert leaves(dgnn.load_model(tmp_path, trust=True)) == leaves(model)

    again = {"optimizer": optax.adam(4e-3), "updates": 20, "batch_size": 3} | options
    with pytest.raises(DgnnError, match="optimizer"):
        fit(linear(), data, **again | {"optimizer": optax.adam(2e-3)})
    longer = fit(linear(), data, **again | {"updates": 22})
    assert np.array_equal(longer.history["train_loss"][:11], model.history["train_loss"], equal_nan=True)

    assert "has changed" not in warnings.text
    monkeypatch.setitem(globals(), "GAIN", 5.0)
    with pytest.raises(DgnnError, match="the code of correction.module"):
        fit(linear(), data, **again | {"updates": 22})
    dgnn.load_model(tmp_path, trust=True)
    assert "has changed since" in warnings.text


def test_a_fit_that_is_killed_resumes_bit_for_bit(tmp_path, capsys):
    killed = subprocess.run([sys.executable, ROOT / "tests/rings.py", tmp_path / "broken"], capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr.decode()
    assert len((tmp_path / "broken/losses.csv").read_text().splitlines()) == 3
    so_far = dgnn.load_model(tmp_path / "broken", trust=True)
    assert so_far.settings["training"]["best_epoch"] > 0 and so_far.params.keys() == {
        "Dense_0",
        "Dense_1",
        "BatchNorm_0",
    }
    resumed, whole = stateful_fit(tmp_path / "broken"), stateful_fit(tmp_path / "whole")
    assert "Resumed after update 6" in capsys.readouterr().out and leaves(resumed) == leaves(whole)
    assert (tmp_path / "broken/losses.csv").read_text() == (tmp_path / "whole/losses.csv").read_text()
    assert whole.settings["training"]["best_epoch"] == 4 and not (tmp_path / "broken/best-so-far.npz").exists()
    assert np.abs(jax.tree.leaves(whole.scalings["statistics"])[0]).max() > 1e-3


def test_a_loss_or_a_gradient_that_is_not_finite_never_reaches_the_weights():
    data = ring(6)
    marks = np.asarray(data.q[[3, 6], 1, 5, 1, 1])

    def loss(q, target, solver):
        """Its value is NaN at one target, and its gradient at another."""
        value, mark = jnp.mean((q - target) ** 2), target[1, 5, 1, 1]
        root = jnp.sqrt(jnp.where(mark == marks[1], 0 * value, 1.0))
        return jnp.where(mark == marks[0], jnp.nan, value) + 0 * root

    options = {"loss": loss, "n_unroll": 1, "dt": SPACING, "recipe": Recipe(epochs=2, learning_rate=1e-3)}
    held_out = ring(6, 0.03)
    model = fit(linear(), data, validation=held_out, **options)
    assert model.history["dropped_windows"].tolist() == [0, 2, 2]
    assert all(np.isfinite(leaf).all() and leaf.any() for leaf in jax.tree.leaves(model.params))


def test_a_window_loss_needs_no_targets():
    data = ring(6)

    def energy(qs, targets, solver):
        assert targets is None and len(qs) == 3
        return (qs[-1, 1:3] ** 2 * solver.weights).sum()

    start = Trajectory(data.t[:1], data.q[:1], data.solver)
    model = fit(linear(), start, window_loss=energy, optimizer=optax.adam(0.01), n_unroll=3, updates=10, replay=1)
    record = model.settings["training"]
    assert record["training_loss"] < record["uncorrected_training_loss"] and not record["validated"]


def test_a_loss_with_no_gradient_is_named_and_a_start_must_couple_alike(warnings):  # noqa: F811
    def growth(qs, targets, solver):
        return jnp.diff(qs[:, 1].sum(axis=(1, 2, 3))).sum()

    model = fit(linear(), ring(6), window_loss=growth, optimizer=optax.sgd(0.1), n_unroll=1, updates=2, dt=SPACING)
    assert "The gradient was zero in every update" in warnings.text
    with pytest.raises(DgnnError, match="coupling=stages"):
        fit(NeuralCorrection(Linear(), inputs="element", coupling="after_step"), ring(6), start=model, dt=SPACING)


class Narrow(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(5)(x)


def test_what_does_not_fit_is_refused_before_any_training(tmp_path):
    data, other = ring(6), ring(7, 0.03)
    uneven = Trajectory(data.t[[0, 1, 3, 4]], data.q[[0, 1, 3, 4]], data.solver)
    higher = dgnn.Solver(data.solver.problem, data.solver.mesh, 3)
    (tmp_path / "model.npz").write_text("mine")
    refusals = {
        "must return a scalar.*shape": {"loss": lambda q, target, solver: (q - target) ** 2},
        "must return a scalar.*tuple": {"loss": lambda q, target, solver: (q.sum(), 1)},
        "has no gradient": {"loss": lambda q, target, solver: (q > target).sum()},
        "called as loss": {"loss": lambda q, target: q.sum()},
        "jax.numpy": {"loss": lambda q, target, solver: np.square(q - target).mean()},
        "longer than the data": {"window_loss": lambda qs, targets, solver: (qs - targets).sum(), "n_unroll": 11},
        "longer than the training data": {"n_unroll": 11},
        "36": {"correction": NeuralCorrection(Narrow(), inputs="element")},
        "is no correction": {"correction": Linear()},
        "evenly spaced": {"data": uneven},
        "Give a Trajectory": {"data": [data.q]},
        "training flow 0 is a Solver": {"data": data.solver},
        "Snapshot 0 of validation flow 0": {"validation": Trajectory(data.t, np.nan * data.q, data.solver), "dt": None},
        "optax.adamw": {"optimizer": "adamw"},
        "states of shape": {"data": Flow(other.q, solver=data.solver, spacing=SPACING, steps=1)},
        "order=3": {"validation": Trajectory([0, 1], np.stack([higher.initial_state()] * 2), higher)},
        "no whole number": {"dt": 0.015},
        "updates=0": {"updates": 0},
        "n_unroll=0": {"n_unroll": [2, 0]},
        "update 0": {"n_unroll": {5: 2}},
        "replay=1": {"replay": 1, "batch_size": 2},
        "one of Optax's": {"optimizer": 1e-3},
        "model.npz, which no dgnn training wrote": {"folder": tmp_path},
    }
    correction = linear()
    for cause, change in refusals.items():
        with pytest.raises(DgnnError, match=cause):
            fit(**{"correction": correction, "data": data, "dt": SPACING, "callbacks": pytest.fail} | change)
    assert (tmp_path / "model.npz").read_text() == "mine"


@pytest.mark.parametrize(
    "optimizer, rates",
    [
        (optax.sgd(0.1), [0.1] * 3),
        (optax.chain(optax.clip(1.0), optax.adamw(optax.linear_schedule(0.3, 0.0, 3))), [0.3, 0.2, 0.1]),
        (optax.inject_hyperparams(optax.adam)(0.05), [0.05] * 3),
        (optax.adamw, [0.01] * 3),
        ({"_target_": "optax.lion", "learning_rate": 0.02}, [0.02] * 3),
        (optax.lbfgs(), None),
    ],
)
def test_any_optimiser_goes_downhill_and_tells_its_rate(optimizer, rates):
    def loss(params):
        return jnp.sum((params["w"] - jnp.array([1.0, -2.0], "float32")) ** 2).astype(float)

    rule, params, found = Optimizer.of(Recipe(clip=None), optimizer), {"w": jnp.zeros(2, "float32")}, []
    state, step = rule.init(params), jax.jit(lambda p, s: rule.step(p, s, jax.grad(loss)(p), 0.0, loss(p), loss))
    for _ in range(3):
        params, state, rate = step(params, state)
        found.append(float(rate))
    assert loss(params) < (5 if rates else 1e-8) and (rates is None or found == pytest.approx(rates))


@given(st.integers(1, 400), st.dictionaries(st.integers(1, 400), st.integers(1, 9), max_size=3))
def test_every_update_has_the_horizon_of_its_schedule(updates, changes):
    changes = {0: 1} | changes

    def schedule(update):
        return changes[max(first for first in changes if first <= update)]

    for timetable in (UpdateTimetable.of(n_unroll, updates, None) for n_unroll in (changes, schedule)):
        horizons = []
        while timetable.position(0, len(horizons)) < timetable.length:
            horizon, count = timetable.stage(0, len(horizons))
            horizons += [horizon] * count
        assert horizons == [schedule(update) for update in range(updates)]


@given(st.integers(0, 99), st.integers(1, 3))
def test_each_batch_is_of_one_group_and_each_slot_goes_on_where_it_stopped(seed, batch_size):
    flows = [Flow(range(length), solver=ring(size).solver) for size, length in ((6, 30), (8, 12), (6, 9))]
    recipe = Recipe(pool=3, seed=seed, batch_size=batch_size, rerun=0.5)
    windows, cursors, ends = Windows(ring(6).solver, SPACING, 1, flows, [], recipe, 2), np.full((8, 2), -1), {}
    for batch in np.concatenate([windows.plan(epoch, 2, cursors, 15) for epoch in range(2)]):
        (group,) = {windows.group_of[flow] for flow in batch[:, 0]}
        for flow, first, slot, origin in batch:
            assert first + 2 < len(flows[flow].states)
            assert origin != Origin.SLOT or ends[group, slot] == (flow, first)
            assert origin == Origin.REFERENCE or (group, slot) in ends
            ends[group, slot] = flow, first + 2


def scaled_loss(q, target, solver, factor):
    return factor * dgnn.StateLoss()(q, target, solver)


def test_the_command_line_takes_a_users_loss_and_optimizer(dgnn):
    settings = ["train", *BURGERS, "network.units=2", "training.learning_rate=0.003"]
    dgnn(*settings, "output_dir=a")
    loss = f"training.loss={{_target_:{__name__}.scaled_loss,factor:4}}"
    dgnn(*settings, "output_dir=b", loss, "training.optimizer={_target_:optax.adamw,weight_decay:0.0}")
    usual, own = (np.genfromtxt(only(name, "training/*/losses.csv"), delimiter=",", names=True) for name in "ab")
    assert own["validation_loss"] == pytest.approx(4 * usual["validation_loss"], rel=1e-2)
    assert own["uncorrected_loss"] == pytest.approx(4 * usual["uncorrected_loss"])
    assert own["learning_rate"] == pytest.approx([0.003] * 2)
    assert "cannot be imported" in dgnn(*settings, "training.loss={_target_:no.such}", fails=True).err


def test_the_default_weights_make_a_sound_waves_variables_alike():
    solver = ring(6).solver
    rest, sound, size = np.ones(solver.shape[1:]), 300.0, 1e-6
    still = np.stack(solver.equation.state(rest, [0 * rest] * 2, sound**2 / 1.4))
    wave = np.stack(solver.equation.state(rest + size, [size * sound * rest, 0 * rest], sound**2 * (1 / 1.4 + size)))
    weighted = acoustic_weights(solver, still) * (wave - still)[:, 0, 0, 0]
    assert weighted[[0, 1, 3]] == pytest.approx([size * sound] * 3, rel=0.05)

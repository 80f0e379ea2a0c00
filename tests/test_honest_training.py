"""Training says what it did: which loss it shows, what it is compared with, and what it carries on from."""

import dataclasses
import json
import logging
import re
import shutil
import subprocess
import sys
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from conftest import ROOT
from helpers import gas_solver, only, rough_state

from dgnn import DgnnError, Flow, Mesh, Recipe, Scheme, Solver, StencilCorrection, load_model, problems, train
from dgnn.correction import Gated
from dgnn.learning.loss import Loss
from dgnn.learning.optimizers import direction
from dgnn.learning.windows import Windows

SECOND = ROOT / "tests/fixtures/v2_second_release"
GAS = [
    *("equation=dhit2d", "mesh.elements=[4,4]", "equation.peak_wavenumber=1", "backend=xla", "n_unroll=1"),
    "held_out=0",
    *("poly_order.high=4", "poly_order.low=1", "poly_order.dt_low=0.004", "poly_order.dt_high=0.001"),
    *("network=gated", "network.units=1", "network.stencil=element", "training=paper_2d", "training.duration=0.02"),
]
"""The training whose model and checkpoint are fixtures."""
RELEASED_FOLDER = "outputs/training/dhit2d-u1-fc66dbc43e61-e2"
BURGERS = ["training=paper_burgers", "training.duration=0.2", "n_unroll=1", "training.epochs=2"]
TINY = [*BURGERS, "network.units=2"]
DT = 0.01


def last_layer(width):
    return nn.Dense(width, kernel_init=nn.initializers.zeros)


class NonzeroStart(nn.Module):
    outputs: int

    @nn.compact
    def __call__(self, rows):
        return nn.Dense(self.outputs, bias_init=nn.initializers.constant(3))(rows)


class ComplexAndBoxed(nn.Module):
    outputs: int

    @nn.compact
    def __call__(self, rows):
        gains = self.param("gains", lambda key: jnp.full(3, 1 + 1j, jnp.complex64))
        hidden = nn.Dense(4, kernel_init=nn.with_partitioning(nn.initializers.lecun_normal(), (None, "model")))(rows)
        return last_layer(self.outputs)(jnp.fft.irfft(gains * jnp.fft.rfft(hidden)))


class Unsupported(nn.Module):
    outputs: int
    kind: str

    @nn.compact
    def __call__(self, rows):
        layers = {
            "complex values": lambda: 1j * rows,
            "cannot hold": lambda: rows + self.param("pair", lambda key: (jnp.ones(1), jnp.ones(2)))[0],
        }
        return last_layer(self.outputs)(layers[self.kind]())


def network(name):
    return ["~network.units", f"network._target_={__name__}.{name}"]


def summary():
    return json.loads(only("outputs/training", "*/summary.json").read_text())


@pytest.fixture
def warnings(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("dgnn"), "propagate", True)
    return caplog


@pytest.fixture(scope="module")
def burgers():
    """A solver, and the states of one with more viscosity."""
    mesh = Mesh([6], [[-1, 1]])
    truth, solver = (Solver(problems.burgers1d(viscosity=nu, boundary="periodic"), mesh, 2) for nu in (0.05, 0.03))
    states, step = [truth.initial_state()], jax.jit(truth.step)
    for _ in range(12):
        states.append(np.asarray(step(states[-1], 0.0, DT)))
    return solver, np.array(states)


def fit(solver, states, units=2, dt=DT, n_unroll=1, folder=None, validation=(), **recipe):
    correction, recipe = StencilCorrection(Gated(3, units), "element"), Recipe(**{"epochs": 2} | recipe)
    options = {"dt": dt, "n_unroll": n_unroll, "recipe": recipe, "folder": folder, "validation": validation}
    return train(solver, correction, [Flow(states)], **options)


def test_a_training_of_the_second_release_carries_on_and_calls_its_loss_a_training_loss(dgnn):
    shutil.copytree(SECOND, RELEASED_FOLDER)
    said = dgnn("train", *GAS, "training.epochs=3").out
    assert "Resumed after epoch 2" in said and Path(RELEASED_FOLDER, "checkpoints/latest/10").exists()
    assert "Best training loss" in said and "with no correction 1.783e-01" in said and "validation" not in said
    record = summary()
    assert not record["validated"] and record["training_loss"] < record["uncorrected_training_loss"]
    assert not np.genfromtxt(only("outputs/training", "*/losses.csv"), delimiter=",", names=True)["validated"].any()


def test_a_released_checkpoint_of_other_data_is_passed_over(dgnn):
    """The fixture's settings with another viscosity stand in for a change of the numerics."""
    settings = ["train", *TINY, "equation.viscosity=0.02"]
    earlier = Path("outputs/training/burgers1d-u1-e232dbab5f8e-e2")
    shutil.copytree(ROOT / "tests/fixtures/v1/checkpoints", earlier / "checkpoints")
    said = dgnn(*settings).out
    assert "starts afresh" in said and "its weights had a loss of" in said and "Resumed" not in said
    assert (earlier / "checkpoints/latest/2").exists()


@pytest.mark.parametrize(
    "horizon, recipe, unseen",
    [
        (1, {}, False),
        (1, {"split": [0.7, 0.3, 0]}, True),
        (3, {"split": [0.7, 0.3, 0]}, False),
        (1, {"split": [0.7, 0.3, 0], "pool": 2}, False),
    ],
)
def test_held_out_windows_are_unseen_only_if_no_training_window_covers_them(burgers, horizon, recipe, unseen):
    solver, states = burgers
    windows = Windows(solver, DT, 1, [Flow(states)], [], Recipe(**recipe), horizon)
    assert windows.unseen(windows.validation(), [horizon]) == unseen


def test_a_validation_flow_counts_only_if_it_is_another_flow(burgers):
    solver, states = burgers
    for held_out, unseen in ((states[7:], True), (states[3:], False)):
        windows = Windows(solver, DT, 1, [Flow(states[:7])], [Flow(held_out)], Recipe(), 2)
        assert windows.unseen(windows.validation(), [2]) == unseen


def test_flows_that_ignore_their_seed_are_named(dgnn, warnings):
    said = dgnn("train", *TINY, "training.flows.train=2", "training.flows.validation=1").out
    assert "Of the 3 flows, 2 are the same as another" in warnings.text and "Best training loss" in said


def test_the_baseline_is_the_uncorrected_solver_whatever_the_network_starts_from(dgnn):
    said = dgnn("train", *TINY).out
    assert "Best validation loss" in said
    plain = re.search(r"with no correction (\S+)", said)[1]
    said = dgnn("train", *BURGERS, *network("NonzeroStart"), "training.learning_rate=1e-6").out
    assert (
        f"with no correction {plain}" in said
        and "No epoch beat the uncorrected solver, so this model does harm" in said
    )


def test_a_longer_run_under_cosine_decay_says_that_it_starts_afresh(dgnn):
    dgnn("train", *TINY, "training.decay=cosine")
    said = dgnn("train", *TINY, "training.decay=cosine", "training.epochs=3").out
    assert "starts afresh" in said and "training.decay=exponential" in said and "Resumed" not in said


def test_a_folder_resumes_only_the_training_that_wrote_it(burgers, tmp_path):
    solver, states = burgers
    first = fit(solver, states, folder=tmp_path)
    others = {
        "the training data changed": {"states": states[:-1]},
        "learning_rate was 0.01, and is now 0.02": {"learning_rate": 0.02},
        "units was 2, and is now 3": {"units": 3},
        "n_unroll": {"n_unroll": 2},
        "the validation data changed": {"validation": [Flow(0.5 * states)]},
        "parameters": {"solver": solver.with_parameters([0.04])},
        "it has run 2 epochs": {"epochs": 1},
    }
    for difference, change in others.items():
        with pytest.raises(DgnnError, match=difference):
            fit(**{"solver": solver, "states": states, "folder": tmp_path} | change)
    longer = fit(solver, states * (1 + 1e-14), folder=tmp_path, epochs=3)  # as another machine would make the data
    assert np.array_equal(longer.history[1:3], first.history[1:]) and len(longer.history) == 4
    with pytest.raises(DgnnError, match="The model is for dt=0.01"):
        first.corrected(solver).advance(states[0], 0.0, DT / 2, 2)


def test_python_refuses_bad_data_by_name(burgers):
    solver, states = burgers
    spoilt = states.copy()
    spoilt[7, 0, 2, 1] = np.nan
    refusals = {
        "Snapshot 7 of training flow 0": {"states": spoilt},
        "Snapshot 7 of validation flow 0": {"validation": [Flow(spoilt)]},
        "states of shape": {"states": states[:, :, :3]},
        "dt=-1": {"dt": -1},
        "Give at least 3 epochs": {"n_unroll": [1, 3, 5]},
        "n_unroll=": {"n_unroll": []},
        "updates_per_epoch=1000000000": {"updates_per_epoch": 10**9},
        "seed=18446744073709551616": {"seed": 2**64},
        "pool=1000000000": {"pool": 10**9},
    }
    for cause, change in refusals.items():
        with pytest.raises(DgnnError, match=cause):
            fit(**{"solver": solver, "states": states} | change)


def test_complex_and_partitioned_weights_train_resume_and_load(dgnn):
    settings = ["train", *BURGERS, *network("ComplexAndBoxed")]
    dgnn(*settings)
    assert "Resumed after epoch 2" in dgnn(*settings, "training.epochs=6").out
    model = load_model(only("outputs/training", "*-e6"), trust=True)
    gains, record = model.params["gains"], model.settings["training"]
    assert gains.dtype == np.complex64 and 1e-4 < abs(gains[1].imag - 1) < 0.5
    assert record["validation_loss"] < record["uncorrected_validation_loss"]


@pytest.mark.parametrize("optimizer", ["adam", "soap"])
def test_a_complex_weight_moves_downhill(optimizer):
    weights, rule = jnp.zeros(2, complex), direction(Recipe(optimizer=optimizer))
    gradient = jax.grad(lambda w: jnp.sum(jnp.abs(w - jnp.array([1 + 1j, -1 - 1j])) ** 2))(weights)
    uphill = jax.jit(rule.update)(gradient, rule.init(weights))[0]
    assert np.asarray(-uphill) == pytest.approx([1 + 1j, -1 - 1j], rel=1e-3)


@pytest.mark.parametrize("kind", ["complex values", "cannot hold"])
def test_a_module_that_cannot_be_trained_is_refused_by_name_before_any_work(dgnn, kind):
    message = dgnn("train", *BURGERS, *network("Unsupported"), f"+network.kind='{kind}'", fails=True).err
    assert kind in message and not Path("outputs").exists()


def test_a_truncated_checkpoint_gives_a_message_and_no_traceback(tmp_path):
    """The tracebacks came from other threads, so only a process of its own shows them."""
    shutil.copytree(SECOND / "checkpoints", tmp_path / "checkpoints")
    for file in tmp_path.glob("checkpoints/latest/*/ocdbt.process_0/d/*"):
        file.write_bytes(file.read_bytes()[:20])
    program = (
        "import pathlib, time; from dgnn.learning.checkpoints import Checkpoints\n"
        "try: Checkpoints(pathlib.Path('checkpoints')).load('latest', {})\n"
        "except ValueError as error: print(error); time.sleep(0.2)"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "is damaged" in done.stdout and "Traceback" not in done.stderr


def test_a_nan_in_a_data_set_is_named_by_its_sample_and_frame(dgnn):
    x = np.arange(8) * np.pi / 4
    velocity = np.stack([np.sin(x) * np.ones((8, 1)), np.zeros((8, 8))])
    data = np.tile(velocity, (3, 4, 1, 1, 1))
    data[1, 2, 0, 5, 5] = np.nan
    np.save("set.npy", data)
    source = ["training.references=[set.npy]", "input.dt=0.004", "input.axes=[sample,time,component,x,y]"]
    assert "sample 1, frame 2" in dgnn("train", *GAS, *source, fails=True).err


def test_a_general_model_says_that_it_has_no_step():
    with pytest.raises(DgnnError, match="takes any step"):
        load_model("flow2d-p3").dt  # noqa: B018


def test_a_model_in_python_refuses_and_warns_as_the_command_line_does(warnings):
    model = load_model("dhit2d-p3")

    def solver_with(elements, **flow):
        mesh = Mesh([elements] * 2, problems.PERIODIC_SQUARE)
        return Solver(problems.dhit2d(**flow), mesh, 3, Scheme(surface_flux="roe"))

    home = solver_with(16)
    model.corrected(home).advance(home.initial_state(), 0.0, model.dt, 1)
    assert not warnings.text
    fast = solver_with(16, mach=0.2).initial_state()
    model.corrected(home).advance(fast, 0.0, model.dt, 1)
    assert "The Mach number" in warnings.text
    model.corrected(home.with_nodes(0.5 * home.geometry.x))
    assert "The cell size, 0.1963" in warnings.text
    with pytest.raises(DgnnError, match="mesh=curved"):
        model.corrected(home.with_nodes(home.geometry.x + 0.1 * np.sin(home.geometry.x[::-1])))

    coarse = solver_with(8)
    corrected, q = model.corrected(coarse), coarse.initial_state()
    assert "The cell size, 0.7854" in warnings.text
    for call in (lambda: corrected.step(q, 0.0, model.dt / 3), lambda: corrected.advance(q, 0.0, model.dt / 3, 3)):
        with pytest.raises(DgnnError, match="The model is for dt=0.0166667"):
            call()
    jax.block_until_ready(jax.jit(corrected.advance)(q, 0.0, model.dt / 3, 3))
    jax.effects_barrier()
    assert "this run asks for dt=0.00555556" in warnings.text


def test_the_loss_sees_moved_nodes():
    solver = gas_solver(backend="xla")
    loss, error = Loss(solver, None, {}, DT), rough_state(solver)
    halved = dataclasses.replace(loss, solver=solver.with_nodes(0.5 * solver.geometry.x))
    assert halved.distance(error) == pytest.approx(0.5 * loss.distance(error))


def test_a_version_2_checkpoint_names_its_leaves_and_carries_on(dgnn):
    fixture = ROOT / "tests/fixtures/checkpoint_v2"
    tree = ocp.PyTreeCheckpointer().restore(fixture / "latest/10")
    assert tree["format_version"] == 2 and tree["done"].tolist() == [10, 0]
    assert tree["best"]["linear"]["kernel"].shape == tree["learner"]["params"]["linear"]["kernel"].shape == (16, 16)
    shutil.copytree(fixture, f"{RELEASED_FOLDER}/checkpoints")
    assert "Resumed after epoch 2" in dgnn("train", *GAS, "training.epochs=2").out
    assert np.array_equal(
        load_model(only("outputs/training", "*/model.npz")).params["gate"]["bias"], tree["best"]["gate"]["bias"]
    )

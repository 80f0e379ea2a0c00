"""Models that are made in Python: their files, their limits, their scores, and their runs under `dgnn infer`."""

import csv
import json
import shutil
import sys
from dataclasses import replace
from functools import cache

import hydra
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT
from flax import linen as nn
from flax import nnx
from helpers import SQUARE, read, rough_state
from omegaconf import OmegaConf

from dgnn import (
    DgnnError,
    Mesh,
    NeuralCorrection,
    Periodic,
    Scheme,
    Solver,
    StencilCorrection,
    Trajectory,
    Wall,
    evaluate,
    load_model,
    problems,
    read_mesh,
    solve,
)
from dgnn.correction import Gated, Samples, build_correction
from dgnn.learning.limits import ranges_of
from dgnn.learning.scope import interval_of, scope_of
from dgnn.learning.trained import Trained, model_of
from dgnn.mesh.generators import annulus, rough_square

FIXTURES = ROOT / "tests/fixtures"
RING = ROOT / "docs/tutorials/ring.msh"
STEP = 0.004


class Spectral(nn.Module):
    """It has batch statistics, and complex weights."""

    outputs: int = 0

    @nn.compact
    def __call__(self, x, train=False):
        x = nn.BatchNorm(use_running_average=not train)(x)
        turns = self.param("turns", lambda key: jnp.ones(x.shape[-1], jnp.complex64))
        return nn.Dense(self.outputs)((x * turns * (1 + 1j)).real)


class Layers(nnx.Module):
    def __init__(self, features, outputs, rngs):
        self.layers = nnx.List([nnx.Linear(features, 3, rngs=rngs), nnx.Linear(3, outputs, rngs=rngs)])

    def __call__(self, x):
        return self.layers[1](jnp.tanh(self.layers[0](x)))


def vortices(seed=3, elements=4, order=3, scheme=None, **flow):
    problem = problems.dhit2d(seed=seed, peak_wavenumber=1, **flow)
    return Solver(problem, Mesh([elements] * 2, SQUARE), order, scheme)


def random_model(correction, solver, size=0.1):
    """As `fit` would give it, with noise for weights and statistics."""
    random, key = np.random.default_rng(0), jax.random.key(0)
    samples = [(rough_state(solver, seed), 0.0, random.standard_normal(solver.shape)) for seed in range(3)]
    scalings = correction.scalings_for([Samples(solver, STEP, samples)])

    def noisy(leaf):
        values = size * random.uniform(0.1, 1, leaf.shape) * (1 + 0.5j if jnp.iscomplexobj(leaf) else 1)
        return values.astype(leaf.dtype)

    params = jax.tree.map(noisy, correction.init(key, solver, scalings))
    scalings = scalings | {"statistics": jax.tree.map(noisy, correction.initial_statistics(key, solver, scalings))}
    dt = None if correction.takes_any_step else STEP * correction.hold
    ranges = ranges_of([(solver, solver.initial_state())])
    history = np.zeros((1, 5))
    return model_of(
        Trained(
            correction, params, scalings, history, None, 0.0, dt=dt, ranges=ranges, solvers=[solver], steps=(STEP, STEP)
        )
    )


@cache
def linen_model():
    return random_model(NeuralCorrection(Spectral(), inputs="element", interval=2), vortices(), size=0.01)


def forcing_of(model, solver):
    return np.asarray(model.corrected(solver).outputs(solver.initial_state(), 0.0, model.dt).forcing)


def version_of(path):
    return json.loads(str(np.load(path)["header"]))["format_version"]


@pytest.mark.parametrize("kind", ["linen", "nnx"])
def test_a_saved_model_is_the_same_and_needs_trust(kind, tmp_path, caplog):
    solver = vortices()
    layers = Layers(*NeuralCorrection.widths(solver, "element"), nnx.Rngs(0))
    model = linen_model() if kind == "linen" else random_model(NeuralCorrection(layers, inputs="element"), solver)
    path = str(tmp_path / "mine.npz")
    model.save(path)
    with pytest.raises(DgnnError, match="trust=True"):
        load_model(path)
    loaded, forcing = load_model(path, trust=True), forcing_of(model, solver)
    assert np.array_equal(forcing_of(loaded, solver), forcing) and np.abs(forcing).max() > 0
    assert loaded.correction.hold == model.hold and version_of(path) == 3 and not caplog.text
    with pytest.raises(DgnnError, match="is a folder"):
        model.save(tmp_path)


def test_a_model_that_an_older_format_holds_is_written_in_that(tmp_path):
    for version, scheme in ((1, Scheme()), (2, Scheme(time="ck45"))):
        solver = Solver(problems.taylor_green(), Mesh([2, 2], SQUARE), 1, scheme, backend="xla")
        random_model(StencilCorrection(Gated(16, 1), "element"), solver).save(tmp_path / "old.npz")
        assert version_of(tmp_path / "old.npz") == version and load_model(tmp_path / "old.npz").fixed_step == STEP


def test_saving_replaces_a_model_and_no_other_file(tmp_path):
    model = load_model("dhit2d-p3")
    (tmp_path / "data.h5").write_text("mine")
    np.savez(tmp_path / "data.npz", mine=1)
    for name in ("data.h5", "data.npz"):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(DgnnError, match="is not a model"):
            model.save(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    (tmp_path / "model.npz").write_text("PK, cut short")
    for _ in range(2):
        model.save(tmp_path / "model.npz")
    assert load_model(tmp_path / "model.npz").digest == model.digest


def test_a_released_model_gives_its_correction_with_no_solver():
    assert load_model(FIXTURES / "v1/model.npz").correction.module == Gated(outputs=3, units=2)


def test_a_version_3_model_gives_the_numbers_that_it_gave():
    """It is one of dgnn's own networks, so it needs no trust."""
    forcing = forcing_of(load_model(FIXTURES / "v3/model.npz"), vortices(elements=2, order=1))
    expected = np.load(FIXTURES / "v3/forcing.npy")
    assert forcing == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


def test_a_network_that_no_import_reaches_is_told_of_and_keeps_its_weights(dgnn, caplog, monkeypatch):
    class Local(Spectral):
        pass

    in_script = type("InScript", (Spectral,), {"__module__": "__main__"})
    model = linen_model()
    model.save("named.npz")
    for module, words in ((Local, "inside a function"), (in_script, "in a script")):
        correction = replace(model.correction, module=module())
        with monkeypatch.context() as script:
            script.setattr(sys.modules["__main__"], "InScript", in_script, raising=False)
            load_model("named.npz", correction=correction).save("mine.npz")
            assert words in caplog.text
            assert module is Local or type(load_model("mine.npz", trust=True).correction.module) is in_script
        with pytest.raises(DgnnError, match="correction=..."):
            load_model("mine.npz", trust=True)
        assert "correction=..." in dgnn("infer", "model=mine.npz", "trust_model=true", fails=True).err
        assert load_model("mine.npz", correction=model.correction).digest == model.digest
        with pytest.raises(DgnnError, match="trained with coupling=stages"):
            load_model("mine.npz", correction=replace(correction, coupling="after_step"))


def test_it_takes_any_mesh_and_a_shorter_step_and_no_other_discretisation(caplog):
    model, solver = linen_model(), vortices()
    rough = replace(problems.dhit2d(seed=5, peak_wavenumber=1), boundaries={"default": Periodic()})
    for other in (vortices(4, 5), vortices(5, 3), Solver(rough, rough_square(5, roughness=0.3), 3)):
        corrected = model.corrected(other)
        corrected.check_state(other.initial_state())
        corrected.check_step(STEP)
    assert not caplog.text and (corrected.fixed_step, corrected.longest_step) == (None, STEP)
    model.corrected(vortices(elements=8, viscosity=0.02)).check_state(vortices(elements=8, mach=0.2).initial_state())
    assert all(f"The {name}" in caplog.text for name in ("cell size", "viscosity", "Mach number"))
    with pytest.raises(DgnnError, match="steps up to"):
        solve(model.corrected(solver), t_end=0.1, dt=1.25 * STEP)
    inviscid = Solver(problems.euler2d(), solver.mesh, 3)
    for other in (vortices(order=2), vortices(scheme=Scheme(surface_flux="roe")), inviscid):
        with pytest.raises(DgnnError, match="The model was trained with"):
            model.corrected(other)


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/network/*.yaml")), ids=lambda path: path.stem)
def test_the_config_layer_knows_what_each_correction_says_of_itself(path):
    with hydra.initialize_config_dir(str(ROOT / "configs"), version_base="1.3"):
        spec = OmegaConf.to_container(hydra.compose(f"network/{path.stem}").network, resolve=True)
    for each in [spec, spec | {"coupling": "after_step", "inputs": "grid"}] if "inputs" in spec else [spec]:
        correction, scope = build_correction(each), scope_of(each)
        assert vars(scope) == {name: getattr(correction, name) for name in vars(scope)}
        assert interval_of(each) == correction.hold


def test_infer_gives_the_numbers_of_solve(dgnn):
    model, command = linen_model(), ["infer", "model=mine.npz", "trust_model=true", "t_end=0.05"]
    model.save("mine.npz")
    dgnn(*command, "out=bare.h5")
    assert np.array_equal(read("bare.h5"), solve(model.corrected(vortices()), t_end=0.05).q[:])
    dgnn(*command, "equation=dhit2d", "seed=4", "mesh.elements=[5,5]", "save_every=0.02", "out=other.h5")
    assert np.array_equal(read("other.h5"), solve(model.corrected(vortices(4, 5)), t_end=0.05, save_every=0.02).q[:])
    assert "steps up to dt=0.004" in dgnn(*command, "dt=0.005", fails=True).err


@pytest.mark.slow
def test_infer_takes_the_mesh_file_and_the_walls_or_another_file(dgnn):
    walls = {"inner": Wall(velocity=(0.0, 0.0)), "outer": Wall()}
    problem = problems.flow(viscosity=0.05, mach=0.3, velocity=(0.2, 0), boundaries=walls)
    solver = Solver(problem, read_mesh(RING), 2)
    model, command = random_model(NeuralCorrection(Spectral(), "element"), solver, 0.01), ["infer", "t_end=0.02"]
    model.save("mine.npz")
    command += ["model=mine.npz", "trust_model=true"]
    dgnn(*command, "out=bare.h5")
    assert np.array_equal(read("bare.h5"), solve(model.corrected(solver), t_end=0.02).q[:])
    dgnn(*command, "equation=flow", f"mesh.file={shutil.copy(RING, 'copy.msh')}", "out=copy.h5")
    assert np.array_equal(read("copy.h5"), read("bare.h5"))
    dgnn(*command, "mesh.elements=[9,9]", "+boundaries.default.type=wall", "out=box.h5")
    assert read("box.h5").shape[2] == 81
    dgnn(*command, "initial_state=box.h5", "t_end=0.04", "out=on.h5")
    assert np.array_equal(read("on.h5")[0], read("box.h5")[-1])


def test_infer_never_runs_the_default_case_for_a_flow_that_no_config_describes(dgnn):
    command = ["infer", f"model={FIXTURES / 'v3/without_flow.npz'}", "t_end=0.04"]
    assert "equation=NAME" in dgnn(*command, fails=True).err
    dgnn(*command, "equation=burgers1d", "out=a.h5")
    assert read("a.h5") == pytest.approx(read(FIXTURES / "v1/store.h5"), abs=1e-7)
    ring = annulus(4, 1)
    problem = problems.flow(boundaries={"default": Wall()})
    solver = Solver(problem, replace(ring, nodes=2 * ring.nodes), 1, backend="xla")
    random_model(StencilCorrection(Gated(16, 1), "element"), solver).save("moved.npz")
    assert "Give mesh.file=PATH" in dgnn("infer", "model=moved.npz", fails=True).err


def test_evaluate_measures_both_errors_at_every_time(tmp_path):
    model, solver = linen_model(), vortices()
    corrected = solve(model.corrected(solver), t_end=0.04, save_every=0.016)
    shift = np.array([0, 3e-3, 4e-3, 0]).reshape(4, 1, 1, 1) * np.arange(4).reshape(4, 1, 1, 1, 1)
    shifted = Trajectory(corrected.t, corrected.q[:] + shift, solver)
    uneven = Trajectory(corrected.t[[0, 1, 3]], shifted.q[[0, 1, 3]], solver)
    result = evaluate(model, [shifted, uneven])
    assert result[0].corrected == pytest.approx(2 * np.pi * 5e-3 * np.arange(4), abs=1e-12)
    assert result[1].corrected == pytest.approx(result[0].corrected[[0, 1, 3]], rel=1e-3)
    assert result[0].ratio == pytest.approx([1, *(result[0].uncorrected[1:] / result[0].corrected[1:])])
    assert f"{result.median:.3g}" in str(result) and "trajectory 1" in str(result)
    result.to_csv(str(tmp_path / "errors.csv"))
    with open(tmp_path / "errors.csv") as file:
        assert [float(row["corrected"]) for row in csv.DictReader(file)][:4] == result[0].corrected.tolist()
    for given, words in (([], "no trajectory"), (shifted.q, "Trajectory"), ("a.h5", "Trajectory.open")):
        with pytest.raises(DgnnError, match=words):
            evaluate(model, given)


def test_a_divergence_is_a_result():
    model, solver = load_model(FIXTURES / "v1/model.npz"), Solver(problems.burgers1d(), Mesh([6], [[-1, 1]]), 2)
    wild = replace(model, scalings=model.scalings | {"output": 1e6 * model.scalings["output"]})
    result = evaluate(wild, solve(solver, t_end=2, save_every=0.1, dt=model.dt))
    assert result[0].uncorrected.max() < 1e-12 and np.isinf(result[0].corrected[-1]) and result[0].ratio[-1] == 0
    assert "The corrected run diverged" in str(result)


def test_a_version_4_model_takes_its_second_weights_on_a_mesh_with_no_boundary(tmp_path):
    """Those are version 3's, and the first are zero."""
    model, periodic = load_model(FIXTURES / "v4/model.npz"), vortices(elements=2, order=1)
    expected = np.load(FIXTURES / "v3/forcing.npy")
    assert forcing_of(model, periodic) == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())
    walled = Solver(replace(periodic.problem, boundaries={"default": Wall()}), periodic.mesh, 1)
    assert not any(leaf.any() for leaf in jax.tree.leaves(model.params_for([periodic, walled])))
    model.save(tmp_path / "again.npz")
    assert load_model(tmp_path / "again.npz").digest == model.digest

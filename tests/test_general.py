"""The general correction, with random weights: all that holds by construction."""

import dataclasses
import importlib
import os
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT
from helpers import gas_solver, only, relative, rough_state, totals
from meshes import jumbled, node_map, wavy
from test_boundaries import gas

from dgnn import Basis, CorrectedSolver, FarField, Formula, Periodic, Scheme, Solver, Wall, load_model, problems
from dgnn.correction import General, GeneralCorrection, GeneralV2
from dgnn.correction.general.element import KINDS
from dgnn.correction.general.local import as_run
from dgnn.correction.general.site import site_on
from dgnn.learning.checkpoints import Checkpoints
from dgnn.learning.synthetic import course, general_data, pretraining
from dgnn.learning.synthetic.flows import generator
from dgnn.learning.synthetic.meshes import random_domain
from dgnn.learning.synthetic.references import Reference
from dgnn.learning.synthetic.varied_meshes import varied_domain
from dgnn.learning.synthetic.varied_solids import varied_solid
from dgnn.mesh import Geometry
from dgnn.mesh.generators import rough_square
from dgnn.physics.gas_conditions import Slip
from dgnn.solver.boundaries import Boundaries
from dgnn.solver.halo import own_elements
from dgnn.solver.sharding import over_slabs

SCHEME = Scheme(surface_flux="damped_roe", acoustic_dissipation=0.5, time="ck45")
SMALL = General(latents=4, sound=1, pressure=1, diffusion=1, convection=2)
SECOND = GeneralV2(latents=4, sound=1, pressure=1, diffusion=1, convection=2, hidden=2)
SLIDING = {"x_min": Wall(), "x_max": Wall((0.0, 0.2)), "y_min": Slip(), "y_max": Wall((Formula("0.1*x"), 0.0))}
WALLS = {"x_min": Wall(), "x_max": Wall(), "y_min": Slip(), "y_max": Wall()}
DT = 4e-3


def random_weights(solver, precision="float64", time_degree=0, network=SMALL):
    """The correction, its parameters, and the function that makes its weights of them."""
    correction = GeneralCorrection(network.clone(time_degree=time_degree), precision=precision)
    random = np.random.default_rng(3)
    slots = len(correction.element(solver).features.slots)
    scalings = {"whitening": np.stack([np.eye(slots, dtype=precision)] * 2**solver.mesh.dim)}
    shapes = jax.eval_shape(lambda: correction.init(jax.random.key(0), solver, scalings))
    params = {name: random.standard_normal(leaf.shape).astype(precision) / 4 for name, leaf in shapes.items()}
    return correction, params, lambda params: correction.weights(params, scalings, solver)


def corrected(solver, precision="float64", time_degree=0, network=SMALL):
    correction, params, weights = random_weights(solver, precision, time_degree, network)
    return CorrectedSolver(solver, correction, jax.jit(weights)(params))


def forcing(solver, q, dt=DT, network=SMALL):
    return np.asarray(jax.jit(corrected(solver, network=network).general.forcing)(q, dt))


def forcing_at(solver, q, fractions, dt=DT, network=SMALL):
    """At these fractions of the correction interval, over which it is a parabola."""
    outputs = jax.jit(corrected(solver, time_degree=2, network=network).outputs)(q, 0.0, dt)
    return [np.asarray(outputs.forcing.at(fraction)) for fraction in fractions]


def walled(seed=0, bend=wavy, problem=None, **options):
    mesh = jumbled((5, 3), order=2, bend=bend, seed=seed)[1]
    return Solver(problem or gas(**WALLS), mesh, 3, SCHEME, **{"backend": "xla"} | options)


def sliding(**options):
    return walled(problem=gas(**SLIDING), **options)


def gentle_state(solver):
    """Rough enough for the correction to act, and not so rough that it fades."""
    noise = 0.02 * np.random.default_rng(0).standard_normal(solver.shape)
    table, wind = solver.boundaries.table, np.full(solver.shape[1:], 0.3)
    points = table.shared_nodes(solver.basis.size).ravel()
    wind.ravel()[np.isin(points, points[table.nodes_of(np.flatnonzero(table.beyond < 0), solver.basis.size)])] = 0
    return np.stack(solver.equation.state(1 + noise[0], [wind + part / 2 for part in noise[1:-1]], 3 + noise[-1]))


@pytest.mark.parametrize("mirror, network", [(1, SMALL), (-1, SECOND)])
def test_it_does_not_depend_on_position_attitude_numbering_or_units(mirror, network):
    length, speed, density, shift = 0.013, 47.0, 1.2, np.array([3.0, -8.0]).reshape(2, 1, 1, 1)
    turn = np.array([[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]]) * [1, mirror]
    problem = problems.flow(viscosity=0.02 * density * speed * length, boundaries=WALLS)
    ours = walled()
    theirs = walled(1, lambda x: length * (np.tensordot(turn, wavy(x), 1) + shift), problem)
    places = node_map(ours.geometry.x, np.tensordot(turn.T, theirs.geometry.x / length - shift, 1))

    def converted(field):
        field = field.reshape(4, -1)[:, places]
        return density * np.stack([field[0], *speed * np.tensordot(turn, field[1:3], 1), speed**2 * field[3]])

    q = gentle_state(ours)
    (own,) = forcing_at(ours, q, [0.2], DT, network)
    (found,) = forcing_at(theirs, converted(q), [0.2], DT * length / speed, network)
    assert max(map(relative, found, converted(own) * speed / length)) < 1e-9


@pytest.mark.parametrize("network", [pytest.param(SMALL, marks=pytest.mark.slow), SECOND])
def test_hexahedra_may_be_turned_in_every_way(network):
    box, mesh = jumbled((3, 2, 2))
    plain = Solver(gas(3), box, 2, SCHEME, backend="xla")
    other = Solver(gas(3, default=Periodic()), mesh, 2, SCHEME, backend="xla")
    q, places = gentle_state(plain), node_map(plain.geometry.x, other.geometry.x)
    turned = forcing(other, q.reshape(5, -1)[:, places], DT, network)
    assert relative(turned, forcing(plain, q, DT, network).reshape(5, -1)[:, places]) < 1e-10


@pytest.mark.parametrize("network", [SMALL, SECOND])
def test_a_uniform_flow_gets_no_correction(network):
    solver = walled(problem=gas(default=FarField(1.0, (0.4, 0.1), 3.0)))
    q = np.stack(solver.equation.state(np.ones(solver.shape[1:]), [0.4, 0.1], 3.0))
    assert np.abs(forcing(solver, q, DT, network)).max() < 1e-20


@pytest.mark.parametrize("dim", [2, 3])
def test_it_conserves_and_the_walls_feel_the_momentum_that_it_takes(dim):
    solver = walled() if dim == 2 else hexahedra()
    q, model = gentle_state(solver), corrected(solver, time_degree=2)
    change, later = forcing_at(solver, q, [0.0, 0.7])
    assert relative(later, change) > 0.1
    assert np.abs(totals(solver, later)[[0, -1]]).max() < 1e-12 * totals(solver, np.abs(later)).max()
    shares = sum(jax.jit(model.forces)(q, 0.0, DT).values()) - sum(jax.jit(solver.forces)(q).values())
    assert np.abs(shares).max() > 1e-5
    assert np.abs(totals(solver, change) + [0, *shares, 0]).max() < 1e-12 * totals(solver, np.abs(change)).max()


def test_it_conserves_locally():
    """A disturbance in one element changes the forcing no further than two faces away, and no total."""
    solver = gas_solver((7, 7), backend="xla")
    q = gentle_state(solver)
    disturbed = q * (1 + 0.01 * (np.arange(49) == 24)[:, None, None])
    change = forcing(solver, disturbed) - forcing(solver, q)
    distance = np.abs(np.indices((7, 7)) - 3).sum(axis=0).ravel()
    assert not change[:, distance > 2].any() and change[:, distance == 2].any()
    assert np.abs(totals(solver, change)).max() < 1e-12 * totals(solver, np.abs(change)).max()


@pytest.mark.parametrize("network", [pytest.param(SMALL, marks=pytest.mark.slow), SECOND])
def test_it_vanishes_faster_than_the_schemes_own_error_on_a_rough_mesh(network):
    def size(count):
        solver = Solver(gas(default=Periodic()), rough_square(count), 3, SCHEME, backend="xla")
        x, y = solver.geometry.x
        q = np.stack(solver.equation.state(1 + 0 * x, [0.3 * np.sin(y), 0.3 * np.cos(x + y)], 3 + 0 * x))
        return np.sqrt(np.mean(forcing(solver, q, 0.1 / count, network) ** 2))

    assert np.log2(size(32) / size(64)) > 3


def test_it_fades_out_element_by_element():
    solver = walled(problem=gas(**WALLS | {"y_max": Wall((1.0, 0.0))}))
    model, q = corrected(solver).general, gentle_state(solver)
    assert model.faded_share([q], DT) == pytest.approx(5 / 15)
    supersonic = np.stack(solver.equation.state(q[0], [3 + q[1], q[2]], 3.0))
    assert model.faded_share([supersonic], DT) == 1 and not forcing(solver, supersonic).any()


def hexahedra(**options):
    sides = {"x_min": Wall(), "y_max": Slip(), "default": Wall()}
    return Solver(gas(3, **sides), jumbled((2, 2, 2), order=2, bend=wavy)[1], 2, SCHEME, **{"backend": "xla"} | options)


@pytest.mark.parametrize(
    "make, time_degree, network",
    [
        pytest.param(sliding, 2, SECOND, marks=pytest.mark.slow),  # CI runs it in test_as_shipped.py
        (lambda **options: gas_solver((3, 5), **options), 0, SMALL),
        pytest.param(hexahedra, 1, SECOND, marks=pytest.mark.slow),
    ],
    ids=["walls", "box", "hexahedra"],
)
def test_the_kernel_and_its_adjoint_equal_xla(make, time_degree, network):
    def change_and_gradients(backend):
        solver = make(backend=backend)
        correction, params, weights = random_weights(solver, "float32", time_degree, network)
        q, seed = gentle_state(solver), rough_state(solver, 1)

        def step(q, params):
            return CorrectedSolver(solver, correction, weights(params)).step(q, 0.0, DT) - solver.step(q, 0.0, DT)

        @jax.jit
        def results(q, params):
            change, pullback = jax.vjp(step, q, params)
            fused = CorrectedSolver(solver, correction, weights(params)).advance(q, 0.0, DT, jnp.asarray(1))[0]
            found = [change, fused - solver.step(q, 0.0, DT), pullback(seed)]
            if solver.walls.names:
                forces, pullback = jax.vjp(lambda q, p: correction.element_forces(weights(p), solver, q, DT), q, params)
                found += [forces, pullback(seed[: solver.dim].reshape(*forces.shape, -1)[..., 0])]
            return found

        return jax.tree.leaves(results(q, params))

    assert max(map(relative, change_and_gradients("native"), change_and_gradients("xla"))) < 2e-4


def graded(sides=SLIDING, **options):
    """Each of its five columns is 1.6 times as wide as the last. With this scheme, 16 steps hold several intervals."""
    mesh = jumbled((5, 3), order=2, bend=lambda x: np.stack([np.exp(2.35 * x[0] / x[0].max()) / 8, x[1]]))[1]
    scheme = dataclasses.replace(SCHEME, time="fitted")
    return Solver(gas(**sides), mesh, 3, scheme, **{"backend": "xla"} | options)


def with_local_intervals(solver, precision="float64"):
    correction, params, weights = random_weights(solver, precision, 2, SECOND)
    return CorrectedSolver(solver, as_run(correction, solver.mesh, 16), jax.jit(weights)(params))


@pytest.mark.slow
def test_local_intervals_are_the_same_in_the_kernel_and_in_xla():
    def changes(backend):
        model = with_local_intervals(solver := graded(backend=backend), "float32")
        q, dt = gentle_state(solver), 16 * float(solver.stability_limits(gentle_state(solver)).min())
        assert len(np.unique(model.correction.intervals(solver, model.correction.site(solver), q, dt))) > 2
        plain = solver.advance(q, 0.0, dt / 16, 16)
        return [
            jax.jit(step)(q) - plain
            for step in (lambda q: model.step(q, 0.0, dt), lambda q: model.advance(q, 0.0, dt, 1)[0])
        ]

    assert max(map(relative, changes("native"), changes("xla"))) < 2e-4


def test_elements_with_different_intervals_conserve_mass_and_energy():
    model = with_local_intervals(solver := graded(WALLS))
    q = gentle_state(solver)
    dt = 16 * float(solver.stability_limits(q).min())
    assert len(np.unique(model.correction.intervals(solver, model.correction.site(solver), q, dt))) > 2
    change = jax.jit(model.step)(q, 0.0, dt) - q
    assert relative(change, solver.advance(q, 0.0, dt / 16, 16) - q) > 1e-4
    assert np.abs(totals(solver, change)[[0, -1]]).max() < 1e-12 * totals(solver, np.abs(change)).max()


def changes_by_steps(model, q, dt, steps=2):
    """What the correction adds, on any number of shards."""
    solver, interval = model.solver, model.correction.hold

    def change(q):
        return model.advance(q, 0.0, dt, steps)[0] - solver.advance(q, 0.0, dt / interval, steps * interval)

    if solver.shards == 1:
        return jax.jit(change)(q)
    partition = solver.split.partition
    placed = q[:, np.concatenate([own_elements(partition, part) for part in range(solver.shards)])]
    return jax.jit(over_slabs(change, solver.shards))(placed)[:, partition.place]


@pytest.mark.parametrize(
    "precision, tolerance", [("float64", 1e-9), ("float32", 2e-4)], ids=["on XLA", "in the kernel"]
)
def test_a_split_mesh_gives_the_same_steps(precision, tolerance):
    whole, split = walled(backend="native"), walled(backend="native", shards=2)
    q, model = gentle_state(whole), corrected(whole, precision, time_degree=1)
    found = changes_by_steps(dataclasses.replace(model, solver=split), q, DT)
    assert relative(found, changes_by_steps(model, q, DT)) < tolerance


@pytest.mark.parametrize("shards", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("local", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_it_stands_aside_at_a_shock_in_the_kernel_as_on_xla(local, shards):
    def on(**options):
        scheme = dataclasses.replace(SCHEME, time="fitted", shock_capturing=True, positivity=1e-6)
        return Solver(gas(**WALLS), graded().mesh, 3, scheme, **options)

    xla, native = on(backend="xla"), on(backend="native", shards=shards)
    model = with_local_intervals(xla, "float32") if local else corrected(xla, "float32", 1)
    x = xla.geometry.x
    q = xla.initial_state() + 0.1 * (gentle_state(xla) - xla.initial_state())
    q *= 1 + (x[0] > 1.1) * (x[1] > 1.2)
    dt = 0.8 * model.correction.hold * float(xla.stability_limits(q).min())
    assert 0 < np.mean(xla.blend(q) > 0) < 0.5
    in_kernel = dataclasses.replace(model, solver=native)
    assert shards > 1 or in_kernel.correction.fused(model.weights, native, None, None)
    assert relative(changes_by_steps(in_kernel, q, dt, 1), changes_by_steps(model, q, dt, 1)) < 2e-4


@pytest.mark.parametrize(
    "make, size, count",
    [
        (lambda seed: random_domain(generator(seed)), 144, 4),
        (lambda seed: varied_domain(generator(seed)), 144, 5),
        (lambda seed: varied_solid(seed, Basis(3)), 80, 5),
    ],
    ids=["first", "varied", "solid"],
)
def test_random_meshes_have_one_size_and_faces_that_meet(make, size, count):
    families = set()
    for domain in map(make, range(40)):
        geometry, table = Geometry(domain.mesh, Basis(3)), domain.mesh.faces
        families.add(domain.family)
        assert domain.mesh.size == size and geometry.jacobian.min() > 0
        assert sum(map(len, table.groups.values())) == (table.beyond < 0).sum()
        site = site_on(gas(table.dim), geometry, Boundaries(domain.mesh, {}), float)
        outward = site.shapes.face_normals * site.shapes.areas
        beyond = outward.reshape(table.dim, -1)[:, site.meeting]
        assert np.abs((outward + beyond) * site.shapes.inner[:, None]).max() < 1e-10
    assert len(families) == count


@pytest.mark.parametrize("rerun, kept", [(0, 0), (1, pretraining.KEPT_ERROR)])
def test_a_trajectory_that_is_run_again_keeps_a_share_of_its_error(rerun, kept):
    states = np.arange(10.0).reshape(-1, 1)
    pool = pretraining.Pool([Reference(0, DT, states)], 1, 0.0, rerun, np.random.default_rng(0))
    pool.give_back(0, 9, states[9] + 1)
    _, first, q = pool.take(2)
    assert first < 8 and q - states[first] == pytest.approx(kept)


@pytest.mark.slow
def test_a_general_model_trains_on_random_flows_by_its_config(dgnn, monkeypatch):
    monkeypatch.setattr(general_data, "SNAPSHOTS", {2: 17})
    sizes = [f"network.{name}={getattr(SMALL, name)}" for name in ("latents", "sound", "pressure", "diffusion")]
    sizes.append("+network.time_degree=1")
    data = ["training.data.flows=3", "training.data.validation=1", "training.loss.large_scale_weight=1"]
    updates = ["training.epochs=2", "training.updates_per_epoch=4", "training.pool=2", "training.rerun=0.5"]
    said = dgnn("train", "experiment=flow2d_p3", "network.convection=2", *sizes, *data, *updates, "n_unroll=1").out
    model = load_model(only("outputs/training", "d*"))
    record = model.settings["training"]
    assert "Best validation loss" in said and record["validation_loss"] < record["uncorrected_validation_loss"]
    assert model.is_general and model.settings["poly_order"]["dt_low"] is None
    assert len(list(Path("outputs/data").glob("*/*.npz"))) == 3


def test_a_later_round_trains_on_new_flows_and_validates_on_the_same():
    def make(seed):
        return [] if seed == 1 else [seed, seed]

    assert general_data._split(make, 2, flows=5, validation=2) == ([3, 3, 4, 4], [0, 2])
    assert general_data._split(make, 2, flows=3, validation=2, first=7) == ([7, 7, 8, 8, 9, 9], [0, 2])


@pytest.mark.slow
def test_each_round_starts_from_the_last_and_a_second_call_reuses_both(dgnn, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    script = importlib.import_module("train_in_rounds")
    monkeypatch.setattr(general_data, "VARIED_SNAPSHOTS", {2: 10})
    monkeypatch.setitem(script.ROUNDS, "2d", [script.Round(0, 3, 1, 3e-3, "1"), script.Round(3, 2, 1, 1e-9, "1")])
    keys = [f"network.{name}={getattr(SECOND, name)}" for name in ("latents", "hidden", *KINDS)]
    keys += ["training.data.validation=1", "training.updates_per_epoch=4", "training.pool=4"]
    script.main("2d", *keys)
    first, second = map(load_model, sorted(Path("outputs/training").glob("*/model.npz"), key=os.path.getmtime))
    assert np.any(first.params["slow"]) and relative(second.params["slow"], first.params["slow"]) < 1e-3
    capsys.readouterr()
    script.main("2d", *keys)
    assert capsys.readouterr().out.count("Reused") == 2


@pytest.mark.slow
def test_the_released_course_and_its_programs_still_train(tmp_path, monkeypatch):
    monkeypatch.setattr(general_data, "SNAPSHOTS", {2: 17})
    short = course.Course(2, 1, rounds=2, updates=3, horizons=(1,), batch=1, pool=1, rerun=0.5, large_scale_weight=1)
    correction, settings = GeneralCorrection(SMALL), load_model("flow2d-p3").settings
    model = load_model(course.train_general(short, correction, settings, tmp_path))
    assert model.settings["training"]["best_epoch"] > 0

    flow = course.kept_reference(tmp_path / "references", 1)
    setting, scalings = pretraining.setting_of(flow), pretraining.fitted_scalings(correction, [flow])
    programs = pretraining.Programs(correction, scalings, pretraining.solver_of(flow))
    params = correction.init(jax.random.key(0), programs.template, scalings)
    assert programs.gains(params, [flow], [setting]) == pytest.approx([1], rel=1e-3)
    learner, losses = pretraining.Learner(params, programs.optimizer.init(params)), []
    for _ in range(3):
        learner, loss, _ = programs.update(learner, 1e-4, [(setting, flow.states[0], flow.states[2:3])])
        losses.append(float(loss[0]))
    assert losses[2] < losses[0]

    # A release's checkpoint after its first round, whose leaves are numbered.
    def numbered(tree):
        return {f"{index:04d}": leaf for index, leaf in enumerate(jax.tree.leaves(tree))}

    parts = {"learner": learner, "best": params, "losses": np.zeros(2), "seconds": np.zeros(())}
    shutil.copytree(tmp_path / "references", tmp_path / "begun/references")
    Checkpoints(tmp_path / "begun/checkpoints").save("latest", 1, {name: numbered(x) for name, x in parts.items()})
    carried_on = load_model(course.train_general(short, correction, settings, tmp_path / "begun"))
    assert np.array_equal(carried_on.scalings["whitening"], scalings["whitening"])
    assert len((tmp_path / "begun/fit/losses.csv").read_text().splitlines()) == 2

"""`NeuralCorrection` with random weights: all that holds by construction, for linen and nnx modules."""

import json
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen as nn
from flax import nnx
from helpers import gas_solver, relative, rough_state, totals
from meshes import jumbled, wavy
from test_boundaries import gas
from test_general import SCHEME, WALLS, walled

from dgnn import (
    CorrectedSolver,
    DgnnError,
    Euler,
    Guard,
    Mesh,
    Problem,
    Scheme,
    Solver,
    StencilCorrection,
    Wall,
    problems,
)
from dgnn.correction import CNN, GraphNetwork, Memory, NeuralCorrection, Samples, build_correction, spec_of
from dgnn.correction.mesh_context import mesh_context
from dgnn.correction.stencils import STENCILS, face_neighbours, with_halo
from dgnn.solver.dgsem import elements_last
from dgnn.solver.padding import pad_alike, padded

DT, KEY = 1e-3, jax.random.key(0)
GRAPH = GraphNetwork(width=8, layers=1, messages=2)


class Plain(nn.Module):
    outputs: int = 0
    activation: object = nn.gelu

    @nn.compact
    def __call__(self, x):
        return nn.Dense(self.outputs)(self.activation(nn.Dense(8)(x)))


class Stateful(nn.Module):
    """With dropout, batch statistics, complex weights and a carry."""

    outputs: int = 0

    @nn.compact
    def __call__(self, carry, x, train):
        x = nn.Dropout(0.5, deterministic=not train)(nn.BatchNorm(use_running_average=not train)(x))
        x = (x * self.param("phase", lambda _: jnp.array(1 + 1j))).real
        carry, x = nn.GRUCell(3)(carry, x)
        return carry, nn.Dense(self.outputs)(x)

    def initialize_carry(self, rng, input_shape):
        return nn.GRUCell(3).initialize_carry(rng, input_shape)


class StatefulNnx(nnx.Module):
    def __init__(self, n, m, rngs):
        self.layers = nnx.Sequential(nnx.BatchNorm(n, rngs=rngs), nnx.Dropout(0.5, rngs=rngs), nnx.tanh)
        self.phase = nnx.Param(jnp.array(1 + 1j))
        self.cell, self.last = nnx.GRUCell(n, 3, rngs=rngs), nnx.Linear(3, m, rngs=rngs)

    def __call__(self, x, carry):
        carry = jnp.zeros((len(x), 3), x.dtype) if carry is None else carry
        carry, x = self.cell(carry, (self.layers(x) * self.phase[...]).real)
        return self.last(x), carry


class Messages(nnx.Module):
    def __init__(self, features, outputs, *, rngs, pooled=False):
        self.layer, self.pooled = nnx.Linear(features, outputs, rngs=rngs), pooled

    def __call__(self, x, neighbours):
        return self.layer(x + (x.mean(axis=0) if self.pooled else x[neighbours].mean(axis=1)))


@cache
def burgers():
    return Solver(problems.burgers1d(), Mesh([6], [[-1, 1]]), 2)


def state(solver, seed=0):
    return rough_state(solver, seed) if solver.dim > 1 else np.random.default_rng(seed).normal(size=solver.shape)


def fitted(correction, solver):
    """Scalings from noise, and weights with nothing left at zero."""
    random = np.random.default_rng(1)
    samples = [(state(solver, seed), 0.0, random.standard_normal(solver.shape)) for seed in range(3)]
    scalings = correction.scalings_for([Samples(solver, DT, samples)])
    shapes = jax.eval_shape(lambda: correction.init(KEY, solver, scalings))
    params = jax.tree.map(lambda leaf: (0.2 * random.standard_normal(leaf.shape)).astype(leaf.dtype), shapes)
    return params, scalings | {"statistics": correction.initial_statistics(KEY, solver, scalings)}


def corrected(correction, solver, variables=None, **options):
    weights = correction.weights(*variables or fitted(correction, solver), solver)
    return CorrectedSolver(solver, correction, weights, **options)


def outputs(model, q):
    return jax.device_get(jax.jit(model.outputs)(q, 0.0, DT))


def walled_cube():
    problem = problems.flow(dim=3, viscosity=0.02, boundaries={"default": Wall()})
    return Solver(problem, jumbled((2, 2, 2), order=2, bend=wavy)[1], 2, backend="xla")


@pytest.mark.parametrize(
    ("make", "module", "inputs"), [(walled, GRAPH, "graph"), (walled_cube, Plain(), "halo"), (burgers, Plain(), "grid")]
)
def test_a_flux_conserves_to_round_off(make, module, inputs):
    solver = make()
    forcing = outputs(corrected(NeuralCorrection(module, inputs, "flux"), solver), state(solver)).forcing
    assert (np.abs(totals(solver, forcing)) < 1e-14 * totals(solver, np.abs(forcing))).all()
    assert np.abs((forcing * solver.weights).reshape(*forcing.shape[:2], -1).sum(axis=-1)).min() > 0


@pytest.mark.parametrize("elements", [(4, 3), (3, 2, 3)])
def test_stencils_on_turned_elements_hold_the_values_of_the_box_around_them(elements):
    """The fields are the coordinates, so each value says where it came from."""
    dim, problem = len(elements), problems.flow(dim=len(elements), boundaries={"default": Wall()})
    solver = Solver(problem, jumbled(elements, bounds=[[0, count] for count in elements])[1], 2, backend="xla")
    x, mesh = elements_last(solver.geometry.x), mesh_context(solver)
    halo, beside = jax.device_get(jax.jit(lambda x: (with_halo(x, mesh), face_neighbours(x, mesh)))(x))
    assert np.allclose(halo, np.pad(x, [(0, 0), *[(1, 1)] * dim, (0, 0)], mode="edge"))
    for face, values in enumerate(beside):
        side = np.take(x, [-1], 1 + face // 2) - np.take(x, [0], 1 + face // 2)
        expected = np.where(mesh.kinds[face] == 0, x + (2 * (face % 2) - 1) * side, np.flip(x, 1 + face // 2))
        assert np.allclose(values, expected)


def test_the_halo_of_any_mesh_is_the_papers_on_a_periodic_box():
    solver = gas_solver((4, 3), backend="xla")
    q = elements_last(rough_state(solver))
    ours, (papers,) = jax.jit(lambda q: (with_halo(q, mesh_context(solver)), STENCILS["halo"](solver, q, 0.0)))(q)
    assert relative(ours, papers) < 1e-15


def test_the_term_follows_the_mesh_when_that_is_turned_and_its_units_change():
    length, speed, density = 0.013, 47.0, 1.2
    turn = np.array([[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]])
    problem = problems.flow(viscosity=0.02 * density * speed * length, boundaries=WALLS)
    ours, theirs = walled(), walled(0, lambda x: length * np.tensordot(turn, wavy(x), 1), problem)

    def converted(field):
        return density * np.concatenate([field[:1], speed * np.tensordot(turn, field[1:3], 1), speed**2 * field[3:]])

    correction, q = NeuralCorrection(Plain(), "neighbours", precision="float64"), rough_state(ours)
    variables = fitted(correction, ours)
    here, there = (
        outputs(corrected(correction, solver, variables), own).forcing
        for solver, own in ((ours, q), (theirs, converted(q)))
    )
    assert all(relative(a, b) < 1e-9 for a, b in zip(there, converted(here) * speed / length))


def test_a_viscosity_is_never_negative_and_shortens_the_step():
    solver, q = burgers(), state(burgers())
    correction = NeuralCorrection(Plain(), "element", "viscosity")
    params, scalings = fitted(correction, solver)
    model = corrected(correction, solver, (jax.tree.map(lambda leaf: 10 * leaf, params), scalings))
    viscosity = outputs(model, q).viscosity
    assert viscosity.shape == solver.shape[1:] and 0 <= viscosity.min() < 1e-3 * viscosity.max()
    assert (jax.jit(model.stability_limits)(q) < solver.stability_limits(q)).all()
    expected = jax.jit(solver.advance, static_argnums=3)(q, 0.0, DT, 1, viscosity=viscosity)
    assert relative(jax.jit(model.step)(q, 0.0, DT), expected) < 1e-9


def test_the_cnn_moves_with_the_flow_round_a_periodic_box():
    solver = gas_solver((4, 3), backend="xla")
    model, q = corrected(NeuralCorrection(CNN(channels=3, layers=1), "grid"), solver), rough_state(solver)

    def moved(field):
        return np.roll(field.reshape(4, 4, 3, 4, 4), (1, 2), (1, 2)).reshape(field.shape)

    forcing = jax.jit(lambda q: model.outputs(q, 0.0, DT).forcing)
    assert relative(forcing(moved(q)), moved(np.asarray(forcing(q)))) < 1e-5


def test_the_gradient_through_native_steps_is_that_of_finite_differences():
    solver = walled(backend="native")
    correction, q = NeuralCorrection(GRAPH, "graph", "flux", interval=2, precision="float64"), rough_state(solver)
    params, scalings = fitted(correction, solver)
    direction = np.random.default_rng(2).standard_normal(q.shape)

    @jax.jit
    @jax.value_and_grad
    def change(shift):
        model = corrected(correction, solver, (jax.tree.map(lambda leaf: leaf * (1 + shift), params), scalings))
        start = q + 0.01 * shift * direction
        return ((model.step(start, 0.0, DT) - solver.advance(start, 0.0, DT / 2, 2)) * direction).sum()

    assert np.isclose(change(0.0)[1], (change(1e-5)[0] - change(-1e-5)[0]) / 2e-5, rtol=1e-6, atol=0)


def test_a_padded_stand_in_steps_as_the_mesh_itself():
    small = walled(backend="native")
    large = Solver(gas(**WALLS), jumbled((5, 4), order=2, bend=wavy)[1], 3, SCHEME, backend="native")
    correction, q = NeuralCorrection(GRAPH, "graph", "flux"), rough_state(small)
    variables, (size, arrays) = fitted(correction, small), pad_alike([large, small])

    @jax.jit
    def step(arrays, context, q):
        return corrected(correction, large.on(arrays), variables, context=context).step(q, 0.0, DT)

    after = step(arrays[1], correction.context(small, size), padded(q, size))
    assert relative(after[:, :15], jax.jit(corrected(correction, small, variables).step)(q, 0.0, DT)) < 1e-8


def test_a_network_that_would_see_the_padding_gets_none():
    local, pooled = (NeuralCorrection(partial(Messages, pooled=pooled), "graph") for pooled in (False, True))
    assert len(local.context(burgers(), 8).is_real) == 8
    assert pooled.context(burgers(), 8) is None and pooled.context(burgers(), 6) is not None


@pytest.mark.parametrize(
    "make",
    [
        lambda: NeuralCorrection(Stateful(), coupling="after_step"),
        lambda: NeuralCorrection(StatefulNnx(*NeuralCorrection.widths(burgers()), nnx.Rngs(0))),
        pytest.param(lambda: StencilCorrection(StatefulNnx), marks=pytest.mark.slow),
    ],
)
def test_dropout_statistics_complex_weights_and_a_carry_work_and_survive_json(make):
    solver, correction, q = burgers(), make(), state(burgers())
    variables = fitted(correction, solver)
    model, statistics = corrected(correction, solver, variables), variables[1]["statistics"]
    carry, step = model.initial_carry(), jax.jit(model.step_with)
    assert carry.shape == (6, 3) and any(map(np.iscomplexobj, jax.tree.leaves(variables[0])))

    trained, memory = step(q, Memory(carry, statistics, KEY), 0.0, DT)
    assert (step(q, Memory(carry, statistics, KEY), 0.0, DT)[0] == trained).all()
    assert (step(q, Memory(carry, statistics, memory.key), 0.0, DT)[0] != trained).any()
    assert all((a != b).any() for a, b in zip(*map(jax.tree.leaves, (memory.statistics, statistics)), strict=True))

    again = corrected(build_correction(json.loads(json.dumps(spec_of(correction))), solver), solver, variables)
    first, memory = step(q, Memory(carry), 0.0, DT)
    second = step(first, memory, DT, DT)[0]
    assert relative(jax.jit(again.advance_with)(q, carry, 0.0, DT, 2)[0], second) < 1e-9
    assert relative(step(first, Memory(carry), DT, DT)[0], second) > 1e-8


def test_a_guard_keeps_a_wild_forcing_in_the_stages_from_adding_energy():
    solver, q, correction = burgers(), state(burgers()), NeuralCorrection(Plain())
    params, scalings = fitted(correction, solver)
    variables = jax.tree.map(lambda leaf: 1e3 * leaf, params), scalings
    after, guarded = corrected(correction, solver, variables, guard=Guard()).advance(q, 0.0, DT, 1)
    assert guarded == 1 and relative(after, solver.step(q, 0.0, DT)) < 1e-12


def test_layers_get_the_mode_that_a_module_does_not_pass_on():
    module = nn.Sequential([nn.BatchNorm(), nn.Dropout(0.5), nn.Dropout(0.5, deterministic=False), nn.Dense(3)])
    model, q = corrected(NeuralCorrection(module), burgers()), state(burgers())
    forcing = jax.jit(
        lambda t, key: model.correction.outputs(model.weights, burgers(), q, t, DT, Memory(key=key), None)
    )
    run, again, trained = (forcing(*own)[0].forcing[0, 1:-1] for own in ((0.0, None), (1.0, None), (0.0, KEY)))
    assert (run == again).all() and (run != trained).all()


def test_a_subclass_keeps_its_own_forcing_in_training():
    class Constant(StencilCorrection):
        def forcing(self, weights, solver, q, t):
            return jnp.ones_like(q)

    model = CorrectedSolver(burgers(), Constant(Plain()), None)
    outputs, _ = model.correction.outputs(None, burgers(), state(burgers()), 0.0, DT, Memory(key=KEY), None)
    assert (outputs.forcing == 1).all()


def test_a_graph_network_for_an_elements_own_values_runs_on_those():
    correction = NeuralCorrection(Messages(3, 3, rngs=nnx.Rngs(0)), "graph")
    assert np.abs(outputs(corrected(correction, burgers()), state(burgers())).forcing).min() > 0


@pytest.mark.slow
def test_the_blend_is_a_correction_that_conserves_and_has_a_gradient():
    scheme = Scheme(shock_capturing=True)
    solver = Solver(Problem(equation=Euler(dim=1)), Mesh([4], [[0, 1]]), 3, scheme, backend="xla")
    correction, q = build_correction({"_target_": "dgnn.correction.Blend", "units": 2}, solver), rough_state(solver)

    def step(params):
        after = corrected(correction, solver, (params, {})).step(q, 0.0, DT)
        return (after**2).sum(), after

    gradient, after = jax.jit(jax.grad(step, has_aux=True))(correction.init(KEY, solver, {}))
    assert correction.coupling == "blend" and spec_of(correction)["units"] == 2
    assert relative(totals(solver, after), totals(solver, q)) < 1e-14 and gradient["offset"] != 0


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: NeuralCorrection(nn.Dense(5)).check(burgers()), r"to 3 values.*gave \(6, 5\)"),
        (lambda: NeuralCorrection(Messages(4, 3, rngs=nnx.Rngs(0)), "graph").check(burgers()), "map 9 features to 3"),
        (lambda: NeuralCorrection(Plain(), "graph").check(burgers()), r"module\(x, neighbours\)"),
        (lambda: NeuralCorrection(Plain(), "grid").check(walled()), "needs a box"),
        (lambda: NeuralCorrection(Plain()).check(gas_solver(shards=2)), "devices=1"),
        (lambda: NeuralCorrection(Plain(), output="viscosity", coupling="after_step"), "coupling=stages"),
        (lambda: NeuralCorrection(Plain(), inputs="neighbors"), "neighbours"),
        (lambda: spec_of(NeuralCorrection(Plain(activation=lambda x: x))), "field activation"),
    ],
)
def test_what_does_not_fit_is_refused_by_its_cause(attempt, message):
    with pytest.raises(DgnnError, match=message):
        attempt()


def test_a_spec_names_a_function_by_its_path():
    spec = spec_of(NeuralCorrection(Plain(activation=jnp.tanh), "neighbours", "flux", interval=3))
    again = build_correction(json.loads(json.dumps(spec)))
    assert spec["activation"]["_target_"].endswith(".tanh") and again.module.activation(0.5) == jnp.tanh(0.5)
    assert (again.inputs, again.output, again.interval) == ("neighbours", "flux", 3)

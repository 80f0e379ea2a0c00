"""Every cotangent of the native adjoint, against XLA's and against finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gas_solver, relative, rough_state
from jax.tree_util import Partial
from meshes import jumbled, wavy
from test_boundaries import ROE, every_condition, gas

from dgnn import DgnnError, Mesh, PolynomialForcing, Solver, Wall, rollout
from dgnn.solver.halo import own_elements
from dgnn.solver.sharding import over_slabs

DT = 2e-3
slow = pytest.mark.slow


def profile(size, x, t):
    return size * jnp.sin(2 * x[0] + t)


def pushed(size, q, x, t):
    return [0.0, size * q[0] * jnp.sin(x[1]), *[0.0] * (len(q) - 2)]


def curved(dim=2, scheme=ROE, elements=None, bend=wavy, **options):
    """Its element count leaves spare lanes in a vector of any width."""
    conditions = every_condition(dim) | {"y_min": Wall((Partial(profile, 0.3), *[0.0] * (dim - 1)), 3.1)}
    problem = dataclasses.replace(gas(dim, **conditions), source=Partial(pushed, 0.2))
    mesh = jumbled(elements or ((5, 3) if dim == 2 else (3, 1, 3)), order=2, bend=bend)[1]
    return Solver(problem, mesh, 5 - dim, scheme, **options)


def graded(**options):
    def bend(x):
        return wavy(np.stack([np.exp(2.35 * x[0] / x[0].max()) / 8, x[1]]))

    solver = curved(2, dataclasses.replace(ROE, time="paired10"), (13, 3), bend, **options)
    assert len(np.unique(solver.pairing.levels)) > 1
    return solver


def with_shocks(**options):
    scheme = dataclasses.replace(ROE, shock_capturing=True, positivity=0.96)
    return curved(2, scheme, **options)


def with_closure(**options):
    return curved(2, dataclasses.replace(ROE, closure="vreman"), **options)


def box(**options):
    return gas_solver((3, 5), **options)


def everything(solver):
    """A value for each thing that some steps depend on."""
    q, random = rough_state(solver), np.random.default_rng(5)
    return {
        "state": q,
        "parameters": np.array(solver.problem.parameters),
        "nodes": solver.geometry.x,
        "forcing": random.standard_normal((2, *q.shape)),
        "viscosity": 0.01 * random.random(q.shape[1:]),
    }


def cost_on(solver, steps=3, **options):
    dt = DT / 10 if solver.pairing else DT
    weights = rough_state(solver, 1) - rough_state(solver, 2)

    def cost(values):
        changed = solver.with_parameters(list(values["parameters"])).with_nodes(values["nodes"])
        fields = {"forcing": PolynomialForcing(values["forcing"]), "viscosity": values["viscosity"]}
        return (weights * changed.advance(values["state"], 0.1, dt, steps, **fields, **options)).sum()

    return cost


def difference(cost, values, name, direction, step):
    """Central, of fourth order."""
    moved = [cost(values | {name: values[name] + count * step * direction}) for count in (-2, -1, 1, 2)]
    return float(np.dot(moved, [1, -8, 8, -1])) / (12 * step)


KINDS = {
    "curved": curved,
    "local steps": pytest.param(graded, marks=slow),
    "shocks": pytest.param(with_shocks, marks=slow),
    "closure": pytest.param(with_closure, marks=slow),
    "box": pytest.param(box, marks=slow),
    "hexahedra": pytest.param(lambda **options: curved(3, **options), marks=slow),
}


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_each_cotangent_matches_finite_differences(make):
    solver = make(backend="native")
    values, cost = everything(solver), jax.jit(cost_on(solver))
    gradient, random = jax.jit(jax.grad(cost))(values), np.random.default_rng(1)
    for name in ("state", "nodes", "forcing", "viscosity"):
        direction = random.standard_normal(values[name].shape)
        expected = difference(cost, values, name, direction, 1e-4 if name == "forcing" else 1e-7)
        assert (gradient[name] * direction).sum() == pytest.approx(expected, rel=1e-6), name
    for found, direction in zip(gradient["parameters"], np.eye(len(values["parameters"]))):
        # A long step may cross a kink of a flux or a closure, and a short one drowns a small slope in round-off.
        slopes = [difference(cost, values, "parameters", direction, step) for step in (1e-3, 3e-5, 1e-6, 1e-7)]
        assert pytest.approx(float(found), rel=1e-6, abs=1e-8) in slopes


@slow
@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_each_cotangent_equals_xlas(make):
    solvers = make(backend="native"), make(backend="xla")
    native, xla = (jax.jit(jax.grad(cost_on(solver)))(everything(solver)) for solver in solvers)
    assert np.max(jax.tree.leaves(jax.tree.map(relative, native, xla))) < 1e-10


def test_no_bit_of_a_sum_depends_on_the_threads():
    def gradient(threads):
        solver = curved(elements=(61, 49), threads=threads)
        return jax.tree.leaves(jax.jit(jax.grad(cost_on(solver)))(everything(solver)))

    assert all(map(np.array_equal, gradient(1), gradient(0)))


@slow
@pytest.mark.parametrize(
    "make, shards", [(curved, 2), (graded, 2), (with_shocks, 4), (lambda **own: gas_solver((4, 5), **own), 2)]
)
def test_a_split_mesh_gives_the_same_cotangents(make, shards):
    whole, split = make(backend="native"), make(backend="native", shards=shards)
    partition, weights = split.split.partition, rough_state(whole, 1) - rough_state(whole, 2)
    rows = np.concatenate([own_elements(partition, part) for part in range(shards)])

    def local(fields, parameters, nodes):
        q, *terms = jnp.split(fields[:-1], 3)
        changed, forcing = (
            split.with_parameters(list(parameters)).with_nodes(nodes),
            PolynomialForcing(jnp.stack(terms)),
        )
        return changed.advance(q, 0.1, DT / 10 if whole.pairing else DT, 3, forcing=forcing, viscosity=fields[-1])

    def cost(values):
        fields = jnp.concatenate([values["state"], *values["forcing"], values["viscosity"][None]])[:, rows]
        return (
            weights * over_slabs(local, shards)(fields, values["parameters"], values["nodes"])[:, partition.place]
        ).sum()

    found, expected = (jax.jit(jax.grad(each))(everything(whole)) for each in (cost, cost_on(whole)))
    assert np.max(jax.tree.leaves(jax.tree.map(relative, found, expected))) < 1e-10


def energy_by_viscosity(solver):
    return lambda viscosity: (
        solver.with_parameters({"viscosity": viscosity}).advance(rough_state(solver), 0, DT, 2) ** 3
    ).sum()


def test_a_second_derivative_through_a_loop_keeps_the_kernels_rule():
    solver = gas_solver((2, 2), 1)
    slope = jax.grad(lambda q: (rollout(solver, q, dt=DT, steps=2, every=1)[1] ** 3).sum())
    assert jax.eval_shape(jax.jacfwd(slope), rough_state(solver)).shape == 2 * solver.shape


@slow
def test_forward_mode_and_a_second_derivative_work_on_the_default_back_end():
    solver = gas_solver((2, 2), 1)
    slope = jax.jit(jax.grad(cost := energy_by_viscosity(solver)))
    assert solver.backend == "native"
    assert jax.jit(jax.jacfwd(cost))(0.01) == pytest.approx(float(slope(0.01)), rel=1e-10)
    assert jax.jit(jax.jacfwd(slope))(0.01) == pytest.approx(float(slope(0.011) - slope(0.009)) / 0.002, rel=1e-6)
    with pytest.raises(DgnnError, match="no forward mode"):
        jax.jacfwd(energy_by_viscosity(gas_solver((2, 2), 1, backend="native")))(0.01)


@slow
def test_every_order_of_transformations_gives_xlas_derivatives():
    def derivatives(backend):
        solver = gas_solver((2, 2), 1, backend=backend)

        def cost(values):
            changed = solver.with_parameters({"viscosity": values[0]}).with_nodes(values[1] * solver.geometry.x)
            return (rollout(changed, values[2] * rough_state(solver), dt=DT, steps=4, every=2)[1] ** 3).sum()

        point = jnp.array([0.01, 1.1, 0.9])
        batch = jnp.stack([point, 1.1 * point])
        return [
            jax.jit(jax.hessian(cost))(point),
            jax.jit(jax.jacrev(jax.grad(cost)))(point),
            jax.jit(jax.grad(lambda point: jax.jvp(cost, [point], [jnp.ones(3)])[1]))(point),
            jax.jit(jax.grad(lambda batch: jax.vmap(cost)(batch).sum()))(batch),
            jax.jit(jax.vmap(jax.grad(cost)))(batch),
        ]

    assert np.max(list(map(relative, derivatives("auto"), derivatives("xla")))) < 1e-9


def test_a_gradient_by_a_parameter_holds_none_of_xlas_solver():
    program = jax.jit(jax.grad(energy_by_viscosity(box()))).lower(0.01).as_text()
    assert program.count("custom_call") == 2 and "dot_general" not in program


def test_what_the_kernel_takes_as_constant_is_never_given_a_zero():
    def by_step(backend):
        solver = gas_solver((2, 2), 1, backend=backend)
        return lambda dt: (solver.advance(rough_state(solver), 0.0, dt, 2) ** 3).sum()

    cost = jax.jit(by_step("auto"))
    assert jax.jit(jax.grad(cost))(DT) == pytest.approx(
        float(cost(1.001 * DT) - cost(0.999 * DT)) / (0.002 * DT), rel=1e-6
    )
    with pytest.raises(DgnnError, match="by the time or the step"):
        jax.grad(by_step("native"))(DT)
    solver = curved()
    arrays = solver.kernel.mesh_arrays
    with pytest.raises(DgnnError, match="use with_nodes"):
        jax.grad(lambda own: solver.on(arrays._replace(geometry=own)).step(rough_state(solver), 0, DT).sum())(
            arrays.geometry
        )


def test_a_profile_may_take_a_vector():
    def sloping(terms, x, t):
        return terms[0] + terms[1] * x[0]

    def lid(terms):
        return {"y_max": Wall((Partial(sloping, terms), 0.0))}

    def cost(terms):
        return (solver.with_boundaries(lid(terms)).step(rough_state(solver), 0.0, DT) ** 3).sum()

    terms = jnp.array([0.1, 0.2])
    solver = Solver(gas(default=Wall(), **lid(terms)), Mesh([2, 2], [[0, 1], [0, 1]]), 1, backend="native")
    assert jax.grad(cost)(terms).sum() == pytest.approx(float(cost(terms + 1e-3) - cost(terms - 1e-3)) / 2e-3, rel=1e-6)

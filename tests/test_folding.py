"""XLA is given no large constants to fold, as its interpreter would take minutes over them."""

import jax
import numpy as np
from helpers import rough_state

from dgnn import Mesh, Problem, Scheme, Slip, Solver, load_model, problems


def walled(elements):
    problem = Problem(equation=problems.flow(dim=2, viscosity=0.01).equation, boundaries={"default": Slip()})
    scheme = Scheme(surface_flux="damped_roe", acoustic_dissipation=0.5)
    return Solver(problem, Mesh(elements, [[0, 1]] * 2), 3, scheme, backend="xla")


def largest_folded(function, q, names):
    """The size of the largest real result, among the operations of these names, that depends on constants alone."""
    jaxpr = jax.make_jaxpr(function)(q).jaxpr
    varying, sizes = set(map(id, jaxpr.invars)), [0]
    for step in jaxpr.eqns:
        if step.primitive.name == "optimization_barrier" or varying & set(map(id, step.invars)):
            varying |= set(map(id, step.outvars))
        elif step.primitive.name in names:
            sizes += [result.aval.size for result in step.outvars if result.aval.dtype.kind == "f"]
    return max(sizes)


def test_a_models_fixed_weights_are_multiplied_out_beforehand():
    solver = walled([2, 2])
    corrected = load_model("flow2d-p3").corrected(solver)
    assert largest_folded(lambda q: corrected.forces(q, 0.0, 0.01), rough_state(solver), ["dot_general"]) < 2000


def test_a_large_mesh_is_not_folded():
    solver = walled([95, 80])
    assert largest_folded(lambda q: solver.rhs(q, 0.0), np.ones(solver.shape), ["custom_jvp_call", "jit"]) < 20_000

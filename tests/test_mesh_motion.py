"""Moving a mesh with its wall."""

import jax
import numpy as np
import pytest
from helpers import relative
from meshes import jumbled, wavy

from dgnn import DgnnError, Mesh, MeshMotion, Slip, Solver, problems
from dgnn.mesh.generators import annulus, cylinder


def on(mesh, order=3, conditions=None):
    return Solver(problems.flow(dim=mesh.dim, boundaries=conditions or {"default": Slip()}), mesh, order, backend="xla")


def test_a_ring_moves_as_the_exact_solution():
    """Its Jacobian is as r, so a shift of the inner circle solves u'' = 0 along the radius."""
    solver = on(annulus(12, 3, order=6), 6)
    motion, x = MeshMotion(solver, "Inner"), solver.geometry.x
    moved = motion(np.ones_like(motion.positions) * [[0.2], [-0.1]])
    assert np.allclose(np.hypot(*motion.positions), 1)
    assert relative(moved - x, np.multiply.outer([0.2, -0.1], (3 - np.hypot(*x)) / 2)) < 1e-5


def test_a_circle_becomes_a_slender_ellipse_and_a_fold_is_named():
    solver = on(cylinder(upstream=8, downstream=8, wake=2), 4)
    motion = MeshMotion(solver, "cylinder")
    ellipse = solver.with_nodes(motion(motion.positions * [[1.5], [-0.6]]))
    assert ellipse.weights.sum() == pytest.approx(solver.weights.sum(), rel=1e-8)  # its area is the circle's
    with pytest.raises(DgnnError, match=r"fold or mirror element \d+"):
        solver.with_nodes(motion(motion.positions + [[9.0], [0.0]]))


@pytest.mark.parametrize("elements", [(3, 4), (2, 3, 2)])
def test_elements_still_meet_in_any_numbering_and_every_derivative_is_there(elements, caplog):
    solver = on(jumbled(elements, order=2, bend=wavy)[1], 2)
    motion, random = MeshMotion(solver, ["y_min"]), np.random.default_rng(0)
    shift, weights = 0.01 * np.sin(motion.positions), random.standard_normal(solver.geometry.x.shape)
    solver.with_nodes(motion(shift))
    assert not caplog.text

    def cost(size):
        return (weights * (motion(size * shift) - solver.geometry.x)).sum() ** 2

    assert jax.jit(jax.grad(cost))(1.0) == pytest.approx(2 * float(cost(1.0)))
    assert jax.jit(jax.hessian(cost))(1.0) == pytest.approx(2 * float(cost(1.0)))


def test_nodes_slide_along_a_plane_and_a_periodic_box_stays_periodic():
    box = Mesh([3, 4], [[0, 1], [0, 2]])
    for solver, sliding in ((on(box), ["x_min", "x_max"]), (on(box, 3, {"y_min": Slip(), "y_max": Slip()}), [])):
        motion, (x, y) = MeshMotion(solver, "y_max", sliding), solver.geometry.x
        assert np.allclose(motion(np.ones_like(motion.positions) * [[0.0], [1.0]]), [x, 1.5 * y])


def test_bad_input_is_named():
    solver = on(annulus(8, 1))
    with pytest.raises(DgnnError, match="Did you mean inner"):
        MeshMotion(solver, "iner")
    with pytest.raises(DgnnError, match="normal to an axis"):
        MeshMotion(solver, "inner", sliding="outer")
    with pytest.raises(DgnnError, match="shape of positions"):
        MeshMotion(solver, "inner")(np.zeros(2))

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import legendre, polynomial

from dgnn import Basis, Mesh, project
from dgnn.analysis.fields import remesh
from dgnn.mesh import Geometry

families = st.sampled_from(["gauss", "lobatto"])
bases = st.builds(Basis, st.integers(1, 12), families)


@pytest.mark.parametrize("family", ["gauss", "lobatto"])
@pytest.mark.parametrize("degree", range(1, 13))
def test_quadrature_and_derivative_are_exact(degree, family):
    basis = Basis(degree, family)
    for power in range(2 * degree + (2 if family == "gauss" else 0)):
        assert basis.weights @ basis.nodes**power == pytest.approx((1 + (-1) ** power) / (power + 1), abs=1e-13)
    assert basis.derivative @ basis.nodes**degree == pytest.approx(degree * basis.nodes ** (degree - 1), abs=1e-11)


@given(bases, bases, st.integers(0, 99))
def test_filter_keeps_polynomials_of_the_lower_degree(source, target, seed):
    size = min(source.size, target.size)
    coefficients = np.random.default_rng(seed).standard_normal((size, size))
    before, after = (polynomial.polygrid2d(b.nodes, b.nodes, coefficients) for b in (source, target))
    assert project(before, source, target, 2) == pytest.approx(after, abs=1e-11)


@given(families, families, st.integers(4, 12))
def test_filter_removes_higher_modes(old, new, degree):
    source = Basis(degree, old)
    mode = legendre.Legendre.basis(degree)(source.nodes)
    assert project(mode, source, Basis(3, new), 1) == pytest.approx(0, abs=1e-13)


@given(st.integers(1, 7), st.integers(1, 7), st.integers(0, 99))
def test_remeshing_keeps_totals_and_polynomials(old, new, seed):
    box = [[0, 1], [-1, 2]]
    source, target = Geometry(Mesh([old, 3], box), Basis(4)), Geometry(Mesh([new, 2], box), Basis(3))
    noise = np.random.default_rng(seed).standard_normal((1, *source.x.shape[1:]))
    assert (remesh(noise, source, target) * target.weights).sum() == pytest.approx((noise * source.weights).sum())
    cubic, expected = (g.x[:1] ** 3 * g.x[1:] ** 2 for g in (source, target))
    assert remesh(cubic, source, target) == pytest.approx(expected, abs=1e-12)

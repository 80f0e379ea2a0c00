"""A formula gives what its writer meant, or is refused."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import read

from dgnn import DgnnError, Formula

X, Y = np.meshgrid(np.linspace(-1.75, 1.75, 8), np.linspace(-1.7, 1.8, 8))
RIGHT, UP = X > 0, Y > 0
MEANINGS = {
    "where(x>0 & y>0, 2, 1)": 1 + (RIGHT & UP),
    "where(x>0.5 | y<=-1, 2, 1)": 1 + ((X > 0.5) | (Y <= -1)),
    "x>0 && y>0 || x<-1": RIGHT & UP | (X < -1),
    "x<-1 | x>0 & y>0": RIGHT & UP | (X < -1),
    "(x>0) & y>1": RIGHT & (Y > 1),
    "0<x<1 & -1 < y-0.5 < 0": RIGHT & (X < 1) & (abs(Y) < 0.5),
    "1 < x^2+y^2 < 2 & ~(x>0)": (abs(X**2 + Y**2 - 1.5) < 0.5) & ~RIGHT,
    "1 + 2*(x>0 & y>0)": 1 + 2 * (RIGHT & UP),
    "not x>0 and y>0": ~RIGHT & UP,
    "not (x>0 | y>0)": ~(RIGHT | UP),
    "~(x>0) * (y>0)": ~RIGHT & UP,
    "(x>0)*(y>0) | (x<-1)": RIGHT & UP | (X < -1),
    "(1 - (x>0)) & (y>0)": ~RIGHT & UP,
    "((x>0) | (y>0)) and x<1": (RIGHT | UP) & (X < 1),
    "(x>0) != (y>0)": RIGHT ^ UP,
    "y < (x + 1) < 2": (Y < X + 1) & (X < 1),
    "y - 1 < 2*x < y + 1": abs(2 * X - Y) < 1,
    "2*x^2 - y^-2 + -2^2": 2 * X**2 - 1 / Y**2 - 4,
    "1  # the base\n + x": 1 + X,
}


@pytest.mark.parametrize("text", MEANINGS)
def test_a_formula_gives_what_was_meant(text):
    assert Formula(text, 2)([X, Y], 0.0) == pytest.approx(MEANINGS[text].astype(float))


def test_logic_works_on_jax_arrays_too():
    found = Formula("~(x>0) & y>0", 2)([jnp.asarray(X), jnp.asarray(Y)], 0.0)
    assert np.array_equal(found, ~RIGHT & UP)


@pytest.mark.parametrize(
    "text",
    [
        "1 + (x>0) & (y>0)",
        "(x>0) | (y>0) * 2",
        "abs(x) and abs(y) < 1",
        "x>0 and 2 or 1",
        "(x>0) & (y>0) == 0",
        "(x<1) and (x>0) | (y>0)",
        "not (x>0) & (y>0)",
        "not (x>0) * (y>0)",
        "~x>0",
        "(x>0) ^ (y>0)",
        "x>0 ^ y>0",
        "(x>0) ^ y>0",
        "x>0 ^ (y>0)",
        "x>0 * y>0",
        "x>0.5 + y>0.5",
        "0<x<1 * 0<y<1",
        "0<x>1",
        "x>0 == y>0",
        "x != y != 0",
    ],
)
def test_a_formula_with_two_readings_is_refused_with_a_way_to_write_it(text):
    with pytest.raises(DgnnError, match=r"brackets|write \(x>0\)"):
        Formula(text, 2)


def test_a_quadrant_of_dense_gas(dgnn):
    box = ["equation=flow", "mesh.elements=[2,2]", "mesh.bounds=[[-1,1],[-1,1]]", "order=2", "backend=xla"]
    dgnn("simulate", *box, "initial.density=where(x>0.1 & y>0.1, 2, 1)", "t_end=0", "out=a.h5")
    x, y = read("a.h5", "x")
    assert np.array_equal(read("a.h5")[0, 0], 1 + ((x > 0.1) & (y > 0.1)))

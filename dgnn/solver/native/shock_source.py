"""What a kernel's source gains from shock capturing and from the limiter: the Python side of blend.h and limiter.h."""

from functools import partial

import jax
import numpy as np

from dgnn.basis import Basis
from dgnn.physics import Problem, Values
from dgnn.physics.condition import Point
from dgnn.solver.blending import NEIGHBOURS_SHARE, Shells, orthonormal_modes, shell_of_modes, subcell_normals
from dgnn.solver.native.terms import Term, table
from dgnn.solver.pointwise import Pointwise, Scheme
from dgnn.solver.positivity import kept_share, positive_names

Addition = tuple[list[str], dict[str, Term]]
"""Lines of constants, and terms."""


def blend_source(problem: Problem, scheme: Scheme, basis: Basis, curved: bool) -> Addition:
    equation, shells = problem.equation, len(Shells._fields)
    example = equation.primitives((1.0,) * len(equation.variables))
    structure, sensors = jax.tree.structure(example), len(scheme.indicator.sensors(equation, example))

    def terms(parameters: Values) -> Pointwise:
        return Pointwise(problem.with_parameters(parameters).equation, scheme)

    def point(values: Values) -> Point:
        return jax.tree.unflatten(structure, values)

    def sensed(c: Values, a: Values) -> Values:
        return scheme.indicator.sensors(terms(c).equation, point(a))

    def blend(c: Values, energies: jax.Array) -> jax.Array:
        by_sensor = [Shells(*own) for own in energies.reshape(sensors, shells, 1)]
        return terms(c).blend(by_sensor, basis.degree)

    def subcell(axis: int, c: Values, a: Values, b: Values, normal: Values) -> Values:
        return terms(c).subcell(axis, point(a), point(b), normal if curved else None)

    lines = [
        "#define DGNN_BLENDS",
        table("int", "SENSORS", sensors),
        table("int", "SHELLS", shells),
        table("int", "SHELL_OF", shell_of_modes(basis.degree, equation.dim)),
        table("Real", "MODES", orthonormal_modes(basis)),
        table("Real", "SUBCELL_NORMALS", subcell_normals(basis)),
        table("Real", "NEIGHBOURS_SHARE", NEIGHBOURS_SHARE),
    ]
    size = len(jax.tree.leaves(example))
    fluxes = {
        f"subcell_flux<{axis}>": Term(partial(subcell, axis), [size, size, equation.dim], 2, geometric=(2,))
        for axis in range(equation.dim)
    }
    return lines, fluxes | {
        "sensors": Term(sensed, [size], 1),
        "own_blend": Term(blend, [sensors * shells], 1, arrays=True),
    }


def limiter_source(problem: Problem, floor: float, basis: Basis, dtype: np.dtype) -> Addition:
    names, variables = positive_names(problem.equation), len(problem.equation.variables)

    def positive(name: str, c: Values, q: Values) -> Values:
        return [problem.with_parameters(c).equation.positive(tuple(q))[name]]

    lines = [
        "#define DGNN_LIMITS",
        table("int", "POSITIVES", len(names)),
        table("Real", "FLOOR", floor),
        table("Real", "NODE_WEIGHTS", basis.tensor_weights(problem.equation.dim).ravel()),
    ]
    terms = {f"positive<{number}>": Term(partial(positive, name), [variables], 1) for number, name in enumerate(names)}
    terms["kept_share"] = Term(lambda c, values: [kept_share(values[0], values[1], floor, dtype)], [2], 1)
    return lines, terms

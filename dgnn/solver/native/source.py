"""Assembles a kernel's source: its sizes, the printed physics, and the hand-written sweeps."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from dgnn.mesh import Geometry
from dgnn.physics import Problem, Scalar, Values
from dgnn.physics.condition import Condition, Point
from dgnn.solver.boundaries import Boundaries, connect_boundaries
from dgnn.solver.dgsem import axis_scales, central_derivative, node_gaps
from dgnn.solver.native.entries import Entry, entry_named
from dgnn.solver.native.forms import physics_form
from dgnn.solver.native.packing import is_affine
from dgnn.solver.native.printer import Printer
from dgnn.solver.native.shock_source import Addition, blend_source, limiter_source
from dgnn.solver.native.terms import FIELDS_ALONE, Asked, Term, table
from dgnn.solver.paired import Pairing
from dgnn.solver.pointwise import Metric, Pointwise, Scheme


class _Code(NamedTuple):
    text: str
    operations: dict[str, int]
    """Of each generated function."""


_generated: dict[tuple[object, ...], _Code] = {}
"""Solvers of one physics share their code, whatever their meshes are."""


class KernelSource:
    """A node's geometry is the metric and 1/J, unless the mesh is a periodic box of equal elements."""

    def __init__(
        self,
        problem: Problem,
        geometry: Geometry,
        scheme: Scheme,
        dtype: np.dtype,
        boundaries: Boundaries | None = None,
        pairing: Pairing | None = None,
    ) -> None:
        self.boundaries = boundaries = boundaries or connect_boundaries(geometry.mesh, problem.conditions)
        self.pairing, self.tableau = pairing, (pairing or scheme).tableau
        self.by_table = not boundaries.is_periodic_box or geometry.mesh.dim == 1
        # In the problem's order, which unlike the boundaries' is the same on every mesh.
        self.condition_keys = [key for key in problem.conditions if key in boundaries.condition_keys]
        basis, curved = geometry.basis, geometry.curved or self.by_table
        self.affine = self.by_table and is_affine(geometry)
        # Eight float32 elements fill half an AVX-512 vector. Smaller meshes are not worth a kernel of their own.
        self.short_rows = not self.by_table and dtype.itemsize == 4 and 4 < geometry.box.elements[-1] <= 8
        self.problem, self.basis, self.scheme, self.curved, self.dtype = problem, basis, scheme, curved, dtype
        equation = problem.equation
        self.dim, self.variables = equation.dim, len(equation.variables)
        state = [1.0] * self.variables
        self.point: Any = jax.tree.structure(jax.eval_shape(equation.primitives, tuple(state)))
        self.gradients = len(jax.eval_shape(lambda q: equation.gradient_variables(equation.primitives(q)), state))
        self._gaps = node_gaps(np.ones(self.dim) if curved else axis_scales(geometry), basis)
        self.geometry = curved * (self.dim**2 + 1)
        conditions = [problem.conditions[key] for key in self.condition_keys]
        self.zero_gradient = [bool(self.gradients and condition.has_zero_gradient) for condition in conditions]

    def text(
        self,
        entry: Entry | str,
        extra: str = "",
        more_terms: Mapping[str, Term] | None = None,
        viscous: bool = False,
        asked: Asked = FIELDS_ALONE,
    ) -> str:
        """The source of one handler. If `viscous`, it takes a field that is added to the viscosity."""
        entry, form = entry_named(entry), None if more_terms else self._form()
        key = (form, entry, extra, viscous, asked)
        code = _generated.get(key) or self._generate(entry, extra, more_terms or {}, viscous, asked)
        if form is not None:
            _generated[key] = code
        self._operations = code.operations
        return code.text

    def _form(self) -> tuple[object, ...] | None:
        """All that `_generate` reads of this object, unless that holds a user's code."""
        physics = physics_form(self.problem, self.scheme)
        layout = self.by_table, self.curved, self.affine, self.short_rows, tuple(self.condition_keys)
        gaps, stages = self.scheme.closure and tuple(self._gaps), self.pairing and self.pairing.stages
        return None if physics is None else (physics, self.basis, self.dtype, layout, gaps, stages)

    def _generate(self, entry: Entry, extra: str, more_terms: Mapping[str, Term], viscous: bool, asked: Asked) -> _Code:
        printer, is_adjoint = Printer(len(self.problem.parameters)), entry.header.endswith("adjoint")
        nonzero, terms = {}, {**self._terms(viscous), **more_terms}
        lines: list[str] = []
        for own_lines, own_terms in self._additions():
            lines, terms = lines + own_lines, terms | own_terms
        for name, term in terms.items():
            nonzero[name] = printer.function(name, term.forward, term.sizes, arrays=term.arrays)[0]
            if is_adjoint and term.varying:
                adjoint = partial(term.adjoint, asked=asked)
                printer.function(f"adjoint_{name}", adjoint, [*term.sizes, len(nonzero[name])], True, term.arrays)
        sizes = {
            "DIM": self.dim,
            "N": self.basis.size,
            "VARIABLES": self.variables,
            "PRIMITIVES": self.point.num_leaves,
            "GRADIENTS": self.gradients,
            "GEOMETRY": self.geometry,
            "CURVED": int(self.curved),
            "AFFINE": int(self.affine),
            "CONDITIONS": len(self.condition_keys),
            "PAIRED": int(self.pairing is not None),
            "HAS_SOURCE": int(self.problem.source is not None),
            "ADDED_VISCOSITY": int(viscous),
            "ASKED": len(asked.parameters),
            "BY_GEOMETRY": int(asked.geometry),
        }
        switches = {"SHORT_ROWS": self.short_rows, "TABLE": self.by_table, "ADJOINT": is_adjoint}
        switches |= {"PAIRED": self.pairing is not None, "ZERO_GRADIENT": any(self.zero_gradient)}
        text = "\n".join(
            [
                f"using Real = {'double' if self.dtype.itemsize == 8 else 'float'};",
                *(f"#define DGNN_{name}" for name, applies in switches.items() if applies),
                '#include "simd.h"',
                *(table("int", name, size) for name, size in sizes.items()),
                table("bool", "ZERO_GRADIENT", self.zero_gradient) if any(self.zero_gradient) else "",
                table("double", "CENTRAL", central_derivative(self.basis)),
                table("double", "WEIGHTS", self.basis.weights),
                table("double", "RK", self.tableau),
                table("Real", "COUPLING", self.pairing.coupling) if self.pairing else "",
                table("bool", "DIFFUSES", np.reshape(nonzero["viscous_flux"], (self.dim, -1)).any(axis=0)),
                *lines,
                printer.text(),
                extra,
                entry.declarations,
                f'#include "{entry.header}.h"\n',
            ]
        )
        return _Code(text, printer.operations)

    def _additions(self) -> Iterator[Addition]:
        if self.scheme.shock_capturing:
            yield blend_source(self.problem, self.scheme, self.basis, self.curved)
        if self.scheme.positivity is not None:
            yield limiter_source(self.problem, self.scheme.positivity, self.basis, self.dtype)

    @property
    def operations_per_node(self) -> float:
        """The arithmetic of one stage as written, with a multiply-add as two. It needs a call of `text` first."""
        count, size, variables = self._operations, self.basis.size, self.variables
        pairs = (size - 1) / 2 * (count["volume_flux<0>"] + 4 * variables)
        faces = (count["surface_flux<0>"] + 2 * count["primitives"] + 7 * variables) / size
        derivatives = 2 * self.gradients * (2 * (size - 1) + 2 / size)  # of the gradient variables and their fluxes
        return count["primitives"] + count["viscous_flux"] + 3 * variables + self.dim * (pairs + faces + derivatives)

    def _terms(self, takes_viscosity: bool) -> dict[str, Term]:
        dim, size, geometry = self.dim, self.point.num_leaves, self.geometry
        point = self.point.unflatten

        def law(parameters: Values) -> Any:
            return self.problem.with_parameters(parameters).equation

        def metric(node: Values) -> Any:
            return [node[a * dim : (a + 1) * dim] for a in range(dim)] if self.curved else None

        def volume(axis: int, c: Values, a: Values, b: Values, node_a: Values, node_b: Values) -> Values:
            return Pointwise(law(c), self.scheme).volume(axis, point(a), point(b), metric(node_a), metric(node_b))

        def surface(axis: int, c: Values, a: Values, b: Values, node: Values) -> Values:
            return Pointwise(law(c), self.scheme).surface(axis, point(a), point(b), metric(node))

        def diffusing(
            a: Values, slopes: Values, node: Values
        ) -> tuple[Point, list[Values], Metric, Scalar, list[float]]:
            by_axis = [slopes[axis * self.gradients : (axis + 1) * self.gradients] for axis in range(dim)]
            return point(a), by_axis, metric(node), node[dim**2] if self.curved else None, self._gaps

        def viscous(c: Values, a: Values, slopes: Values, added: Values, node: Values) -> Values:
            if not self.gradients:
                return [0.0] * (dim * self.variables)
            flux = Pointwise(law(c), self.scheme).viscous(*diffusing(a, slopes, node), *added)
            return [value for row in flux for value in row]

        def zero_gradient(c: Values, a: Values, slopes: Values, added: Values, node: Values, normal: Values) -> Values:
            return Pointwise(law(c), self.scheme).zero_gradient_flux(*diffusing(a, slopes, node), normal, *added)

        def source(c: Values, q: Values, node: Values, x: Values, t: Values) -> Values:
            function = self.problem.with_parameters(c).source
            if function is None:
                return [0.0] * self.variables
            values = function(tuple(q), x, t[0])
            return [value * (1 / node[dim**2]) for value in values] if self.curved else values

        def condition(key: str | None, c: Values) -> Condition:
            return Condition() if key is None else self.problem.with_parameters(c).conditions[key]

        def jump(key: str | None, c: Values, a: Values, normal: Values, x: Values, t: Values) -> Values:
            own = law(c).gradient_variables(point(a))
            given = (
                Pointwise(law(c), self.scheme).boundary_values(condition(key, c), point(a), normal, x, t[0])
                if own
                else ()
            )
            return [on_face - inner for on_face, inner in zip(given, own, strict=True)]

        def through(key: str | None, c: Values, a: Values, own: Values, normal: Values, x: Values, t: Values) -> Values:
            inner = own if self.gradients else None
            return Pointwise(law(c), self.scheme).boundary_flux(condition(key, c), point(a), normal, x, t[0], inner)

        state, diffused = [self.variables], [size, dim * self.gradients, int(takes_viscosity)]
        terms = {
            "primitives": Term(lambda c, q: jax.tree.leaves(law(c).primitives(tuple(q))), state, 1),
            "checked": Term(lambda c, q: law(c).checked(tuple(q)), state, 1),
            "observables": Term(lambda c, q: law(c).observables(tuple(q)), state, 1),
            "gradient_variables": Term(lambda c, a: law(c).gradient_variables(point(a)), [size], 1),
            "viscous_flux": Term(viscous, [*diffused, geometry], 3, geometric=(3,)),
            "source": Term(source, [*state, geometry, dim, 1], 1, geometric=(1, 2)),
        }
        if any(self.zero_gradient):
            terms["zero_gradient_flux"] = Term(zero_gradient, [*diffused, geometry, dim], 3, geometric=(3, 4))
        for axis in range(dim):
            both_nodes = [size, size, geometry, geometry]
            terms[f"volume_flux<{axis}>"] = Term(partial(volume, axis), both_nodes, 2, geometric=(2, 3))
            terms[f"surface_flux<{axis}>"] = Term(partial(surface, axis), [size, size, geometry], 2, geometric=(2,))
        # The sweeps name these templates even on a mesh with no boundary.
        for number, key in enumerate([*self.condition_keys] or [None] if self.by_table else ()):
            face = [dim, dim, 1]  # its normal, its position and the time
            terms[f"boundary_jump<{number}>"] = Term(partial(jump, key), [size, *face], 1, geometric=(1, 2))
            terms[f"boundary_flux<{number}>"] = Term(partial(through, key), [size, *state, *face], 2, geometric=(2, 3))
        return terms

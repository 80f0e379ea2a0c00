"""The general correction in the native kernel: alone with its adjoint for training, and fused for runs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PyTree

from dgnn.correction.base import HEADERS
from dgnn.correction.general.element import KINDS, WallVelocity
from dgnn.correction.general.network import Matrices, Wiring
from dgnn.correction.general.shapes import RANGES, Range, Shapes, face_kinds, shapes_of
from dgnn.mesh import Geometry, Mesh, UnstructuredMesh
from dgnn.mesh.faces import turned_nodes
from dgnn.mesh.metrics import determinant
from dgnn.mesh.ordering import turned_table
from dgnn.physics import Euler, Scalar, Values
from dgnn.solver import Solver
from dgnn.solver.forcing import legendre_change
from dgnn.solver.native.arguments import Clock, MeshArrays, by_parameter, numbers_asked
from dgnn.solver.native.derivatives import Differentiable, is_asked
from dgnn.solver.native.entries import ON_MESH, PARAMETER_SUMS, Entry, forced_by
from dgnn.solver.native.foreign import Buffer, constant, like
from dgnn.solver.native.terms import FIELDS_ALONE, Asked, Term, table
from dgnn.support.errors import require

Fixed = tuple[MeshArrays, ArrayLike, Scalar, jax.Array]
"""The mesh, its shapes, the step and the parameters."""
ByName = dict[str, jax.Array]
Acting = Bool[jax.Array, " element"] | None
"""The elements that call the network, if not all do."""

_GENERAL = ON_MESH.extended(
    "general",
    inputs=("shapes", *Matrices._fields),
    scratch=("traces", "given", "own", "fractions", "walls", "layers", "passes", "blended"),
    folder=HEADERS,
)
STEPS = _GENERAL.extended("general_steps", outputs=("state",))
FORCING = _GENERAL.extended("general_forcing", outputs=("forcing", "walls"))
FORCING_ADJOINT = _GENERAL.extended(
    "general_adjoint",
    inputs=("forcing_bar", "walls_bar"),
    outputs=("state", *Matrices._fields, "parameters"),
    scratch=("state_bar", "gain_bar", "walls_bar", "traces_bar", *PARAMETER_SUMS),
)


def packed_shapes(solver: Solver, size: int | None = None, limits: Range = RANGES[1]) -> np.ndarray:
    """`shapes_by_block` as one run, or the key to it.

    With the `size` of `pad_alike`, it has one shape for all solvers of a `program_key`, and suits their stand-in.
    """
    assert solver.kernel is not None
    shapes = shapes_by_block(solver, limits)
    spare = 0 if size is None else solver.kernel.most_blocks(size) - len(shapes)
    return constant((np.pad(shapes, ((0, spare), (0, 0), (0, 0))) if spare else shapes).ravel())


def trusting_only(solver: Solver, shapes: np.ndarray, trusted: Bool[jax.Array, " element"]) -> jax.Array:
    """`shapes_by_block` as one run, in which the correction leaves all but the `trusted` elements alone."""
    assert solver.kernel is not None and Shapes._fields[-1] == "trust"
    by_block = trusted[solver.kernel.packing.order].reshape(len(shapes), -1)
    return jnp.asarray(shapes).at[:, -1].multiply(by_block.astype(shapes.dtype)).ravel()


def shapes_by_block(solver: Solver, limits: Range = RANGES[1]) -> Float[np.ndarray, "block value lane"]:
    """Those of the elements as the kernel has turned them."""
    assert solver.kernel is not None
    packing, count = solver.kernel.packing, solver.mesh.size
    symmetry = np.zeros(count, int)
    symmetry[packing.order] = packing.symmetry
    faces, old_slots = turned_table(solver.boundaries.table, symmetry)
    own = solver.geometry.part(np.arange(count))
    places = np.arange(count)[:, None], turned_nodes(solver.basis.size, own.mesh.dim)[symmetry]
    x = own.x.reshape(len(own.x), count, -1)[:, *places].reshape(own.x.shape)
    turned = Geometry(UnstructuredMesh(x, faces, np.arange(count)), solver.basis)
    vars(turned)["jacobian"] = own.jacobian.reshape(count, -1)[places]
    # A mirrored element's metric points the other way.
    vars(turned)["metric"] = turned.metric * np.sign(determinant(x, solver.basis))
    kinds = face_kinds(solver.problem, solver.boundaries, limits.sliding_walls)
    shapes = shapes_of(turned, faces, kinds[old_slots], limits)
    rows = np.concatenate([values.reshape(-1, count) for values in shapes], dtype=solver.dtype)[:, packing.order]
    return rows.reshape(len(rows), -1, solver.kernel.lanes).swapaxes(0, 1)


@cache
def _shape_sizes(wiring: Wiring) -> list[tuple[int, ...]]:
    element = wiring.element
    box = Mesh([1] * element.dim, [[0, 1]] * element.dim)
    return [
        values.shape for values in shapes_of(Geometry(box, element.basis), box.face_table(), np.zeros(2 * element.dim))
    ]


def _parcels(wiring: Wiring) -> int:
    element = wiring.element
    return -(-element.basis.size * (element.dim + 1) // (element.dim + 2))


@cache
def _tables(wiring: Wiring) -> str:
    element, counts = wiring.element, [math.prod(size) for size in _shape_sizes(wiring)]
    features, gates, acoustic = (
        len(space.labels) for space in (element.features, element.gates, element.acoustic_outputs)
    )
    sizes = {
        "INPUTS": features + gates + len(KINDS) * element.dim + bool(wiring.hidden),
        "HIDDEN": len(wiring.spaces["hidden"][0].slots) if wiring.hidden else 0,
        "SLIDING_WALLS": int(element.range.sliding_walls),
        "OUTPUTS": acoustic + len(element.slow_outputs.labels),
        "LATENTS": len(wiring.spaces["latent"][0].slots),
        "UNITS": len(wiring.units.slots),
        "SOUND_UNITS": len(wiring.spaces["acoustic"][1].slots),
        "RATE_ROWS": features + gates + wiring.rate_of,
        "FIRST_RATE": features + gates,
        "RATES": len(KINDS) * element.dim,
        "PARCELS": _parcels(wiring),
        "SHAPES": sum(counts),
        "FIRST_VOLUME": sum(counts[: Shapes._fields.index("volumes")]),
    }
    lines = [table("int", name, value) for name, value in sizes.items()]
    spaces = {
        "FEATURE": (element.features, 0),
        "GATE": (element.gates, features),
        "ACOUSTIC": (element.acoustic_outputs, 0),
        "SLOW": (element.slow_outputs, acoustic),
    }
    for name, (space, first) in spaces.items():
        rows, signs = space.images
        lines += [table("int", f"{name}_SLOTS", len(rows)), table("int", f"{name}_ROWS", first + rows)]
        lines.append(table("float", f"{name}_SIGNS", signs))
    for name in Matrices._fields:  # the C++ names them all, so one that the network lacks has another's tables
        for side, space in zip(("OUT", "IN"), wiring.spaces.get(name, wiring.spaces["acoustic"])):
            lines.append(table("int", f"{name.upper()}_{side}", [space.folding(c) for c in range(2**element.dim)]))
    return "\n".join(lines)


@dataclass(frozen=True)
class _Printed:
    """The functions of `Element`, for one element, on flat arrays in the kernel's order."""

    solver: Solver
    wiring: Wiring
    parts: int = 1

    def _gas(self, parameters: Values) -> Euler:
        gas = self.solver.problem.with_parameters(parameters).equation
        assert isinstance(gas, Euler)
        return gas

    def _state(self, flat: jax.Array) -> jax.Array:
        return flat.reshape(-1, self.solver.shape[0]).T[..., None]

    def _shapes(self, flat: jax.Array) -> Shapes:
        sizes = _shape_sizes(self.wiring)
        parts = jnp.split(flat, np.cumsum([math.prod(size) for size in sizes])[:-1])
        return Shapes._make(part.reshape(size) for part, size in zip(parts, sizes))

    def _traces(self, flat: jax.Array) -> jax.Array:
        dim, size = self.solver.dim, self.solver.basis.size
        rows = flat.reshape(_parcels(self.wiring), -1, dim + 2).swapaxes(1, 2).reshape(-1, 2 * dim, size ** (dim - 1))
        return rows[: size * (dim + 1)].reshape(size, dim + 1, 2 * dim, -1, 1)

    def traces(self, parameters: Values, q: jax.Array, shapes: jax.Array) -> jax.Array:
        traces = self.wiring.element.traces(self._gas(parameters), self._state(q), self._shapes(shapes))
        rows, (parcels, variables) = (
            traces.reshape(math.prod(traces.shape[:2]), -1),
            (_parcels(self.wiring), self.solver.shape[0]),
        )
        return (
            jnp.pad(rows, ((0, parcels * variables - len(rows)), (0, 0)))
            .reshape(parcels, variables, -1)
            .swapaxes(1, 2)
            .ravel()
        )

    def _wall(self, flat: jax.Array) -> WallVelocity:
        dim = self.solver.dim
        return flat.reshape(dim, 2 * dim, -1, 1) if self.wiring.element.range.sliding_walls else None

    def inputs(
        self,
        parameters: Values,
        q: jax.Array,
        own: jax.Array,
        beyond: jax.Array,
        shapes: jax.Array,
        dt: jax.Array,
        wall: jax.Array,
    ) -> jax.Array:
        arguments = self._state(q), self._traces(own), self._traces(beyond), self._shapes(shapes), dt, self._wall(wall)
        features, gates, rates, _, scale = self.wiring.element.inputs(self._gas(parameters), *arguments)
        return jnp.concatenate([part.ravel() for part in (features, gates, rates, scale) if part is not None])

    def answer(
        self, parameters: Values, q: jax.Array, outputs: jax.Array, shapes: jax.Array, wall: jax.Array
    ) -> jax.Array:
        element = self.wiring.element
        acoustic, slow = jnp.split(outputs[:, None], [len(element.acoustic_outputs.labels)])
        answer = element.answer(
            self._gas(parameters), self._state(q), acoustic, slow, self._shapes(shapes), self._wall(wall)
        )
        by_term = (part.reshape(element.terms, self.solver.shape[0], -1) for part in answer[:2])
        on_walls = element.first_force(answer).sum(axis=1)
        return jnp.concatenate([*(part.swapaxes(1, 2).ravel() for part in by_term), on_walls.ravel()])

    def fraction(self, parameters: Values, q: jax.Array, shapes: jax.Array, dt: jax.Array) -> jax.Array:
        arguments = self._gas(parameters), self._state(q), self._shapes(shapes), dt, self.parts
        return self.wiring.element.fraction_of_step(*arguments)

    def change(self, parameters: Values, span: Values) -> Values:
        return [entry for row in legendre_change(self.wiring.element.terms, *span) for entry in row]

    @property
    def terms(self) -> dict[str, Term]:
        element, (variables, _, *nodes) = self.wiring.element, self.solver.shape
        state, shapes = variables * math.prod(nodes), sum(map(math.prod, _shape_sizes(self.wiring)))
        traces = _parcels(self.wiring) * 2 * element.dim * state // element.basis.size
        outputs = len(element.acoustic_outputs.labels) + len(element.slow_outputs.labels)
        wall = 2 * element.dim**2 * math.prod(nodes[1:])
        local = {
            "general_fraction": Term(self.fraction, [state, shapes, 1], 0, arrays=True),
            "legendre_change": Term(self.change, [2], 0),
        }
        return (local if self.parts > 1 else {}) | {
            "general_traces": Term(self.traces, [state, shapes], 1, arrays=True),
            "general_inputs": Term(
                self.inputs, [state, traces, traces, shapes, 1, wall], 3, arrays=True, parametric=(5,)
            ),
            "general_answer": Term(self.answer, [state, outputs, shapes, wall], 2, arrays=True, parametric=(3,)),
        }


class _Call(NamedTuple):
    """All that one call of the network depends on."""

    weights: Matrices
    q: jax.Array
    dt: Scalar
    parameters: Values
    where: tuple[MeshArrays, ArrayLike]
    acts: Acting


@dataclass(frozen=True)
class NativeGeneral:
    solver: Solver
    wiring: Wiring
    shapes: ArrayLike
    """From `packed_shapes`."""
    hold: int
    parts: int = 1
    """Above one, the steps of `advance` have local intervals."""
    acts: Acting = None
    """`shapes` trusts these elements alone."""
    reference: Callable[[str, Matrices, Solver, jax.Array, Scalar, Acting], jax.Array] | None = None
    """Either result of a call in XLA, by its name, for the derivatives that the adjoint lacks."""

    def _run(
        self,
        entry: Entry,
        outputs: Mapping[str, jax.ShapeDtypeStruct],
        weights: Matrices,
        where: tuple[MeshArrays, ArrayLike],
        clock: Sequence[Scalar],
        state: jax.Array,
        asked: Asked = FIELDS_ALONE,
        **cotangents: jax.Array,
    ) -> dict[str, jax.Array]:
        """`where` is the mesh and its shapes."""
        assert self.solver.kernel is not None
        (mesh, shapes), classes = where, 2**self.solver.dim
        kernel = self.solver.kernel.on(mesh)
        inputs = kernel.nodal(state=state) | {"shapes": Buffer.of("the shapes", shapes)}
        for name, values in cotangents.items():
            shape = self._results_like(state)[name.removesuffix("_bar")].shape
            inputs[name] = Buffer("the cotangent", values, shape, state.dtype)
        for name, (rows, columns) in self.wiring.spaces.items():
            shape = (classes, len(rows.slots), len(columns.slots))
            inputs[name] = Buffer(f"the network's {name} matrix", getattr(weights, name), shape, jnp.float32)
        # A lone call of the network reads neither number, and so one kernel serves every interval.
        hold, parts = (self.hold, self.parts) if entry is STEPS else (1, 1)
        lines = [_tables(self.wiring), table("int", "HOLD", hold), table("int", "PARTS", parts)]
        lines += [forced_by(self.wiring.element.terms), "#define DGNN_LOCAL_INTERVALS" * (parts > 1)]
        lines.append("#define DGNN_BY_WEIGHTS" * ("latent" in outputs))
        terms = _Printed(self.solver, self.wiring, parts).terms
        return kernel.run(entry, clock, inputs, outputs, "\n".join(lines), terms, asked=asked)

    def _results_like(self, q: jax.Array) -> dict[str, jax.ShapeDtypeStruct]:
        """Each node of `walls` holds its whole element's force, so that it is laid out as any field is."""
        rows = {"forcing": self.wiring.element.terms * len(q), "walls": self.solver.dim}
        return {name: jax.ShapeDtypeStruct((count, *q.shape[1:]), q.dtype) for name, count in rows.items()}

    @property
    def _where(self) -> tuple[MeshArrays, ArrayLike]:
        assert self.solver.kernel is not None
        return self.solver.kernel.mesh_arrays, self.shapes

    def advance(
        self, weights: Matrices, q: jax.Array, t: Scalar, dt: Scalar, steps: Scalar, first: Scalar
    ) -> jax.Array:
        clock = Clock(t, dt / self.hold, self.solver.parameter_vector(), first * self.hold, steps * self.hold)
        return self._run(STEPS, {"state": like(q)}, weights, self._where, clock, state=q)["state"]

    def forcing(self, weights: Matrices, q: jax.Array, dt: Scalar) -> jax.Array:
        """Its terms follow one another on the first axis. It is zero on a stand-in's padding."""
        return self._differentiable("forcing", weights, q, dt)

    def wall_forces(self, weights: Matrices, q: jax.Array, dt: Scalar) -> Float[jax.Array, "dim element"]:
        """What each element hands to its walls as the correction interval begins."""
        return self._differentiable("walls", weights, q, dt).reshape(self.solver.dim, q.shape[1], -1)[..., 0]

    def _differentiable(self, result: str, weights: Matrices, q: jax.Array, dt: Scalar) -> jax.Array:
        """One `result` of a call of the network. The adjoint is by the state, the weights and the parameters."""

        def call(entry: Entry, outputs: Mapping[str, jax.ShapeDtypeStruct], given: _Call, **more: PyTree) -> ByName:
            clock = Clock(0.0, given.dt, given.parameters, first=0, steps=1)
            return self._run(entry, outputs, given.weights, given.where, clock, given.q, **more)

        def run(given: _Call) -> jax.Array:
            return call(FORCING, {result: self._results_like(given.q)[result]}, given)[result]

        def pull_back(given: _Call, _: None, cotangent: jax.Array, asked: _Call) -> _Call:
            numbers, names = numbers_asked(asked.parameters), self.wiring.spaces
            outputs = {name: like(getattr(given.weights, name)) for name in names if is_asked(asked.weights)}
            outputs |= {"state": like(given.q), "parameters": jax.ShapeDtypeStruct((len(numbers),), jnp.float64)}
            found = call(FORCING_ADJOINT, outputs, given, asked=Asked(numbers), **{f"{result}_bar": cotangent})
            weights = Matrices._make(found.get(name) for name in Matrices._fields)
            parameters = by_parameter(found["parameters"], asked.parameters)
            return asked._replace(weights=weights, q=found["state"], parameters=parameters)

        def in_xla(given: _Call) -> jax.Array:
            require(self.reference, "This native network has reverse mode alone, and none by the step.")
            assert self.reference is not None
            solver = self.solver.with_parameters(given.parameters)
            return self.reference(result, given.weights, solver, given.q, given.dt, given.acts)

        def instead(asked: _Call) -> Callable[[_Call], jax.Array] | None:
            require(not is_asked(asked.where), "The native network has no derivatives by its mesh's arrays.")
            return in_xla if asked.dt or self.solver.scheme.shock_capturing else None

        given = _Call(weights, q, dt, tuple(self.solver.problem.parameters), self._where, self.acts)
        return Differentiable(run, pull_back, in_xla, instead)(given)

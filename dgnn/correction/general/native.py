"""The general correction in the native kernel: alone with its adjoint for training, and fused for runs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from dgnn.correction.base import HEADERS
from dgnn.correction.general.element import KINDS
from dgnn.correction.general.network import Matrices, Wiring
from dgnn.correction.general.shapes import Shapes, face_kinds, shapes_of
from dgnn.mesh import Geometry, Mesh, UnstructuredMesh
from dgnn.mesh.faces import turned_nodes
from dgnn.mesh.metrics import determinant
from dgnn.mesh.ordering import turned_table
from dgnn.physics import Euler, Scalar, Values
from dgnn.solver import Solver
from dgnn.solver.native.arguments import Clock, MeshArrays
from dgnn.solver.native.entries import ON_MESH, Entry
from dgnn.solver.native.foreign import Buffer, constant, like
from dgnn.solver.native.kernel import forced_by
from dgnn.solver.native.terms import Term, table
from dgnn.support.errors import require

Fixed = tuple[MeshArrays, ArrayLike, Scalar, jax.Array]
"""The mesh, its shapes, the step and the parameters."""

_GENERAL = ON_MESH.extended(
    "general", inputs=("shapes", *Matrices._fields), scratch=("traces", "given", "passes"), folder=HEADERS
)
STEPS = _GENERAL.extended("general_steps", outputs=("state",))
FORCING = _GENERAL.extended("general_forcing", outputs=("forcing",))
FORCING_ADJOINT = _GENERAL.extended(
    "general_adjoint",
    inputs=("cotangent",),
    outputs=("state", *Matrices._fields),
    scratch=("state_bar", "gain_bar", "traces_bar"),
)


def packed_shapes(solver: Solver, size: int | None = None) -> np.ndarray:
    """`shapes_by_block` as one run, or the key to it.

    With the `size` of `pad_alike`, it has one shape for all solvers of a `program_key`, and suits their stand-in.
    """
    assert solver.kernel is not None
    shapes = shapes_by_block(solver)
    spare = 0 if size is None else solver.kernel.most_blocks(size) - len(shapes)
    return constant((np.pad(shapes, ((0, spare), (0, 0), (0, 0))) if spare else shapes).ravel())


def trusting_only(solver: Solver, shapes: np.ndarray, trusted: Bool[jax.Array, " element"]) -> jax.Array:
    """`shapes_by_block` as one run, in which the correction leaves all but the `trusted` elements alone."""
    assert solver.kernel is not None and Shapes._fields[-1] == "trust"
    by_block = trusted[solver.kernel.packing.order].reshape(len(shapes), -1)
    return jnp.asarray(shapes).at[:, -1].multiply(by_block.astype(shapes.dtype)).ravel()


def shapes_by_block(solver: Solver) -> Float[np.ndarray, "block value lane"]:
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
    shapes = shapes_of(turned, faces, face_kinds(solver.problem, solver.boundaries)[old_slots])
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
        "INPUTS": features + gates + len(KINDS) * element.dim,
        "OUTPUTS": acoustic + len(element.slow_outputs.labels),
        "LATENTS": len(wiring.spaces["latent"][0].slots),
        "UNITS": len(wiring.units.slots),
        "SOUND_UNITS": len(wiring.spaces["acoustic"][1].slots),
        "RATE_ROWS": features + gates + wiring.rate_of,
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
    return "\n".join(lines)


@dataclass(frozen=True)
class _Printed:
    """The functions of `Element`, for one element, on flat arrays in the kernel's order."""

    solver: Solver
    wiring: Wiring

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

    def inputs(
        self, parameters: Values, q: jax.Array, own: jax.Array, beyond: jax.Array, shapes: jax.Array, dt: jax.Array
    ) -> jax.Array:
        arguments = self._state(q), self._traces(own), self._traces(beyond), self._shapes(shapes), dt
        return jnp.concatenate(
            [part.ravel() for part in self.wiring.element.inputs(self._gas(parameters), *arguments)[:3]]
        )

    def answer(self, parameters: Values, q: jax.Array, outputs: jax.Array, shapes: jax.Array) -> jax.Array:
        element = self.wiring.element
        acoustic, slow = jnp.split(outputs[:, None], [len(element.acoustic_outputs.labels)])
        answer = element.answer(self._gas(parameters), self._state(q), acoustic, slow, self._shapes(shapes))
        by_term = (part.reshape(element.terms, self.solver.shape[0], -1) for part in answer[:2])
        return jnp.concatenate([part.swapaxes(1, 2).ravel() for part in by_term])

    @property
    def terms(self) -> dict[str, Term]:
        element, (variables, _, *nodes) = self.wiring.element, self.solver.shape
        state, shapes = variables * math.prod(nodes), sum(map(math.prod, _shape_sizes(self.wiring)))
        traces = _parcels(self.wiring) * 2 * element.dim * state // element.basis.size
        outputs = len(element.acoustic_outputs.labels) + len(element.slow_outputs.labels)
        return {
            "general_traces": Term(self.traces, [state, shapes], 1, arrays=True),
            "general_inputs": Term(self.inputs, [state, traces, traces, shapes, 1], 3, arrays=True),
            "general_answer": Term(self.answer, [state, outputs, shapes], 2, arrays=True),
        }


@dataclass(frozen=True)
class NativeGeneral:
    solver: Solver
    wiring: Wiring
    shapes: ArrayLike
    """From `packed_shapes`."""
    hold: int

    def _run(
        self,
        entry: Entry,
        outputs: Mapping[str, jax.ShapeDtypeStruct],
        weights: Matrices,
        where: tuple[MeshArrays, ArrayLike],
        clock: Sequence[Scalar],
        state: jax.Array,
        cotangent: jax.Array | None = None,
    ) -> dict[str, jax.Array]:
        """`where` is the mesh and its shapes."""
        assert self.solver.kernel is not None
        (mesh, shapes), classes = where, 2**self.solver.dim
        kernel = self.solver.kernel.on(mesh)
        inputs = kernel.nodal(state=state) | {"shapes": Buffer.of("the shapes", shapes)}
        if cotangent is not None:
            inputs["cotangent"] = Buffer("the cotangent", cotangent, self._forcing_like(state).shape, state.dtype)
        for name, (rows, columns) in self.wiring.spaces.items():
            shape = (classes, len(rows.slots), len(columns.slots))
            inputs[name] = Buffer(f"the network's {name} matrix", getattr(weights, name), shape, jnp.float32)
        tables = "\n".join(
            [_tables(self.wiring), table("int", "HOLD", self.hold), forced_by(self.wiring.element.terms)]
        )
        return kernel.run(entry, clock, inputs, outputs, tables, _Printed(self.solver, self.wiring).terms)

    def _forcing_like(self, q: jax.Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.wiring.element.terms * len(q), *q.shape[1:]), q.dtype)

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
        """Its terms follow one another on the first axis. It is zero on a stand-in's padding.

        It is differentiable in the state and the weights.
        """

        def call(
            entry: Entry,
            outputs: Mapping[str, jax.ShapeDtypeStruct],
            weights: Matrices,
            q: jax.Array,
            fixed: Fixed,
            **more: jax.Array,
        ) -> dict[str, jax.Array]:
            mesh, shapes, dt, parameters = fixed
            clock = Clock(0.0, dt / self.hold, parameters, first=0, steps=1)
            return self._run(entry, outputs, weights, (mesh, shapes), clock, state=q, **more)

        def run(weights: Matrices, q: jax.Array, fixed: Fixed) -> jax.Array:
            return call(FORCING, {"forcing": self._forcing_like(q)}, weights, q, fixed)["forcing"]

        def forward(
            weights: Matrices, q: jax.Array, fixed: Fixed
        ) -> tuple[jax.Array, tuple[Matrices, jax.Array, Fixed]]:
            require(
                not any(leaf.perturbed for leaf in jax.tree.leaves(fixed)),
                'The native network has no derivatives by physical parameters or the step. Use backend="xla".',
            )
            values = jax.custom_derivatives.custom_vjp_primal_tree_values((weights, q, fixed))
            return run(*values), values

        def backward(
            saved: tuple[Matrices, jax.Array, Fixed], cotangent: jax.Array
        ) -> tuple[Matrices | None, jax.Array | None, None]:
            if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
                return None, None, None
            weights, q, _ = saved
            outputs = {name: like(values) for name, values in {"state": q, **weights._asdict()}.items()}
            found = call(FORCING_ADJOINT, outputs, *saved, cotangent=cotangent)
            return Matrices._make(found[name] for name in Matrices._fields), found["state"], None

        differentiable = jax.custom_vjp(run)
        differentiable.defvjp(forward, backward, symbolic_zeros=True)
        return differentiable(weights, q, (*self._where, dt, self.solver.parameter_vector()))

"""Any Flax module as a correction, on any mesh."""

import dataclasses
import logging
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from dgnn.correction.base import Correction, Memory, Outputs, Samples, Scalings, State
from dgnn.correction.calling import Caller
from dgnn.correction.encoding import Encoding, ends_of
from dgnn.correction.features import Features
from dgnn.correction.mesh_context import MeshContext, mesh_context, module_context, periodic_axes
from dgnn.correction.modules import Call, Module, Tree, network_of
from dgnn.mesh import Mesh
from dgnn.physics import Scalar
from dgnn.solver import Solver
from dgnn.solver.precision import full_precision
from dgnn.solver.solver import PRECISIONS
from dgnn.support.errors import DgnnError, choose, require, require_above, require_count

log = logging.getLogger(__name__)
T = TypeVar("T")
INPUTS = ("element", "halo", "neighbours", "graph", "grid")
OUTPUTS = ("forcing", "flux", "viscosity")
COUPLINGS = ("stages", "after_step")


class Widths(NamedTuple):
    """Of the last axis of a module's `x`, and of what it returns."""

    features: int
    outputs: int


class NeuralWeights(NamedTuple):
    params: Tree
    statistics: Tree
    scalings: Scalings


@dataclass(frozen=True, eq=False)
class NeuralCorrection(Correction):
    """Any Flax module, linen or nnx, as a correction on any mesh. It sees all elements at once.

    Args:
        module: a module, or a class or function that makes one from `features`, `outputs` and `rngs`. A linen
            module's `outputs` field is set for it. It may also take a `context`, a `carry`, and a mode such as `train`.
        inputs: what the module reads. With `element`, `halo` or `neighbours` it is called as `module(x)`, with x as
            (element, feature). With `graph` it is `module(x, neighbours)`, with (element, face) indices. With `grid`,
            on a box, x is all nodes as one image, (x, y[, z], variable).
        output: what it gives at each node: a `forcing`, a `flux` whose divergence conserves, or an eddy `viscosity`.
        coupling: the term acts inside the Runge-Kutta `stages`, or is added `after_step`.
        interval: solver steps per call of the module.
        precision: of the module's inputs and parameters.
        floor: limits the gain on faint directions of the inputs.

    Example:
        ```python
        class Network(nn.Module):
            outputs: int = 0

            @nn.compact
            def __call__(self, x):
                return nn.Dense(self.outputs)(nn.gelu(nn.Dense(128)(x)))

        correction = dgnn.NeuralCorrection(Network(), inputs="neighbours", output="flux")
        ```
    """

    module: Module | Callable[..., Module]
    inputs: str = "neighbours"
    output: str = "forcing"
    coupling: str = "stages"
    interval: int = 1
    precision: str = "float32"
    floor: float = 0.2
    _kept: dict[Hashable, object] = field(default_factory=dict, init=False, repr=False)

    takes_any_step = True

    def __post_init__(self) -> None:
        require(
            isinstance(self.module, Module) or callable(self.module),
            f"NeuralCorrection takes a Flax module, linen or nnx, and {type(self.module).__name__} is none.",
        )
        require(
            not hasattr(self.module, "own_correction"),
            f"This network has a correction of its own. Use {getattr(self.module, 'own_correction', '')}(module).",
        )
        for name, choices in (("inputs", INPUTS), ("output", OUTPUTS), ("coupling", COUPLINGS)):
            choose(name, getattr(self, name), dict.fromkeys(choices))
        choose("precision", self.precision, PRECISIONS)
        require_count("interval", self.interval)
        require_above("floor", self.floor)
        require(
            self.coupling == "stages" or self.output != "viscosity",
            "An eddy viscosity acts inside the stages. Use coupling=stages, or another output.",
        )

    @property
    def hold(self) -> int:  # type: ignore[override]
        return int(self.interval)

    @property
    def conserves(self) -> bool:  # type: ignore[override]
        return self.output != "forcing"

    @property
    def takes_any_mesh(self) -> bool:  # type: ignore[override]
        return self.inputs != "grid"

    @property
    def gives_viscosity(self) -> bool:  # type: ignore[override]
        return self.output == "viscosity"

    @staticmethod
    def widths(solver: Solver, inputs: str = "neighbours", output: str = "forcing") -> Widths:
        """The widths for which to build a module, which depend on the equation and the order, and not on the mesh.

        Example:
            ```python
            features, outputs = dgnn.NeuralCorrection.widths(solver, inputs="graph")
            ```
        """
        choose("inputs", inputs, dict.fromkeys(INPUTS))
        choose("output", output, dict.fromkeys(OUTPUTS))
        return Widths(*Encoding.of(solver, inputs, output, "float32").widths(solver.shape[0]))

    def _once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]  # type: ignore[return-value]

    def _require_suitable(self, solver: Solver) -> None:
        require(solver.shards == 1, "A NeuralCorrection sees all elements at once, on one device. Use devices=1.")
        require(
            self.inputs != "grid" or isinstance(solver.mesh, Mesh),
            "inputs=grid needs a box of elements, and this mesh is unstructured. Use inputs=graph.",
        )
        require(
            self.output != "viscosity" or solver.equation.is_viscous,
            "output=viscosity needs a viscous equation. Give a viscosity above 0, however small, or use output=flux.",
        )

    def _caller(
        self,
        encoding: Encoding,
        solver: Solver,
        mesh: MeshContext,
        x: jax.Array,
        rates: jax.Array,
        t: Scalar,
        dt: Scalar,
    ) -> Caller:
        widths = encoding.widths(solver.shape[0])
        network = self._once(widths, lambda: network_of(self.module, *widths))
        offered = {}
        if "context" in network.arguments:
            periodic = periodic_axes(solver) if encoding.box else None
            offered["context"] = module_context(solver, mesh, rates, t, dt, self.precision, periodic)
        inputs = (x, jnp.asarray(mesh.neighbours).T) if self.inputs == "graph" else (x,)
        return Caller(network, Call(inputs, offered), widths[1], self.precision)

    def _blank_caller(self, encoding: Encoding, solver: Solver, mesh: MeshContext) -> Caller:
        """With inputs that have the right shapes, and no meaning."""
        rows = [count * solver.basis.size for count in encoding.box] if encoding.box else [len(mesh.is_real)]
        x = jnp.ones((*rows, encoding.widths(solver.shape[0])[0]), self.precision)
        return self._caller(encoding, solver, mesh, x, jnp.ones((2, *mesh.shapes.widths.shape)), 0.0, 1.0)

    def _try(self, encoding: Encoding, solver: Solver) -> None:
        jax.eval_shape(lambda mesh: self._blank_caller(encoding, solver, mesh).tried(), mesh_context(solver))

    def _fitting_encoding(self, solver: Solver) -> Encoding:
        self._require_suitable(solver)
        encoding = Encoding.of(solver, self.inputs, self.output, self.precision)
        try:
            self._try(encoding, solver)
        except DgnnError as error:
            if self.inputs != "graph":
                raise
            try:
                self._try(_without_jumps(encoding), solver)
            except DgnnError:
                raise error from error.__cause__
            log.warning(
                "This network is built for an element's own values alone. It would learn faster with the jumps at "
                "the faces too: build it for %d features.",
                encoding.widths(solver.shape[0])[0],
            )
            return _without_jumps(encoding)
        return encoding

    def _checked_encoding(self, solver: Solver) -> Encoding:
        self._require_suitable(solver)
        box = tuple(solver.geometry.box.elements) if self.inputs == "grid" else None
        kind = (tuple(solver.equation.parameters), solver.shape[0], solver.equation.dim, solver.basis, box)
        return self._once(("encoding", kind), lambda: self._fitting_encoding(solver))

    def _encoding(self, solver: Solver, scalings: Scalings) -> Encoding:
        """The one for which these scalings were fitted."""
        encoding, variables = Encoding.of(solver, self.inputs, self.output, self.precision), solver.shape[0]
        width = math.prod(scalings["input"].shape[:2]) + len(scalings.get("level", ()))
        if self.inputs == "graph" and width == _without_jumps(encoding).widths(variables)[0]:
            encoding = _without_jumps(encoding)
        require(
            width == encoding.widths(variables)[0],
            "These weights are for another order, equation or kind of inputs. Use the solver's own, or train them.",
        )
        return encoding

    def check(self, solver: Solver) -> None:
        """Traces the module, so that one which does not fit is refused before any training."""
        self._checked_encoding(solver)

    @full_precision
    def scalings_for(self, groups: Sequence[Samples]) -> Scalings:
        encodings = [self._checked_encoding(group.solver) for group in groups]
        require(
            len({(encoding.features, type(group.solver.equation)) for encoding, group in zip(encodings, groups)}) == 1,
            "One network needs one equation, order and kind of nodes in all its data. Train one for each.",
        )
        return encodings[0].fitted(groups, self.floor)

    def _first_variables(self, key: jax.Array, solver: Solver) -> tuple[Tree, Tree]:
        encoding = self._checked_encoding(solver)
        return jax.jit(lambda mesh, key: self._blank_caller(encoding, solver, mesh).init(key))(
            mesh_context(solver), key
        )

    def init(self, key: jax.Array, solver: Solver, scalings: Scalings) -> Tree:
        """The module's parameters. An nnx instance starts from its own values."""
        return self._first_variables(key, solver)[0]

    def initial_statistics(self, key: jax.Array, solver: Solver, scalings: Scalings) -> Tree:
        if not jax.eval_shape(lambda: self._first_variables(key, solver)[1]):
            return {}
        return self._first_variables(key, solver)[1]

    def weights(self, params: Tree, scalings: Scalings, solver: Solver) -> NeuralWeights:
        if not solver.is_stand_in:
            self._require_suitable(solver)
        self._encoding(solver, scalings)
        fitted = {name: values for name, values in scalings.items() if name != "statistics"}
        return NeuralWeights(params, scalings.get("statistics", {}), fitted)

    def _mesh(self, solver: Solver, context: MeshContext | None) -> MeshContext:
        if context is not None:
            return context
        self._require_suitable(solver)
        # XLA would otherwise precompute what depends on the mesh alone, in a slow interpreter.
        return jax.lax.optimization_barrier(jax.tree.map(jnp.asarray, mesh_context(solver)))

    def initial_carry(self, weights: NeuralWeights, solver: Solver, context: MeshContext | None = None) -> PyTree:
        encoding = self._encoding(solver, weights.scalings)
        widths = encoding.widths(solver.shape[0])
        if "carry" not in self._once(widths, lambda: network_of(self.module, *widths)).arguments:
            return None
        caller = self._blank_caller(encoding, solver, self._mesh(solver, context))
        return caller.first_carry(weights.params, weights.statistics)

    def context(self, solver: Solver, size: int | None = None) -> MeshContext | None:
        encoding = self._checked_encoding(solver)
        if encoding.box or solver.scheme.handles_shocks:
            return None
        if size is None or size == solver.shape[1]:
            return mesh_context(solver)
        is_local = self._once(("padding", encoding), lambda: self._ignores_padding(encoding, solver))
        return mesh_context(solver).padded(size) if is_local else None

    def _ignores_padding(self, encoding: Encoding, solver: Solver) -> bool:
        """By trial, with random weights. Batch statistics, attention and means over the mesh all see the padding."""
        count, mesh, random = solver.shape[1], mesh_context(solver), np.random.default_rng(0)

        def results(mesh: MeshContext, variables: tuple[Tree, Tree], x: jax.Array) -> PyTree:
            caller = self._blank_caller(encoding, solver, mesh)
            call = caller.call._replace(inputs=(x[: len(mesh.is_real)], *caller.call.inputs[1:]))
            caller = dataclasses.replace(caller, call=call)
            memory = Memory(caller.first_carry(*variables))
            y, memory = caller(*variables, memory, 0.0)
            learned = caller(*variables, Memory(statistics=variables[1], key=jax.random.key(0)), 0.0)[1].statistics
            return jax.tree.map(lambda rows: rows[:count], (y, memory.carry)), learned

        with jax.ensure_compile_time_eval():
            params, statistics = jax.device_get(self._first_variables(jax.random.key(0), solver))
        params = jax.tree.map(
            lambda leaf: (leaf + 0.05 * random.standard_normal(leaf.shape)).astype(leaf.dtype), params
        )
        x = random.standard_normal((2 * count, encoding.widths(solver.shape[0])[0])).astype(self.precision)
        x[count:] += 1
        try:
            both = jax.jit(lambda meshes, *more: [results(mesh, *more) for mesh in meshes])
            alone, padded = map(jax.tree.leaves, both([mesh, mesh.padded(2 * count)], (params, statistics), x))
        except (DgnnError, IndexError):  # it is built for this number of elements
            return False
        return all(
            a.shape == b.shape and np.abs(np.asarray(a) - np.asarray(b)).max() <= 1e-4 * np.abs(np.asarray(a)).max()
            for a, b in zip(alone, padded)
        )

    @full_precision
    def outputs(
        self,
        weights: NeuralWeights,
        solver: Solver,
        q: State,
        t: Scalar,
        dt: Scalar,
        memory: Memory,
        context: MeshContext | None,
    ) -> tuple[Outputs, Memory]:
        mesh, scalings = self._mesh(solver, context), weights.scalings
        encoding = self._encoding(solver, scalings)

        # Reverse mode keeps the products alone. Working out all else again is faster than storing it.
        @partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.dots_saveable)
        def run(q: State, memory: Memory) -> tuple[Outputs, Memory]:
            frame = encoding.frame(solver.equation, mesh, q, scalings)
            x, size = encoding.inputs(frame, mesh, ends_of(solver, t), scalings)
            caller = self._caller(encoding, solver, mesh, x, frame.rates, t, dt)
            y, memory = caller(weights.params, weights.statistics, memory, t)
            return encoding.outputs(frame, mesh, y, size, scalings), memory

        return run(q, memory)

    def forcing(self, weights: NeuralWeights, solver: Solver, q: State, t: Scalar, dt: Scalar | None = None) -> State:
        """What a corrected step of `dt` from `q` adds to dq/dt. The default is the longest stable step."""
        q = solver.as_state(q)
        dt = self.hold * jax.lax.stop_gradient(solver.stability_limits(q).min()) if dt is None else dt
        forcing, viscosity = self.outputs(weights, solver, q, t, dt, Memory(), None)[0]
        if forcing is None:
            return solver.rhs(q, t, viscosity=viscosity) - solver.rhs(q, t)
        return cast(State, forcing)  # a module's forcing is constant in time


def _without_jumps(encoding: Encoding) -> Encoding:
    """For a graph network that is built for variables x nodes features."""
    return dataclasses.replace(encoding, features=Features(encoding.features.operators))

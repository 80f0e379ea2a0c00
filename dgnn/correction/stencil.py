"""The paper's correction: each element's stencil in, its nodal forcing out, with one scaling for all elements."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from dgnn.correction.base import Correction, Memory, Outputs, Samples, Scalings, State, check_options
from dgnn.correction.calling import Caller
from dgnn.correction.modules import Call, Module, Tree, network_of
from dgnn.correction.native_resnet import NativeResNet
from dgnn.correction.networks import ResNet
from dgnn.correction.scaling import colouring, spread, whitening
from dgnn.correction.stencils import STENCILS, follows_box
from dgnn.physics import Scalar
from dgnn.solver import Solver
from dgnn.solver.dgsem import elements_first, elements_last
from dgnn.solver.precision import full_precision
from dgnn.support.errors import choose, require


def _rows(parts: Sequence[jax.Array]) -> jax.Array:
    return jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in parts]).T


@dataclass(frozen=True)
class StencilCorrection(Correction):
    """A forcing after each step, as in the paper. It belongs to the element size and the step of its training.

    Args:
        module: maps (element, feature) to (element, variables x nodes).
        stencil: an element's own values (`element`), those with one more node on every side (`halo`), or those with
            all of its face neighbours' (`neighbours`).
        scaling: `whiten`, `standard` or `none`.
        floor: limits the gain on faint directions of the inputs.
        precision: the network's.
        hold: solver steps per network call.

    Example:
        ```python
        correction = dgnn.StencilCorrection(dgnn.correction.ResNet(outputs=64), stencil="halo")
        ```
    """

    module: Module | Callable[..., Module]
    stencil: str = "halo"
    scaling: str = "whiten"
    floor: float = 1e-3
    precision: str = "float32"
    hold: int = 1

    def __post_init__(self) -> None:
        choose("network.stencil", self.stencil, STENCILS)
        choose("network.scaling", self.scaling, dict.fromkeys(["whiten", "standard", "none"]))
        check_options(self.floor, self.precision, self.hold)

    def features(self, solver: Solver, q: jax.Array, t: Any) -> jax.Array:
        require(
            self.stencil == "element" or follows_box(solver) or solver.neighbours.shards == 1,
            f"network.stencil={self.stencil} runs on several devices only on a periodic box. Use devices=1.",
        )
        return _rows(STENCILS[self.stencil](solver, elements_last(q), t))

    def _pairs(self, group: Samples) -> list[tuple[jax.Array, jax.Array]]:
        """Each sample's rows of inputs and of outputs."""
        read = jax.jit(lambda q, t, target: (self.features(group.solver, q, t), _rows([elements_last(target)])))
        return [read(*sample) for sample in group.samples]

    def scalings_for(self, groups: Sequence[Samples]) -> Scalings:
        pairs = [pair for group in groups for pair in self._pairs(group)]
        inputs, outputs = (np.concatenate(rows).astype(float) for rows in zip(*pairs))
        centre = inputs.mean(axis=0) * (self.scaling != "none")
        before, after = ((rows.T @ rows) / len(rows) for rows in (inputs - centre, outputs))
        matrices = {
            "whiten": lambda: (whitening(before, self.floor), colouring(after, 0.03)),
            "standard": lambda: (np.diag(1 / spread(before)), np.diag(np.sqrt(np.diag(after)))),
            "none": lambda: (np.eye(len(before)), np.eye(len(after))),
        }
        return dict(zip(("centre", "input", "output"), (centre, *matrices[self.scaling]())))

    def _caller(self, solver: Solver, rows: jax.Array) -> Caller:
        outputs = math.prod(solver.shape) // solver.shape[1]
        network = network_of(self.module, rows.shape[1], outputs, sets_width=False)
        return Caller(network, Call((rows,), {}), outputs, self.precision)

    def _row_shape(self, solver: Solver) -> tuple[int, ...]:
        state = jax.ShapeDtypeStruct(solver.shape, solver.dtype)
        return jax.eval_shape(lambda q: self.features(solver, q, 0.0), state).shape

    def _blank_caller(self, solver: Solver) -> Caller:
        return self._caller(solver, jnp.zeros(self._row_shape(solver), self.precision))

    def check(self, solver: Solver) -> None:
        """Traces the module, so that a bad one is refused before any data is made."""
        jax.eval_shape(lambda: self._blank_caller(solver).tried())

    def init(self, key: jax.Array, solver: Solver, scalings: Scalings) -> Tree:
        self.check(solver)
        return self._blank_caller(solver).init(key)[0]

    def initial_statistics(self, key: jax.Array, solver: Solver, scalings: Scalings) -> Tree:
        return self._blank_caller(solver).init(key)[1]

    def initial_carry(self, weights: PyTree, solver: Solver, context: None = None) -> PyTree:
        if self._native(solver):
            return None
        params, centre, *_, statistics = weights
        rows = jnp.zeros((-(-solver.shape[1] // solver.neighbours.shards), len(centre)), self.precision)
        return self._caller(solver, rows).first_carry(params, statistics)

    def _native(self, solver: Solver) -> NativeResNet | None:
        fits = self.precision == "float32" and math.prod(solver.shape) < 2**31
        # The kernel takes a stencil that only picks values out of the state.
        only_picks = self.stencil == "element" or solver.boundaries.is_periodic_box
        if not (type(self.module) is ResNet and self.module.outputs and fits and only_picks) or solver.kernel is None:
            return None
        lanes = solver.kernel.lanes * solver.dtype.itemsize // 4
        return NativeResNet(self.module, lanes, solver.threads, self._row_shape(solver)[1])

    @full_precision
    def weights(self, params: Any, scalings: Scalings, solver: Solver) -> Any:
        before, after = (jnp.asarray(scalings[name], self.precision) for name in ("input", "output"))
        reads, writes = (getattr(self.module, name, ()) for name in ("reads", "writes"))
        params = dict(params)
        for name in reads:
            params[name] = params[name] | {"kernel": before @ params[name]["kernel"]}
        for name in writes:
            params[name] = {key: value @ after for key, value in params[name].items()}
        if native := self._native(solver):
            places = jnp.arange(math.prod(solver.shape), dtype=jnp.int32).reshape(solver.shape)
            return native.pack(params), scalings["centre"], self.features(solver, places, 0.0)
        unfolded = None if reads else before, None if writes else after
        return params, scalings["centre"], *unfolded, scalings.get("statistics", {})

    def forcing(self, weights: Any, solver: Solver, q: jax.Array, t: Any) -> jax.Array:
        return self._forcing(weights, solver, q, t, Memory())[0]

    def outputs(
        self, weights: PyTree, solver: Solver, q: State, t: Scalar, dt: Scalar, memory: Memory, context: None
    ) -> tuple[Outputs, Memory]:
        if type(self).forcing is not StencilCorrection.forcing:  # a subclass's own
            return Outputs(self.forcing(weights, solver, q, t)), memory
        forcing, memory = self._forcing(weights, solver, q, t, memory)
        return Outputs(forcing), memory

    @full_precision
    def _forcing(self, weights: PyTree, solver: Solver, q: State, t: Scalar, memory: Memory) -> tuple[State, Memory]:
        if native := self._native(solver):
            packed, centre, taps = weights
            return native(packed, centre, taps, solver.as_state(q)), memory
        params, centre, before, after, statistics = weights
        # Centring comes before the cast, so a float32 network keeps the small signal of a float64 state.
        rows = (self.features(solver, q, t) - centre.astype(q.dtype)).astype(self.precision)
        caller = self._caller(solver, rows if before is None else rows @ before)
        result, memory = caller(params, statistics, memory, t)
        result = result if after is None else result @ after
        return elements_first(result.T.reshape(len(q), *q.shape[2:], -1)).astype(q.dtype), memory

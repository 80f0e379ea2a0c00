"""Any Flax module as a correction: each element's stencil in, its nodal forcing out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn

from dgnn.correction.base import Correction, Samples, Scalings
from dgnn.correction.modules import initial_weights, require_supported
from dgnn.correction.native_resnet import NativeResNet
from dgnn.correction.networks import ResNet
from dgnn.correction.scaling import colouring, spread, whitening
from dgnn.solver import Solver
from dgnn.solver.dgsem import elements_first, elements_last
from dgnn.solver.precision import full_precision
from dgnn.solver.solver import PRECISIONS
from dgnn.support.errors import choose, require, require_above, require_count


def _beside(solver: Solver, values: jax.Array, t: Any, axis: int, side: int) -> jax.Array:
    """The neighbours' values. Beyond a Dirichlet end, the boundary value stands in for them."""
    shifted = solver.neighbours.across(values, axis, side)
    if solver.problem.boundary is None:
        return shifted
    state = jnp.asarray(solver.problem.boundary(t)[side > 0], values.dtype)
    return shifted.at[..., -1 if side > 0 else 0].set(state[:, None])


def _element(solver: Solver, q: jax.Array, t: Any) -> list[jax.Array]:
    return [q]


def _halo(solver: Solver, q: jax.Array, t: Any) -> list[jax.Array]:
    """One more node on every side. Widening axis by axis brings the corners along."""
    for axis in range(solver.mesh.dim):
        first, last = (jax.lax.index_in_dim(q, end, 1 + axis) for end in (0, -1))
        q = jnp.concatenate([_beside(solver, last, t, axis, -1), q, _beside(solver, first, t, axis, +1)], 1 + axis)
    return [q]


def _neighbours(solver: Solver, q: jax.Array, t: Any) -> list[jax.Array]:
    """Whole face neighbours. Elements at Dirichlet ends get columns of their own, and the ends' rates."""
    parts = [q, *(_beside(solver, q, t, axis, side) for axis in range(solver.mesh.dim) for side in (-1, 1))]
    boundary = solver.problem.boundary
    if boundary is None:
        return parts
    rates = jax.jacfwd(lambda time: jnp.asarray(boundary(time), float))(jnp.asarray(t, float)).astype(q.dtype)
    place = np.arange(solver.mesh.size)
    ends = [(place == end).astype(q.dtype) for end in (0, place[-1])]
    copies = [mask * part for mask, rate in zip(ends, rates) for part in (*parts, rate[:, None], jnp.ones(1, q.dtype))]
    return [*((1 - np.maximum(*ends)) * part for part in parts), *copies]


STENCILS: dict[str, Callable[..., list[jax.Array]]] = {"element": _element, "halo": _halo, "neighbours": _neighbours}


def _rows(parts: Sequence[jax.Array]) -> jax.Array:
    return jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in parts]).T


@dataclass(frozen=True)
class StencilCorrection(Correction):
    """`module` maps (element, feature) to (element, variables x nodes)."""

    module: nn.Module
    stencil: str = "halo"
    scaling: str = "whiten"
    floor: float = 1e-3
    precision: str = "float32"
    hold: int = 1

    def __post_init__(self) -> None:
        choose("network.stencil", self.stencil, STENCILS)
        choose("network.scaling", self.scaling, dict.fromkeys(["whiten", "standard", "none"]))
        choose("network.precision", self.precision, PRECISIONS)
        require_above("network.floor", self.floor)
        require_count("network.hold", self.hold)

    def features(self, solver: Solver, q: jax.Array, t: Any) -> jax.Array:
        require(
            self.stencil == "element" or solver.boundaries.is_periodic_box or solver.problem.boundary is not None,
            f"network.stencil={self.stencil} needs a periodic box. For this mesh, use network=elementwise, or else "
            "network.stencil=element.",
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

    def check(self, solver: Solver) -> None:
        """Traces the module, so that a bad one is refused before any data is made."""
        rows = jax.eval_shape(lambda q: self.features(solver, q, 0.0), jax.ShapeDtypeStruct(solver.shape, solver.dtype))
        require_supported(self.module, rows.shape[1], math.prod(solver.shape) // solver.mesh.size, self.precision)

    def init(self, key: jax.Array, solver: Solver, scalings: Scalings) -> Any:
        self.check(solver)
        return initial_weights(self.module, key, len(scalings["centre"]), self.precision)

    def _native(self, solver: Solver) -> NativeResNet | None:
        fits = self.precision == "float32" and math.prod(solver.shape) < 2**31
        if type(self.module) is not ResNet or not fits or solver.kernel is None:
            return None
        rows = jax.eval_shape(lambda q: self.features(solver, q, 0.0), jax.ShapeDtypeStruct(solver.shape, solver.dtype))
        lanes = solver.kernel.lanes * solver.dtype.itemsize // 4
        return NativeResNet(self.module, lanes, solver.threads, rows.shape[1])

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
            # The kernel's meshes are periodic, and there a stencil only picks values out of the state.
            places = jnp.arange(math.prod(solver.shape), dtype=jnp.int32).reshape(solver.shape)
            return native.pack(params), scalings["centre"], self.features(solver, places, 0.0)
        return params, scalings["centre"], None if reads else before, None if writes else after

    @full_precision
    def forcing(self, weights: Any, solver: Solver, q: jax.Array, t: Any) -> jax.Array:
        if native := self._native(solver):
            packed, centre, taps = weights
            return native(packed, centre, taps, solver.as_state(q))
        params, centre, before, after = weights
        # Centring comes before the cast, so a float32 network keeps the small signal of a float64 state.
        rows = (self.features(solver, q, t) - centre.astype(q.dtype)).astype(self.precision)
        result: Any = self.module.apply({"params": params}, rows if before is None else rows @ before)
        result = result if after is None else result @ after
        return elements_first(result.T.reshape(len(q), *q.shape[2:], -1)).astype(q.dtype)

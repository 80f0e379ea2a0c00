"""A gated network that is conservative, symmetric, local, and zero on uniform flow, whatever its weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn

from dgnn.correction.base import Correction, FusedSteps, Sample, Samples, Scalings, check_options
from dgnn.correction.fused import NativeNetwork
from dgnn.correction.guard import Guard
from dgnn.correction.networks import soft_bound
from dgnn.correction.nodes import is_curved
from dgnn.correction.parity import OWN, ParityStencil
from dgnn.correction.scaling import colouring, whitening
from dgnn.physics import Euler
from dgnn.solver import Solver
from dgnn.solver.dgsem import elements_first, elements_last
from dgnn.solver.precision import full_precision
from dgnn.support.errors import choose, require, require_count

_stencil = cache(ParityStencil)


class Folded(NamedTuple):
    """Matrices (class, output, input) with the scalings and the axis reorderings folded in."""

    offset: Any
    linear: Any
    feature: Any
    gate: Any
    bias: Any
    output: Any


class Symmetric(nn.Module):
    """Each channel is one gated unit and all its mirrored and turned copies: 8 in 2D, 48 in 3D.

    `features` and `gates` say what those two read: all, momentum, or own_momentum.
    """

    channels: int = 16
    depth: int = 4
    features: str = "all"
    gates: str = "own_momentum"
    own_correction = "dgnn.correction.SymmetricCorrection"

    def widths(self, stencil: ParityStencil) -> dict[str, int]:
        require_count("network.channels", self.channels)
        reach = {"all": len(stencil.inputs), "momentum": stencil.momentum, "own_momentum": stencil.own_momentum}
        feature, gate = choose("network.features", self.features, reach), choose("network.gates", self.gates, reach)
        return {"linear": reach["all"], "feature": feature, "gate": gate}

    @nn.compact
    def __call__(self, stencil: ParityStencil, scalings: Scalings) -> Folded:
        classes, outputs = stencil.classes, len(stencil.outputs)
        input_turns, output_turns = stencil.turns(stencil.inputs), stencil.turns(stencil.outputs)

        def reader(name: str, rows: int, gain: float) -> jax.Array:
            width = scalings[name].shape[-1]
            start = nn.initializers.normal(gain / np.sqrt(width * classes))
            return jnp.einsum("crw,ciw->cri", self.param(name, start, (classes, rows, width)), scalings[name])

        def turned(matrix: jax.Array) -> list[jax.Array]:
            return [matrix[c][..., slots[: matrix.shape[-1]]] for c, slots in input_turns]

        linear = jnp.einsum("cri,cro->coi", reader("linear", outputs, 0.0), scalings["output"])
        output = self.param("output", nn.initializers.zeros, (classes, self.channels, outputs))
        output = jnp.einsum("cur,cro->cou", output, scalings["output"]) / classes
        bias = self.param("bias", nn.initializers.zeros, (self.channels,))
        return Folded(
            scalings["offset"],
            sum(matrix[:, slots] for matrix, (_, slots) in zip(turned(linear), output_turns)) / len(input_turns),
            jnp.concatenate(turned(reader("feature", self.channels, 1.0)), axis=1),
            jnp.concatenate(turned(reader("gate", self.channels, 0.5)), axis=1),
            jnp.tile(bias, len(input_turns)),
            jnp.concatenate([output[c][:, slots] for c, slots in output_turns], axis=2),
        )


def _mix(values: jax.Array) -> jax.Array:
    """The Hadamard transform, between mirror images and parity classes either way. Equal values cancel exactly."""
    rows = list(values)
    for bit in (1 << axis for axis in range(len(rows).bit_length() - 1)):
        rows = [rows[c ^ bit] - row if c & bit else row + rows[c ^ bit] for c, row in enumerate(rows)]
    return jnp.stack(rows)


@dataclass(frozen=True)
class SymmetricCorrection(Correction):
    """A forcing for a gas on a periodic box, which conserves and turns with the box whatever its weights.

    Args:
        module: says how large the network is, and what it reads.
        floor: limits the gain on faint directions of the inputs.
        precision: the network's. In float32 it runs inside the native kernel.
        hold: solver steps per network call.

    Example:
        ```python
        correction = dgnn.SymmetricCorrection(dgnn.correction.Symmetric(channels=32), hold=4)
        ```
    """

    module: Symmetric
    floor: float = 1e-3
    precision: str = "float32"
    hold: int = 1

    conserves = takes_kernel_layout = True

    def __post_init__(self) -> None:
        check_options(self.floor, self.precision, self.hold)
        require_count("network.depth", self.module.depth)

    def check(self, solver: Solver) -> None:
        self.stencil(solver)

    def stencil(self, solver: Solver) -> ParityStencil:
        require(
            isinstance(solver.equation, Euler)
            and solver.mesh.dim > 1
            and not is_curved(solver)
            and solver.boundaries.is_periodic_box,
            "The symmetric network is for a gas on a 2D or 3D box that is periodic. Use network=elementwise, which "
            "takes any mesh, or on a periodic one network=gated or network=resnet.",
        )
        stencil = _stencil(solver.mesh.dim, solver.basis.size, min(self.module.depth, solver.basis.size))
        self.module.widths(stencil)
        return stencil

    def encode(self, solver: Solver, q: jax.Array, offset: Any) -> jax.Array:
        """(class, input, element): the stencil less the element's central values, which fill the anchors."""
        stencil = self.stencil(solver)
        fields = jnp.stack(solver.equation.observables(tuple(elements_last(q))))
        fields = (fields - jnp.expand_dims(offset, range(1, q.ndim)).astype(q.dtype)).astype(self.precision)
        centre = fields
        for _ in range(stencil.dim):  # means of pairs are exact on a uniform flow
            centre = 0.5 * (centre[:, (stencil.size - 1) // 2] + centre[:, stencil.size // 2])
        own = fields.reshape(stencil.variables, -1, q.shape[1])
        sides = [solver.neighbours.across(own, axis, side) for axis, side in product(range(stencil.dim), (-1, 1))]
        side, node, sign = stencil.images(stencil.inputs)
        variable = np.array([slot.variable for slot in stencil.inputs])
        rows = (jnp.stack([own, *sides]) - centre[:, None]).reshape(-1, q.shape[1])
        images = rows[(side * stencil.variables + variable) * own.shape[1] + node]
        x = _mix(images * sign[..., None].astype(rows.dtype))
        return x.at[tuple(np.transpose(stencil.anchors))].set(centre)

    def decode(self, solver: Solver, y: jax.Array) -> jax.Array:
        """Nodal values lose their mean. The mean changes only by what is traded across faces."""
        stencil, dim = self.stencil(solver), solver.mesh.dim
        nodes = stencil.size**dim
        side, node, sign = stencil.images(stencil.outputs)
        row = np.array([slot.variable for slot in stencil.outputs]) * (nodes + 2 * dim)
        row = row + np.where(side > 0, nodes + side - 1, node)
        placed = jnp.zeros((stencil.variables * (nodes + 2 * dim), y.shape[-1]), y.dtype)
        placed = placed.at[row].add(_mix(y) * sign[..., None].astype(y.dtype))
        inner, given = jnp.split(placed.astype(solver.dtype).reshape(stencil.variables, -1, y.shape[-1]), [nodes], 1)
        weights = (solver.basis.tensor_weights(dim).reshape(-1, 1) / 2**dim).astype(solver.dtype)
        gain = -(inner * weights).sum(axis=1)
        for axis in range(dim):
            flux = given[:, 2 * axis + 1] - solver.neighbours.across(given[:, 2 * axis], axis, +1)
            gain += solver.neighbours.across(flux, axis, -1) - flux
        return elements_first((inner + gain[:, None]).reshape(stencil.variables, *[stencil.size] * dim, -1))

    def _moments(self, solver: Solver, samples: Sequence[Sample], offset: np.ndarray) -> list[list[jax.Array]]:
        """For each sample, the second moments of the inputs and of the outputs, by parity class."""
        stencil = self.stencil(solver)
        _, node, sign = stencil.images(stencil.outputs)
        variable, on_face = np.array([(slot.variable, slot.axis != OWN) for slot in stencil.outputs]).T
        weights = solver.basis.tensor_weights(stencil.dim).ravel() / stencil.classes

        @jax.jit
        def moments(q: jax.Array, target: jax.Array) -> list[jax.Array]:
            nodal = elements_last(target).reshape(stencil.variables, len(weights), -1)
            y = _mix(nodal[variable, node] * sign[..., None]) / stencil.classes * (1 - on_face[:, None])
            x = self.encode(solver, q, offset).astype(float)
            squares = ((weights @ nodal) ** 2).mean(axis=-1)[variable] * on_face / stencil.classes**2
            return [x @ x.mT / q.shape[1], y @ y.mT / q.shape[1] + jnp.diag(squares)]

        return [moments(q, target) for q, _, target in samples]

    @full_precision
    def scalings_for(self, groups: Sequence[Samples]) -> Scalings:
        stencil = self.stencil(groups[0].solver)
        fields = (group.solver.equation.observables(tuple(q)) for group in groups for q, _, _ in group.samples)
        offset = np.mean([[np.mean(field) for field in own] for own in fields], axis=0)
        offset[1:-1] = 0  # a preferred momentum would break the symmetry
        moments = [pair for group in groups for pair in self._moments(group.solver, group.samples, offset)]
        totals = reduce(lambda a, b: [x + y for x, y in zip(a, b)], moments)
        before, after = (np.asarray(total) / len(moments) for total in totals)
        scalings = {"offset": offset, "output": np.stack([colouring(moment, 0.03) for moment in after])}
        for name, width in self.module.widths(stencil).items():
            # Only gates see the central momentum, so features, and with them the output, vanish on uniform flow.
            seen = np.ones(before.shape[:2])
            seen[tuple(np.transpose(stencil.anchors))] = [
                name == "gate" and 0 < v <= stencil.dim for v in range(stencil.variables)
            ]
            masks = seen[:, :width, None]
            scalings[name] = masks * [
                whitening(m * moment[:width, :width] * m.T, self.floor) for m, moment in zip(masks, before)
            ]
        return scalings

    def init(self, key: jax.Array, solver: Solver, scalings: Scalings) -> Any:
        params = jax.jit(lambda key: self.module.init(key, self.stencil(solver), scalings))(key)["params"]
        return jax.tree.map(lambda leaf: leaf.astype(self.precision), params)

    @full_precision
    def weights(self, params: Any, scalings: Scalings, solver: Solver) -> Folded:
        narrow = {name: jnp.asarray(value, self.precision) for name, value in scalings.items()}
        folded: Any = self.module.apply({"params": params}, self.stencil(solver), narrow)
        return folded

    def forcing(self, weights: Folded, solver: Solver, q: jax.Array, t: Any) -> jax.Array:
        native = self.native(solver)
        return self.reference_forcing(weights, solver, q) if native is None else native.forcing(weights, q)

    def fused(self, weights: Folded, solver: Solver, context: None, guard: Guard | None) -> FusedSteps | None:
        native = self.native(solver)
        if native is None or (guard and (guard.entropy or guard.fade)):  # the kernel has neither test
            return None
        if guard is not None:
            return partial(native.advance_guarded, guard, weights)
        return lambda *arguments: (native.advance(weights, *arguments), 0)

    def native(self, solver: Solver) -> NativeNetwork | None:
        """The network as part of the native kernel, where there is one. It computes in float32."""
        if solver.kernel is None or solver.mesh.dim == 1 or self.precision != "float32":
            return None
        return NativeNetwork(solver, solver.kernel, self.stencil(solver), self.hold, self.reference_forcing)

    @full_precision
    def reference_forcing(self, weights: Folded, solver: Solver, q: jax.Array) -> jax.Array:
        x = self.encode(solver, q, weights.offset)
        feature, gate = (_mix(matrix @ x[:, : matrix.shape[-1]]) for matrix in (weights.feature, weights.gate))
        units = _mix(feature * soft_bound(gate + weights.bias[:, None]))
        return self.decode(solver, weights.linear @ x + weights.output @ units)

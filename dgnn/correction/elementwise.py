"""A correction for one mesh, of any shape: each element has its own scalings, and a small network of its own.

On a graded mesh with walls, the elements differ by orders of magnitude in what they see and in what they need.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Float

from dgnn.correction.base import Correction, Samples, Scalings, check_options, samples_on_one_mesh
from dgnn.correction.networks import soft_bound
from dgnn.correction.nodes import known_nodes
from dgnn.solver import Solver
from dgnn.solver.precision import full_precision
from dgnn.support.errors import require, require_count

REACH = 3.0
"""In standard deviations."""
Params = dict[str, jax.Array]


class Elementwise(nn.Module):
    """From an element's leading principal `components` to its forcing's `modes`, linearly and by gated units."""

    components: int = 20
    modes: int = 16
    units: int = 16
    own_correction = "dgnn.correction.ElementwiseCorrection"

    @nn.compact
    def __call__(self, x: Float[jax.Array, "element component"]) -> Float[jax.Array, "element mode"]:
        def dense(name: str, rows: jax.Array, width: int, gain: float) -> jax.Array:
            start = nn.initializers.normal(gain / np.sqrt(rows.shape[1]))
            return _times(rows, self.param(name, start, (*rows.shape, width)))

        # Far from the training flows the inputs level off, so the forcing stays of the size that it had there.
        x = REACH * soft_bound(x / REACH)
        x = jnp.pad(x, ((0, 0), (0, 1)), constant_values=1)  # for the biases
        units = dense("feature", x, self.units, 1.0) * soft_bound(dense("gate", x, self.units, 0.5))
        return dense("output", jnp.concatenate([x, units], axis=1), self.modes, 0.0)


def _times(rows: jax.Array, matrices: jax.Array) -> jax.Array:
    """Each row by its own matrix. As a sum, since XLA is slow at many small products."""
    return (rows[:, :, None] * matrices).sum(axis=1)


def _places(solver: Solver) -> Float[np.ndarray, "dim element"]:
    return known_nodes(solver).reshape(solver.mesh.dim, solver.mesh.size, -1).mean(axis=-1)


def _leading(rows: Float[np.ndarray, "element sample value"], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each element's leading directions (element, count, value), and the root mean square along each."""
    _, sizes, directions = np.linalg.svd(rows / np.sqrt(rows.shape[1]), full_matrices=False)
    missing = max(0, count - sizes.shape[1])
    return np.pad(directions[:, :count], ((0, 0), (0, missing), (0, 0))), np.pad(
        sizes[:, :count], ((0, 0), (0, missing))
    )


@dataclass(frozen=True)
class ElementwiseCorrection(Correction):
    """A forcing for one mesh of any shape, in which each element has its own scalings and its own small network.

    Args:
        module: says how large each element's network is.
        floor: limits the gain on faint directions of the inputs.
        precision: the network's.
        hold: solver steps per network call.

    Example:
        ```python
        correction = dgnn.ElementwiseCorrection(dgnn.correction.Elementwise(units=16), hold=2)
        ```
    """

    module: Elementwise
    floor: float = 0.03
    precision: str = "float32"
    hold: int = 1

    def __post_init__(self) -> None:
        check_options(self.floor, self.precision, self.hold)
        for name in ("components", "modes", "units"):
            require_count(f"network.{name}", getattr(self.module, name))

    def check(self, solver: Solver) -> None:
        require(
            solver.basis.family == "lobatto" and solver.neighbours.shards == 1,
            "The elementwise network needs scheme.nodes=lobatto and a whole mesh. Use network=gated, or devices=1.",
        )

    def features(self, solver: Solver, q: jax.Array) -> Float[jax.Array, "element feature"]:
        """An element's own values, and those that its neighbours have on its faces."""
        table = solver.boundaries.table
        beyond = table.nodes_beyond(np.arange(len(table.beyond)), solver.basis.size).reshape(solver.mesh.size, -1)
        fields = jnp.stack(solver.equation.observables(tuple(q))).reshape(len(q), solver.mesh.size, -1)
        both = jnp.concatenate([fields, fields.reshape(len(q), -1)[:, beyond]], axis=-1)
        return both.transpose(1, 0, 2).reshape(solver.mesh.size, -1)

    def scalings_for(self, groups: Sequence[Samples]) -> Scalings:
        solver, samples = groups[0].solver, samples_on_one_mesh(groups)
        read = jax.jit(lambda q: self.features(solver, q))
        inputs = np.stack([read(q) for q, _, _ in samples], axis=1).astype(float)
        targets = np.stack([np.moveaxis(target, 0, 1).reshape(len(inputs), -1) for _, _, target in samples], axis=1)
        centre = inputs.mean(axis=1)
        directions, sizes = _leading(inputs - centre[:, None], self.module.components)
        # Faint directions get a limited gain, and so do elements in which next to nothing happens.
        floors = self.floor * (sizes[:, :1] + self.floor * sizes.max()) + 1e-30
        before = (directions / np.hypot(sizes, floors)[..., None]).transpose(0, 2, 1)
        directions, sizes = _leading(targets.astype(float), self.module.modes)
        after = directions * np.hypot(sizes, self.floor * sizes[:, :1] * (sizes > 0))[..., None]
        return {
            "centre": centre,
            "input": before.astype(self.precision),
            "output": after.astype(self.precision),
            "places": _places(solver),
        }

    def init(self, key: jax.Array, solver: Solver, scalings: Scalings) -> Params:
        self.check(solver)
        params = self.module.init(key, np.zeros((solver.mesh.size, self.module.components), self.precision))["params"]
        return jax.tree.map(lambda leaf: leaf.astype(self.precision), params)

    def weights(self, params: Params, scalings: Scalings, solver: Solver) -> tuple[Params, Scalings]:
        self.check(solver)
        ours, trained = _places(solver), scalings["places"]
        require(
            ours.shape == trained.shape and (not isinstance(trained, np.ndarray) or np.allclose(ours, trained)),
            "The elementwise network belongs to the mesh that it was trained on. Train a model for this mesh.",
        )
        return params, scalings

    @full_precision
    def forcing(self, weights: tuple[Params, Scalings], solver: Solver, q: jax.Array, t: float) -> jax.Array:
        params, scalings = weights
        rows = (self.features(solver, q) - scalings["centre"].astype(q.dtype)).astype(self.precision)
        modes = jnp.asarray(self.module.apply({"params": params}, _times(rows, jnp.asarray(scalings["input"]))))
        nodal = _times(modes, jnp.asarray(scalings["output"])).reshape(q.shape[1], len(q), *q.shape[2:])
        return jnp.moveaxis(nodal, 0, 1).astype(q.dtype)

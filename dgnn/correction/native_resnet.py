"""The ResNet as one native call each way. Its adjoint runs the layers again, so nothing is kept per step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from dgnn.correction.base import HEADERS
from dgnn.correction.networks import ResNet
from dgnn.solver.dgsem import elements_first
from dgnn.solver.native.compiler import load
from dgnn.solver.native.derivatives import Differentiable
from dgnn.solver.native.entries import Entry
from dgnn.solver.native.foreign import Buffer, like
from dgnn.solver.native.terms import table
from dgnn.solver.precision import full_precision
from dgnn.support.errors import require
from dgnn.support.machine import core_quota

RESNET = Entry(
    "resnet",
    inputs=("elements", "threads", "state", "centre", "taps", "layers", "transposes", "cotangent"),
    outputs=("forcing", "state", "layers"),
    scratch=("passes", "rows_bar"),
    folder=HEADERS,
)
"""It gives the forcing, or with a cotangent of that, the cotangents of the state and of the layers."""


class _Call(NamedTuple):
    """All that one call of the network depends on."""

    q: jax.Array
    centre: jax.Array
    taps: jax.Array
    layers: jax.Array
    transposes: jax.Array


@dataclass(frozen=True)
class NativeResNet:
    module: ResNet
    lanes: int
    threads: int
    features: int | None = None
    """The width of a row, which the weights must match."""

    def _padded(self, size: int) -> int:
        return -(-size // self.lanes) * self.lanes

    @property
    def _width(self) -> int:
        return self._padded(max(self.module.outputs, self.module.width or 0))

    def pack(self, params: Any) -> tuple[jax.Array, jax.Array]:
        """The layers and their transposes, flat, as cpp/resnet.h lays them out."""
        names = ["first", *(f"Dense_{index}" for index in range(self.module.blocks * self.module.layers)), "last"]
        layers, transposes = [], []
        for name in names:
            kernel, bias = params[name]["kernel"], params[name]["bias"]
            rows, spare = self._padded(len(kernel)) if name == "first" else self._width, self._width - len(bias)
            kernel = jnp.pad(kernel, ((0, rows - len(kernel)), (0, spare)))
            layers += [kernel.ravel(), jnp.pad(bias, (0, spare))]
            transposes.append(kernel.T.ravel())
        return jnp.concatenate(layers), jax.lax.stop_gradient(jnp.concatenate(transposes))

    def _run(
        self, outputs: Mapping[str, jax.ShapeDtypeStruct], q: jax.Array, centre: jax.Array, **more: jax.Array
    ) -> dict[str, jax.Array]:
        """`more` is the taps and the layers, and for the adjoint also the transposes and the cotangent."""
        features, nodes = self.features or len(centre), math.prod(q.shape[2:])
        require(
            self.module.outputs == len(q) * nodes,
            f"This network gives {self.module.outputs} values per element, and the state has {len(q) * nodes}. "
            "Make it for this solver's order.",
        )
        inputs, width, later = self._padded(features), self._width, self.module.blocks * self.module.layers + 1
        forms: dict[str, tuple[str, tuple[int, ...], DTypeLike]] = {
            "taps": ("the stencil's places", (q.shape[1], features), np.int32),
            "layers": ("the network's weights", ((inputs + 1 + later * (width + 1)) * width,), np.float32),
            "transposes": ("the transposed weights", ((inputs + later * width) * width,), np.float32),
            "cotangent": ("the cotangent", q.shape, q.dtype),
        }
        buffers = {
            "elements": Buffer.of("the number of elements", np.int64(q.shape[1])),
            "threads": Buffer.of("the number of threads", np.int64(self.threads or core_quota() or 0)),
            "state": Buffer("the state", q, q.shape, np.float64 if q.dtype == np.float64 else np.float32),
            "centre": Buffer("the inputs' centre", centre, (features,), q.dtype),
        }
        for name, values in more.items():
            meaning, shape, dtype = forms[name]
            buffers[name] = Buffer(meaning, values, shape, dtype)
        sizes = {"FEATURES": features, "INPUTS": inputs, "WIDTH": width}
        sizes |= {"VARIABLES": len(q), "NODES": nodes, "ADJOINT": int("cotangent" in more)}
        sizes |= {"BLOCKS": self.module.blocks, "LAYERS": self.module.layers}
        lines = [f"#define DGNN_VECTOR_BYTES {4 * self.lanes}", "using Real = float;"]
        lines += [f"using State = {'double' if q.dtype == np.float64 else 'float'};"]
        lines += [*(table("int", *item) for item in sizes.items()), RESNET.declarations, '#include "resnet.h"\n']
        return RESNET.call(load("\n".join(lines), RESNET.folder)[0], buffers, outputs)

    def __call__(self, packed: tuple[jax.Array, jax.Array], centre: Any, taps: jax.Array, q: jax.Array) -> jax.Array:
        """The forcing. An element's row is `q.ravel()[taps[element]] - centre`."""

        def run(given: _Call) -> jax.Array:
            outputs = {"forcing": like(given.q)}
            return self._run(outputs, given.q, given.centre, taps=given.taps, layers=given.layers)["forcing"]

        def pull_back(given: _Call, _: None, cotangent: jax.Array, asked: _Call) -> _Call:
            q, centre, taps, layers, transposes = given
            outputs = {"state": like(q), "layers": like(layers)}
            found = self._run(outputs, q, centre, taps=taps, layers=layers, transposes=transposes, cotangent=cotangent)
            # The transposes only repeat the layers, and the forcing does not read them.
            return asked._replace(q=found["state"], layers=found["layers"], transposes=jnp.zeros_like(transposes))

        network = Differentiable(run, pull_back, self._in_xla, lambda asked: self._in_xla if asked.centre else None)
        return network(_Call(q, jnp.asarray(centre, q.dtype), jnp.clip(taps, 0, q.size - 1), *packed))

    @full_precision
    def _in_xla(self, given: _Call) -> jax.Array:
        """The module itself, on the weights that `pack` was given."""
        rows = (given.q.ravel()[given.taps] - given.centre).astype(jnp.float32)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.module.init, jax.random.key(0), rows)["params"])
        # Packing only places the weights, so its transpose picks them out again.
        (params,) = jax.vjp(lambda params: self.pack(params)[0], blank)[1](given.layers)
        outputs = jnp.asarray(self.module.apply({"params": params}, rows))
        return elements_first(outputs.T.reshape(len(given.q), *given.q.shape[2:], -1)).astype(given.q.dtype)

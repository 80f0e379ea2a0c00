"""The ResNet as one native call each way. Its adjoint runs the layers again, so nothing is kept per step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from dgnn.correction.base import HEADERS
from dgnn.correction.networks import ResNet
from dgnn.solver.native.compiler import load
from dgnn.solver.native.foreign import Buffer, Results, call_checked, like
from dgnn.solver.native.terms import table
from dgnn.support.errors import require
from dgnn.support.machine import core_quota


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

    def _call(self, results: Results, q: jax.Array, centre: jax.Array, *more: jax.Array) -> Sequence[jax.Array]:
        """`more` is the taps and the layers, and for the adjoint also the transposes and the cotangent."""
        features, nodes = self.features or len(centre), math.prod(q.shape[2:])
        require(
            self.module.outputs == len(q) * nodes,
            f"This network gives {self.module.outputs} values per element, and the state has {len(q) * nodes}. "
            "Make it for this solver's order.",
        )
        inputs, width, later = self._padded(features), self._width, self.module.blocks * self.module.layers + 1
        forms: list[tuple[str, tuple[int, ...], DTypeLike]] = [
            ("the stencil's places", (q.shape[1], features), np.int32),
            ("the network's weights", ((inputs + 1 + later * (width + 1)) * width,), np.float32),
            ("the transposed weights", ((inputs + later * width) * width,), np.float32),
            ("the cotangent", q.shape, q.dtype),
        ]
        buffers = [
            Buffer("the sizes", np.array([q.shape[1], self.threads or core_quota() or 0], np.int64), (2,), np.int64),
            Buffer("the state", q, q.shape, np.float64 if q.dtype == np.float64 else np.float32),
            Buffer("the inputs' centre", centre, (features,), q.dtype),
            *(Buffer(name, values, shape, dtype) for (name, shape, dtype), values in zip(forms, more)),
        ]
        sizes = {"FEATURES": features, "INPUTS": inputs, "WIDTH": width}
        sizes |= {"VARIABLES": len(q), "NODES": nodes, "ADJOINT": int(len(more) > 2)}
        sizes |= {"BLOCKS": self.module.blocks, "LAYERS": self.module.layers}
        lines = [f"#define DGNN_VECTOR_BYTES {4 * self.lanes}", "using Real = float;"]
        lines += [f"using State = {'double' if q.dtype == np.float64 else 'float'};"]
        lines += [*(table("int", *item) for item in sizes.items()), '#include "resnet.h"\n']
        return call_checked(load("\n".join(lines), HEADERS)[0], results, buffers)

    def __call__(self, packed: tuple[jax.Array, jax.Array], centre: Any, taps: jax.Array, q: jax.Array) -> jax.Array:
        """The forcing. An element's row is `q.ravel()[taps[element]] - centre`."""

        @jax.custom_vjp
        def run(q: jax.Array, centre: jax.Array, taps: jax.Array, layers: jax.Array, transposes: jax.Array) -> Any:
            return self._call(like(q), q, centre, taps, layers)[0]

        def backward(saved: Any, cotangent: jax.Array) -> tuple[Any, ...]:
            by_state, by_layers = self._call([like(saved[0]), like(saved[3])], *saved, cotangent)
            return by_state, None, None, by_layers, None

        run.defvjp(lambda *arguments: (run(*arguments), arguments), backward)
        return run(q, jnp.asarray(centre, q.dtype), jnp.clip(taps, 0, q.size - 1), *packed)

"""The ResNet as one native call each way. Its adjoint runs the layers again, so nothing is kept per step."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgnn.correction.networks import ResNet
from dgnn.solver.native.compiler import load
from dgnn.solver.native.source import table


@dataclass(frozen=True)
class NativeResNet:
    module: ResNet
    lanes: int
    threads: int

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

    def _call(self, results: Any, q: jax.Array, centre: jax.Array, *more: jax.Array) -> Any:
        sizes = {"FEATURES": len(centre), "INPUTS": self._padded(len(centre)), "WIDTH": self._width}
        sizes |= {"VARIABLES": len(q), "NODES": math.prod(q.shape[2:]), "ADJOINT": int(len(more) > 2)}
        sizes |= {"BLOCKS": self.module.blocks, "LAYERS": self.module.layers}
        lines = [f"#define DGNN_VECTOR_BYTES {4 * self.lanes}", "using Real = float;"]
        lines += [f"using State = {'double' if q.dtype == np.float64 else 'float'};"]
        lines += [*(table("int", *item) for item in sizes.items()), '#include "resnet.h"\n']
        handler = jax.ffi.ffi_call(load("\n".join(lines))[0], results, vmap_method="sequential")
        return handler(np.array([q.shape[1], self.threads], np.int64), q, centre, *more)

    def __call__(self, packed: tuple[jax.Array, jax.Array], centre: Any, taps: jax.Array, q: jax.Array) -> jax.Array:
        """The forcing. An element's row is `q.ravel()[taps[element]] - centre`."""

        @jax.custom_vjp
        def run(q: jax.Array, centre: jax.Array, taps: jax.Array, layers: jax.Array, transposes: jax.Array) -> Any:
            return self._call(jax.ShapeDtypeStruct(q.shape, q.dtype), q, centre, taps, layers)

        def backward(saved: Any, cotangent: jax.Array) -> tuple[Any, ...]:
            results = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in (saved[0], saved[3])]
            by_state, by_layers = self._call(results, *saved, cotangent)
            return by_state, None, None, by_layers, None

        run.defvjp(lambda *arguments: (run(*arguments), arguments), backward)
        return run(q, jnp.asarray(centre, q.dtype), taps, *packed)

"""The ResNet as one native call each way. Its adjoint runs the layers again, so nothing is kept per step."""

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
    tile: int
    threads: int

    def _padded(self, size: int) -> int:
        return -(-size // self.tile) * self.tile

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

    def _call(self, results: Any, rows: jax.Array, *more: jax.Array) -> Any:
        sizes = {"INPUTS": rows.shape[1], "WIDTH": self._width, "ADJOINT": int(len(more) > 1)}
        sizes |= {"BLOCKS": self.module.blocks, "LAYERS": self.module.layers}
        lines = ["using Real = float;", *(table("int", *item) for item in sizes.items()), '#include "resnet.h"\n']
        handler = jax.ffi.ffi_call(load("\n".join(lines))[0], results, vmap_method="sequential")
        return handler(np.array([len(rows), self.threads], np.int64), rows, *more)

    def __call__(self, packed: tuple[jax.Array, jax.Array], rows: jax.Array) -> jax.Array:
        @jax.custom_vjp
        def run(rows: jax.Array, layers: jax.Array, transposes: jax.Array) -> jax.Array:
            return self._call(jax.ShapeDtypeStruct((len(rows), self._width), rows.dtype), rows, layers)

        def backward(saved: Any, cotangent: jax.Array) -> tuple[Any, ...]:
            results = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in saved[:2]]
            return *self._call(results, *saved, cotangent), None

        run.defvjp(lambda *arguments: (run(*arguments), arguments), backward)
        rows = jnp.pad(rows, ((0, 0), (0, self._padded(rows.shape[1]) - rows.shape[1])))
        return run(rows, *packed)[:, : self.module.outputs]

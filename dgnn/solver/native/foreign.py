"""Calls into compiled code. It trusts its buffers, so their shapes and types are checked here."""

import ctypes
import hashlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from dgnn.support.errors import require

Results = jax.ShapeDtypeStruct | Sequence[jax.ShapeDtypeStruct]


class Buffer(NamedTuple):
    """An argument, and the form in which the compiled code will read it."""

    name: str
    values: ArrayLike
    shape: tuple[int, ...]
    dtype: DTypeLike


RESIDENT_BYTES = 2**24
_residents: dict[int, np.ndarray] = {}


class Constant:
    """An array that every call reads.

    XLA compiles a constant into the program, which for a large mesh takes minutes and several copies. So a large
    one is passed as a key to its contents. It then stays until the process ends, as any compiled program may read it.
    """

    def __init__(self, name: str, values: np.ndarray) -> None:
        self._name, self._values, self._key = name, np.ascontiguousarray(values), None
        if values.nbytes >= RESIDENT_BYTES:
            self._key = int.from_bytes(hashlib.blake2b(self._values.data, digest_size=8).digest(), signed=True)
            self._values = _residents.setdefault(self._key, self._values)

    def buffer(self, library: ctypes.CDLL) -> Buffer:
        if self._key is None:
            return Buffer(self._name, self._values, self._values.shape, self._values.dtype)
        library.dgnn_keep(ctypes.c_int64(self._key), ctypes.c_void_p(self._values.ctypes.data))
        return Buffer(self._name, np.array([self._key]), (1,), np.int64)


def like(array: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def require_64_bit_mode() -> None:
    require(
        jax.config.jax_enable_x64,  # type: ignore[attr-defined]
        "JAX's 64-bit mode is off, and the native kernel takes its sizes and times in 64 bits. Turn jax_enable_x64 "
        'on again. For a float32 state, give the solver precision="float32".',
    )


def call_checked(
    target: str, results: Results, buffers: Sequence[Buffer], in_place: Mapping[int, int] | None = None
) -> Sequence[jax.Array]:
    """The results as a sequence, even if there is only one. `in_place` pairs arguments with results."""
    require_64_bit_mode()
    for name, values, shape, dtype in buffers:
        found = jnp.shape(values), jnp.result_type(values)
        require(
            found == (tuple(shape), jnp.dtype(dtype)),
            f"The native kernel takes {name} as {jnp.dtype(dtype)} of shape {tuple(shape)}, and was given {found[1]} "
            f"of shape {found[0]}. Make them for this solver's order, mesh and precision.",
        )
    wanted = [results] if isinstance(results, jax.ShapeDtypeStruct) else list(results)
    handler = jax.ffi.ffi_call(target, wanted, vmap_method="sequential", input_output_aliases=dict(in_place or {}))
    return handler(*(buffer.values for buffer in buffers))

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

    @classmethod
    def of(cls, name: str, values: ArrayLike) -> "Buffer":
        """One whose form the compiled code finds out for itself."""
        return cls(name, values, jnp.shape(values), jnp.result_type(values))


RESIDENT_BYTES = 2**24
_residents: dict[int, np.ndarray] = {}
_libraries: set[ctypes.CDLL] = set()


def constant(values: np.ndarray) -> np.ndarray:
    """An array that every call reads, or for a large one the key to its contents.

    XLA compiles a constant into the program, which for a large mesh takes minutes and several copies. An array
    that has a key stays until the process ends, as any compiled program may read it.
    """
    return values if values.nbytes < RESIDENT_BYTES else key_to(values)


def constants_alike(constants: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Flat results of `constant`, in one shape: all padded, or all as keys.

    The length is a power of two, so that those of other meshes of about this size have it too.
    """
    length = 1 << (max(map(len, constants)) - 1).bit_length()
    if any(_is_key(values) or length * values.itemsize > RESIDENT_BYTES for values in constants):
        return [values if _is_key(values) else key_to(values) for values in constants]
    return [np.pad(values, (0, length - len(values))) for values in constants]


def _is_key(values: np.ndarray) -> bool:
    return values.dtype == np.int64


def key_to(values: np.ndarray) -> np.ndarray:
    """As `constant`, for an array of any size."""
    values = np.ascontiguousarray(values)
    key = int.from_bytes(hashlib.blake2b(values.data, digest_size=8).digest(), signed=True)
    _residents.setdefault(key, values)
    for library in _libraries:  # a program that is compiled already may be given this key
        _share(library, key)
    return np.array([key], np.int64)


def _share(library: ctypes.CDLL, key: int) -> None:
    library.dgnn_keep(ctypes.c_int64(key), ctypes.c_void_p(_residents[key].ctypes.data))


def share_constants(library: ctypes.CDLL) -> None:
    """Lets it find every array that has a key, now or later."""
    if library not in _libraries:
        _libraries.add(library)
        for key in _residents:
            _share(library, key)


def like(array: jax.Array | np.ndarray) -> jax.ShapeDtypeStruct:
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

"""Lets a formula be written once, for NumPy arrays and for the arrays that JAX traces."""

import sys
from types import ModuleType

import numpy as np


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of `arrays` is traced, and else `numpy`, which has nothing to compile.

    Ask with the very operands of the call, as in `namespace(*rows).stack(rows)`: under `jax.jit`, arithmetic on a
    JAX array that was not traced gives one that is.
    """
    jax = sys.modules.get("jax")  # nothing is traced before JAX is loaded, and loading it takes seconds
    return jax.numpy if jax and any(isinstance(array, jax.core.Tracer) for array in arrays) else np

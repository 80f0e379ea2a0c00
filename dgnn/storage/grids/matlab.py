"""MATLAB's .mat up to version 7. Version 7.3 is HDF5."""

import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from dgnn.storage.grids.arrays import Array
from dgnn.support.errors import DgnnError


def _flattened(variables: Mapping[str, object], prefix: str = "") -> Iterator[Array]:
    for name, value in variables.items():
        if isinstance(value, dict):  # a struct
            yield from _flattened(value, f"{prefix}{name}/")
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            yield Array.of(prefix + name, value)


def read(path: Path) -> list[Array]:
    import scipy.io

    try:
        return list(_flattened(scipy.io.loadmat(path, appendmat=False, simplify_cells=True)))
    except (OSError, ValueError, TypeError, IndexError, zlib.error, scipy.io.matlab.MatReadError) as error:
        raise DgnnError(f"{path} is a truncated or damaged MATLAB file ({error}). Copy or save it again.") from None

"""NumPy's .npy and .npz."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from dgnn.storage.grids.arrays import UNNAMED, Array
from dgnn.support.errors import DgnnError


def read(path: Path) -> list[Array]:
    try:
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return [Array.of(UNNAMED, loaded)]
        with loaded:
            return [array for name in loaded if (array := _member(loaded, name))]
    except (OSError, ValueError, EOFError, SyntaxError, zipfile.BadZipFile, zlib.error):
        raise DgnnError(
            f"{path} is truncated, pickled or not a NumPy file. Save plain numeric arrays with numpy.save or savez."
        ) from None


def _member(archive: np.lib.npyio.NpzFile, name: str) -> Array | None:
    try:
        values = archive[name]
    except ValueError as error:
        if "allow_pickle" in str(error):  # such as a dictionary of settings, saved beside the fields
            return None
        raise
    return Array.of(name, values) if isinstance(values, np.ndarray) else None

"""Picking a file's reader, by its first bytes rather than its suffix."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from pathlib import Path

import h5py

from dgnn.storage.grids import hdf5, matlab, netcdf, numpy_file, table
from dgnn.storage.grids.arrays import Array
from dgnn.storage.store import open_hdf5
from dgnn.support.errors import require
from dgnn.support.files import require_file
from dgnn.support.text import decode

SUFFIXES = (
    ".h5",
    ".hdf5",
    ".hdf",
    ".he5",
    ".nc",
    ".nc4",
    ".cdf",
    ".mat",
    ".npy",
    ".npz",
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
)
"""What is taken from a folder of references."""
_HDF5_MARK = b"\x89HDF"


def _head(path: Path) -> bytes:
    require_file(path)
    with open(path, "rb") as file:
        return file.read(1024)


def _is_hdf5(path: Path) -> bool:
    head = _head(path)
    return head.startswith(_HDF5_MARK) or head[512:].startswith(_HDF5_MARK) or h5py.is_hdf5(path)


def is_store(path: Path) -> bool:
    """A grid file may have a `q` too, such as the Q-criterion, but then it has a velocity beside it."""
    if not _is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        names = {name.lower() for name in file}
        return "q" in file and ("format_version" in file.attrs or not names & {"u", "vx", "velocity", "vorticity"})


@lru_cache(maxsize=1)
def _in_memory(read: Callable[[Path], list[Array]], path: Path, version: tuple[int, ...]) -> list[Array]:
    """Training comes back to a file for each of its samples."""
    return read(path)


def open_arrays(path: Path) -> tuple[str, AbstractContextManager[list[Array]]]:
    """The name of the file's format, and its arrays."""
    head, suffix, status = _head(path), path.suffix.lower(), path.stat()
    version = (status.st_ino, status.st_mtime_ns, status.st_size)
    if _is_hdf5(path):
        with open_hdf5(path) as file:
            is_netcdf = "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in file[name].attrs for name in file)
        if is_netcdf:
            return "netCDF-4", netcdf.opened(path, "h5netcdf")
        return "MATLAB 7.3" if head.startswith(b"MATLAB") else "HDF5", hdf5.opened(path)
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return "netCDF-3", netcdf.opened(path, "netcdf4" if head[3] == 5 else "scipy")
    if head.startswith(b"\x93NUMPY"):
        return "NumPy", nullcontext(numpy_file.read(path))
    if suffix in (".npy", ".npz") or (head.startswith(b"PK") and b".npy" in head):
        return "NumPy", nullcontext(_in_memory(numpy_file.read, path, version))
    is_text = "\0" not in decode(head)
    if head[126:128] in (b"IM", b"MI") and head.startswith(b"MATLAB") or (suffix == ".mat" and not is_text):
        return "MATLAB", nullcontext(_in_memory(matlab.read, path, version))
    require(
        is_text,
        f"{path} is not HDF5, netCDF, MATLAB, NumPy or text. Unpack it if it is an archive; "
        "save a spreadsheet as CSV, and a tensor with numpy.save.",
    )
    return "text", nullcontext(_in_memory(table.read, path, version))

"""Reading a user's velocity or vorticity from a uniform periodic grid."""

import zipfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dgnn.errors import DgnnError, require
from dgnn.physics.fourier import Bounds, FourierSeries
from dgnn.storage.store import open_hdf5, require_file


def is_store(path: Path) -> bool:
    if path.suffix.lower() in (".npy", ".npz"):
        return False
    with open_hdf5(path) as file:
        return "q" in file


def _arrays(path: Path) -> dict[str, np.ndarray]:
    require_file(path)
    if path.suffix.lower() not in (".npy", ".npz"):
        with open_hdf5(path) as file:
            return {name.lower(): item[()] for name, item in file.items() if isinstance(item, h5py.Dataset)}
    try:
        with open(path, "rb") as handle:
            loaded = np.load(handle, allow_pickle=False)
            return {"arr_0": loaded} if isinstance(loaded, np.ndarray) else {k.lower(): loaded[k] for k in loaded}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        raise DgnnError(
            f"{path} is truncated, pickled or not a NumPy file. Save plain numeric arrays with numpy.save or savez."
        ) from None


def _field(path: Path, arrays: dict[str, Any], dim: int) -> np.ndarray:
    """(component, x, y, ...), with one component for a 2D vorticity."""
    components = "uvw"[:dim]
    found: list[str] = [name for name in ("velocity", "vorticity", "omega", "arr_0") if name in arrays]
    if all(name in arrays for name in components):
        require(
            len({np.shape(arrays[name]) for name in components}) == 1,
            f"{path} has velocity components of different shapes. Sample them on one grid.",
        )
        arrays["components"], found = np.stack([arrays[name] for name in components]), ["components", *found]
    require(
        found and "arr_1" not in arrays,
        f"{path} holds {', '.join(arrays) or 'no arrays'}, and no /q or field of a known name. "
        f"Name the arrays {', '.join(components)}, or velocity, or vorticity.",
    )
    require(
        len(found) == 1,
        f"{path} holds more than one field ({', '.join(found)}), and they may disagree. Keep one of them.",
    )
    name, field = found[0], np.asarray(arrays[found[0]])
    require(field.dtype.kind in "fiu", f"{path} holds {field.dtype} values. Save real numbers in physical space.")
    require(np.isfinite(field).all(), f"{path} holds non-finite values (NaN or inf). Repair the field.")
    scalar = field.ndim == dim and (dim == 1 or (dim == 2 and name in ("vorticity", "omega", "arr_0")))
    vector = field.ndim == dim + 1 and name not in ("vorticity", "omega") and dim in (field.shape[0], field.shape[-1])
    require(
        (scalar or vector) and field.size,
        f"{path} has shape {field.shape}, which is no {dim}D field. Give a velocity as ({dim}, nx, ...), "
        "or in 2D a vorticity as (nx, ny).",
    )
    if scalar:
        return field[None].astype(float)
    require(
        field.shape[0] != field.shape[-1] or name == "components",
        f"{path} has shape {field.shape}, whose first and last axes could both be the components. Save u and v apart.",
    )
    return (field if field.shape[0] == dim else np.moveaxis(field, -1, 0)).astype(float)


def _drop_repeated_ends(path: Path, field: np.ndarray, arrays: dict[str, Any], bounds: Bounds) -> np.ndarray:
    scale = np.abs(field - field.mean(axis=tuple(range(1, field.ndim)), keepdims=True)).max()
    for axis, (name, (low, high)) in enumerate(zip("xyz", bounds), start=1):
        count = field.shape[axis]
        closes = count > 2 and np.abs(field.take(0, axis) - field.take(-1, axis)).max() <= 1e-6 * scale
        if name in arrays and np.ndim(arrays[name]) == 1:
            grids = [np.linspace(low, high, count, endpoint=repeats) for repeats in (False, True)]
            fits = [len(arrays[name]) == count and np.allclose(arrays[name], grid, atol=1e-5) for grid in grids]
            require(
                fits[0] or (fits[1] and closes),
                f"{path} has coordinates {name} that are not {count} even, periodic points from {low:g} to "
                f"{high:g}. Set mesh.bounds to the grid's, and order the array's axes as x, y.",
            )
            closes = not fits[0]
        if closes:
            field = field.take(range(count - 1), axis)
    return field


def read_velocity(path: Path, bounds: Bounds) -> FourierSeries:
    """Arrays are indexed [ix, iy, ...], and their first point lies on the lower bounds."""
    arrays = _arrays(path)
    field = _drop_repeated_ends(path, _field(path, arrays, len(bounds)), arrays, bounds)
    series = FourierSeries.from_samples(field, bounds)
    if len(field) == len(bounds):
        return series
    require(
        abs(field.mean()) <= 0.01 * np.abs(field).max(),
        f"{path} is read as a vorticity, whose mean ({field.mean():.3g}) must be zero in a periodic box. "
        "Subtract the mean, or give the velocity.",
    )
    return series.induced_velocity()

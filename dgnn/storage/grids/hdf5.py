"""Plain HDF5, with the conventions of MATLAB 7.3, jax-cfd and The Well."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from dgnn.storage.grids.arrays import Array, Index, offset_of
from dgnn.storage.store import open_hdf5
from dgnn.support.errors import DgnnError, require

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _unpacked(values: np.ndarray, dataset: h5py.Dataset) -> np.ndarray:
    """By the CF conventions, which people follow outside netCDF too."""
    packing = {name: dataset.attrs[name] for name in PACKING if name in dataset.attrs}
    if not packing:
        return values
    import xarray

    return xarray.decode_cf(xarray.Dataset({"values": xarray.DataArray(values, attrs=packing)}))["values"].to_numpy()


def _dimensions(dataset: h5py.Dataset) -> list[str] | None:
    if "dim_varying" in dataset.attrs and "dimensions" in dataset.file:  # The Well
        leading = [axis for axis in ("sample", "time") if dataset.attrs.get(f"{axis}_varying")]
        names = leading + [_text(name) for name in dataset.file["dimensions"].attrs["spatial_dims"]]
        return (names + ["component"] * dataset.ndim)[: dataset.ndim]
    # An axis is named by its label, or by the scale that is attached to it.
    names = [axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "") for axis in dataset.dims]
    return names if any(names) else None


def _array(name: str, dataset: h5py.Dataset) -> Array:
    if "MATLAB_class" in dataset.attrs:  # HDF5 sees MATLAB's axes in reverse
        return Array(name, dataset.shape[::-1], dataset.dtype, lambda index: dataset[index[::-1]].T)

    def read(index: Index) -> np.ndarray:
        return _unpacked(np.asarray(dataset[index]), dataset)

    return Array(name, dataset.shape, dataset.dtype, read, _dimensions(dataset), offset_of(dataset.attrs.get("offset")))


@contextmanager
def opened(path: Path) -> Iterator[list[Array]]:
    arrays = []

    def visit(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#"):
            arrays.append(_array(name, item))
        kind = _text(item.attrs.get("bc_type", "periodic"))
        require(kind.lower() == "periodic", f"{path} has a boundary of type {kind}. A grid file must be periodic.")

    with open_hdf5(path) as file:
        try:
            file.visititems(visit)
        except (OSError, KeyError, RuntimeError) as error:
            raise DgnnError(f"{path} is damaged ({error}). Copy it again from its source.") from None
        yield arrays

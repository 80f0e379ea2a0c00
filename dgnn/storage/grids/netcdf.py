"""netCDF 3 and 4. xarray unpacks packed values, and turns missing ones into NaN."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dgnn.storage.grids.arrays import Array, offset_of
from dgnn.support.errors import DgnnError, require

if TYPE_CHECKING:
    import xarray


def _array(name: str, variable: "xarray.Variable") -> Array:
    return Array(
        name,
        variable.shape,
        variable.dtype,
        lambda index: variable[index].to_numpy(),
        dimensions=[str(dimension) for dimension in variable.dims],
        offset=offset_of(variable.attrs.get("offset")),
        axis=str(variable.attrs.get("axis", "")).lower() or None,
    )


@contextmanager
def opened(path: Path, engine: str) -> Iterator[list[Array]]:
    import xarray

    require(
        engine != "netcdf4" or find_spec("netCDF4"),
        f"{path} is netCDF's CDF-5 variant, which needs another package. Run: pip install netCDF4",
    )
    # A mapped file that turns out to be cut short cannot be closed cleanly, so only a large one is mapped.
    options: dict[str, Any] = {"mmap": path.stat().st_size > 2**28} if engine == "scipy" else {}
    with ExitStack() as stack:
        try:
            if engine == "h5netcdf":
                groups = xarray.open_groups(path, engine=engine, decode_times=False, phony_dims="access")
            else:
                groups = {"/": xarray.open_dataset(path, engine=engine, decode_times=False, **options)}
        except (OSError, ValueError, TypeError, IndexError, KeyError, RuntimeError) as error:
            raise DgnnError(f"{path} is a truncated or damaged netCDF file ({error}). Copy it again.") from None
        yield [
            _array(f"{group}/{name}".lstrip("/"), variable)
            for group, dataset in groups.items()
            for name, variable in stack.enter_context(dataset).variables.items()
        ]

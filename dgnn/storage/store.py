"""Reading a snapshot store."""

import json
import math
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from dgnn.basis import Basis, project
from dgnn.mesh import AnyMesh, Geometry, UnstructuredMesh
from dgnn.storage.labels import is_bare_axis
from dgnn.storage.stored_mesh import mesh_from
from dgnn.support.errors import DgnnError, require
from dgnn.support.files import require_file
from dgnn.support.formats import check_version

LAYOUT = "(snapshot, variable, element, node_x[, node_y[, node_z]])"


def open_hdf5(path: Path) -> h5py.File:
    require_file(path)
    try:
        # dgnn replaces files and never edits them, so a reader needs no lock. A file that this process
        # already holds open must be opened the same way again.
        try:
            return h5py.File(path, "r", locking=False)
        except OSError:
            return h5py.File(path, "r")
    except OSError as error:
        raise DgnnError(f"{path} is truncated or is not HDF5 ({error}). Copy it again from its source.") from None


class Store:
    """An HDF5 file of snapshots. `store[i]` and `store[i:j]` read them from disk, in float64.

    A file with /q alone has one time, 0. For the snapshots together with their solver, use `Trajectory.open`.

    Args:
        path: the file.

    Example:
        ```python
        with dgnn.Store("run.h5") as store:
            t, last = store.times[-1], store[-1]
        ```
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._file = open_hdf5(self.path)
        self._geometry: Geometry | None = None
        try:
            self._inspect()
        except (OSError, KeyError, RuntimeError) as error:
            self.close()
            raise self._damaged(error) from None
        except DgnnError:
            self.close()
            raise

    def _inspect(self) -> None:
        attributes = self._file.attrs.items()
        self.attributes = {key: value.decode() if isinstance(value, bytes) else value for key, value in attributes}
        check_version("store", self.attributes.get("format_version", 1), self.path)
        require(
            self.attributes.get("status") != "partial",
            f"{self.path} is half written. Rerun the command that made it, and it will resume.",
        )
        self._q: Any = self._file.get("q")
        require(
            isinstance(self._q, h5py.Dataset) and 4 <= self._q.ndim <= 6 and self._q.dtype.kind in "fiu",
            f"{self.path} is not a snapshot store. It needs a real dataset /q of shape {LAYOUT}.",
        )
        require(
            self._q.size and len(set(self._q.shape[3:])) == 1 and self._q.shape[3] > 1,
            f"{self.path} has /q of shape {self._q.shape}. It needs {LAYOUT}, with at least one snapshot "
            "and the same number of nodes, two or more, along each axis.",
        )
        times = self._file.get("t", np.zeros(len(self)))
        require(
            getattr(times, "shape", None) == (len(self),) and times.dtype.kind in "fiu" and np.isfinite(times).all(),
            f"{self.path} needs one finite time in /t for each of the {len(self)} snapshots in /q. Repair /t.",
        )
        self.times = np.asarray(times, float)
        self.shape: tuple[int, ...] = self._q.shape
        self.dim = len(self.shape) - 3
        self.dtype = np.dtype(np.float32 if self._q.dtype == np.float32 else float)
        """The precision in which it was written."""

    def _damaged(self, error: Exception) -> DgnnError:
        return DgnnError(f"{self.path} is damaged ({error}). Copy it again from its source.")

    def __len__(self) -> int:
        return int(self._q.shape[0])

    def __getitem__(self, index: Any) -> np.ndarray:
        try:
            return np.asarray(self._q[index], float)
        except OSError as error:
            raise self._damaged(error) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.shape[-1] - 1, self.attributes.get("node_family", "gauss" if self.dim == 1 else "lobatto"))

    @cached_property
    def config(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self.attributes.get("config", "{}")))
        except (TypeError, ValueError):
            return {}

    @cached_property
    def x(self) -> np.ndarray | None:
        return np.asarray(self._file["x"], float) if "x" in self._file else None

    def blend(self, index: int) -> np.ndarray | None:
        """Each element's share of finite volumes in a snapshot, if the run captured shocks."""
        saved = self._file.get("blend")
        fits = isinstance(saved, h5py.Dataset) and saved.shape == (len(self), self.shape[2]) and saved.dtype.kind == "f"
        try:
            return np.asarray(saved[index], float) if fits else None
        except OSError as error:
            raise self._damaged(error) from None

    def dataset(self, name: str, index: int | tuple[()] = ()) -> np.ndarray | None:
        """The values at the path `name`, as in `store.dataset("history/t")`, or one `index` of them; else None."""
        found = self._file.get(name)
        return np.asarray(found[index]) if isinstance(found, h5py.Dataset) else None

    def group(self, name: str) -> dict[str, np.ndarray]:
        """All datasets under a group, such as `forces`, by their paths in it."""
        found: dict[str, np.ndarray] = {}

        def read(path: str, item: h5py.HLObject) -> None:
            if isinstance(item, h5py.Dataset) and not is_bare_axis(item):
                found[path] = item[()]

        if isinstance(self._file.get(name), h5py.Group):
            self._file[name].visititems(read)
        return found

    @cached_property
    def mesh(self) -> UnstructuredMesh | None:
        """None for a box, which the config describes."""
        try:
            return mesh_from(saved) if (saved := self.group("mesh")) else None
        except (OSError, KeyError, ValueError, IndexError) as error:
            raise self._damaged(error) from None

    @property
    def diverged_at(self) -> float | None:
        return float(self.attributes["diverged_at"]) if "diverged_at" in self.attributes else None

    @property
    def not_converged(self) -> str | None:
        """If `dgnn steady` wrote the store and found no steady state: how far it came, and what to try."""
        return None if self.attributes.get("converged", True) else str(self.attributes.get("failure"))

    def projected(self, index: Any, basis: Basis) -> np.ndarray:
        return project(self[index], self.basis, basis, self.dim)

    def filtered(self, index: Any, target: Geometry) -> np.ndarray:
        """As `projected`, for a store on the target's mesh. It conserves on curved elements too."""
        if self._geometry is None or self._geometry.mesh is not target.mesh:
            self._geometry = Geometry(target.mesh, self.basis)
        return self._geometry.filtered(self[index], target)

    def on_elements(self, index: int, elements: np.ndarray, name: str = "q") -> np.ndarray:
        """A snapshot of /q, or all of /x, on some elements. It is read in pieces, so the whole is never held."""
        dataset, lead = self._file[name], (index,) if name == "q" else ()
        step = max(1, 2**20 // math.prod((self.shape[1], *self.shape[3:])))
        result = np.empty((dataset.shape[len(lead)], len(elements), *self.shape[3:]))
        for first in step * np.unique(elements // step):
            inside = elements // step == first // step
            result[:, inside] = dataset[(*lead, slice(None), slice(first, first + step))][:, elements[inside] - first]
        return result

    def require_fit(self, geometry: Geometry, variables: int) -> None:
        mesh = geometry.mesh
        require(
            (self.dim, *self.shape[1:3]) == (mesh.dim, variables, mesh.size),
            f"{self.path} holds {self.shape[1]} variables on {self.shape[2]} {self.dim}D elements, and this run has "
            f"{variables} on {mesh.size} {mesh.dim}D elements. Set equation and mesh.elements to the file's.",
        )
        require(
            self.lies_on(mesh),
            f"{self.path} has its nodes (/x) elsewhere than this run's mesh. "
            "Set mesh, mesh.elements and mesh.bounds to the file's.",
        )

    def lies_on(self, mesh: AnyMesh) -> bool:
        """A store without /x is taken at its word."""
        if self.x is None:
            return True
        expected = mesh.points(self.basis.nodes)
        return self.x.shape == expected.shape and np.allclose(self.x, expected, 1e-6, 1e-5 * mesh.spacing.min())

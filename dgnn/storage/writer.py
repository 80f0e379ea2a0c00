"""Writing a snapshot store so that a kill at any moment loses nothing.

HDF5 is not crash-safe while it changes its own structure. So the whole file is laid out first, under a
hidden name, and snapshots then go straight to their places in it. A side file records the progress.
"""

import io
import json
import math
import shutil
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dgnn.mesh import AnyMesh, Geometry, UnstructuredMesh
from dgnn.storage.stored_mesh import mesh_datasets
from dgnn.support.errors import require
from dgnn.support.files import atomic_path, flush_to_disk, publish
from dgnn.support.formats import VERSIONS
from dgnn.support.version import __version__

LARGEST_CHUNK = 2**30
STATE = "state"
"""In the progress file: raw values as (element, variable, node...), so that any elements can be read in one pass."""
PIECE_BYTES = 2**23


def require_space(path: Path, size: float, remedy: str) -> None:
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    free = shutil.disk_usage(folder).free
    require(size < free, f"{path} needs {size / 1e9:.3g} GB, and its disk has {free / 1e9:.3g} GB free. {remedy}")


class _Forgiving(io.FileIO):
    """HDF5 crashes the process after a failed write, so it is not told. The error is raised once it is done."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0


@contextmanager
def _editing(path: Path, mode: str) -> Iterator[h5py.File]:
    with _Forgiving(path, "w+" if mode == "w" else mode) as raw:
        try:
            with h5py.File(raw, mode) as file:
                yield file
        finally:
            if raw.failure:
                raise OSError(raw.failure.errno, raw.failure.strerror, str(path))


class StoreWriter:
    """`key` identifies the run: progress saved under another key is discarded. The caller holds the lock."""

    def __init__(self, path: Path, key: str) -> None:
        self.path, self.key = path, key
        self._partial = path.with_name(f".{path.name}.partial")
        self._progress = path.with_name(f".{path.name}.progress")
        self._offsets: list[int] = []

    def saved_progress(self) -> dict[str, np.ndarray] | None:
        try:
            with np.load(self._progress) as saved:
                progress = {name: saved[name] for name in saved if name != STATE}
                is_whole = saved.zip.testzip() is None
            if is_whole and progress.pop("key") == self.key:
                self._find_chunks()
                return progress
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile):
            pass  # starting again gives the same result
        return None

    def create(
        self,
        geometry: Geometry,
        variables: tuple[str, ...],
        times: np.ndarray,
        dtype: np.dtype,
        config: Any,
        mesh: AnyMesh | None = None,
    ) -> None:
        """`mesh` is the geometry's before its periodic faces were joined. An unstructured one is stored."""
        mesh = mesh or geometry.mesh
        carries_case = isinstance(mesh, UnstructuredMesh) or bool(config and config.get("boundaries"))
        self._progress.unlink(missing_ok=True)
        self._partial.unlink(missing_ok=True)
        shape = (len(times), len(variables), mesh.size, *[geometry.basis.size] * mesh.dim)
        size = np.prod(shape, dtype=float) * dtype.itemsize
        axes = "xyz"[: geometry.mesh.dim]
        with _editing(self._partial, "w") as file:
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            chunk = (1, shape[1] if size / shape[0] < LARGEST_CHUNK else 1, *shape[2:])
            q = file.create_dataset("q", shape, dtype, chunks=chunk, dcpl=layout, fill_time="never")
            x = file.create_dataset("x", (mesh.dim, *shape[2:]), float)
            step = max(1, PIECE_BYTES // (8 * x[0, 0].size * mesh.dim))
            for first in range(0, mesh.size, step):
                whole = step >= mesh.size
                x[:, first : first + step] = (
                    geometry if whole else geometry.part(np.arange(mesh.size)[first : first + step])
                ).x
            scales = {
                "variable": np.array(variables, h5py.string_dtype()),
                "dimension": np.array(list(axes), h5py.string_dtype()),
                "element": np.arange(geometry.mesh.size),
                **{f"node_{axis}": geometry.basis.nodes for axis in axes},
            }
            file.create_dataset("t", data=times, chunks=True).make_scale("t")
            for name, values in scales.items():
                file.create_dataset(name, data=values).make_scale(name)
            nodes = list(scales)[2:]
            for dataset, names in ((q, ["t", "variable", *nodes]), (x, ["dimension", *nodes])):
                for dimension, name in zip(dataset.dims, names):
                    dimension.attach_scale(file[name])
            if isinstance(mesh, UnstructuredMesh):
                file.create_group("mesh").update(mesh_datasets(mesh))
            file.attrs.update(
                format_version=VERSIONS["store"] if carries_case else 1,
                dgnn_version=__version__,
                variables=list(variables),
                node_family=geometry.basis.family,
                config=json.dumps(config),
                key=self.key,
                status="partial",
            )
        self._find_chunks()

    def _find_chunks(self) -> None:
        places: dict[tuple[int, ...], int] = {}
        with h5py.File(self._partial, "r", locking=False) as file:
            q = file["q"]
            q.id.chunk_iter(lambda chunk: places.update({chunk.chunk_offset: chunk.byte_offset}))
            self._dtype, self._parts, self._shape = q.dtype, q.shape[1] // q.chunks[1], q.shape[1:]
        self._offsets = [places[place] for place in sorted(places)]

    def write(self, index: int, q: np.ndarray, first: int = 0) -> None:
        """A snapshot, or its elements from `first` on."""
        per_chunk, element_bytes = self._shape[0] // self._parts, math.prod(self._shape[2:]) * self._dtype.itemsize
        with open(self._partial, "r+b") as file:
            for variable, values in enumerate(np.ascontiguousarray(q, self._dtype)):
                part, within = divmod(variable, per_chunk)
                file.seek(self._offsets[index * self._parts + part] + (within * self._shape[1] + first) * element_bytes)
                file.write(values.data)

    def written(self, index: int, elements: slice) -> np.ndarray:
        with h5py.File(self._partial, "r", locking=False) as file:
            return np.asarray(file["q"][index, :, elements])

    def save_progress(self, pieces: Iterable[np.ndarray] = (), **progress: Any) -> None:
        """`pieces` are the running state, some elements at a time."""
        flush_to_disk(self._partial)
        with atomic_path(self._progress) as scratch, zipfile.ZipFile(scratch, "w") as archive:
            with archive.open(STATE, "w", force_zip64=True) as member:
                for piece in pieces:
                    member.write(np.ascontiguousarray(np.moveaxis(piece, 0, 1)).data.cast("B"))
                    progress |= {"element": np.zeros((len(piece), *piece.shape[2:]), piece.dtype)}
            for name, value in (progress | {"key": self.key}).items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, np.asarray(value))

    def saved_state(self, elements: np.ndarray | None) -> np.ndarray:
        """The running state of `saved_progress`, on these elements or on all."""
        wanted = np.arange(self._shape[1]) if elements is None else elements
        with np.load(self._progress) as saved, saved.zip.open(STATE) as member:
            one = saved["element"]
            rows, step = np.empty((len(wanted), *one.shape), one.dtype), max(1, PIECE_BYTES // one.nbytes)
            for first in range(0, wanted.max() + 1, step):
                piece = np.frombuffer(member.read(step * one.nbytes), one.dtype).reshape(-1, *one.shape)
                inside = (first <= wanted) & (wanted < first + step)
                rows[inside] = piece[wanted[inside] - first]
        return np.moveaxis(rows, 0, 1)

    def finish(
        self,
        count: int,
        destination: Path | None = None,
        datasets: Mapping[str, np.ndarray] | None = None,
        **attributes: Any,
    ) -> None:
        """Keep the first `count` snapshots, add `datasets`, and give the file its real name."""
        self._progress.unlink(missing_ok=True)  # a kill during the edits below must not resume into them
        with _editing(self._partial, "r+") as file:
            if count < len(file["t"]):
                file["q"].resize(count, axis=0)
                file["t"].resize(count, axis=0)
            file.update(datasets or {})
            file.attrs.update({"status": "complete"} | attributes)
        publish(self._partial, destination or self.path)

"""Writing a snapshot store so that a kill at any moment loses nothing.

HDF5 is not crash-safe while it changes its own structure. So the whole file is laid out first, under a
hidden name, and snapshots then go straight to their places in it. A side file records the progress.
It stays until the store has its name, and the last edits can be undone until then.
"""

import json
import math
import shutil
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Float

from dgnn.mesh import AnyMesh, Geometry, UnstructuredMesh
from dgnn.storage.editing import editing, undo
from dgnn.storage.labels import label_axes
from dgnn.storage.stored_mesh import mesh_datasets
from dgnn.support.errors import require
from dgnn.support.files import atomic_path, flush_to_disk, publish
from dgnn.support.formats import VERSIONS
from dgnn.support.version import __version__

LARGEST_CHUNK = 2**30
STATE = "state"
"""In the progress file: raw values as (element, variable, node...), so that any elements can be read in one pass."""
PIECE_BYTES = 2**23
_TIMES = ("history/t", "statistics/t")


def require_space(path: Path, size: float, remedy: str) -> None:
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    free = shutil.disk_usage(folder).free
    require(size < free, f"{path} needs {size / 1e9:.3g} GB, and its disk has {free / 1e9:.3g} GB free. {remedy}")


def without_round_off(times: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
    """The times as a user would type them: 9 * 0.002 becomes 0.018. One with many digits, as pi has, stays as it is."""
    times = np.asarray(times, float)
    sizes = np.maximum(np.abs(times), np.abs(times[:1]))  # each is a sum that began with the first
    decimals = 11 - np.floor(np.log10(np.where(sizes > 0, sizes, 1))).astype(int)
    short = np.array([round(time, places) for time, places in zip(times.tolist(), decimals.tolist())])
    return np.where(np.abs(short - times) <= 8 * np.spacing(sizes), short, times)


class StoreWriter:
    """`key` identifies the run: progress saved under another key is discarded. The caller holds the lock."""

    def __init__(self, path: Path, key: str) -> None:
        self.path, self.key = path, key
        self._partial = path.with_name(f".{path.name}.partial")
        self._progress = path.with_name(f".{path.name}.progress")
        self._journal = path.with_name(f".{path.name}.undo")
        self._offsets: list[int] = []

    def saved_progress(self) -> dict[str, np.ndarray] | None:
        undo(self._partial, self._journal)  # a `finish` that was cut short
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

    def holds_another_run(self) -> bool:
        """Whether there is progress under another key, which `create` would discard."""
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(self._progress) as saved:
            return bool(saved["key"] != self.key) and self._partial.exists()
        return False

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
        self._remove_side_files()
        self._partial.unlink(missing_ok=True)
        shape = (len(times), len(variables), mesh.size, *[geometry.basis.size] * mesh.dim)
        size = np.prod(shape, dtype=float) * dtype.itemsize
        axes = "xyz"[: geometry.mesh.dim]
        with editing(self._partial, "w", self._journal) as file:
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            chunk = (1, shape[1] if size / shape[0] < LARGEST_CHUNK else 1, *shape[2:])
            file.create_dataset("q", shape, dtype, chunks=chunk, dcpl=layout, fill_time="never")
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
            file.create_dataset("t", data=without_round_off(times), chunks=True)
            file.update(scales)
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

    def _remove_side_files(self) -> None:
        self._progress.unlink(missing_ok=True)
        self._journal.unlink(missing_ok=True)

    def _find_chunks(self) -> None:
        chunks: list[h5py.h5d.StoreInfo] = []
        with h5py.File(self._partial, "r", locking=False) as file:
            q = file["q"]
            if hasattr(q.id, "chunk_iter"):
                q.id.chunk_iter(chunks.append)
            else:  # before HDF5 1.10.10 and 1.12.3; each look-up walks the whole index
                chunks += map(q.id.get_chunk_info, range(q.id.get_num_chunks()))
            self._dtype, self._parts, self._shape = q.dtype, q.shape[1] // q.chunks[1], q.shape[1:]
        self._offsets = [chunk.byte_offset for chunk in sorted(chunks, key=lambda chunk: chunk.chunk_offset)]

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
        """Keep the first `count` snapshots, add `datasets`, and give the file its real name.

        If this fails or is killed, `saved_progress` finds the run as it was before.
        """
        with editing(self._partial, "r+", self._journal) as file:
            if count < len(file["t"]):
                file["q"].resize(count, axis=0)
                file["t"].resize(count, axis=0)
            for name, values in (datasets or {}).items():
                file[name] = without_round_off(values) if name in _TIMES else values
            label_axes(file)
            file.attrs.update({"status": "complete"} | attributes)
        publish(self._partial, destination or self.path)
        self._remove_side_files()

"""Changing an HDF5 file so that a full disk or a kill can be undone.

HDF5 adds new data at the file's end, and changes a few small pieces of what was there. Those changes are held
back until the bytes that they replace are safe in a side file.
"""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from dgnn.support.files import atomic_path

Pieces = list[tuple[int, bytes]]
"""Places in a file, and the bytes at each."""
LARGEST_METADATA = 2**17


class _Appending(io.FileIO):
    """Writes within the file's first length are `held`, and reads see them as made.

    HDF5 crashes the process after a failed write, so it is not told. The error is kept as `failure`.
    """

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.length = os.fstat(self.fileno()).st_size
        self.held: Pieces = []
        self.failure: OSError | None = None

    def write(self, data: memoryview) -> int:  # type: ignore[override]
        rest, place = memoryview(data), self.tell()
        if within := rest[: max(0, self.length - place)]:
            self.held.append((place, bytes(within)))
            self.seek(place + len(within))
            rest = rest[len(within) :]
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
            if len(data) <= LARGEST_METADATA:  # HDF5 may read it back
                self.held.append((place, bytes(data)))
        return len(data)

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        first, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view)
        view[count:] = bytes(len(view) - count)  # HDF5 expects zeros past the file's end, and h5py leaves any bytes
        for place, data in self.held:
            start, end = max(place, first), min(place + len(data), first + len(view))
            if start < end:
                view[start - first : end - first] = data[start - place : end - place]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(max(size or 0, self.length))
        except OSError as error:
            self.failure = error
            return 0


def _write(path: Path, pieces: Pieces) -> None:
    with open(path, "r+b") as file:
        for place, data in pieces:
            file.seek(place)
            file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _save_replaced(path: Path, pieces: Pieces, journal: Path) -> None:
    replaced = {}
    with open(path, "rb") as file:
        for place, data in sorted(pieces, key=lambda piece: len(piece[1])):  # at one place, the longest stays
            file.seek(place)
            replaced[str(place)] = np.frombuffer(file.read(len(data)), np.uint8)
    with atomic_path(journal) as scratch, open(scratch, "wb") as archive:
        np.savez(archive, **replaced)  # type: ignore[arg-type]


@contextmanager
def editing(path: Path, mode: str, journal: Path) -> Iterator[h5py.File]:
    """The file at `path`, new with `mode` "w" or as it is with "r+". Until `journal` is removed, `undo` restores it.

    Example: `with editing(path, "r+", journal) as file: file["blend"] = blend`.
    """
    with _Appending(path, "w+" if mode == "w" else mode) as raw:
        try:
            with h5py.File(raw, mode) as file:
                yield file
        finally:
            if raw.failure:
                raw.truncate(raw.length)  # gives the room back
                raise OSError(raw.failure.errno, raw.failure.strerror, str(path))
    if raw.held:
        _save_replaced(path, raw.held, journal)
        _write(path, raw.held)


def undo(path: Path, journal: Path) -> None:
    """Take back the last `editing` of `path`, if its `journal` is there: `undo(path, journal)`. It may be repeated."""
    try:
        with np.load(journal) as replaced:
            _write(path, [(int(place), replaced[place].tobytes()) for place in replaced])
    except FileNotFoundError:
        return
    journal.unlink(missing_ok=True)

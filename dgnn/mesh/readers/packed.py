"""A file's bytes, unpacked if it is compressed, and within what this machine can read."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable
from io import BufferedIOBase
from pathlib import Path

from dgnn.support.errors import DgnnError, require
from dgnn.support.files import require_file
from dgnn.support.machine import free_memory

MOST_BYTES = 8 * 10**9
MEMORY_PER_BYTE = 12
"""Reading a mesh takes about so many times its file's size."""
SUFFIXES = (".gz", ".xz", ".bz2")
_OPENERS: dict[bytes, Callable[[Path], BufferedIOBase]] = {
    b"\x1f\x8b": gzip.GzipFile,
    b"\xfd7zXZ": lzma.LZMAFile,
    b"BZh": bz2.BZ2File,
}
CHUNK = 2**24


def _size(stream: BufferedIOBase, limit: float) -> int:
    """It is counted only as far as the `limit`, and none of it is kept."""
    size = 0
    while size <= limit and (chunk := stream.read(CHUNK)):
        size += len(chunk)
    return size


def unpacked(path: Path) -> bytes:
    """The compression is told from the file's first bytes, and not from its name."""
    require_file(path)
    limit = min(MOST_BYTES, free_memory() / MEMORY_PER_BYTE)
    too_large = (
        f"more than {limit / 1e9:.3g} GB, which is the limit here: {MOST_BYTES / 1e9:g} GB, or a twelfth of the "
        "free memory if that is less. Use a coarser mesh, with mesh.refine if need be."
    )
    with open(path, "rb") as file:
        start = file.read(8)
    opener = next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), None)
    if opener is None:
        require(path.stat().st_size <= limit, f"{path} holds {too_large}")
        return path.read_bytes()
    try:
        with opener(path) as stream:
            require(_size(stream, limit) <= limit, f"{path} unpacks to {too_large}")
            stream.seek(0)
            return stream.read()
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise DgnnError(f"{path} is cut short or damaged, and does not unpack ({error}). Copy it again.") from None

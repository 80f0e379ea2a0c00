"""File handling that every layer shares."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def cache_folder(name: str) -> Path:
    """A folder for compiled code: under DGNN_CACHE_DIR, else the user's cache, else the temporary folder."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("DGNN_CACHE_DIR") or Path(user_cache, "dgnn")).absolute() / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(tempfile.mkdtemp(prefix="dgnn-"))
    return folder if os.access(folder, os.W_OK) else Path(tempfile.mkdtemp(prefix="dgnn-"))


def publish(finished: Path, path: Path) -> None:
    """Put a file in place in one step, once it is on disk. Readers of the old file keep their copy."""
    with open(finished, "rb") as file:
        os.fsync(file.fileno())
    os.replace(finished, path)


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A scratch path that becomes `path` if the block succeeds, and is removed if it fails."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        yield scratch
        publish(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")

"""File handling that every layer shares."""

import getpass
import itertools
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dgnn.support.errors import require


def require_file(path: Path) -> None:
    require(path.is_file(), f"{path} is {'a folder' if path.is_dir() else 'missing'}. Give the path of a file.")


def _private_temporary_folder() -> Path:
    """The same for all of a user's jobs, so that they still share kernels and locks."""
    with suppress(OSError, KeyError):
        user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
        folder = Path(tempfile.gettempdir(), f"dgnn-cache-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        # Code is loaded from here, so nobody else may be able to write to it.
        status = folder.lstat()
        if not hasattr(os, "getuid") or (status.st_uid == user and not status.st_mode & 0o022):
            return folder
    return Path(tempfile.mkdtemp(prefix="dgnn-"))


def cache_folder(name: str) -> Path:
    """A folder for compiled code: under DGNN_CACHE_DIR, else the user's cache, else the temporary folder."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    root = os.environ.get("DGNN_CACHE_DIR") or os.path.join(user_cache, "dgnn")
    folder = Path(os.path.expanduser(root)).absolute() / name
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    folder = _private_temporary_folder() / name
    folder.mkdir(exist_ok=True)
    return folder


def flush_to_disk(path: Path) -> None:
    with open(path, "r+b") as file:  # Windows flushes only a file that is open for writing
        os.fsync(file.fileno())


def publish(finished: Path, path: Path) -> None:
    """Put a file in place in one step, once it is on disk. Readers of the old file keep their copy."""
    flush_to_disk(finished)
    os.replace(finished, path)


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A scratch path that becomes `path` if the block succeeds, and is removed if it fails."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.dgnn-{os.getpid()}.tmp")
    try:
        yield scratch
        publish(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def remove_scratch(path: Path) -> None:
    """Remove what killed jobs left of `atomic_path`, for `path` and for its hidden side files, and nothing else."""
    name = re.escape(path.name)
    ours = re.compile(rf"\.({name}|\.{name}\.\w+)\.dgnn-\d+\.tmp")
    for other in path.parent.iterdir():
        if ours.fullmatch(other.name):
            other.unlink(missing_ok=True)


def spare_name(path: Path, is_ours: Callable[[Path], bool]) -> Path:
    """`path`, or a numbered one if a file that dgnn did not write has that name."""
    numbered = (path.with_name(f"{path.stem}{number}{path.suffix}") for number in itertools.count(2))
    return next(
        each for each in itertools.chain([path], numbered) if not each.exists() or (each.is_file() and is_ours(each))
    )


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")

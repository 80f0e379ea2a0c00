"""XLA's compiled programs on disk: a folder of bounded size, whose damaged entries are replaced.

JAX can bound its cache too, but it then needs `flock`, lists the whole folder for each new entry, and stops
caching once a kill has left an entry without its time stamp.
"""

import os
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import jax
from jax._src import compilation_cache

from dgnn.cli.compiling import expect_compile, listen_for_compiles

LARGEST_BYTES = 2**30
_ENTRY = re.compile(r".+-[0-9a-f]+-cache")


def _trim(folder: Path, largest: int) -> None:
    """Remove the entries that have gone unused for longest."""
    entries = []
    for path in folder.iterdir():
        with suppress(OSError):  # another job may be trimming too
            if _ENTRY.fullmatch(path.name):
                status = path.stat()
                entries.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > largest:
            with suppress(OSError):
                path.unlink()


def _tending(read: Callable[..., object], folder: Path) -> Callable[..., object]:
    """JAX never writes over an entry, so one that it cannot read has to go."""

    def tended(key: str, *arguments: object, **options: object) -> object:
        entry = folder / f"{key}-cache"
        try:
            found = read(key, *arguments, **options)
        except Exception:
            entry.unlink(missing_ok=True)
            raise
        with suppress(OSError):
            os.utime(entry)  # marks it as used
        if not entry.exists():
            expect_compile(key)
        return found

    return tended


def use_xla_cache(folder: Path) -> None:
    """Keep compiled programs in `folder`, as in `use_xla_cache(cache_folder("xla"))`. Call it once in a process."""
    largest = jax.config.values["jax_compilation_cache_max_size"]
    if largest == 0:  # the user's way to turn the cache off
        return
    _trim(folder, largest if largest > 0 else LARGEST_BYTES)
    jax.config.update("jax_compilation_cache_max_size", -1)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX has no public hook for a failed read, or for one that finds nothing.
    if read := getattr(compilation_cache, "get_executable_and_time", None):
        listen_for_compiles()
        compilation_cache.get_executable_and_time = _tending(read, folder)  # type: ignore[assignment]
    # An entry cut short by a kill or a full disk only costs one compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")

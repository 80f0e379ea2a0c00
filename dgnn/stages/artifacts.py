"""Naming artifacts by the settings that determine them, and making each one once."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dgnn import console, jobs
from dgnn.storage.store import require_file

_told: set[Path] = set()


def digest(settings: Any) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, float):  # 1 and 1.0 are one setting, and so are 0.3 and 0.1 + 0.2
            return int(value) if value.is_integer() else float(f"{value:.15g}")
        return value

    return hashlib.sha256(json.dumps(plain(settings), sort_keys=True).encode()).hexdigest()[:12]


def file_digest(path: Path) -> str:
    require_file(path)
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def slug(text: str) -> str:
    return re.sub(r"[^\w.=-]+", "_", text).strip(".")[:60]


def tell(verb: str, path: Path) -> None:
    """Say once per job what became of an artifact."""
    if path not in _told and jobs.is_primary():
        _told.add(path)
        console.say(f"{verb} {path}")


def forget() -> None:
    _told.clear()


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Hold the right to make `path`. The system frees the lock of a job that dies."""
    with ExitStack() as stack:
        if jobs.is_primary():
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = FileLock(path.with_name(f".{path.name}.lock"))
            try:
                stack.enter_context(lock.acquire(timeout=0))
            except Timeout:
                console.say(f"Waiting for another job that is making {path}")
                stack.enter_context(lock)
            for leftover in path.parent.iterdir():
                if leftover.name.lstrip(".").startswith(f"{path.name}.") and ".tmp" in leftover.suffixes:
                    leftover.unlink(missing_ok=True)
        jobs.largest(0)
        yield
        jobs.largest(0)


def exists(path: Path) -> bool:
    """The same answer on every process."""
    return bool(jobs.largest(path.exists()))

"""Naming artifacts by the settings that determine them, and making each one once."""

import hashlib
import json
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from dgnn.support import console, jobs
from dgnn.support.files import require_file
from dgnn.support.locks import exclusive as exclusive
from dgnn.support.locks import exists as exists

Settings = dict[str, Any]
"""All that determines an artifact, in values that JSON can hold."""
_told: set[Path | str] = set()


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


@lru_cache(maxsize=4096)
def _contents_digest(path: Path, version: tuple[int, ...]) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_digest(path: Path) -> str:
    """A large data set is read once, however many samples ask."""
    require_file(path)
    status = path.stat()
    return _contents_digest(path.absolute(), (status.st_ino, status.st_ctime_ns, status.st_mtime_ns, status.st_size))


def slug(text: str) -> str:
    return re.sub(r"[^\w.=-]+", "_", text).strip(".")[:60]


@dataclass(frozen=True)
class Artifacts:
    """Where a case's results go."""

    output: Path
    name: str
    overwrite: bool = False
    """Whether a file that `out` names may be replaced."""

    def path(self, folder: str, label: str, settings: Settings, suffix: str = "") -> Path:
        return self.output / folder / f"{self.name}-{label}-{digest(settings)}{suffix}"


def say_once(text: str) -> None:
    if text not in _told and jobs.is_primary():
        _told.add(text)
        console.say(text)


def tell(verb: str, path: Path) -> None:
    """Say once per job what became of an artifact."""
    if path not in _told and jobs.is_primary():
        _told.add(path)
        console.say(f"{verb} {path}")


def forget() -> None:
    _told.clear()

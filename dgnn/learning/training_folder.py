"""What a training leaves in its folder, besides checkpoints and losses: its settings, and its result."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import Timeout

from dgnn.learning.model import Model
from dgnn.learning.model_file import BEST_SO_FAR
from dgnn.support import jobs
from dgnn.support.errors import DgnnError, require
from dgnn.support.files import write_text
from dgnn.support.locks import lock_at

FILES = ("config.json", "losses.csv", "summary.json", "model.npz", BEST_SO_FAR, "checkpoints")
MARK = {"written_by": "dgnn"}


def _is_ours(folder: Path) -> bool:
    """A release wrote no config.json, so its folders are told by their checkpoints."""
    with suppress(OSError, ValueError, AttributeError):
        if MARK.items() <= json.loads((folder / "config.json").read_bytes()).items():
            return True
    return any(folder.glob("checkpoints/latest/*/_METADATA")) and not (folder / "config.json").exists()


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Holds `folder` for one training. It refuses one in which that would replace a user's own files."""
    require(folder.is_dir() or not folder.exists(), f"folder={folder} is a file. Give a folder, or a new name.")
    taken = [name for name in FILES if (folder / name).exists()]
    require(
        not taken or _is_ours(folder),
        f"{folder} holds {', '.join(taken)}, which no dgnn training wrote, and this one would replace. "
        "Give another folder.",
    )
    if not jobs.is_primary():
        yield
        return
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = lock_at(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise DgnnError(f"Another training is running in {folder}. Wait for it, or give another folder.") from None
    with lock:
        yield


def write_settings(folder: Path, settings: Mapping[str, object]) -> None:
    """`dgnn list` tells trainings apart by them."""
    if jobs.is_primary():
        write_text(folder / "config.json", json.dumps({**MARK, **settings}, indent=2))


def write_result(folder: Path, model: Model, settings: Mapping[str, object]) -> None:
    """The model comes last, as it marks the training as finished."""
    if jobs.is_primary():
        summary = {**model.settings["training"], "config": settings}
        write_text(folder / "summary.json", json.dumps(summary, indent=2))
        model.save(folder / "model.npz")
        (folder / BEST_SO_FAR).unlink(missing_ok=True)

"""Orbax checkpoints: the latest state of a training run, and its best parameters."""

import logging
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from dgnn.support import jobs
from dgnn.support.errors import DgnnError
from dgnn.support.formats import VERSIONS, check_version

logging.getLogger("absl").setLevel(logging.CRITICAL)
UNFINISHED = ".orbax-checkpoint-tmp"


def _flatten(tree: Any) -> dict[str, np.ndarray]:
    return {f"{index:04d}": np.asarray(leaf) for index, leaf in enumerate(jax.tree.leaves(tree))}


def _reads_as_pattern(path: Path) -> bool:
    """Orbax and TensorStore give these characters a meaning, anywhere in a path."""
    return bool(re.search(r"[][*?\\%#|{}]", path.as_posix()))


@contextmanager
def _plain_path_to_write(path: Path) -> Iterator[Path]:
    if not _reads_as_pattern(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, path.name)
        arriving = path.with_name(f"{path.name}{UNFINISHED}")
        shutil.rmtree(arriving, ignore_errors=True)
        shutil.move(Path(folder, path.name), arriving)
        arriving.rename(path)


@contextmanager
def _plain_path_to_read(path: Path) -> Iterator[Path]:
    if not _reads_as_pattern(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        yield shutil.copytree(path, Path(folder, path.name))


class Checkpoints:
    """Each is a folder `kind/NUMBER` of host arrays, so it loads on any number of devices.

    Orbax gives a folder its name only when it is whole. Older ones are removed after that.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        # Every process holds the same state, so each talks to Orbax alone and only the primary saves.
        me = jax.process_index()
        options = ocp.options.MultiprocessingOptions(me, {me}, f"dgnn{me}")
        self._orbax = ocp.Checkpointer(
            ocp.PyTreeCheckpointHandler(multiprocessing_options=options), multiprocessing_options=options
        )

    def newest(self, kind: str) -> Path | None:
        whole = [path for path in (self.folder / kind).glob("*") if path.name.isdigit()]
        return max(whole, key=lambda path: int(path.name), default=None)

    def save(self, kind: str, number: int, parts: dict[str, Any]) -> None:
        path = self.folder / kind / str(number)
        if not jobs.is_primary() or path.exists():
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        tree = {"format_version": VERSIONS["checkpoint"], **{name: _flatten(part) for name, part in parts.items()}}
        try:
            with _plain_path_to_write(path) as plain:
                self._orbax.save(plain, tree)
        except ValueError as error:  # how TensorStore reports a failed write
            raise DgnnError(
                f"The checkpoint {path} could not be written ({str(error)[:200]}). If the disk is full, free some "
                "space; the same command resumes from the checkpoint before."
            ) from None
        for old in set(path.parent.iterdir()) - {path}:
            if old.name.partition(UNFINISHED)[0].isdigit():
                shutil.rmtree(old, ignore_errors=True)

    def load(self, kind: str, like: dict[str, Any]) -> dict[str, Any] | None:
        if (path := self.newest(kind)) is None:
            return None
        try:
            with _plain_path_to_read(path) as plain:
                tree = self._orbax.restore(plain)
            check_version("checkpoint", tree["format_version"], path)
            return {
                name: jax.tree.unflatten(jax.tree.structure(part), [np.array(a) for _, a in sorted(tree[name].items())])
                for name, part in like.items()
            }
        except DgnnError:
            raise
        except Exception as error:  # Orbax and TensorStore raise bare exceptions
            raise DgnnError(
                f"The checkpoint {path} is damaged or belongs to another network ({str(error)[:200]}). "
                "Restore it from a copy, or delete it to train afresh."
            ) from None

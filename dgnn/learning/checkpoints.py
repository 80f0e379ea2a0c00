"""Orbax checkpoints: the latest state of a training run, and its best parameters."""

import logging
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
from flax import traverse_util
from jaxtyping import PyTree

from dgnn.support import jobs
from dgnn.support.errors import DgnnError
from dgnn.support.formats import VERSIONS, check_version

logging.getLogger("absl").setLevel(logging.CRITICAL)
UNFINISHED = ".orbax-checkpoint-tmp"
Parts = dict[str, dict[str, np.ndarray]]
"""The arrays of each part of a checkpoint, by their paths within it. Version 1 numbers them instead, from 0000."""


def named_leaves(tree: PyTree) -> dict[str, PyTree]:
    """By paths such as `params/Dense_0/kernel`. A tree that is a single array has the empty path."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


def _is_key(leaf: PyTree) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def host_arrays(tree: PyTree) -> dict[str, np.ndarray]:
    """As a checkpoint holds them: random keys as their numbers, and no empty arrays, which Orbax refuses."""
    leaves = named_leaves(tree).items()
    return {name: np.asarray(jax.random.key_data(x) if _is_key(x) else x) for name, x in leaves if np.size(x)}


def with_names(like: PyTree, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """`arrays`, under the paths of `like` if version 1 numbered them."""
    names = list(named_leaves(like))
    is_numbered = sorted(arrays) == [f"{index:04d}" for index in range(len(names))]
    return {name: arrays[number] for name, number in zip(names, sorted(arrays))} if is_numbered else arrays


def _tree_like(like: PyTree, arrays: dict[str, np.ndarray]) -> PyTree:
    def restored(name: str, old: PyTree) -> PyTree:
        if _is_key(old):
            return jax.random.wrap_key_data(jax.numpy.asarray(arrays[name]), impl=jax.random.key_impl(old))
        return arrays[name] if np.size(old) else old

    if arrays.keys() != host_arrays(like).keys():
        raise KeyError("The checkpoint holds other arrays.")
    return jax.tree.unflatten(jax.tree.structure(like), [restored(*leaf) for leaf in named_leaves(like).items()])


def shaped_like(like: dict[str, PyTree], parts: Parts) -> dict[str, PyTree]:
    """Those of `parts` that `like` names, each as a tree of the same form as its namesake."""
    return {name: _tree_like(part, with_names(part, parts.get(name, {}))) for name, part in like.items()}


@cache
def _ignore_abandoned_transfers() -> None:
    """Orbax closes its event loop at the first failure. Each transfer still under way would then print a traceback."""
    report = sys.unraisablehook

    def report_others(failure: "sys.UnraisableHookArgs") -> None:
        if not (failure.exc_type is RuntimeError and str(failure.exc_value) == "Event loop is closed"):
            report(failure)

    sys.unraisablehook = report_others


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
    """Each is a folder `kind/NUMBER` of named host arrays, so it loads on any number of devices, and in plain Orbax.

    Orbax gives a folder its name only when it is whole. Older ones are removed after that.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        _ignore_abandoned_transfers()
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
        tree = {"format_version": VERSIONS["checkpoint"], **traverse_util.unflatten_dict(host_arrays(parts), sep="/")}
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

    def read(self, kind: str) -> Parts | None:
        """All that the newest checkpoint of this `kind` holds, if there is one."""
        if (path := self.newest(kind)) is None:
            return None
        try:
            with _plain_path_to_read(path) as plain:
                tree = self._orbax.restore(plain)
            check_version("checkpoint", tree.pop("format_version"), path)
            return {name: jax.tree.map(np.array, named_leaves(part)) for name, part in tree.items()}
        except DgnnError:
            raise
        except Exception as error:  # Orbax and TensorStore raise bare exceptions
            raise DgnnError(
                f"The checkpoint {path} is damaged ({str(error)[:200]}). "
                "Restore it from a copy, or delete it to train afresh."
            ) from None

    def load(self, kind: str, like: dict[str, Any]) -> dict[str, Any] | None:
        parts = self.read(kind)
        try:
            return None if parts is None else shaped_like(like, parts)
        except (KeyError, ValueError):
            raise DgnnError(f"{self.newest(kind)} belongs to another network. Train in another folder.") from None

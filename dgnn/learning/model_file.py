"""The model file: a NumPy archive of plain arrays, one of them JSON text. Reading it needs no JAX."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from dgnn.learning.scope import Network, is_neural
from dgnn.support.errors import DgnnError, require
from dgnn.support.files import atomic_path
from dgnn.support.formats import check_version
from dgnn.support.version import __version__

SHIPPED = Path(__file__).parents[1] / "models"
SECTIONS = ("equation", "mesh", "scheme", "poly_order", "network", "discretisation", "ranges", "training")
LATER_SECTIONS = ("boundaries", "initial", "sponge", "reference")
BEST_SO_FAR = "best-so-far.npz"
"""In the folder of a training that has not ended."""
PERIODIC = "periodic_params"
UNNAMED = "unnamed"
"""In the `network` section of a correction that no file can describe, the key of the reason."""
WITH_CORRECTION = "load_model(path, correction=...), given the correction that it was trained as"


def shipped_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SHIPPED.glob("*.npz"))}


def find_model(name: str | Path) -> Path:
    shipped = shipped_models()
    path = Path(name).expanduser()
    if path.is_dir():
        path /= "model.npz" if (path / "model.npz").exists() else BEST_SO_FAR
    path = shipped.get(str(name), path)
    require(
        path.is_file(),
        f"model={name} is not a model file, a training's folder with a checkpoint, or a shipped model "
        f"({', '.join(shipped)}).",
    )
    return path


def without_network(network: Network, path: Path) -> str:
    """What to say of a file whose `network` section is `UNNAMED`."""
    return (
        f"{path} holds all the weights, but cannot name their network: {network[UNNAMED]} "
        f"It loads only by {WITH_CORRECTION}, and not under `dgnn infer`."
    )


def require_named(network: Network, path: Path) -> None:
    if UNNAMED in network:
        raise DgnnError(without_network(network, path))


def _least_version(settings: dict[str, Any], arrays: dict[str, Any]) -> int:
    """The oldest format that holds this model, so that as many releases as can be open it."""
    if any(name.startswith(f"{PERIODIC}/") for name in arrays):
        return 4
    needs_3 = [
        is_neural(settings["network"]) or UNNAMED in settings["network"],
        not (settings["equation"] and settings["mesh"]),
        not any(name.startswith("scalings/") for name in arrays),
        any(isinstance(value, list) for value in settings["discretisation"].values()),
    ]
    if any(needs_3):
        return 3
    return 1 if len(settings["mesh"]) == len(settings["scheme"]) == 3 and not set(LATER_SECTIONS) & set(settings) else 2


def write_model(path: Path, settings: dict[str, Any], arrays: dict[str, Any]) -> None:
    version = _least_version(settings, arrays)
    header = json.dumps({"format_version": version, "dgnn_version": __version__, "settings": settings})
    with atomic_path(path) as scratch, open(scratch, "wb") as file:
        np.savez_compressed(file, header=header, **arrays)


def holds_other_data(path: Path) -> bool:
    """Whether there is a file at `path` that is no model, whole or damaged."""
    if not (path.is_file() and path.stat().st_size):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "header.npy" not in archive.namelist()
    except (zipfile.BadZipFile, OSError):
        return path.suffix != ".npz"


def read_model(name: str | Path) -> tuple[Path, dict[str, Any], dict[str, np.ndarray]]:
    path = find_model(name)
    try:
        with open(path, "rb") as file:
            arrays = dict(np.load(file, allow_pickle=False))
        header = json.loads(str(arrays.pop("header")))
        check_version("model", header["format_version"], path)
        sections = [*SECTIONS, *(section for section in LATER_SECTIONS if section in header["settings"])]
        settings = {section: dict(header["settings"][section]) for section in sections}
        parts = {key.partition("/")[0] for key in arrays} - {PERIODIC}
        whole = parts == {"params", "scalings"} or (parts == {"params"} and int(header["format_version"]) >= 3)
        whole = whole and all(np.isfinite(array).all() for array in arrays.values())
    except DgnnError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        whole = False
    require(
        whole, f"{path} is truncated, damaged or not a dgnn model. Give a file that `dgnn train` or `model.save` wrote."
    )
    return path, settings, arrays

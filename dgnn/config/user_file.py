"""`experiment=PATH`: a user's own YAML file, offered to Hydra as one more choice of the `experiment` group."""

import hashlib
import io
import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dgnn.config.artifacts import slug
from dgnn.config.keys.given import leaves
from dgnn.config.schema import CONFIGS, PATH_KEYS, PATH_LIST_KEYS
from dgnn.config.sweep_record import as_plain_text
from dgnn.learning.model_file import shipped_models
from dgnn.support.errors import DgnnError, require
from dgnn.support.text import is_unicode, read_text

log = logging.getLogger(__name__)
GROUPS = ("equation", "mesh", "poly_order", "network", "training")
Tree = dict[str, Any]


@dataclass(frozen=True)
class Experiment:
    name: str
    """What Hydra knows it by."""
    folder: Path
    keys: list[str]
    """What it sets, named as on the command line. A group comes with its choice, as in `network=gated`."""
    paths: dict[str, str]
    """Its model and its initial state, which may bring an equation."""


def names_a_file(value: str) -> bool:
    """`experiment=paper_2a.yaml` is Hydra's way to name a preset too."""
    path = Path(value).expanduser()
    is_yaml = path.suffix.lower() in (".yaml", ".yml")
    if path.is_file():
        return is_yaml or not (CONFIGS / "experiment" / f"{value}.yaml").exists()
    return (is_yaml and (path.name != value or not (CONFIGS / "experiment" / value).exists())) or path.is_absolute()


def _load(path: Path) -> Tree:
    text = read_text(path).replace("\xa0", " ")  # text that is pasted from a page has no-break spaces
    text = re.sub(r"(?m)^```\w*$", "", text)  # and perhaps its fence
    if not is_unicode(path.read_bytes()):
        for number, line in enumerate(text.split("\n"), 1):
            if not line.partition("#")[0].isascii():
                log.warning("%s is not UTF-8, so line %d is read as Windows-1252: %s", path, number, line.strip())
    try:
        loaded = OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))
    except (yaml.YAMLError, OmegaConfBaseException, OSError) as error:
        reason = " ".join(str(error).replace('in "<file>", ', "").split())
        raise DgnnError(f"{path} is not valid YAML: {reason}. Indent with spaces, and write key: value.") from None
    require(
        isinstance(loaded, dict) and all(isinstance(key, str) and "=" not in key for key in loaded),
        f"{path} must hold settings as `key: value`, one to a line.",
    )
    assert isinstance(loaded, dict)
    require(
        any(value not in (None, [], {}) for value in loaded.values()),
        f"{path} holds no settings. Write them as `key: value`, one to a line, and check that the file was saved.",
    )
    return {str(key): value for key, value in loaded.items()}


def _groups_chosen(tree: Tree) -> dict[str, str]:
    """Takes `equation: dhit2d` out of the tree, as it is no value but a choice. `name: dhit2d` makes one too."""
    chosen = {group: tree.pop(group) for group in GROUPS if isinstance(tree.get(group), str)}
    equation = tree.get("equation")
    if isinstance(equation, dict) and "name" in equation and "_target_" not in equation and "defaults" not in tree:
        chosen["equation"] = equation["name"]
    return chosen


def _nested(tree: Tree, path: Path) -> Tree:
    """`mesh.elements: [8, 8]` means what it does on the command line."""
    for key, count in Counter(key.lstrip("+") for key, _ in leaves(tree)).items():
        if count > 1:
            log.warning("%s sets %s twice, and the first value has no effect.", path, key)
    merged = OmegaConf.create()
    for key, value in tree.items():
        OmegaConf.update(merged, key.lstrip("+"), value)
    nested: Any = OmegaConf.to_container(merged)
    return nested


def _anchor_paths(tree: Tree, folder: Path) -> None:
    def anchored(key: str, text: object) -> object:
        if not isinstance(text, str) or text.startswith(("~", "${")) or Path(text).is_absolute():
            return text
        if key.endswith(("model", "models")) and text in shipped_models():
            return text
        return f"{as_plain_text(str(folder))}/{text}"

    for key in (*PATH_KEYS, *PATH_LIST_KEYS):
        section, _, name = key.rpartition(".")
        holder = tree.get(section) if section else tree
        if isinstance(holder, dict) and holder.get(name) is not None:
            items = holder[name] if isinstance(holder[name], list) else [holder[name]]
            paths = [anchored(key, item) for item in items]
            holder[name] = paths if key in PATH_LIST_KEYS else paths[0]


def register(path: Path) -> Experiment:
    path = path.expanduser().absolute()
    tree = _load(path)
    chosen = _groups_chosen(tree)
    defaults = tree.pop("defaults", [])
    require(isinstance(defaults, list), f"{path} must give its defaults as a list.")
    tree = _nested(tree, path)
    _anchor_paths(tree, path.parent)
    keys = [f"{group}={choice}" for group, choice in chosen.items()]
    keys += [key for key, value in leaves(tree) if value != {}]
    for entry in defaults:
        if isinstance(entry, dict):
            keys += [f"{key.rpartition('/')[2]}={choice}" for key, choice in entry.items()]
        elif entry != "_self_":
            keys.append("experiment")
    # Hydra wants the overrides of groups last.
    overrides = [entry for entry in defaults if isinstance(entry, dict) and any("override" in key for key in entry)]
    others = [entry for entry in defaults if entry not in overrides]
    overrides += [{f"override /{group}": choice} for group, choice in chosen.items()]
    name = f"{slug(path.stem).replace('.', '_').replace('=', '_')}-{hashlib.sha256(bytes(path)).hexdigest()[:6]}"
    node = {"defaults": [*others, *["_self_"] * ("_self_" not in others), *overrides], **tree}
    ConfigStore.instance().store(name, node, group="experiment", package="_global_")
    paths = {key: str(tree[key]).replace(r"\${", "${") for key in ("model", "initial_state") if tree.get(key)}
    return Experiment(name, path.parent, keys, paths)


def keys_in_config_dir(overrides: Sequence[str], folders: Sequence[str]) -> list[str]:
    """The keys of the file that `experiment=NAME` among `overrides` picks in one of `folders`, as by --config-dir."""
    names = [value for key, _, value in (override.partition("=") for override in overrides) if key == "experiment"]
    for path in (Path(folder, "experiment", f"{name}.yaml") for name in names[-1:] for folder in folders):
        if path.is_file() and not (CONFIGS / "experiment" / path.name).exists():
            return [key for key, value in leaves(_load(path)) if key != "defaults" and value != {}]
    return []


def spelled_out(overrides: Sequence[str], files: Sequence[Experiment]) -> list[str]:
    """The overrides, with the keys that a file sets in place of its name. A model's settings yield to these."""
    keys_by_name = {file.name: file.keys for file in files}
    spelled = []
    for override in overrides:
        key, _, value = override.partition("=")
        spelled += keys_by_name.get(value.strip("'"), [override]) if key == "experiment" else [override]
    return spelled

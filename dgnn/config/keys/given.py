"""Which keys a user gave, and whether they exist."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import is_dataclass

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from dgnn.config.schema import Config


def leaves(tree: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Each value of a nested `tree`, under its dotted key: `{"a": {"b": 1}}` gives `("a.b", 1)`."""
    for key, value in tree.items():
        if isinstance(value, dict) and value:
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def is_under(key: str, section: str) -> bool:
    """Whether `key` is `section` or lies in it, as `mesh.file` does in `mesh`."""
    return key == section or key.startswith(f"{section}.")


def given_keys(overrides: Sequence[str]) -> list[str]:
    """The keys that `overrides` set or delete. `+a={b: 1, c: 2}` sets `a.b` and `a.c`."""
    keys: list[str] = []
    for override in overrides:
        key, _, value = override.partition("=")
        key = key.lstrip("+~")
        if value.lstrip().startswith("{"):
            section = OverridesParser.create().parse_override(override).value()
            keys += dict(leaves({key: section}))
        else:
            keys.append(key)
    return list(dict.fromkeys(keys))


def interpolations(raw: DictConfig) -> list[tuple[str, str]]:
    """Each key whose value refers to another, with that other: `("training.seed", "seed")` for `${seed}`."""
    tree = OmegaConf.to_container(raw)
    assert isinstance(tree, dict)
    pairs = []
    for key, value in leaves({str(name): part for name, part in tree.items()}):
        for dots, name in re.findall(r"\$\{\s*(\.*)([\w.]+)\s*[}\[]", str(value)):
            parents = key.split(".")[: -len(dots)] if dots else []
            pairs.append((key, ".".join([*parents, name])))
    return pairs


def _unknown_part(key: str) -> str | None:
    """The key up to its first name that the schema lacks. A section such as `equation` takes any names."""
    section, names = Config(), key.split(".")
    for depth, name in enumerate(names, 1):
        if not is_dataclass(section):
            return None
        if name not in vars(section):
            return ".".join(names[:depth])
        section = getattr(section, name)
    return None


def require_known(raw: DictConfig, added: Sequence[str]) -> None:
    """Refuse the `added` keys that the schema lacks, as Hydra's `+` lets them in, unless `${...}` refers to them."""
    referred = [other for _, other in interpolations(raw)] if added else []
    for key in added:
        is_a_value = key.partition(".")[0] in raw and not is_under(key, "hydra")  # and no group's choice
        if is_a_value and not any(is_under(key, other) for other in referred) and (unknown := _unknown_part(key)):
            OmegaConf.update(OmegaConf.structured(Config), unknown, None)  # which fails as a case file would

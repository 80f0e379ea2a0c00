"""Builds objects from `_target_` specifications, as found in configs and in saved models."""

import hashlib
import inspect
import pkgutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dgnn.errors import DgnnError, require

_PROBLEMS = ("burgers1d", "dhit2d", "euler2d", "kolmogorov", "manufactured", "shear_layer", "taylor_green", "tgv3d")
BUILT_IN = {
    *(f"dgnn.physics.problems.{name}" for name in _PROBLEMS),
    *(f"dgnn.correction.{name}" for name in ("MLP", "ResNet", "Gated", "Symmetric")),
    "dgnn.mesh.warp",
}
"""What a model file may name without being trusted."""


def foreign_targets(spec: Any) -> Iterator[str]:
    if isinstance(spec, dict):
        if "_target_" in spec and str(spec["_target_"]) not in BUILT_IN:
            yield str(spec["_target_"])
        spec = list(spec.values())
    if isinstance(spec, list):
        for value in spec:
            yield from foreign_targets(value)


def require_trusted(settings: Any, trust: bool, path: Path) -> None:
    foreign = ", ".join(foreign_targets(settings))
    require(
        trust or not foreign,
        f"{path} asks to import {foreign}, which would run that code. If you trust it, add trust_model=true.",
    )


def locate(key: str, spec: Any) -> Any:
    require(isinstance(spec, dict) and "_target_" in spec, f"{key} needs a _target_, such as my_module.my_name.")
    try:
        return pkgutil.resolve_name(str(spec["_target_"]))
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise DgnnError(
            f"{key}._target_={spec['_target_']} cannot be imported ({error}). Check the name, and put its "
            "module in the current folder, in --config-dir or on PYTHONPATH."
        ) from None


def arguments(key: str, spec: dict[str, Any], skip: tuple[str, ...] = ()) -> dict[str, Any]:
    def convert(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(convert(name, item) for item in value)
        return build(f"{key}.{name}", value) if isinstance(value, dict) and "_target_" in value else value

    return {name: convert(name, value) for name, value in spec.items() if name not in ("_target_", *skip)}


def accepts(target: Any, name: str) -> bool:
    return name in inspect.signature(target).parameters


def build(key: str, spec: dict[str, Any], skip: tuple[str, ...] = (), **offered: Any) -> Any:
    """Call the target with the spec's arguments, and with those of `offered` that it takes."""
    target = locate(key, spec)
    taken = {name: value for name, value in offered.items() if accepts(target, name)}
    try:
        return target(**taken | arguments(key, spec, skip))
    except TypeError as error:
        raise DgnnError(f"{key} does not fit {spec['_target_']}: {error}. Check its keys and values.") from None


def code_digests(spec: Any) -> dict[str, str]:
    """A user's module is an input like any file: editing it must not reuse old results."""
    files = {
        name: getattr(inspect.getmodule(locate("config", {"_target_": name})), "__file__", None)
        for name in foreign_targets(spec)
    }
    return {name: hashlib.sha256(Path(file).read_bytes()).hexdigest() for name, file in files.items() if file}

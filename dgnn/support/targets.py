"""Builds objects from `_target_` specifications, as found in configs and in saved models."""

import ast
import hashlib
import inspect
import pkgutil
import sys
import sysconfig
from collections.abc import Collection, Iterator
from functools import partial
from importlib.util import resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any

from dgnn.support.errors import DgnnError, require

_PROBLEMS = (
    "burgers1d",
    "dhit2d",
    "euler2d",
    "flow",
    "kolmogorov",
    "manufactured",
    "shear_layer",
    "taylor_green",
    "tgv3d",
)
BUILT_IN = {
    *(f"dgnn.physics.problems.{name}" for name in _PROBLEMS),
    *(f"dgnn.correction.{name}" for name in ("MLP", "ResNet", "Gated", "Symmetric", "Elementwise", "General")),
    "dgnn.mesh.warp",
    *(f"dgnn.mesh.generators.{name}" for name in ("annulus", "channel", "cylinder", "forward_step", "rough_square")),
}
"""What a model file may name without being trusted."""


def foreign_targets(spec: Any) -> Iterator[str]:
    if isinstance(spec, dict):
        if "_target_" in spec and str(spec["_target_"]) not in BUILT_IN:
            yield str(spec["_target_"])
        spec = list(spec.values())
    if isinstance(spec, list | tuple):
        for value in spec:
            yield from foreign_targets(value)


def require_trusted(settings: Any, trust: bool | Collection[str], path: Path) -> None:
    """The one check before any import that a file asks for. `trust` covers all targets, or those that it lists."""
    if not isinstance(trust, Collection) and trust:
        return
    foreign = ", ".join(name for name in foreign_targets(settings) if name not in (trust or ()))
    require(
        not foreign,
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

    return {name: convert(name, value) for name, value in spec.items() if name not in ("_target_", "_partial_", *skip)}


def accepts(target: Any, name: str) -> bool:
    return name in inspect.signature(target).parameters


def build(key: str, spec: dict[str, Any], skip: tuple[str, ...] = (), **offered: Any) -> Any:
    """Call the target with the spec's arguments, and with those of `offered` that it takes."""
    target = locate(key, spec)
    taken = {name: value for name, value in offered.items() if accepts(target, name)}
    try:
        if spec.get("_partial_"):  # Hydra's way to pass a function with some of its arguments
            return partial(target, **taken | arguments(key, spec, skip))
        return target(**taken | arguments(key, spec, skip))
    except TypeError as error:
        raise DgnnError(f"{key} does not fit {spec['_target_']}: {error}. Check its keys and values.") from None


def _modules_behind(name: str) -> Iterator[ModuleType | None]:
    """The module that a target names, and those that define the functions which it wraps."""
    dotted = name.replace(":", ".")
    target = locate("config", {"_target_": name})
    while dotted and dotted not in sys.modules:
        dotted = dotted.rpartition(".")[0]
    yield sys.modules.get(dotted)
    while isinstance(target, partial):
        target = target.func
    yield inspect.getmodule(inspect.unwrap(target))


def _imported_by(module: ModuleType, source: bytes) -> Iterator[ModuleType]:
    """A user's own modules among those that `module` imports at its top. Installed packages are left out."""
    installed = [Path(sysconfig.get_path(kind)) for kind in ("stdlib", "purelib", "platlib")]
    installed.append(Path(__file__).parents[1])
    names = []
    for node in ast.parse(source).body:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            parent = resolve_name("." * node.level + (node.module or ""), module.__package__)
            names += [parent, *(f"{parent}.{alias.name}" for alias in node.names)]
    for name in names:
        file = getattr(sys.modules.get(name), "__file__", None)
        if file and not any(Path(file).is_relative_to(folder) for folder in installed):
            yield sys.modules[name]


def _source_digest(name: str) -> str:
    sources: dict[str, bytes] = {}
    waiting = list(_modules_behind(name))
    while waiting:
        module = waiting.pop()
        file = getattr(module, "__file__", None)
        if module is None or file is None or module.__name__ in sources:
            continue
        sources[module.__name__] = Path(file).read_bytes()
        if file.endswith(".py"):
            waiting += _imported_by(module, sources[module.__name__])
    return hashlib.sha256(b"".join(source for _, source in sorted(sources.items()))).hexdigest()


def code_digests(spec: Any) -> dict[str, str]:
    """A user's modules are inputs like any file: editing one must not reuse old results."""
    return {name: _source_digest(name) for name in foreign_targets(spec)}


def function_from(key: str, spec: Any) -> Any:
    """A flux's name stays a name. A `_target_` becomes its function, with the other keys as arguments."""
    if spec is None or (isinstance(spec, str) and key != "mesh.mapping"):
        return spec
    return partial(locate(key, spec), **arguments(key, spec))

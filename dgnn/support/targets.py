"""Builds objects from `_target_` specifications, as found in configs and in saved models."""

import ast
import hashlib
import inspect
import pkgutil
import re
import sys
import sysconfig
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from importlib.machinery import PathFinder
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
    *(f"dgnn.correction.{name}" for name in ("MLP", "ResNet", "Gated", "Symmetric", "Elementwise")),
    *(f"dgnn.correction.{name}" for name in ("General", "GeneralV2")),
    *(f"dgnn.{name}Loss" for name in ("State", "Spectrum", "Mean", "Force", "Weighted")),
    *(f"dgnn.correction.{name}" for name in ("Blend", "CNN", "GraphNetwork")),
    *(f"optax.{name}" for name in ("adam", "adamw", "adafactor", "lamb", "lion", "nadam", "rmsprop", "sgd")),
    "dgnn.learning.soap.soap",
    "dgnn.mesh.warp",
    "dgnn.mesh.airfoil.naca",
    *(f"dgnn.mesh.benchmarks.{name}" for name in ("bump", "flat_plate", "nozzle", "quarter_sphere")),
    *(f"dgnn.mesh.generators.{name}" for name in ("annulus", "channel", "cylinder", "forward_step", "rough_square")),
    *(f"dgnn.mesh.generators.{name}" for name in ("backward_step", "u_bend")),
}
"""What a model file may name without being trusted."""
_folders: list[str] = []


def search_in(folders: Sequence[str]) -> None:
    """Name the `folders` in which a user's `_target_` modules may lie, as in `search_in([os.getcwd()])`.

    A folder joins `sys.path` only once such a target needs it. Libraries import any plugins that they find on that
    path, and the current folder may be a stranger's.
    """
    _folders[:] = folders


def _imported(name: str) -> object:
    """What a target names. Each folder that has a module which it lacks joins the path."""
    while True:
        try:
            return pkgutil.resolve_name(name)
        except ModuleNotFoundError as error:
            package = (error.name or "").partition(".")[0]
            new = [folder for folder in _folders if folder not in sys.path and PathFinder.find_spec(package, [folder])]
            if name in BUILT_IN or not new:
                raise
            sys.path.extend(dict.fromkeys(new))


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
        f"{path} asks to import {foreign}, which would run that code. If you trust it, add trust_model=true "
        "(in Python, trust=True).",
    )


def locate(key: str, spec: Any) -> Any:
    require(isinstance(spec, dict) and "_target_" in spec, f"{key} needs a _target_, such as my_module.my_name.")
    try:
        return _imported(str(spec["_target_"]))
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


def as_number(value: object) -> object:
    """The number that a text spells, so `as_number("1e-2")` is 0.01. Any other `value` comes back as it is."""
    text = value.strip().replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else ""
    if re.fullmatch(r"[-+]?[0-9]{1,30}", text):
        return int(text)
    return float(text) if re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text) else value


def _with_numbers(target: Callable[..., object], given: dict[str, object]) -> dict[str, object]:
    """Text such as '0.01' becomes a number where the target's default or annotation is one."""
    try:
        parameters = inspect.signature(target).parameters.values()
    except (TypeError, ValueError):
        return given
    numeric = {
        parameter.name
        for parameter in parameters
        if type(parameter.default) in (int, float) or parameter.annotation in (int, float, "int", "float")
    }
    return {name: as_number(value) if name in numeric else value for name, value in given.items()}


def build(key: str, spec: dict[str, Any], skip: tuple[str, ...] = (), **offered: Any) -> Any:
    """Call the target with the spec's arguments, and with those of `offered` that it takes."""
    target = locate(key, spec)
    taken = {name: value for name, value in offered.items() if accepts(target, name)}
    try:
        given = taken | _with_numbers(target, arguments(key, spec, skip))
        # `_partial_` is Hydra's way to pass a function with some of its arguments.
        return partial(target, **given) if spec.get("_partial_") else target(**given)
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
    target = locate(key, spec)
    return partial(target, **_with_numbers(target, arguments(key, spec)))

"""Telling whether a user's class or function has changed, whatever else in its file has."""

import ast
import hashlib
import inspect
import sys
import sysconfig
import textwrap
from collections.abc import Iterator
from pathlib import Path

_INSTALLED = [*(Path(sysconfig.get_path(kind)) for kind in ("stdlib", "purelib", "platlib")), Path(__file__).parents[1]]


def is_installed(file: str) -> bool:
    """Whether `file` is a part of Python, of dgnn or of an installed package."""
    return file.startswith("<frozen") or any(Path(file).is_relative_to(folder) for folder in _INSTALLED)


def is_users(code: object) -> bool:
    """Whether `code` is a class or a function from outside dgnn and the installed packages."""
    if not (inspect.isclass(code) or inspect.isfunction(code)):
        return False
    file = getattr(sys.modules.get(code.__module__), "__file__", None)
    return file is not None and not is_installed(file)


def _tree(code: object) -> ast.Module:
    try:
        return ast.parse(textwrap.dedent(inspect.getsource(code)))  # type: ignore[arg-type]
    except (OSError, TypeError, SyntaxError):  # it was typed at a prompt, or is a part of a line
        return ast.Module([], [])


def _parts(code: object, seen: set[int]) -> Iterator[str]:
    """Its source with no comments, and the constants and the user's own code that it names."""
    seen.add(id(code))
    tree, known = _tree(code), vars(sys.modules[code.__module__])
    nodes = list(ast.walk(tree))
    counters = {name for node in nodes if isinstance(node, ast.Global) for name in node.names}
    yield ast.unparse(tree)
    for name in sorted({node.id for node in nodes if isinstance(node, ast.Name)} & known.keys() - counters):
        value = known[name]
        if is_users(value):
            yield from () if id(value) in seen else _parts(value, seen)
        elif _is_constant(value):
            yield f"{name}={value!r}"
        elif callable(value) and not inspect.isclass(value):  # such as an activation
            yield f"{name}={getattr(value, '__name__', '')}"


def _is_constant(value: object) -> bool:
    return all(map(_is_constant, value)) if type(value) is tuple else isinstance(value, int | float | str)


def source_digest(code: object) -> str:
    """A hash that changes with a user's class or function `code`, and not with its layout or its comments."""
    return hashlib.sha256("\n".join(_parts(code, set())).encode()).hexdigest()[:16]

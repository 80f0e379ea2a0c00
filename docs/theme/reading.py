"""Helps Griffe, which reads the docstrings for the API reference, with two habits of dgnn's source."""

import inspect
import re
from importlib import import_module
from typing import Any

import griffe


class Examples(griffe.Extension):
    """Griffe shows `>>>` as code only under the heading "Examples", in the plural."""

    def on_instance(self, *, obj: griffe.Object, **kwargs: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)


class LazyNames(griffe.Extension):
    """Packages import their public names on first use, so their source does not show them."""

    def on_package(self, *, pkg: griffe.Module, **kwargs: Any) -> None:
        for module in (pkg, *pkg.modules.values()):
            if "__getattr__" in module.members:
                _add_aliases(module)


def _add_aliases(module: griffe.Module) -> None:
    loaded = import_module(module.path)
    for name in getattr(loaded, "__all__", []):
        value = getattr(loaded, name)
        home = value.__name__ if inspect.ismodule(value) else f"{value.__module__}.{value.__name__}"
        if name not in module.members:
            module.set_member(name, griffe.Alias(name, home))

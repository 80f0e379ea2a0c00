"""Shows Griffe the names that dgnn's packages import on first use, which it cannot find by reading their source."""

import inspect
from importlib import import_module
from typing import Any

import griffe


class LazyNames(griffe.Extension):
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

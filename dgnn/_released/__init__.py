"""Keeps every name of release 0.1 working. Nothing else in dgnn uses these, and new code has no need to.

A module that moved whole is the same module under its old name. One that lost or changed some names finds them
at their new home, or in `adapters` where their arguments changed.
"""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

MOVED = {
    "dgnn.console": "dgnn.support.console",
    "dgnn.errors": "dgnn.support.errors",
    "dgnn.files": "dgnn.support.files",
    "dgnn.formats": "dgnn.support.formats",
    "dgnn.targets": "dgnn.support.targets",
    "dgnn.recipe": "dgnn.learning.recipe",
    "dgnn.model_file": "dgnn.learning.model_file",
    "dgnn.analysis.front": "dgnn.studies.front",
    "dgnn.analysis.verification": "dgnn.studies.verification",
    "dgnn.stages.artifacts": "dgnn.experiment.artifacts",
    "dgnn.stages.config": "dgnn.experiment.config",
    "dgnn.stages.march": "dgnn.experiment.march",
    "dgnn.stages.measurements": "dgnn.studies.measurements",
}

_ADAPTERS = "_released.adapters"
DISSOLVED = {
    "dgnn.jobs": ["support.jobs", "support.signals", "support.machine"],
    "dgnn.stages.case": ["experiment.case", "experiment.solvers", "support.machine"],
    "dgnn.stages.contest": ["studies.contest"],
    "dgnn.stages.runs": [_ADAPTERS, "experiment.runs"],
    "dgnn.stages.settings": ["experiment.settings", "experiment.sweep_record", "experiment.inherited"],
    "dgnn.stages.report_errors": ["_released.report_errors", "report.errors"],
    "dgnn.stages.report_flow": ["_released.report_flow"],
}
"""Modules that are gone, and where to look for their names."""

THINNED = {
    "dgnn.cli.launch": ["experiment.config"],
    "dgnn.correction.base": ["correction.build"],
    "dgnn.mesh.geometry": ["mesh.box"],
    "dgnn.physics.equation": ["physics.problem"],
    "dgnn.stages.bench": ["studies.bench"],
    "dgnn.stages.export": ["report.export"],
    "dgnn.stages.filter": [_ADAPTERS, "experiment.training_data"],
    "dgnn.stages.generate_reference": [_ADAPTERS],
    "dgnn.stages.infer": ["experiment.inference"],
    "dgnn.stages.pareto": ["studies.pareto", "studies.pareto_page"],
    "dgnn.stages.report": ["report.sweep"],
    "dgnn.stages.simulate": [_ADAPTERS],
    "dgnn.stages.train": [_ADAPTERS],
    "dgnn.stages.verify": ["studies.verification_page"],
    "dgnn.storage.grids": [_ADAPTERS],
}
"""Modules that remain, and where to look for the names that left them."""


def _looking_in(module: str, homes: Sequence[str]) -> Callable[[str], object]:
    def find(name: str) -> object:
        if not name.startswith("__"):
            for home in homes:
                if hasattr(found := import_module(f"dgnn.{home}"), name):
                    return getattr(found, name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _Loader(Loader):
    def __init__(self, real: Loader | None) -> None:
        self._real = real

    def __getattr__(self, name: str) -> object:
        return getattr(self._real, name)

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        if name in MOVED:
            sys.modules[name] = import_module(MOVED[name])
        elif self._real is None:
            vars(module)["__getattr__"] = _looking_in(name, DISSOLVED[name])
        else:
            self._real.exec_module(module)
            vars(module)["__getattr__"] = _looking_in(name, THINNED[name])
        if name.startswith("dgnn.stages.") and name not in MOVED:
            import_module("dgnn._released.case_members")


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name in MOVED or name in DISSOLVED:
            return ModuleSpec(name, _Loader(None))
        spec = PathFinder.find_spec(name, path) if name in THINNED else None
        if spec:
            spec.loader = _Loader(spec.loader)
        return spec


def keep_released_names() -> None:
    sys.meta_path.insert(0, _Finder())
    package = sys.modules["dgnn"]
    current = package.__getattr__

    def find(name: str) -> object:
        """`dgnn.errors` and its like were there after `import dgnn` and any use of it."""
        old = f"dgnn.{name}"
        return import_module(old) if old in MOVED or old in DISSOLVED else current(name)

    vars(package)["__getattr__"] = find

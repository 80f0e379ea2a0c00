"""Keeps every released name working. Nothing else in dgnn uses these, and new code has no need to.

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
    "dgnn.studies.front": "dgnn.analysis.front",
    "dgnn.analysis.verification": "dgnn.studies.verification",
    "dgnn.stages.artifacts": "dgnn.config.artifacts",
    "dgnn.stages.config": "dgnn.config.schema",
    "dgnn.stages.march": "dgnn._released.march",
    "dgnn.stages.measurements": "dgnn.studies.measurements",
    "dgnn.experiment.artifacts": "dgnn.config.artifacts",
    "dgnn.experiment.blends": "dgnn.integrate.blends",
    "dgnn.experiment.boundary_checks": "dgnn.config.boundary_checks",
    "dgnn.experiment.case": "dgnn.config.case",
    "dgnn.experiment.check": "dgnn.workflows.check",
    "dgnn.experiment.config": "dgnn.config.schema",
    "dgnn.experiment.flows": "dgnn.config.flows",
    "dgnn.experiment.inference": "dgnn.workflows.inference",
    "dgnn.experiment.inherited": "dgnn.config.inherited",
    "dgnn.experiment.march": "dgnn._released.march",
    "dgnn.experiment.meshes": "dgnn.config.meshes",
    "dgnn.experiment.references": "dgnn.workflows.references",
    "dgnn.experiment.restart": "dgnn.config.restart",
    "dgnn.experiment.runs": "dgnn.workflows.runs",
    "dgnn.experiment.settings": "dgnn.config.settings",
    "dgnn.experiment.solvers": "dgnn.config.solvers",
    "dgnn.experiment.spread": "dgnn.integrate.sharding",
    "dgnn.experiment.start": "dgnn.config.start",
    "dgnn.experiment.sweep_record": "dgnn.config.sweep_record",
    "dgnn.experiment.training": "dgnn.workflows.training",
    "dgnn.experiment.training_data": "dgnn.workflows.training_data",
    "dgnn.experiment.user_data": "dgnn.config.user_data",
    "dgnn.experiment.user_file": "dgnn.config.user_file",
}

_ADAPTERS = "_released.adapters"
DISSOLVED = {
    "dgnn.correction.general.stepping": ["_released.general_stepper"],
    "dgnn.experiment": [],
    "dgnn.experiment.adaptive": ["_released.march", "_released.running", "integrate.adaptive"],
    "dgnn.experiment.averaging": ["integrate.averaging", "_released.running"],
    "dgnn.experiment.headroom": ["integrate.margin", "_released.running"],
    "dgnn.experiment.history": ["integrate.history", "_released.running"],
    "dgnn.experiment.steps": ["config.steps", "integrate.steps"],
    "dgnn.learning.blend": ["_released.blend", "learning.synthetic.tubes"],
    "dgnn.learning.synthetic.course": ["_released.course", "learning.synthetic.general_data"],
    "dgnn.learning.synthetic.pretraining": ["_released.pretraining", "learning.synthetic.general_data"],
    "dgnn.jobs": ["support.jobs", "support.signals", "support.machine"],
    "dgnn.stages.case": ["config.case", "config.solvers", "support.machine"],
    "dgnn.stages.contest": ["studies.contest"],
    "dgnn.stages.runs": [_ADAPTERS, "workflows.runs"],
    "dgnn.stages.settings": ["config.settings", "config.sweep_record", "config.inherited"],
    "dgnn.stages.report_errors": ["_released.report_errors", "report.errors"],
    "dgnn.stages.report_flow": ["_released.report_flow"],
}
"""Modules that are gone, and where to look for their names."""

THINNED = {
    "dgnn.cli.launch": ["config.schema"],
    "dgnn.config.inherited": ["config.carrying_on"],
    "dgnn.correction.base": ["correction.build"],
    "dgnn.correction.general.element": ["correction.general.shapes"],
    "dgnn.correction.step": [],
    "dgnn.learning.loss": ["analysis.norms"],
    "dgnn.learning.synthetic.references": [_ADAPTERS],
    "dgnn.learning.trainer": ["learning.fitting"],
    "dgnn.learning.updates": ["_released.updates"],
    "dgnn.learning.model_file": ["_released.model_file"],
    "dgnn.mesh.assemble": ["_released.mesh_shapes"],
    "dgnn.mesh.geometry": ["mesh.box"],
    "dgnn.mesh.readers.shapes": ["_released.mesh_shapes"],
    "dgnn.physics.equation": ["physics.problem"],
    "dgnn.report.errors": ["report.lines"],
    "dgnn.solver": ["_released.trajectory"],
    "dgnn.solver.time": ["_released.trajectory"],
    "dgnn.stages.bench": ["studies.bench"],
    "dgnn.stages.export": ["report.export"],
    "dgnn.stages.filter": [_ADAPTERS, "workflows.training_data"],
    "dgnn.stages.generate_reference": [_ADAPTERS],
    "dgnn.stages.infer": ["workflows.inference"],
    "dgnn.stages.pareto": ["studies.pareto", "studies.pareto_page"],
    "dgnn.stages.report": ["report.sweep"],
    "dgnn.stages.simulate": [_ADAPTERS],
    "dgnn.stages.train": [_ADAPTERS],
    "dgnn.stages.verify": ["studies.verification_page"],
    "dgnn.storage.grids": [_ADAPTERS],
    "dgnn.studies.measurements": ["studies.network_measurements"],
}
"""Modules that remain, and where to look for the names that left them."""


def _looking_in(module: str, homes: Sequence[str]) -> Callable[[str], object]:
    def find(name: str) -> object:
        if not name.startswith("__"):
            for home in homes:
                if hasattr(found := import_module(f"dgnn.{home}"), name):
                    return getattr(found, name)
            if f"{module}.{name}" in MOVED | DISSOLVED:
                return import_module(f"{module}.{name}")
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
        if name == "dgnn.correction.step":
            import_module("dgnn._released.general_stepper")


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name in MOVED or name in DISSOLVED:
            return ModuleSpec(name, _Loader(None), is_package=name == "dgnn.experiment")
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

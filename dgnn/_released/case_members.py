"""The members that `Case` had in release 0.1, added to it when a command's module is imported."""

from operator import attrgetter

from dgnn.config.case import Case
from dgnn.config.start import require_physical

_NOW_AT = {
    "config": "_config",
    "output": "artifacts.output",
    "artifact": "artifacts.path",
    "mesh": "solvers.mesh",
    "scheme": "solvers.scheme",
    "problem": "solvers.problem",
    "solver": "solvers.at",
    "initial_time": "start.initial_time",
    "start_time": "start.time",
    "initial_state": "start.state",
    "default_dt": "steps.default",
    "fitted_dt": "steps.fitted",
    "dt_low": "steps.low",
    "dt_corrected": "steps.corrected",
    "dt_high": "steps.high",
}
for _name, _place in _NOW_AT.items():
    setattr(Case, _name, property(attrgetter(_place)))
Case.require_physical = lambda self, q, origin: require_physical(self.solvers.problem.equation, q, origin)  # type: ignore[attr-defined]

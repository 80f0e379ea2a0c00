"""`dgnn steady`: one steady state. In a sweep over the angle of attack, each job starts from the last."""

from pathlib import Path

from dgnn.config.case import Case, path_of
from dgnn.config.schema import Config
from dgnn.report.load_tables import print_loads
from dgnn.storage import Store
from dgnn.support import console
from dgnn.support.errors import NotConverged
from dgnn.workflows.steady import SteadyRun

_latest: dict[str, Path] = {}
"""For each polar of this process's sweep, the last store that converged."""


def main(config: Config, in_sweep: bool = False) -> Path:
    run = SteadyRun(Case(config), config.order or config.poly_order.low, config.steady)
    is_turned = in_sweep and config.equation.get("angle_of_attack") is not None
    path = run.make(path_of(config.out), _latest.get(run.polar) if is_turned else None)
    with Store(path) as store:
        failure = store.not_converged and f"{store.not_converged} Its last state is in {path}, marked as not converged."
        if failure and not in_sweep:
            raise NotConverged(failure)
        if failure:
            console.say(failure)
            return path
        print_loads(store)
    if is_turned:
        _latest[run.polar] = path
    if not in_sweep:
        console.say(f"For Cp, Cf and pictures: dgnn report store={path}")
    return path

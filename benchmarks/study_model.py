"""How the shipped model does away from home, and what each part of its recipe is worth.

    study_model.py generalisation|ablation [overrides]

Seeds from 100 up to 999 are test flows: training and validation use seeds from 1000.
"""

import math
import sys
from pathlib import Path

import numpy as np
from overrides import composed, given

from dgnn import load_model, rollout
from dgnn.config.case import Case
from dgnn.report import Page
from dgnn.studies.contest import Entrant, TestFlow
from dgnn.support import console
from dgnn.workflows.training import Plan, Training

MODEL = "dhit2d-p3"
SHIPPED = ["equation=dhit2d", f"model={MODEL}"]
FIRST_SEED = 100


def box(count: int) -> list[str]:
    """More elements of the trained size."""
    side = count * math.pi / 8
    return [f"mesh.elements=[{count},{count}]", f"mesh.bounds=[[0,{side}],[0,{side}]]"]


# name: (overrides, flows, end time)
SETTINGS = {
    "32² elements": (box(32), 3, 3),
    "64² elements": (box(64), 1, 3),
    "half the viscosity": (["equation.viscosity=0.0019485"], 10, 3),
    "double the viscosity": (["equation.viscosity=0.007794"], 10, 3),
    "spectrum peak 6": (["equation.peak_wavenumber=6"], 10, 3),
    "double shear layer": (["equation=shear_layer"], 1, 9),
}
SMALL_BUDGET = ["training.flows.train=6", "training.epochs=4", "training.updates_per_epoch=600", "n_unroll=2"]
VARIANTS = {
    "the recipe": [],
    "no pool": ["training.pool=0"],
    "Adam": ["training.optimizer=adam"],
    "gradients cut between steps": ["training.cut_gradients=true"],
    "one flow": ["training.flows.train=1"],
    "one-node halo": ["network.depth=1"],
}


def config(*overrides: str):
    return composed("infer", *overrides, *given())


def case(*overrides: str) -> Case:
    return Case(config(*overrides))


def test_flows(home: Case, count: int, end: float) -> list[TestFlow]:
    return [TestFlow(home.varied(seed=FIRST_SEED + index), end, 1.0) for index in range(count)]


def median_error(flows: list[TestFlow], time: int, model=None, flux: str = "roe") -> float:
    entrant = Entrant("", flows[0], 3, tuple(flows[0].case.solvers.mesh.elements), flux, model)
    histories = [entrant.history(flow) for flow in flows]
    return float(np.median([rows[time]["error"] if len(rows) > time else np.inf for rows in histories]))


def long_runs(home: Case, count: int = 50, end: float = 20.0) -> list:
    model = load_model(MODEL)
    solver, drifts = home.solvers.at(model.order), []
    corrected, steps = model.corrected(solver), model.hold * round(end / model.dt)
    for flow in test_flows(home, count, end):
        start = flow.start(solver)
        change = np.asarray(rollout(corrected, start, dt=model.dt / model.hold, steps=steps)) - start
        totals, sizes = ((field * solver.geometry.weights).sum(axis=(1, 2, 3)) for field in (change, np.abs(start)))
        drifts.append(np.abs(totals / sizes).max())
    return [count, end, int(np.isnan(drifts).sum()), float(np.nanmax(drifts))]


def generalisation() -> dict:
    rows, model = [], load_model(MODEL)
    for name, (overrides, count, end) in SETTINGS.items():
        flows = test_flows(case(*SHIPPED, *overrides), count, end)
        llf, roe, corrected = (
            median_error(flows, end, flux="llf"),
            median_error(flows, end),
            median_error(flows, end, model),
        )
        rows.append([name, count, end, llf, roe, corrected, llf / corrected, roe / corrected])
    columns = ["setting", "flows", "t", "plain P3, LLF", "plain P3, Roe", "corrected", "gain on LLF", "gain on Roe"]
    return {
        "settings": (columns, rows),
        "long_runs": (["flows", "t", "diverged", "largest relative drift of a total"], [long_runs(case(*SHIPPED))]),
    }


def ablation() -> dict:
    flows = test_flows(case(*SHIPPED), 10, 12)
    rows = [["plain P3, Roe", None, *(median_error(flows, time) for time in (3, 12))]]
    for name, overrides in VARIANTS.items():
        settings = config("experiment=dhit2d_general", *SMALL_BUDGET, *overrides)
        model = Training(Case(settings), Plan.of(settings)).model()
        loss = model.settings["training"]["validation_loss"]
        rows.append([name, loss, *(median_error(flows, time, model) for time in (3, 12))])
    return {"variants": (["variant", "validation loss", "error at t=3", "error at t=12"], rows)}


if __name__ == "__main__":
    study = {"generalisation": generalisation, "ablation": ablation}[sys.argv[1]]
    page = Page(sys.argv[1].capitalize(), Path(case().artifacts.output) / "reports" / sys.argv[1])
    for name, (columns, rows) in study().items():
        console.table(name, columns, rows)
        page.table(name, name.replace("_", " ").capitalize(), columns, rows)
    console.say(f"Wrote {page.write()}")

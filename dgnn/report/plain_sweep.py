"""One page for several runs that have no model."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from dgnn.analysis.forces import History
from dgnn.analysis.loads import Loads
from dgnn.config.artifacts import exclusive, tell
from dgnn.config.case import Case
from dgnn.config.schema import Config
from dgnn.report.aerodynamics import PolarPoint, add_convergence, add_loads, add_polars
from dgnn.report.export import Layout, layout_by, own_layout
from dgnn.report.page import Page
from dgnn.report.run_page import add_histories, add_picture, case_line
from dgnn.report.turbulence import add_statistics
from dgnn.storage import Store
from dgnn.storage.convergence import Convergence


def layout_for(store: Store, config: Config) -> Layout:
    """How to draw `store`: by its own record, or else by the `config` that names it."""
    return own_layout(store) or layout_by(Case(config).solvers.at(store.basis.degree), store)


def _outcome(store: Store) -> str:
    if "converged" in store.attributes:
        return "NOT converged" if store.not_converged else "converged"
    return "complete" if store.diverged_at is None else f"diverged at t={store.diverged_at:.4g}"


def _polar_point(label: str, config: Config, loads: Loads) -> PolarPoint:
    others = " ".join(word for word in label.split(" ") if not word.startswith("equation.angle_of_attack="))
    return PolarPoint(others, float(config.equation.get("angle_of_attack") or 0), loads)


def write_plain_sweep(runs: Mapping[str, tuple[Path, Config]], folder: Path) -> None:
    """Writes into `folder` a table of the `runs`, their histories on shared axes, and a picture of each.

    `runs` gives each label's store and config, as in {"order=2": (path, config)}.
    """
    page, rows = Page(f"dgnn: {len(runs)} runs", folder), []
    # Only runs with the same walls and probes can share axes.
    alike: dict[tuple[str, ...], dict[str, History]] = defaultdict(dict)
    loads: dict[str, Loads] = {}
    searches: dict[str, Convergence] = {}
    failures = []
    for label, (path, _) in runs.items():
        with Store(path) as store:
            costs = [store.attributes.get(name) for name in ("steps", "wall_seconds")]
            convergence, history = Convergence.of(store), History.of(store)
            last = None if convergence else float(store.times[-1])
            rows.append([label, store.basis.degree, store.shape[2], last, _outcome(store), *costs, path.name])
            if convergence:
                searches[label] = convergence
            elif history:
                alike[tuple(history.columns())][label] = history
            if store.not_converged:
                failures.append(f"{label} is left out of the loads and of any polar. {store.not_converged}")
            elif store.diverged_at is None and (found := Loads.of(store)):
                loads[label] = found
    with exclusive(folder):
        columns = ["run", "order", "elements", "last time", "outcome", "steps", "seconds", "store"]
        page.table("runs", f"The runs, and their wall time with{'' if searches else 'out'} compilation.", columns, rows)
        for failure in failures:
            page.verdict(failure)
        if loads:
            page.section("Loads")
            if searches:  # the last snapshot of an unsteady run may lie anywhere in a cycle
                add_polars(page, [_polar_point(label, runs[label][1], found) for label, found in loads.items()])
            add_loads(page, loads, "" if searches else " at the last time")
        if searches:
            page.section("Convergence")
            add_convergence(page, searches)
        for number, histories in enumerate(alike.values()):
            page.section("Histories", f"histories{number}-" * (len(alike) > 1))
            add_histories(page, histories)
        for number, (label, (path, config)) in enumerate(runs.items()):
            page.section(label, f"run{number}-")
            with Store(path) as store:
                layout = layout_for(store, config)
                page.text(case_line(store))
                add_picture(page, store, layout)
                add_statistics(page, store, layout.geometry)
        tell("Wrote", page.write())

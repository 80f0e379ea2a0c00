"""One page for several runs that have no model."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from dgnn.analysis.forces import History
from dgnn.config.artifacts import exclusive, tell
from dgnn.config.case import Case
from dgnn.config.schema import Config
from dgnn.report.export import Layout, layout_by, own_layout
from dgnn.report.page import Page
from dgnn.report.run_page import add_histories, add_picture, case_line
from dgnn.report.turbulence import add_statistics
from dgnn.storage import Store


def layout_for(store: Store, config: Config) -> Layout:
    """How to draw `store`: by its own record, or else by the `config` that names it."""
    return own_layout(store) or layout_by(Case(config).solvers.at(store.basis.degree), store)


def write_plain_sweep(runs: Mapping[str, tuple[Path, Config]], folder: Path) -> None:
    """Writes into `folder` a table of the `runs`, their histories on shared axes, and a picture of each.

    `runs` gives each label's store and config, as in {"order=2": (path, config)}.
    """
    page, rows = Page(f"dgnn: {len(runs)} runs", folder), []
    # Only runs with the same walls and probes can share axes.
    alike: dict[tuple[str, ...], dict[str, History]] = defaultdict(dict)
    for label, (path, _) in runs.items():
        with Store(path) as store:
            outcome = "complete" if store.diverged_at is None else f"diverged at t={store.diverged_at:.4g}"
            costs = [store.attributes.get(name) for name in ("steps", "wall_seconds")]
            rows.append([label, store.basis.degree, store.shape[2], float(store.times[-1]), outcome, *costs, path.name])
            if history := History.of(store):
                alike[tuple(history.columns())][label] = history
    with exclusive(folder):
        columns = ["run", "order", "elements", "last time", "outcome", "steps", "seconds", "store"]
        page.table("runs", "The runs, and their wall time without compilation.", columns, rows)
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

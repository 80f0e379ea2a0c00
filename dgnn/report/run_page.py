"""The report of one store, and the parts of it that a model's report opens with too."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dgnn.analysis.forces import History
from dgnn.analysis.loads import Loads
from dgnn.config.artifacts import exclusive, tell
from dgnn.config.schema import name_from_key
from dgnn.integrate.history import forces_heading, unsettled_note
from dgnn.mesh import Mesh
from dgnn.report.aerodynamics import add_convergence, add_loads
from dgnn.report.export import Layout
from dgnn.report.figures import Panel, Series, curves
from dgnn.report.load_tables import steady_outcome
from dgnn.report.page import Page
from dgnn.report.pictures import flow_figure, mesh_figure, quantities
from dgnn.report.turbulence import add_statistics
from dgnn.storage import Store
from dgnn.storage.convergence import Convergence


def case_line(store: Store) -> str:
    config = store.config
    equation, scheme, file = config.get("equation", {}), config.get("scheme", {}), config.get("mesh", {}).get("file")
    replaced = ["viscosity"] * bool(equation.get("reynolds"))
    replaced += ["density"] * bool(equation.get("temperature") and equation.get("pressure"))
    values = ", ".join(
        f"{key} {value}"
        for key, value in equation.items()
        if key not in ("name", "_target_", *replaced) and value is not None
    )
    conditions = ", ".join(
        f"{name_from_key(key)} is {spec.get('type', 'your own') if isinstance(spec, dict) else spec}"
        for key, spec in config.get("boundaries", {}).items()
    )
    parts = [
        f"{equation.get('name', 'A flow')} on {store.shape[2]} {store.dim}D elements"
        + (f" from {Path(file).name}" if file else ""),
        f"P{config.get('order') or store.basis.degree}"
        + (f" with the {scheme['surface_flux']} flux" if scheme else ""),
        values,
        conditions,
    ]
    return "; ".join(filter(None, parts)) + "."


def wall_time(store: Store) -> str:
    seconds = store.attributes.get("wall_seconds")
    return "an unrecorded time" if seconds is None else f"{seconds:.3g} s"


def moment_of(store: Store) -> str:
    """For a caption: when the last snapshot was. A steady one has no time."""
    if store.not_converged:
        return " at the last step, which is no steady state"
    return "" if "converged" in store.attributes else f" at t={store.times[-1]:g}"


def add_picture(page: Page, store: Store, layout: Layout, whose: str = "The flow") -> None:
    geometry, names, gamma = layout
    plane = " on one plane of z" if store.dim == 3 else ""
    figure = flow_figure(quantities(store[-1], geometry, names, gamma, store.blend(-1)), geometry)
    page.figure("flow", f"{whose}{moment_of(store)}{plane}.", figure)


def add_histories(page: Page, histories: Mapping[str, History]) -> None:
    """Of one or more runs of a case, by their labels."""
    first = next(iter(histories.values()))
    rows = [(label, wall, history.summary(wall)) for wall in first.forces for label, history in histories.items()]
    if rows:
        windows = {label: str(history.window) for label, history in histories.items()}
        named = "; ".join(f"of {label} {window}" for label, window in windows.items())
        caption = forces_heading(str(first.window) if len(set(windows.values())) == 1 else named, first) + "."
        page.table(
            "forces", caption, ["run", "wall", *rows[0][2]], [[run, wall, *row.values()] for run, wall, row in rows]
        )
    for label, history in histories.items():
        for note in filter(None, [unsettled_note(history), *history.warnings()]):
            page.text(f"{label}: {note}")
    columns = {label: history.columns() for label, history in histories.items()}
    parts = first.reference.directions if first.reference else ("force_x", "force_y", "force_z")
    forces = [name for name in first.columns() if name.rpartition(".")[2] in parts]
    probes = [f"probe_{index}.{name}" for index in range(len(first.points)) for name in first.variables]
    for name, caption, shown in (("force_history", "Forces", forces[:12]), ("probes", "Probes", probes[:16])):
        panels = []
        for column in shown:
            series = [Series(label, each["t"], each[column]) for label, each in columns.items()]
            # The jolt at the start would set the scale.
            late = np.concatenate([line.y[len(line.y) // 20 :] for line in series])
            margin = 0.15 * np.ptp(late) + 1e-9 * np.abs(late).max() + 1e-30
            panels.append(Panel("t", column, series, log_y=False, y_range=(late.min() - margin, late.max() + margin)))
        if panels and len(first.t) > 1:
            page.figure(name, f"{caption} over time.", curves(panels))


def _verdict(store: Store, history: History | None) -> str:
    if store.diverged_at is not None:
        return f"It diverged at t={store.diverged_at:.4g}, after {wall_time(store)} of wall time."
    verdict = f"It ran from t={store.times[0]:g} to {store.times[-1]:g} in {wall_time(store)} of wall time"
    for wall in list(history.forces)[:2] if history and history.reference else ():
        assert history is not None
        summary = history.summary(wall)
        figures = [f"{name} = {summary[name]:.4g}" for name in ("Cd", "Cl amplitude", "St") if summary.get(name)]
        verdict += f"; on {wall}, {', '.join(figures)}" * bool(figures)
    return verdict + "."


def write_run_report(store: Store, layout: Layout, folder: Path) -> None:
    page, history = Page(f"dgnn: {store.path.name}", folder), History.of(store)
    with exclusive(folder):
        page.text(case_line(store))
        label, convergence = f"P{store.basis.degree}", Convergence.of(store)
        page.verdict(steady_outcome(store) if convergence else _verdict(store, history))
        add_picture(page, store, layout)
        if history and not convergence:
            add_histories(page, {label: history})
        if found := Loads.of(store):
            add_loads(page, {label: found}, moment_of(store))
        if convergence:
            add_convergence(page, {label: convergence})
        add_statistics(page, store, layout.geometry)
        if not isinstance(layout.geometry.mesh, Mesh):
            page.figure("mesh", "The mesh and its boundaries.", mesh_figure(layout.geometry.mesh))
        tell("Wrote", page.write())

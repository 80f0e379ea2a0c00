"""The report's second half: what the flow and the correction look like."""

import dataclasses

import numpy as np

from dgnn.analysis import fields
from dgnn.analysis.forces import History
from dgnn.analysis.norms import NORMS, norms
from dgnn.analysis.of_states import has_spectrum
from dgnn.basis import project
from dgnn.config.schema import ReportConfig
from dgnn.mesh import Mesh
from dgnn.physics import Euler
from dgnn.report.export import layout_by
from dgnn.report.figures import Panel, Series, curves, images
from dgnn.report.page import Page
from dgnn.report.pictures import view_of
from dgnn.report.run_page import add_histories, add_picture, case_line, wall_time
from dgnn.report.turbulence import add_statistics
from dgnn.solver import Schedule
from dgnn.storage import Store
from dgnn.workflows.inference import Inference
from dgnn.workflows.runs import Run


def _runs(models: dict[str, Inference]) -> dict[str, Run]:
    """The filtered reference, the plain run, and the corrected runs of the same flow."""
    first = next(iter(models.values()))
    runs = {f"P{first.high}, filtered": first.plain(first.high), f"uncorrected P{first.low}": first.plain(first.low)}
    same = first.plain(first.high).path()
    return runs | {label: model.corrected for label, model in models.items() if model.plain(model.high).path() == same}


def _space_time(page: Page, first: Inference, runs: dict[str, Run]) -> None:
    geometry, values = first.case.solvers.at(first.low).geometry, {}
    kept = range(0, first.schedule.snapshots, 1 + first.schedule.snapshots // 1000)
    for label, run in runs.items():
        with Store(run.make()) as store:
            rows = [store[i][0] if i < len(store) else np.full(store.shape[2:], np.nan) for i in kept]
        values[label] = fields.picture(np.array(rows), geometry)
    x, t = fields.picture(geometry.x[0], geometry), np.array([first.schedule.time(i) for i in kept])
    reference = next(iter(values.values()))
    errors = {label: u - reference for label, u in list(values.items())[1:]}
    name = first.case.solvers.problem.equation.variables[0]
    page.figure("solutions", "Solutions in space and time.", images(x, t, [(name, values)], ("x", "t"), "linear"))
    page.figure("error_fields", "Their errors.", images(x, t, [(f"|error of {name}|", errors)], ("x", "t"), "log"))


def _steps_against_order(page: Page, first: Inference) -> None:
    case, orders = first.case, list(range(first.low, first.high + 1))
    limits = np.array([case.solvers.at(order).step_limits(case.start.state(order)) for order in orders]) * [1.0, 0.5]
    series = [
        Series(name, orders, limit)
        for name, limit in zip(("advective limit", "diffusive limit"), limits.T)
        if limit.max() < 1e100
    ]
    series.append(
        Series("step used", orders, [first.plain(order).schedule.dt for order in orders], marker="o", line="")
    )
    page.figure(
        "steps", "The step against the order, under the paper's CFL rule.", curves([Panel("order", "dt", series)])
    )


def _state(first: Inference, order: int, time: float) -> np.ndarray:
    """An unfiltered plain run's state."""
    run = first.plain(order)
    schedule = Schedule(run.schedule.start, time, run.schedule.dt)
    with Store(dataclasses.replace(run, schedule=schedule, stored_order=order).finished()) as store:
        return store[-1]


def _plane(first: Inference, field: np.ndarray, order: int) -> np.ndarray:
    return fields.picture(field, first.case.solvers.at(order).geometry)


def _axes(first: Inference) -> np.ndarray:
    return _plane(first, first.case.solvers.at(first.low).geometry.x, first.low)[:2]


def _vorticity(page: Page, first: Inference, runs: dict[str, Run], time: float, unfiltered: bool) -> None:
    equation = first.case.solvers.problem.equation

    def nodal(q: np.ndarray, order: int) -> np.ndarray:
        return fields.vorticity(q, first.case.solvers.at(order).geometry)[-1] if isinstance(equation, Euler) else q[0]

    name = "vorticity" if isinstance(equation, Euler) else equation.variables[0]
    times = np.array([first.schedule.time(index) for index in range(first.schedule.snapshots)])
    index, values = int(np.abs(times - time).argmin()), {}
    for label, run in runs.items():
        with Store(run.make()) as store:
            if index < len(store):
                values[label] = nodal(store[index], first.low)
    reference, time = next(iter(values.values())), times[index]
    errors = {label: field - reference for label, field in list(values.items())[1:]}
    panels = {label: _plane(first, field, first.low) for label, field in values.items()}
    if unfiltered and isinstance(first.case.solvers.mesh, Mesh):
        fine = nodal(_state(first, first.high, time), first.high)
        panels = {f"P{first.high}": _plane(first, fine, first.high)} | panels
    (x, y), view = _axes(first), view_of(first.case.solvers.mesh)
    page.figure(
        f"fields_t{time:g}",
        f"The {name} at t={time:g}. Runs that diverged earlier are left out.",
        images(x, y, [(name, panels)], view=view),
    )
    if errors:
        pictures = {label: np.abs(_plane(first, error, first.low)) for label, error in errors.items()}
        page.figure(
            f"field_errors_t{time:g}",
            f"Its error at t={time:g}.",
            images(x, y, [(f"|{name} error|", pictures)], scale="log", view=view),
        )
        geometry = first.case.solvers.at(first.low).geometry
        rows = [[label, *norms(error[None], geometry)[:, 0].tolist()] for label, error in errors.items()]
        page.table(f"field_norms_t{time:g}", f"Norms of the {name} error at t={time:g}", ["run", *NORMS], rows)


def _spectra(page: Page, first: Inference, report: ReportConfig) -> None:
    case = first.case
    order = max(report.orders, default=first.high)
    geometry = case.solvers.at(order).geometry
    states = {time: _state(first, order, time) for time in report.spectrum_times}
    series = [Series(f"t={time:g}", *fields.energy_spectrum(q, geometry)) for time, q in states.items()]
    k, peak = series[0].x[3:], float(series[0].y.max())
    series.append(Series("k⁻³", k, 2 * peak * (k / k[0]) ** -3.0, line="--", colour="0.4"))
    gaps = np.diff(geometry.basis.nodes) * case.solvers.mesh.spacing.min() / 2
    marks = {"π / largest node gap": np.pi / gaps.max(), "π / smallest node gap": np.pi / gaps.min()}
    panel = Panel("wavenumber k", "E(k)", series, log_x=True, marks=marks, y_range=(peak / 1e11, None))
    page.figure("spectra", f"Energy spectra of the P{order} run.", curves([panel]))
    scales = fields.turbulence_scales(
        case.start.state(order), geometry, getattr(case.solvers.problem.equation, "viscosity", 0.0)
    )
    page.table(
        "scales", "The initial state", ["quantity", "value"], [[name, f"{value:.5g}"] for name, value in scales.items()]
    )


def _jumps(page: Page, first: Inference, time: float) -> None:
    """The paper's Appendix E: the one-step target beside the jumps at faces."""
    low, high, dt = first.case.solvers.at(first.low), first.case.solvers.at(first.high), first.case.steps.low
    fine = _state(first, first.high, time)
    later = high.advance(fine, time, first.case.steps.high, round(dt / first.case.steps.high))
    q, ahead = (project(np.asarray(state), high.basis, low.basis, 2) for state in (fine, later))
    target = (ahead - np.asarray(low.step(q, time, dt))) / dt
    jumps = [fields.face_jumps(q, low.geometry, axis) for axis in range(2)]
    names, (x, y) = low.equation.variables, _axes(first)

    rows = []
    for v, name in enumerate(names):
        on_faces = [target[v].take(-1, 1 + axis) for axis in range(2)]
        rows.append(
            [name, *(float(np.corrcoef(jump[v].ravel(), face.ravel())[0, 1]) for jump, face in zip(jumps, on_faces))]
        )
    caption = f"Correlation at t={time:g} between a face node's jump (neighbour minus own) and its target correction"
    page.table("jump_correlation", caption, ["variable", "x faces", "y faces"], rows)

    def near_face(jump: np.ndarray, axis: int) -> np.ndarray:
        nodal = np.repeat(np.expand_dims(jump, 1 + axis), low.basis.size, 1 + axis)
        strip = (np.arange(x.shape[axis]) % fields.PICTURE_POINTS) >= fields.PICTURE_POINTS - 3
        return _plane(first, nodal, first.low) * np.expand_dims(strip, 1 - axis)

    state = [
        (f"{name} less its mean", {name: _plane(first, q[v] - q[v].mean(), first.low)}) for v, name in enumerate(names)
    ]
    page.figure("state", f"The filtered reference at t={time:g}.", images(x, y, state, per_row=2))
    groups = []
    for v, name in enumerate(names):
        pair = {
            f"jump of {name} across {'xy'[axis]}": near_face(jumps[axis][v], axis)
            for axis in ((1, 0) if v == 1 else (0, 1))
        }
        groups += [("jump", pair), ("target forcing", {f"target for {name}": _plane(first, target[v], first.low)})]
    page.figure("jumps", "Jumps at faces, drawn as strips, and the target correction.", images(x, y, groups, per_row=2))


def _dissipation(page: Page, first: Inference, runs: dict[str, Run], orders: list[int]) -> None:
    geometry = first.case.solvers.at(first.low).geometry
    panels: list[list[Series]] = [[], []]
    runs = runs | {f"uncorrected P{order}": first.plain(order) for order in orders}
    for label, run in runs.items():
        with Store(run.make()) as store:
            energy = np.array([fields.kinetic_energy(store.filtered(i, geometry), geometry) for i in range(len(store))])
            panels[0].append(Series(label, store.times, energy))
            panels[1].append(
                Series(label, (store.times[1:] + store.times[:-1]) / 2, -np.diff(energy) / np.diff(store.times))
            )
    figure = curves(
        [Panel("t", name, series, log_y=False) for name, series in zip(("kinetic energy", "dissipation rate"), panels)]
    )
    page.figure("dissipation", f"Kinetic energy and its rate of loss, after filtering to P{first.low}.", figure)


def _histories(page: Page, runs: dict[str, Run]) -> None:
    histories = {}
    for label, run in runs.items():
        with Store(run.make()) as store:
            if history := History.of(store):
                histories[label.removesuffix(", filtered")] = history
    if histories:
        add_histories(page, histories)


def add_opening(page: Page, first: Inference) -> None:
    """The case, how the corrected run did and what it cost, and a picture of it."""
    runs = [first.corrected, first.plain(first.low), first.plain(first.high)]
    with Store(runs[0].make()) as corrected, Store(runs[1].make()) as plain, Store(runs[2].finished()) as reference:
        page.text(case_line(corrected))
        end = first.schedule.end
        ours, theirs = (first.errors(store.path).at(end) for store in (corrected, plain))
        low = f"P{first.low}"
        outcomes = [
            f"{label} " + (f"has an error of {error:.3g}" if np.isfinite(error) else "has diverged")
            for label, error in ((f"corrected {low}", ours), (f"uncorrected {low}", theirs))
        ]
        page.verdict(
            f"At t={end:g}, {outcomes[0]} after {wall_time(corrected)} of wall time, and {outcomes[1]} after "
            f"{wall_time(plain)}; the P{first.high} reference took {wall_time(reference)}."
        )
        layout = layout_by(first.case.solvers.at(first.low), corrected)
        add_picture(page, corrected, layout, "The corrected flow")
        add_statistics(page, corrected, layout.geometry)


def add(page: Page, models: dict[str, Inference], report: ReportConfig) -> None:
    first, runs = next(iter(models.values())), _runs(models)
    mesh, schedule = first.case.solvers.mesh, first.schedule
    _histories(page, runs)
    if mesh.dim == 1:
        _space_time(page, first, runs)
        _steps_against_order(page, first)
        return
    for time in [t for t in report.field_times if schedule.start < t <= schedule.end] or [schedule.end]:
        _vorticity(page, first, runs, time, unfiltered=bool(report.field_times))
    solver = first.case.solvers.at(first.low)
    periodic = solver.boundaries.is_periodic_box
    if not isinstance(solver.equation, Euler):
        return
    if report.spectrum_times and has_spectrum(solver):
        _spectra(page, first, report)
    if report.jumps_at is not None and periodic and mesh.dim == 2:
        _jumps(page, first, report.jumps_at)
    if mesh.dim == 3:
        _dissipation(page, first, runs, report.orders)

"""The statistics of a run: its dissipation, spectrum, mean flow and wall profiles."""

import numpy as np

from dgnn.analysis import fields
from dgnn.analysis.forces import History
from dgnn.analysis.profiles import WallProfiles, wall_profiles
from dgnn.analysis.statistics import Statistics
from dgnn.mesh import Geometry, Mesh
from dgnn.report.figures import Panel, Series, curves, images
from dgnn.report.page import Page
from dgnn.report.pictures import view_of
from dgnn.storage import Store

MOST_SPECTRA = 20


def _add_energy(page: Page, statistics: Statistics) -> None:
    t, energy = statistics.t, statistics.kinetic_energy
    rates = [Series("-dE/dt", t, statistics.decay), Series("by the gas's viscosity", t, statistics.dissipation)]
    panels = [
        Panel("t", "kinetic energy", [Series("E", t, energy, colour="black")], log_y=False),
        Panel("t", "dissipation", rates, log_y=False),
    ]
    columns = {"t": t, "kinetic_energy": energy, "decay": statistics.decay, "dissipation": statistics.dissipation}
    caption = "The kinetic energy per unit volume, and its loss."
    page.figure("dissipation", caption, curves(panels).with_numbers(columns))


def _add_spectrum(page: Page, store: Store, geometry: Geometry, start: float) -> None:
    later = np.flatnonzero(store.times > start)
    later = later[::-1][:: 1 + len(later) // MOST_SPECTRA]
    k, energy = np.mean([fields.energy_spectrum(store[int(index)], geometry) for index in later], axis=0)
    caption = f"The energy spectrum, over {len(later)} of the snapshots after t={start:g}."
    figure = curves([Panel("k", "E(k)", [Series("mean", k, energy)], log_x=True)])
    page.figure("spectrum", caption, figure.with_numbers({"k": k, "E": energy}))


def _add_means(page: Page, statistics: Statistics, geometry: Geometry) -> None:
    shown = {
        "mean speed": np.linalg.norm(statistics.velocity, axis=0),
        "turbulent kinetic energy": 0.5 * np.trace(statistics.reynolds_stress),
    }
    x = fields.picture(geometry.x, geometry)
    groups = [(name, {"": fields.picture(values, geometry)}) for name, values in shown.items()]
    caption = f"Means over the last {float(statistics.duration):.4g} units of time."
    page.figure("means", caption, images(x[0], x[1], groups, scale="linear", view=view_of(geometry.mesh), size=7.0))


def _add_profiles(page: Page, profiles: WallProfiles) -> None:
    away, label = profiles.distance, "distance from the wall"
    stresses = {"viscous": profiles.viscous_stress, "turbulent": profiles.turbulent_stress}
    stresses["total"] = profiles.viscous_stress + profiles.turbulent_stress
    sizes = [Series("u'", away, profiles.u_rms, colour="C3"), Series("v'", away, profiles.v_rms, colour="C4")]
    mean = Series("mean u", away[1:], profiles.velocity[1:], ".", colour="black")
    panels = [
        Panel(label, "velocity", [mean], log_x=True, log_y=False),
        Panel(label, "rms", sizes, log_y=False),
        Panel(label, "shear stress", [Series(name, away, values) for name, values in stresses.items()], log_y=False),
    ]
    caption = "Means by the distance from the nearest wall; u is along the mean flow."
    page.figure("profiles", caption, curves(panels).with_numbers(profiles._asdict()))


def walls_of(store: Store, geometry: Geometry) -> list[str]:
    """Older stores have an underscore for each slash in a name."""
    mesh, history = geometry.mesh, History.of(store)
    table = mesh.face_table() if isinstance(mesh, Mesh) else mesh.faces
    names = {**table.groups, **table.inner_groups}
    recorded = set(history.forces if history else ())
    return [name for name in names if name in recorded or name.replace("/", "_") in recorded - set(names)]


def add_statistics(page: Page, store: Store, geometry: Geometry) -> None:
    statistics = Statistics.of(store)
    if statistics is None or len(statistics.t) < 2:
        return
    _add_energy(page, statistics)
    if not statistics.duration:
        page.text(f"The means begin at statistics.start={float(statistics.start):g}, which the run has not passed.")
        return
    if not geometry.curved and not store.config.get("boundaries") and store.times[-1] > statistics.start:
        _add_spectrum(page, store, geometry, float(statistics.start))
    if store.dim > 1:
        _add_means(page, statistics, geometry)
    if store.dim > 1 and (walls := walls_of(store, geometry)):
        _add_profiles(page, wall_profiles(statistics, geometry, walls))

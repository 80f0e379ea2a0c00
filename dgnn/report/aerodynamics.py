"""The parts of a page that an engineer looks for: loads, Cp and Cf, a steady run's residual, and polars."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgnn.analysis.loads import Loads, WallLoads
from dgnn.report.figures import Panel, Series, curves
from dgnn.report.load_tables import load_tables
from dgnn.report.page import Page
from dgnn.storage.convergence import Convergence

MOST_WALLS, MOST_POINTS = 6, 20_000
DIGITS = 5
ANGLE = "angle of attack, in degrees"


class PolarPoint(NamedTuple):
    polar: str
    """What tells its polar from the sweep's others."""
    angle: float
    loads: Loads


def _along_wall(label: str, wall: WallLoads, names: list[str]) -> tuple[str, list[Series]]:
    """The axis along which the wall is drawn, and a curve of each of these `names`."""
    columns, axes = wall.columns(), "xyz"[: len(wall.centre)]
    spans = {axis: np.ptp(columns[axis]) for axis in axes}
    axis = "x" if spans["x"] > 0.2 * max(spans.values()) else max(spans, key=lambda own: spans[own])
    if "line" not in columns:
        kept = slice(None, None, 1 + len(columns[axis]) // MOST_POINTS)
        return axis, [Series(label, columns[axis][kept], columns[name][kept], ".", "") for name in names]

    def in_pieces(values: Float[np.ndarray, " point"]) -> Float[np.ndarray, " point"]:
        return np.insert(values, 1 + np.flatnonzero(np.diff(columns["line"])), np.nan)

    return axis, [Series(label, in_pieces(columns[axis]), in_pieces(columns[name])) for name in names]


def _wall_panels(walls: Mapping[str, WallLoads]) -> list[Panel]:
    first = next(iter(walls.values()))
    shears = [f"shear_{axis}" for axis in "xyz"[: len(first.centre)]]
    names = {"cp": "Cp", "cf": "Cf"} if first.reference else {name: name for name in ("pressure", *shears)}
    if not any(
        np.abs(wall.friction_force).max() > 1e-12 * np.abs(wall.pressure_force).max() for wall in walls.values()
    ):
        names = dict(list(names.items())[:1])
    drawn = [_along_wall(label, wall, list(names)) for label, wall in walls.items()]
    return [
        Panel(drawn[0][0], title, [series[index] for _, series in drawn], log_y=False, downwards=title == "Cp")
        for index, title in enumerate(names.values())
    ]


def add_loads(page: Page, runs: Mapping[str, Loads], when: str = "") -> None:
    """Of one or more runs of a case, by their labels. `when` tells of which snapshot, as in " at t=3"."""
    for table in load_tables(runs):
        caption = table.caption.replace(".", f"{when}.", 1)
        page.table(table.name, caption, table.columns, table.rows, DIGITS)
    for name in list(dict.fromkeys(name for own in runs.values() for name in own.walls))[:MOST_WALLS]:
        walls = {label: own.walls[name] for label, own in runs.items() if name in own.walls}
        kinds = {(bool(wall.reference), len(wall.centre)) for wall in walls.values()}
        if len(kinds) == 1 and kinds.pop()[1] > 1:
            panels = _wall_panels(walls)
            page.figure("surface", f"{' and '.join(own.y_label for own in panels)} on {name}{when}.", curves(panels))


def add_convergence(page: Page, runs: Mapping[str, Convergence]) -> None:
    """The residual of each steady run, by its label."""
    series = [Series(label, np.arange(len(own.order)), own.residual, marker="o") for label, own in runs.items()]
    caption = "The residual, as a fraction of the start's. It jumps where the order rises."
    page.figure("convergence", caption, curves([Panel("step", "residual", series)]))


def add_polars(page: Page, points: list[PolarPoint]) -> None:
    """If some of these differ in their angle alone."""
    polars: dict[str, list[PolarPoint]] = defaultdict(list)
    for point in sorted(points, key=lambda own: own.angle):
        if point.loads.walls and all("Cl" in wall.coefficients() for wall in point.loads.walls.values()):
            polars[point.polar].append(point)
    polars = {label: own for label, own in polars.items() if len({point.angle for point in own}) > 1}
    names = dict.fromkeys(name for own in polars.values() for name in own[0].loads.walls)
    for name in list(names)[:MOST_WALLS]:
        rows = {
            label or name: [{ANGLE: point.angle} | point.loads.walls[name].coefficients() for point in own]
            for label, own in polars.items()
            if name in own[0].loads.walls
        }
        panels = []
        for x, y in ((ANGLE, "Cl"), ("Cd", "Cl"), (ANGLE, "Cd"), (ANGLE, "Cm")):
            series = [
                Series(label, [row[x] for row in own], [row[y] for row in own], "o") for label, own in rows.items()
            ]
            panels.append(Panel(x, y, series, log_y=False))
        page.figure("polar", f"The polar of {name}.", curves(panels))

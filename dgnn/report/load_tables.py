"""The loads on a flow's boundaries as tables, for the console and for a page."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dgnn.analysis.loads import Loads, WallLoads
from dgnn.storage import Store
from dgnn.storage.convergence import Convergence
from dgnn.support import console

MOST_POINTS = 4


class Table(NamedTuple):
    name: str
    caption: str
    columns: list[str]
    rows: list[list[object]]


def _places(points: np.ndarray) -> str | None:
    places = [f"({x:.4g}, {y:.3g})" for x, y in points[:MOST_POINTS].round(10) + 0.0]
    return " ".join(places) + " and more" * (len(points) > MOST_POINTS) or None


def _wall_row(wall: WallLoads) -> dict[str, object]:
    """With no moving stream there are no coefficients, and the forces themselves stand for them."""
    points = {"separates at": _places(wall.separations), "attaches at": _places(wall.attachments)}
    return {**(wall.coefficients() or wall.summary()), **points}


def load_tables(runs: Mapping[str, Loads]) -> Iterator[Table]:
    """Of one or more runs of a case, by their labels. The first column is the label."""
    walls = [(label, name, wall) for label, own in runs.items() for name, wall in own.walls.items()]
    if walls:
        rows, first = [_wall_row(wall) for _, _, wall in walls], walls[0][2]
        columns = list(dict.fromkeys(name for row in rows for name in row if row[name] is not None))
        scales = ""
        if first.reference:
            turns = len({str(wall.reference) for _, _, wall in walls}) > 1
            scales = " Cd is along each run's stream, and Cl across it." if turns else f" {first.reference}."
        caption = f"Loads on the walls.{scales} Moments are about ({', '.join(f'{x:g}' for x in first.centre)})."
        cells = [[label, name, *map(row.get, columns)] for (label, name, _), row in zip(walls, rows)]
        yield Table("loads", caption, ["run", "wall", *columns], cells)
    if flows := [[label, name, flow] for label, own in runs.items() for name, flow in own.mass_flows.items()]:
        yield Table("mass_flows", "Mass flows out of the fluid.", ["run", "boundary", "mass flow"], flows)


def steady_outcome(store: Store) -> str:
    """Of a store that `dgnn steady` wrote."""
    convergence = Convergence.of(store)
    assert convergence is not None
    if store.not_converged:
        return store.not_converged
    steps, seconds = len(convergence.order) - 1, convergence.seconds[-1]
    outcome = f"It converged in {steps} steps and {seconds:.3g} s: the residual fell to {convergence.residual[-1]:.2g}."
    if store.config.get("steady", {}).get("hold_energy"):
        outcome += " With steady.hold_energy, any heat that could not leave was taken out evenly."
    return outcome


def print_loads(store: Store) -> None:
    """Of a steady store, after how it converged."""
    console.say(steady_outcome(store))
    for table in load_tables({"": found} if (found := Loads.of(store)) else {}):
        cells = [[f"{value:.6g}" if isinstance(value, float) else value for value in row[1:]] for row in table.rows]
        console.table(table.caption, table.columns[1:], cells)

"""The one page, and its tables again in Markdown for the manual."""

import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dgnn.report import Page, Panel, Series, curves
from dgnn.support.errors import require
from dgnn.support.files import write_text
from paper import claims
from paper.claims import SLACK, WINDOW, Claim, shown
from paper.exhibits import exhibits
from paper.results import OURS, Results, unroll
from paper.sweeps import BURGERS_READINGS, FLOW_READINGS

STARTS = {"2a": 0.0, "2b": 2.0, "2c": 0.0}
PRESET = "the preset's"
FOR_THE_MANUAL = {
    "paper/our_recipes.png": "paper-recipes.png",
    "paper-2a/errors_early.png": "2a-errors.png",
    "paper-burgers/errors.png": "burgers-paper.png",
    "burgers/errors.png": "burgers-default.png",
}


class Table(NamedTuple):
    name: str
    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]

    def markdown(self) -> str:
        lines = [f"| {' | '.join(row)} |" for row in (self.columns, *self.rows)]
        return "\n".join([lines[0], "|---" * len(self.columns) + "|", *lines[1:]])


def _with_range(values: Sequence[float]) -> str:
    return f"{shown(np.median(values), 3)} ({shown(min(values), 3)} to {shown(max(values), 3)})"


def _our_recipes(page: Page, folder: Path) -> Table:
    rows, panels = [], []
    for name, start in STARTS.items():
        runs = Results(folder / f"case-{name}")
        flows, end = runs.comparisons(OURS), start + WINDOW
        reductions = [[flow.ratio_at(t) for flow in flows] for t in (end, end + 1)]
        reductions.append([flow.ratio[1:].min() for flow in flows])
        reductions.append([float(row["error reduction"] or 0) for row in runs.table("held_out")])
        lost = sum(flow.corrected_errors.diverged_at is not None for flow in flows)
        minutes = runs.column("training", "seconds")[OURS] / 60
        rows.append([f"`case_{name}`", *map(_with_range, reductions), f"{lost} of {len(flows)}", f"{minutes:.0f}"])
        ratio = Series("median and range", flows[0].t[1:], np.array([flow.ratio[1:] for flow in flows]))
        even = Series("uncorrected", flows[0].t[[1, -1]], [1, 1], line="--", colour="0.4")
        panels.append(Panel("t", "error reduction", [ratio, even], f"case {name}", marks={"end of training data": end}))
    page.figure(
        "our_recipes", "The error reduction of our recipes, on the flows that they were trained on.", curves(panels)
    )
    columns = ["`experiment=`", "At the window's end", "One time unit later", "The least up to t=5"]
    columns += ["On an unseen flow, at t=5", "Diverged", "Minutes to train"]
    return Table("recipes", "Their error reductions, as the median and the range over seeds.", columns, rows)


def _by_reading(name: str, caption: str, found: dict[str, Sequence[Claim]]) -> Table:
    """A row for each claim, and a column for each reading."""
    cells = [{claim.paper: f"{claim.verdict}: {claim.here}" for claim in own} for own in found.values()]
    rows = [[paper, *(own.get(paper, "not run") for own in cells)] for paper in cells[0]]
    return Table(name, caption, ["The paper", *(reading[0].upper() + reading[1:] for reading in found)], rows)


def _readings(folder: Path) -> list[Table]:
    def of_burgers(name: str) -> list[Claim]:
        runs = Results(folder / name)
        return [*claims.burgers_largest_error(runs), *claims.burgers_static(runs), *claims.burgers_like_p4(runs)]

    def of_flow(name: str) -> list[Claim]:
        runs = Results(folder / name)
        if unroll(16) not in runs.histories:
            return claims.forty(runs, OURS)
        return [*claims.hundredfold(runs), *claims.sixteen_beyond(runs), *claims.forty(runs)]

    burgers = {PRESET: "paper-burgers"} | {reading: sweep.name for reading, sweep in BURGERS_READINGS.items()}
    flow = {PRESET: "paper-2a"} | {reading: sweep.name for reading, sweep in FLOW_READINGS.items()}
    return [
        _by_reading("burgers-readings", "Burgers.", {reading: of_burgers(name) for reading, name in burgers.items()}),
        _by_reading("2a-readings", "Case 2a.", {reading: of_flow(name) for reading, name in flow.items()}),
    ]


def _add(page: Page, table: Table) -> Table:
    plain = [[cell.replace("`", "") for cell in row] for row in (table.columns, *table.rows)]
    page.table(table.name, table.caption, plain[0], plain[1:])
    return table


def write_page(folder: Path) -> Path:
    """From the sweeps' reports in `folder`. Each table that the manual shows is also written as NAME.md."""
    page, rows = Page("The paper, reproduced with dgnn", folder / "paper"), []
    page.text(
        "Each figure and table of Wang, Marino and Ferrer (arXiv 2512.09128) has its counterpart here, by the printed "
        f"recipes. A number of theirs holds if ours is within a factor of {SLACK:g} of it, or better. "
        "Our own recipes follow, and then other readings of what the paper leaves open."
    )
    for exhibit in exhibits(folder):
        prefix = f"{exhibit.number.lower().replace(' ', '-')}-"
        page.section(f"{exhibit.number}. {exhibit.title}", prefix)
        found = list(exhibit.claims)
        for item in exhibit.shown:
            if isinstance(item, Path):
                page.borrow(item)
            else:
                found += item(page) or []
        own = [[claim.paper, claim.here, claim.verdict] for claim in found]
        if own:
            page.table("claims", "The claims.", ["The paper", "Here", "Verdict"], own)
        rows += [[exhibit.number, *row] for row in own]
    page.section("Our recipes, on the same data")
    tables = [_add(page, _our_recipes(page, folder))]
    page.section("Other readings of the printed recipes")
    tables += [_add(page, table) for table in _readings(folder)]
    for table in (*tables, Table("claims", "", ["Where", "The paper", "Here", "Verdict"], rows)):
        write_text(page.folder / f"{table.name}.md", table.markdown() + "\n")
    return page.write()


def update_manual(folder: Path, manual: Path) -> None:
    """Puts each table between its marks in the `manual` page, and the figures that it shows beside it."""

    def table(found: re.Match[str]) -> str:
        path = folder / "paper" / f"{found[1]}.md"
        require(path.exists(), f"There is no {path}. Run `make paper` first.")
        return f"<!-- make paper: {found[1]} -->\n\n{path.read_text(encoding='utf-8')}\n<!-- end -->"

    text = re.sub(r"<!-- make paper: (\S+) -->.*?<!-- end -->", table, manual.read_text(encoding="utf-8"), flags=re.S)
    write_text(manual, text)
    for source, name in FOR_THE_MANUAL.items():
        shutil.copy(folder / source, manual.parents[1] / "figures" / name)

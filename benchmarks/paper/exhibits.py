"""The counterpart of each figure and table of the paper, in the paper's order."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from dgnn.report import Page, Panel, Series, curves
from paper import claims, settings
from paper.claims import Claim
from paper.results import OURS, Results, plain, unroll
from paper.sweeps import VERIFY

HORIZONS = (1, 2, 4, 8, 16)
Draw = Callable[[Page], Sequence[Claim] | None]
"""It adds a figure or a table that no sweep's report has, and gives any claims that it has tested on the way."""


class Exhibit(NamedTuple):
    number: str
    title: str
    shown: Sequence[Path | Draw]
    """A path is that of a figure in a sweep's report."""
    claims: Sequence[Claim] = ()


def _figures(runs: Results, *names: str) -> list[Path]:
    return [runs.folder / f"{name}.png" for name in names]


def _with_our_recipe(found: Sequence[Claim]) -> list[Claim]:
    return [claim._replace(paper=f"{claim.paper} (with our recipe)") for claim in found]


def _stages(page: Page) -> None:
    rows = [
        ["run the high order", "dgnn generate-reference"],
        ["filter it to the low order", "dgnn filter"],
        ["train on single steps", "dgnn train n_unroll=1"],
        ["train through the solver", "dgnn train n_unroll=16"],
        ["run the corrected low order", "dgnn infer"],
    ]
    page.table(
        "stages", "It is a diagram, and claims no result. These commands are its parts.", ["part", "command"], rows
    )


def _against_orders(runs: Results) -> Draw:
    def draw(page: Page) -> None:
        series = []
        for run in (unroll(16), *map(plain, (3, 4, 5, 6))):
            (history,) = runs.histories[run]
            early = (history.times > 2) & (history.times <= 2.1 + 1e-9)
            series.append(
                Series(run.replace("plain", "uncorrected"), history.times[early], history.headline[early], "o")
            )
        panel = Panel("t", "L2 error of the momentum", series, marks={"end of training data": 2 + claims.WINDOW})
        page.figure("orders", "Errors up to t=2.1.", curves([panel]))

    return draw


def _burgers(folder: Path) -> Iterator[Exhibit]:
    printed, ours, cost = (Results(folder / name) for name in ("paper-burgers", "burgers", "paper-burgers-cost"))
    yield Exhibit("Figure 2", "Burgers: the time steps", _figures(printed, "steps"), claims.burgers_steps(printed))
    yield Exhibit("Figure 3", "Burgers: the losses", _figures(printed, "losses"), claims.burgers_losses(printed))
    found = [*claims.burgers_solution(printed), *_with_our_recipe(claims.burgers_solution(ours, OURS))]
    yield Exhibit("Figure 4", "Burgers: the solutions", _figures(printed, "solutions"), found)
    found = [*claims.burgers_largest_error(printed), *_with_our_recipe(claims.burgers_largest_error(ours, OURS))]
    yield Exhibit("Figure 5", "Burgers: their errors", _figures(printed, "error_fields"), found)
    found = [*claims.burgers_static(printed), *claims.burgers_like_p4(printed)]
    found += _with_our_recipe([*claims.burgers_like_p4(ours, OURS), *claims.burgers_speed_up(ours)])
    yield Exhibit(
        "Figure 6",
        "Burgers: errors over time, as printed and with our recipe",
        _figures(printed, "errors") + _figures(ours, "errors"),
        found,
    )
    yield Exhibit("Figure 7", "Burgers: training time", _figures(cost, "training_time"), claims.training_time(cost))


def _case_2a(runs: Results) -> Iterator[Exhibit]:
    found = [*claims.longer_is_more_stable(runs, HORIZONS), *claims.hundredfold(runs)]
    yield Exhibit("Figure 10", "Case 2a: errors up to t=1", _figures(runs, "errors_early"), found)
    found = [*claims.sixteen_beyond(runs), *claims.forty(runs)]
    yield Exhibit("Figure 11", "Case 2a: errors up to t=5", _figures(runs, "errors"), found)
    found = [*claims.vorticity_is_better(runs, 0.2, 40), *claims.vorticity_is_better(runs, 0.8, 40)]
    yield Exhibit("Figure 12", "Case 2a: the vorticity", _figures(runs, "fields_t0.2", "fields_t0.8"), found)
    found = claims.vorticity_is_better(runs, 0.2, 16, least=10)
    yield Exhibit("Figure 13", "Case 2a: its error", _figures(runs, "field_errors_t0.2"), found)
    yield Exhibit(
        "Figure 14", "Case 2a: the losses", _figures(runs, "losses"), claims.losses_and_growth(runs, HORIZONS)
    )


def _case_2b(runs: Results, ours: Results) -> Iterator[Exhibit]:
    yield Exhibit(
        "Figure 15", "Case 2b: errors", _figures(runs, "errors"), claims.longer_is_more_stable(runs, HORIZONS)
    )
    found = claims.longer_is_more_accurate(runs, 2.2, HORIZONS[2:])
    yield Exhibit(
        "Figure 16", "Case 2b: the vorticity and its error", _figures(runs, "fields_t2.2", "field_errors_t2.2"), found
    )
    found = [*claims.hundredfold(runs, 2.0), *claims.like_p6(runs), *_with_our_recipe(claims.like_p6(ours, OURS))]
    yield Exhibit("Figure 17", "Case 2b: against higher orders", [_against_orders(runs)], found)
    yield Exhibit("Figure 18", "Case 2b: the cost", _figures(runs, "costs"), claims.cost_of_network(runs))


def _case_2c(runs: Results) -> Iterator[Exhibit]:
    yield Exhibit(
        "Figure 19", "Case 2c: errors", _figures(runs, "errors"), claims.longer_is_more_stable(runs, HORIZONS[:4])
    )
    found = [*claims.static_on_the_edge(runs), *claims.vorticity_is_better(runs, 0.4, 8)]
    yield Exhibit(
        "Figure 20", "Case 2c: the vorticity and its error", _figures(runs, "fields_t0.4", "field_errors_t0.4"), found
    )


def exhibits(folder: Path) -> Iterator[Exhibit]:
    """From the reports in `folder`."""
    first, checks = Results(folder / "paper-2a"), Results(folder / VERIFY)
    yield Exhibit("Figure 1", "The method", [_stages])
    yield from _burgers(folder)
    yield Exhibit("Table 1", "Turbulence: the time steps", [settings.steps_table])
    found = [*claims.first_state(first), *claims.spectrum(first)]
    yield Exhibit("Figure 8", "Turbulence: the spectrum", _figures(first, "spectra"), found)
    yield Exhibit("Table 2", "Turbulence: the cases", [settings.cases_table])
    yield Exhibit("Figure 9", "Turbulence: the network", [settings.stencil_figure])
    yield from _case_2a(first)
    yield from _case_2b(Results(folder / "paper-2b"), Results(folder / "case-2b"))
    yield from _case_2c(Results(folder / "paper-2c"))
    yield Exhibit("Appendix C", "The gradient", _figures(checks, "gradient"), claims.gradient(checks))
    yield Exhibit("Appendix D", "Convergence", _figures(checks, "box"), claims.design_orders(checks))
    yield Exhibit(
        "Appendix E", "Jumps and the target correction", _figures(first, "state", "jumps"), claims.jumps(first)
    )

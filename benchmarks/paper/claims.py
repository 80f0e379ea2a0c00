"""The paper's claims, each as a test of our runs.

A number that the paper states holds if ours is within a factor of `SLACK` of it, or better. Its flow is not ours, and
most of its numbers are read off logarithmic axes.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from paper.results import OURS, Results, plain, unroll

SLACK = 2.0
WINDOW = 0.08


class Claim(NamedTuple):
    paper: str
    here: str
    holds: bool

    @property
    def verdict(self) -> str:
        return "holds" if self.holds else "does not hold"


def shown(values: float | Sequence[float], digits: int = 2) -> str:
    """Numbers for a sentence. An infinite one is the error of a run that diverged."""
    texts = (f"{float(f'{x:.{digits}g}'):g}" if np.isfinite(x) else "diverged" for x in np.atleast_1d(values))
    return ", ".join(texts)


def is_near(ours: float, theirs: float) -> bool:
    return bool(theirs / SLACK <= ours <= theirs * SLACK)


def _rises(values: Sequence[float]) -> bool:
    return all(a <= b for a, b in pairwise(values)) and values[0] < values[-1]


def _fate(runs: Results, run: str) -> str:
    last = runs.lasts_until(run)
    return "it is stable to the end" if np.isinf(last) else f"it diverges after t={last:.3g}"


def _horizons(horizons: Sequence[int]) -> str:
    return f"n_unroll={', '.join(map(str, horizons))}"


# Case 1


def burgers_steps(runs: Results) -> list[Claim]:
    names = ("step used", "advective limit", "diffusive limit")
    used, *limits = (np.array([runs.column("steps", f"{name}: dt")[order] for order in "245"]) for name in names)
    shares = used / np.minimum(*limits)
    return [
        Claim(
            "The steps of P2, P4 and P5 obey the CFL rule", f"they are {shown(shares)} of its limit", shares.max() <= 1
        )
    ]


def burgers_losses(runs: Results) -> list[Claim]:
    rows = runs.table("training")
    falls = [float(row["uncorrected loss"]) / float(row["validation loss"] or row["training loss"]) for row in rows]
    return [
        Claim(
            "Both trainings converge",
            f"their losses end {shown(falls)} times below the uncorrected one",
            min(falls) > SLACK,
        )
    ]


def burgers_solution(runs: Results, run: str = unroll(5)) -> list[Claim]:
    gain = runs.reduction(run, 10)
    return [
        Claim(
            "The corrected solution is nearer to the reference",
            f"at t=10 its error reduction is {shown(gain)}",
            gain > 1,
        )
    ]


def burgers_largest_error(runs: Results, run: str = unroll(5)) -> list[Claim]:
    ours, uncorrected = runs.largest(run), runs.largest(plain(2))
    here = f"{shown(ours)}, and uncorrected P2 has {shown(uncorrected)}"
    return [Claim("With n_unroll=5 the largest error is 0.0092", here, ours <= SLACK * 9.2e-3)]


def burgers_static(runs: Results) -> list[Claim]:
    gain = runs.reduction(unroll(1), 10)
    return [
        Claim("n_unroll=1 ends no better than uncorrected P2", f"its error reduction is {shown(gain)}", gain < SLACK)
    ]


def burgers_like_p4(runs: Results, run: str = unroll(5)) -> list[Claim]:
    ratios = runs.norms_at_end(run) / runs.norms_at_end(plain(4))
    here = f"at t=10 they are {shown(ratios)} times P4's"
    return [Claim("With n_unroll=5 all three norms are like P4's", here, ratios.max() <= SLACK)]


def burgers_speed_up(runs: Results) -> list[Claim]:
    seconds = runs.column("costs", "seconds in total")
    ratio = seconds[plain(4)] / seconds[OURS]
    return [
        Claim(
            "It is 8.3× cheaper than P4, by a count of unknowns and steps",
            f"{shown(ratio)}× in wall time",
            ratio >= 8.3 / SLACK,
        )
    ]


def training_time(runs: Results) -> list[Claim]:
    horizons, seconds = ([*runs.column("training", name).values()] for name in ("n_unroll", "seconds"))
    is_linear = _rises(seconds) and np.corrcoef(horizons, seconds)[0, 1] > 0.95
    here = f"{shown(seconds)} s at {_horizons([round(n) for n in horizons])}, with compilation"
    return [Claim("Training time is linear in n_unroll", here, is_linear)]


# Case 2


def first_state(runs: Results) -> list[Claim]:
    ours = list(runs.column("scales", "value").values())
    holds = np.allclose(ours, [1, 0.23387, 60], rtol=0.01)
    return [Claim("u_rms ≈ 1, λ_T = 0.23387 and Re ≈ 60", shown(ours, 5), holds)]


def _slope(runs: Results, time: int, low: int) -> float:
    """Of the spectrum, over the octave above the wavenumber `low`."""
    rows, name = runs.table("spectra"), f"t={time}: E(k)"
    k, energy = (np.array([row[own] or "nan" for row in rows], float) for own in (f"wavenumber k of {name}", name))
    band = (k >= low) & (k <= 2 * low)
    return float(np.polyfit(np.log(k[band]), np.log(energy[band]), 1)[0])


def spectrum(runs: Results) -> list[Claim]:
    first, second = ([_slope(runs, time, low) for time in (2, 4, 6, 8)] for low in (4, 8))
    here = f"at t=2, 4, 6, 8 its slope is {shown(first)} from k=4 to 8, and {shown(second)} from 8 to 16"
    return [Claim("The spectrum flattens towards k⁻³", here, min(abs(slope + 3) for slope in first + second) <= 0.5)]


def longer_is_more_stable(runs: Results, horizons: Sequence[int]) -> list[Claim]:
    ends = [runs.lasts_until(unroll(horizon)) for horizon in horizons]
    times = ", ".join("the end" if np.isinf(t) else f"{t:.3g}" for t in ends)
    return [Claim("Longer rollouts are more stable", f"{_horizons(horizons)} last until t={times}", _rises(ends))]


def hundredfold(runs: Results, start: float = 0.0) -> list[Claim]:
    gain = runs.reduction(unroll(16), start + WINDOW)
    paper = "n_unroll=16 cuts the error nearly 100× in the training window"
    return [Claim(paper, f"{shown(gain)}× at its end", gain >= 100 / SLACK)]


def sixteen_beyond(runs: Results) -> list[Claim]:
    helps, lasts = runs.helps_until(unroll(16)), runs.lasts_until(unroll(16))
    return [
        Claim("n_unroll=16 helps up to t=1", f"up to t={helps:.3g}", helps >= 1 / SLACK),
        Claim("n_unroll=16 diverges near t=1.8", _fate(runs, unroll(16)), is_near(lasts, 1.8)),
    ]


def forty(runs: Results, run: str = unroll(40)) -> list[Claim]:
    helps, worst = runs.helps_until(run), 1 / max(runs.least_reduction(run), 1e-300)
    is_stable = bool(np.isinf(runs.lasts_until(run)))
    at_worst = f"it has up to {shown(worst)} times P3's error" if is_stable else "it has diverged"
    found = [
        Claim("n_unroll=40 is stable to t=5", _fate(runs, run), is_stable),
        Claim("n_unroll=40 helps up to t=1.5", f"up to t={helps:.3g}", helps >= 1.5 / SLACK),
        Claim("Later it is as accurate as uncorrected P3", at_worst, worst <= SLACK),
    ]
    if np.isclose(runs.reduction(run, WINDOW), 1):  # the best epoch was the untrained one, which is P3 itself
        return [Claim(claim.paper, "the training learns nothing", False) for claim in found]
    return found


def _vorticity_reductions(runs: Results, time: float, horizons: Sequence[int]) -> list[float]:
    """A run that has diverged has none."""
    errors = runs.column(f"field_norms_t{time:g}", "l2")
    uncorrected = next(error for run, error in errors.items() if run.startswith("plain"))
    return [uncorrected / errors.get(unroll(horizon), np.inf) for horizon in horizons]


def vorticity_is_better(runs: Results, time: float, horizon: int, least: float = 1.0) -> list[Claim]:
    (gain,) = _vorticity_reductions(runs, time, [horizon])
    amount = f"falls {least:g}×" if least > 1 else "falls"
    here = f"its error reduction is {shown(gain, 3)}" if gain else "the run has diverged"
    return [
        Claim(
            f"With n_unroll={horizon} the vorticity's error at t={time:g} {amount}", here, gain > max(1, least / SLACK)
        )
    ]


def longer_is_more_accurate(runs: Results, time: float, horizons: Sequence[int]) -> list[Claim]:
    gains = _vorticity_reductions(runs, time, horizons)
    here = f"{_horizons(horizons)} have error reductions of {shown(gains)}"
    return [Claim(f"Longer rollouts give a better vorticity at t={time:g}", here, _rises(gains))]


def losses_and_growth(runs: Results, horizons: Sequence[int]) -> list[Claim]:
    rows = runs.table("losses")
    losses = [np.nanmin([float(row[f"{unroll(n)}: loss after the epoch"] or "nan") for row in rows]) for n in horizons]
    fitted = [n for n in horizons if np.isfinite(runs.column("summary", "C")[unroll(n)])]
    first, growth = ([runs.column("summary", name)[unroll(n)] for n in fitted] for name in ("ε", "C"))
    follows = first[-1] > first[0] and growth[-1] < growth[0]
    return [
        Claim("The final loss rises with n_unroll", f"{shown(losses)} at {_horizons(horizons)}", _rises(losses)),
        Claim(
            "Longer rollouts have a larger ε and a smaller C",
            f"ε is {shown(first)} and C is {shown(growth)} at {_horizons(fitted)}",
            follows,
        ),
    ]


def like_p6(runs: Results, run: str = unroll(16)) -> list[Claim]:
    ours, p5, p6 = (runs.error(name, 2 + WINDOW) for name in (run, plain(5), plain(6)))
    here = f"at t=2.08 its error is {shown(ours)}; P5 has {shown(p5)} and P6 {shown(p6)}"
    return [Claim("In the training window the corrected run has P6's accuracy", here, ours <= SLACK * p6)]


def cost_of_network(runs: Results) -> list[Claim]:
    step, total = (runs.column("costs", name) for name in ("ms per step", "seconds in total"))
    added, saving = step[unroll(16)] / step[plain(3)] - 1, total[plain(6)] / total[unroll(16)]
    return [
        Claim("The network adds 20% to a step", f"{added:.0%}, on the native kernel", added <= SLACK * 0.2),
        Claim(
            "The corrected run is much cheaper than a high order",
            f"it is {shown(saving)}× cheaper than P6",
            saving >= SLACK,
        ),
    ]


def static_on_the_edge(runs: Results) -> list[Claim]:
    return [
        Claim(
            "n_unroll=1 is near divergence at t=0.4", _fate(runs, unroll(1)), is_near(runs.lasts_until(unroll(1)), 0.4)
        )
    ]


# The appendices


def gradient(checks: Results) -> list[Claim]:
    order = checks.column("checks", "measured")["dE/dnu: order of central differences"]
    return [Claim("Central differences meet the gradient at second order", f"order {order:.1f}", abs(order - 2) <= 0.1)]


def design_orders(checks: Results) -> list[Claim]:
    measured, claims = checks.column("checks", "measured"), []
    for kind, degrees in (("Odd", (3, 5, 7)), ("Even", (2, 4, 6, 8))):
        orders = [measured[f"Box, llf, P{degree}: order"] for degree in degrees]
        here = f"{', '.join(f'P{degree}' for degree in degrees)}: {shown(orders, 3)}, where p + 1/2 counts"
        holds = all(order >= degree + 0.5 for order, degree in zip(orders, degrees))
        claims.append(Claim(f"{kind} degrees reach their design order with LLF", here, holds))
    return claims


def jumps(runs: Results) -> list[Claim]:
    across_x = runs.column("jump_correlation", "x faces")
    tangential, others = across_x.pop("rho_v"), list(across_x.values())
    here = f"a correlation of {shown(tangential)}; for ρ, the normal momentum and E it is {shown(others)}"
    return [Claim("The target correction follows the jumps of the tangential momentum", here, abs(tangential) > 0.9)]

"""Running checks, and writing what they found."""

import math
from collections.abc import Iterable
from pathlib import Path

from dgnn.config.artifacts import tell
from dgnn.report import Page, Panel, Series, curves
from dgnn.studies.verification import Check
from dgnn.support import console
from dgnn.support.errors import require

FIGURES = {
    "gradient": ("Automatic against central differences (Appendix C)", "step in viscosity", "difference in dE/dν"),
    "box": ("h-convergence on the manufactured solution (Appendix D)", "elements per side", "L2 error of density"),
    "other": (
        "h-convergence with Roe's flux, on curved elements, in 3D and for Burgers",
        "elements per side",
        "L2 error",
    ),
    "boundaries_2d": ("h-convergence with each type of boundary, in 2D", "layers of elements", "L2 error"),
    "boundaries_3d": ("h-convergence with each type of boundary, in 3D", "layers of elements", "L2 error"),
    "split": ("h-convergence on split triangles, prisms and tetrahedra", "fineness", "L2 error"),
}


def run_checks(pending: Iterable[Check], title: str, folder: Path) -> None:
    checks, rows = [], []
    for check in pending:
        limits = [
            f"{sign} {limit:g}" for sign, limit in ((">=", check.least), ("<=", check.most)) if math.isfinite(limit)
        ]
        checks.append(check)
        rows.append([check.name, float(check.measured), " and ".join(limits), "pass" if check.passed else "FAIL"])
        console.say(f"{rows[-1][3]}  {check.name}: {check.measured:.3g} (needs {rows[-1][2]})")
    page = Page(title, folder)
    page.table("checks", "Checks", ["check", "measured", "needs", "result"], rows)
    for name, (caption, x, y) in FIGURES.items():
        series = [
            Series(c.name.partition(": order")[0], c.curve[0], c.curve[1], marker="o")
            for c in checks
            if c.figure == name
        ]
        if series:
            page.figure(name, caption, curves([Panel(x, y, series, log_x=True)]))
    tell("Wrote", page.write())
    failed = [check.name for check in checks if not check.passed]
    require(not failed, f"{len(failed)} of {len(checks)} checks failed: {'; '.join(failed)}.")
    console.say(f"All {len(checks)} checks pass.")

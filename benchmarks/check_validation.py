"""Compare the runs of `make validate` with published values: check_validation.py FOLDER"""

import math
import sys
from pathlib import Path

import numpy as np

from dgnn import Loads, Store, Trajectory
from dgnn.analysis.forces import History
from dgnn.mesh.locate import locate
from dgnn.support import console


def check(case: str, name: str, found: float, known: float, tolerance: float, relative: bool = True) -> list[str]:
    difference = found / known - 1 if relative else found - known
    texts = (f"{difference:+.2%}", f"{100 * tolerance:g}%") if relative else (f"{difference:+.3f}", f"{tolerance:g}")
    return [case, name, f"{found:.5g}", f"{known:.5g}", *texts, "pass" if abs(difference) <= tolerance else "FAIL"]


def cavity(path: Path, case: str) -> list[list[str]]:
    """Extrema on the two centre lines. Botella and Peyret (1998), mirrored to a lid that moves along +x."""
    along, middle = np.linspace(0, 1, 2001), np.full(2001, 0.5)
    with Store(path) as store:
        upright, level = (
            locate(store.x, store.basis, np.array(line)).values(store[-1], store.basis)
            for line in ((middle, along), (along, middle))
        )
    u, v = upright[1] / upright[0], level[2] / level[0]
    found = {"least u": (u.min(), -0.3885698), "largest v": (v.max(), 0.3769447), "least v": (v.min(), -0.5270771)}
    return [check(case, name, *values, 0.01) for name, values in found.items()]


def summary(path: Path) -> dict:
    with Store(path) as store:
        return History.of(store).summary("cylinder")


def loads(path: Path) -> Loads:
    with Store(path) as store:
        if store.not_converged:
            sys.exit(f"{path}: {store.not_converged}")
        return Loads.of(store)


def airfoils(folder: Path) -> list[list[str]]:
    """Swanson and Langer (2016), on their finest grid; and the mean of Vassberg and Jameson's (2010) three codes."""
    laminar, transonic = (loads(folder / f"naca-{name}.h5").walls["airfoil"] for name in ("laminar", "transonic"))
    slow, fast = "NACA 0012, Mach 0.5, Re 5000", "NACA 0012, Mach 0.8, 1.25 degrees"
    known = {"Cd": (0.0556, 0.015), "Cd pressure": (0.0228, 0.03), "Cd friction": (0.0328, 0.03)}
    return [
        *(check(slow, name, laminar.coefficients()[name], *values) for name, values in known.items()),
        check(slow, "separation, x", laminar.separations[0, 0], 0.808, 0.015, relative=False),
        check(fast, "Cl", transonic.coefficients()["Cl"], np.mean([0.356209, 0.351663, 0.348226]), 0.03),
        check(fast, "Cd", transonic.coefficients()["Cd"], np.mean([0.022685, 0.022453, 0.022501]), 0.03),
    ]


def blasius(path: Path) -> list[str]:
    """At the node that is furthest from it, away from the plate's two edges."""
    plate = loads(path).walls["plate"]
    x = plate.surface.positions[0]
    scaled = (plate.cf * np.sqrt(1e5 * np.abs(x)))[(x > 0.3) & (x < 0.8)]
    worst = scaled[np.abs(scaled - 0.66411467).argmax()]
    return check("flat plate, Re 100,000", "Cf sqrt(Re_x), the worst from x = 0.3 to 0.8", worst, 0.66411467, 0.02)


def entropy_error(path: Path) -> float:
    """The High-Order Workshop's measure, whose exact value is zero."""
    loads(path)
    run = Trajectory.open(path)
    gas, (density, _, pressure), weights = run.solver.equation, run.solver.problem.free_stream, run.solver.weights
    point = gas.primitives(tuple(run.q[-1]))
    error = point.pressure / pressure * (density / point.density) ** gas.gamma - 1
    return math.sqrt((weights * error**2).sum() / weights.sum())


def bump(folder: Path, order: int) -> list[str]:
    """The design order is p + 1. As `dgnn verify` does, it asks for p + 1/2, which theory promises on any mesh."""
    coarse, fine = (entropy_error(folder / f"bump-{order}-{across}.h5") for across in (16, 32))
    found = math.log2(coarse / fine)
    figures = [f"{found:.2f}", str(order + 1), f"{found - order - 1:+.2f}", "-0.5"]
    return [
        f"smooth bump, P{order}",
        "order of the entropy error",
        *figures,
        "pass" if found >= order + 0.5 else "FAIL",
    ]


def nozzle(path: Path) -> list[str]:
    """One-dimensional theory, for a throat that is half a unit high."""
    choked = 0.684731 * 1e5 * 0.5 / math.sqrt(287.05 * 300)
    return check("choked nozzle", "mass flow", loads(path).mass_flows["outflow"], choked, 0.005)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    steady, shedding = summary(folder / "cylinder-40.h5"), summary(folder / "cylinder-100.h5")
    by_newton = loads(folder / "cylinder-40-steady.h5").walls["cylinder"].coefficients()
    sphere = loads(folder / "sphere.h5").walls["sphere"].coefficients()
    rows = [
        *cavity(folder / "cavity.h5", "cavity, Re 1000"),
        *cavity(folder / "cavity-steady.h5", "cavity, Re 1000, steady"),
        check("cylinder, Re 40", "Cd", steady["Cd"], 1.53, 0.02),  # Kou et al. (2022), also at Mach 0.2
        check("cylinder, Re 40, steady", "Cd", by_newton["Cd"], 1.53, 0.02),
        check("cylinder, Re 100", "St", shedding["St"], 0.165, 0.02),  # the middles of the ranges usually quoted
        check("cylinder, Re 100", "Cl amplitude", shedding["Cl amplitude"], 0.33, 0.05),
        *airfoils(folder),
        blasius(folder / "flat-plate.h5"),
        *(bump(folder, order) for order in (2, 3, 4)),
        nozzle(folder / "nozzle.h5"),
        check("sphere, Re 100", "Cd", sphere["Cd"], 1.087, 0.02),  # Johnson and Patel (1999)
    ]
    console.table("Validation", ["case", "quantity", "dgnn", "published", "difference", "allowed", "result"], rows)
    sys.exit(any(row[-1] != "pass" for row in rows))

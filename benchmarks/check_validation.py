"""Compare the runs of `make validate` with published values: check_validation.py FOLDER"""

import sys
from pathlib import Path

import numpy as np

from dgnn import Store
from dgnn.analysis.forces import History
from dgnn.mesh.locate import locate
from dgnn.support import console


def cavity(path: Path) -> list[tuple]:
    """Extrema on the two centre lines. Botella and Peyret (1998), mirrored to a lid that moves along +x."""
    along, middle = np.linspace(0, 1, 2001), np.full(2001, 0.5)
    with Store(path) as store:
        upright, level = (
            locate(store.x, store.basis, np.array(line)).values(store[-1], store.basis)
            for line in ((middle, along), (along, middle))
        )
    u, v = upright[1] / upright[0], level[2] / level[0]
    found = {"least u": (u.min(), -0.3885698), "largest v": (v.max(), 0.3769447), "least v": (v.min(), -0.5270771)}
    return [("cavity, Re 1000", name, *values, 0.01) for name, values in found.items()]


def summary(path: Path) -> dict:
    with Store(path) as store:
        return History.of(store).summary("cylinder")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    steady, shedding = summary(folder / "cylinder-40.h5"), summary(folder / "cylinder-100.h5")
    checks = [
        *cavity(folder / "cavity.h5"),
        ("cylinder, Re 40", "Cd", steady["Cd"], 1.53, 0.02),  # Kou et al. (2022), also at Mach 0.2
        ("cylinder, Re 100", "St", shedding["St"], 0.165, 0.02),  # the middles of the ranges usually quoted
        ("cylinder, Re 100", "Cl amplitude", shedding["Cl amplitude"], 0.33, 0.05),
    ]
    passed = [abs(found / known - 1) <= tolerance for _, _, found, known, tolerance in checks]
    rows = [
        [
            case,
            name,
            f"{found:.4f}",
            f"{known:.4f}",
            f"{found / known - 1:+.2%}",
            f"{tolerance:.0%}",
            "pass" if ok else "FAIL",
        ]
        for (case, name, found, known, tolerance), ok in zip(checks, passed)
    ]
    console.table("Validation", ["case", "quantity", "dgnn", "published", "difference", "allowed", "result"], rows)
    sys.exit(not all(passed))

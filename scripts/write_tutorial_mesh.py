"""Write docs/tutorials/ring.msh: the ring between radii 1 and 3, as quadratic elements in Gmsh's format 2.2."""

from itertools import product
from pathlib import Path

import numpy as np

from dgnn.mesh.readers.gmsh_elements import node_places

LAYERS, AROUND = 5, 32
LINE_3, QUADRILATERAL_9 = 8, 10  # Gmsh's types of element
INNER, OUTER, FLUID = 1, 2, 3


def node(outwards: int, around: int) -> int:
    return 1 + outwards * 2 * AROUND + around % (2 * AROUND)


def section(name: str, lines: list[str]) -> str:
    return "\n".join([f"${name}", str(len(lines)), *lines, f"$End{name}\n"])


def gmsh_text() -> str:
    radii, angles = np.linspace(1, 3, 2 * LAYERS + 1), np.arange(2 * AROUND) * np.pi / AROUND
    points = (radii[:, None] * np.exp(1j * angles)).ravel()
    elements = [
        (LINE_3, group, [node(outwards, 2 * sector + offset) for offset in (0, 2, 1)])
        for (group, outwards), sector in product([(INNER, 0), (OUTER, 2 * LAYERS)], range(AROUND))
    ]
    elements += [
        (QUADRILATERAL_9, FLUID, [node(2 * layer + i, 2 * sector + j) for i, j in node_places(2, 2)])
        for layer, sector in product(range(LAYERS), range(AROUND))
    ]
    names = [f'1 {INNER} "inner"', f'1 {OUTER} "outer"', f'2 {FLUID} "fluid"']
    nodes = [f"{number} {point.real:.8f} {point.imag:.8f} 0" for number, point in enumerate(points, 1)]
    rows = [
        " ".join(map(str, [number, kind, 2, group, group, *members]))
        for number, (kind, group, members) in enumerate(elements, 1)
    ]
    header = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    return header + section("PhysicalNames", names) + section("Nodes", nodes) + section("Elements", rows)


if __name__ == "__main__":
    (Path(__file__).parents[1] / "docs/tutorials/ring.msh").write_text(gmsh_text())

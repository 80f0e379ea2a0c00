"""What `dgnn mesh` says of a mesh."""

import json
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import yaml

from dgnn.mesh import AnyMesh, Mesh
from dgnn.mesh.quality import quality
from dgnn.report.pictures import mesh_figure
from dgnn.support import console
from dgnn.support.files import atomic_path, write_text

# The type that a boundary most likely has, by a pattern in its name. The first that fits counts.
_GUESSES = {
    r"periodic|cyclic": "periodic",
    r"no[nt]? ?slip": "wall",
    r"no[nt]? ?reflect|absorb": "farfield",
    r"slip|\bsym|(?<!a)symm|reflect|mirror|inviscid|\beuler|frictionless|(shear|stress) ?free": "slip",
    r"wall": "wall",
    r"inlet|inflow|\bin\b": "inflow",
    r"outlet|outflow|\bexit|\bout\b": "outflow",
    r"\bfar|farfield|free ?stream|extern|outer": "farfield",
    r"foil|cyl|body|step|hole|plate|baffle|\bwing|blade|sphere|obstacle|adiabatic|isothermal|\blid\b": "wall",
}


def _guess(name: str) -> str:
    """A name's words may be set apart by capitals, or by anything that is no letter."""
    words = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)).lower()
    fitting = (kind for pattern, kind in _GUESSES.items() if re.search(pattern, f"{words}, {name.lower()}"))
    return next(fitting, "farfield")


def _propose_conditions(outer: list[str], inner: list[str]) -> None:
    def block(names: list[str], guess: Callable[[str], str]) -> str:
        entries = {"boundaries": {name: {"type": guess(name)} for name in names}}
        return yaml.safe_dump(entries, default_flow_style=None, sort_keys=False, allow_unicode=True)

    text = block(outer, _guess)
    if inner:
        # A named line may be only an interface or a place to measure, so its wall is left to the user.
        text += "  # The flow passes through these, unless they are given a condition:\n"
        text += "".join(f"  # {line[2:]}\n" for line in block(inner, lambda _: "wall").splitlines()[1:])
    console.say("For your case file; the types are guesses from the names, so check them:\n")
    console.say(text)


def describe_mesh(mesh: AnyMesh, picture: Path, out: Path | None) -> None:
    order = (1 if mesh.mapping is None else None) if isinstance(mesh, Mesh) else mesh.basis.degree
    shapes = quality(mesh, 2 * (order or 4) if order != 1 else 1)
    table = mesh.face_table() if isinstance(mesh, Mesh) else mesh.faces
    volume = float((shapes.volume if isinstance(mesh, Mesh) else mesh.volumes).sum())
    counts = {name: len(slots) for name, slots in table.groups.items()}
    inner = {name: len(sides) // 2 for name, sides in table.inner_groups.items()}
    worst, thinnest = int(shapes.scaled_jacobian.argmin()), int(shapes.thickness.argmin())
    extent = " × ".join(f"[{low:.6g}, {high:.6g}]" for low, high in mesh.bounds)
    kind = ["segments", "quadrilaterals", "hexahedra"][mesh.dim - 1]
    lines = [
        f"{mesh.size} {kind}{f' of order {order}' if order else ''} in {extent}, with a volume of {volume:.8g}.",
        f"Quality: the least scaled Jacobian is {shapes.scaled_jacobian[worst]:.3g}, in {mesh.describe(worst)}; "
        f"the largest aspect ratio is {shapes.aspect_ratio.max():.3g}.",
        f"The step is limited by {mesh.describe(thinnest)}, which is {shapes.thickness[thinnest]:.3g} thick; "
        f"the median is {np.median(shapes.thickness):.3g}.",
    ]
    console.say("\n".join(lines))
    console.table("Boundaries", ["name", "faces"], counts.items())
    if inner:
        console.table("Named faces inside the mesh", ["name", "faces"], inner.items())
    _propose_conditions(list(counts), [name for name in inner if name not in counts])
    # Once they are parted, the inner faces are drawn as boundaries are.
    drawn = mesh if isinstance(mesh, Mesh) else replace(mesh, faces=table.parted(inner))
    with atomic_path(picture) as scratch:
        mesh_figure(drawn).savefig(scratch, format="png", dpi=110)
    console.say(f"Wrote {picture}")
    if out:
        summary = {"dimension": mesh.dim, "elements": mesh.size, "geometry_order": order, "volume": volume}
        write_text(out, json.dumps(summary | {"boundaries": counts, "inner_faces": inner}, indent=1))
        console.say(f"Wrote {out}")

"""What `dgnn mesh` says of a mesh."""

import json
from pathlib import Path

import numpy as np
import yaml

from dgnn.mesh import AnyMesh, Mesh
from dgnn.mesh.quality import quality
from dgnn.report.pictures import mesh_figure
from dgnn.support import console
from dgnn.support.files import atomic_path, write_text

# The type that a boundary most likely has, by a part of its name.
_GUESSES = {"periodic": "periodic", "inlet": "inflow", "inflow": "inflow", "outlet": "outflow", "outflow": "outflow"}
_GUESSES |= {"sym": "slip", "slip": "slip", "far": "farfield", "extern": "farfield", "outer": "farfield"}
_GUESSES |= dict.fromkeys(["wall", "foil", "cyl", "body", "step", "hole"], "wall")


def _guess(name: str) -> str:
    return next((kind for word, kind in _GUESSES.items() if word in name.casefold()), "farfield")


def describe_mesh(mesh: AnyMesh, picture: Path, out: Path | None) -> None:
    order = (1 if mesh.mapping is None else None) if isinstance(mesh, Mesh) else mesh.basis.degree
    shapes = quality(mesh, 2 * (order or 4) if order != 1 else 1)
    groups = (mesh.face_table() if isinstance(mesh, Mesh) else mesh.faces).groups
    volume = float((shapes.volume if isinstance(mesh, Mesh) else mesh.volumes).sum())
    counts = {name: len(slots) for name, slots in groups.items()}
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
    block = {"boundaries": {name: {"type": _guess(name)} for name in counts}}
    console.say("For your case file; the types are guesses from the names, so check them:\n")
    console.say(yaml.safe_dump(block, default_flow_style=None, sort_keys=False, allow_unicode=True))
    with atomic_path(picture) as scratch:
        mesh_figure(mesh).savefig(scratch, format="png", dpi=110)
    console.say(f"Wrote {picture}")
    if out:
        summary = {"dimension": mesh.dim, "elements": mesh.size, "geometry_order": order, "volume": volume}
        write_text(out, json.dumps(summary | {"boundaries": counts}, indent=1))
        console.say(f"Wrote {out}")

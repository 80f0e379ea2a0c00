"""What `dgnn mesh` says of a mesh."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from dgnn.mesh import AnyMesh, Mesh, UnstructuredMesh
from dgnn.mesh.curving import warn_of_polygons
from dgnn.mesh.quality import quality
from dgnn.report.pictures import mesh_figure
from dgnn.report.proposed_conditions import propose_conditions, proposed_type, warn_of_declared
from dgnn.support import console
from dgnn.support.files import atomic_path, write_text

MOST_CORNERS = 8


def _what_was_done(mesh: UnstructuredMesh) -> Iterator[str]:
    """On the way from the file to these elements."""
    notes = mesh.notes
    if notes.depth:
        depth = notes.depth * mesh.origin.get("scale", 1)
        yield (
            f"The file is one layer of cells between empty sides, so it became 2D. It is {depth:.6g} deep, with a "
            f"volume of {depth * mesh.volumes.sum():.8g}."
        )
    if notes.split_from:
        listed = " and ".join(f"{count:,} {shape}" for shape, count in notes.split_from.items())
        first = f" Of the triangles, {2 * notes.pairs:,} were first joined in pairs." * bool(notes.pairs)
        first += f" For its pyramids, {notes.cut:,} elements were first cut into tetrahedra." * bool(notes.cut)
        count = mesh.size // 2 ** (mesh.dim * mesh.origin.get("refine", 0))
        yield f"The file's {listed} were split into {count:,} elements, which halves every edge.{first}"
        yield (
            f"That costs {count / sum(notes.split_from.values()):.3g} times as many elements, and a step about "
            f"{1 / notes.thinning:.2g} times shorter, as the thinnest is that much thinner than the file's. "
            f"At order 3 the mesh has {mesh.size * 4**mesh.dim:,} nodes."
        )
    if curved := mesh.origin.get("curve"):
        corners = mesh.origin.get("scale", 1) * np.array(notes.corners)
        places = ", ".join(f"({x:.4g}, {y:.4g})" for x, y in corners[:MOST_CORNERS])
        kept = f", and kept {len(corners)} corner(s){': ' * bool(places)}{places}" * (mesh.dim == 2)
        yield f"mesh.curve bent {', '.join(curved)}{kept}{', ...' * (len(corners) > MOST_CORNERS)}."


def describe_mesh(mesh: AnyMesh, picture: Path, out: Path | None) -> None:
    """Prints it, draws it to `picture`, and writes its figures to `out`."""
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
        *(_what_was_done(mesh) if isinstance(mesh, UnstructuredMesh) else ()),
        f"Quality: the least scaled Jacobian is {shapes.scaled_jacobian[worst]:.3g}, in {mesh.describe(worst)}; "
        f"the largest aspect ratio is {shapes.aspect_ratio.max():.3g}.",
        f"The step is limited by {mesh.describe(thinnest)}, which is {shapes.thickness[thinnest]:.3g} thick; "
        f"the median is {np.median(shapes.thickness):.3g}.",
    ]
    console.say("\n".join(lines))
    console.table("Boundaries", ["name", "faces"], counts.items())
    if inner:
        console.table("Named faces inside the mesh", ["name", "faces"], inner.items())
    declared = {} if isinstance(mesh, Mesh) else mesh.notes.declared
    propose_conditions(list(counts), [name for name in inner if name not in counts], declared)
    if isinstance(mesh, UnstructuredMesh):
        warn_of_declared({name: declared[name] for name in counts if name in declared}, len(mesh.shifts))
        warn_of_polygons(mesh, [name for name in counts if proposed_type(name, declared) in ("wall", "slip")])
    # Once they are parted, the inner faces are drawn as boundaries are.
    drawn = mesh if isinstance(mesh, Mesh) else replace(mesh, faces=table.parted(inner))
    with atomic_path(picture) as scratch:
        mesh_figure(drawn).savefig(scratch, format="png", dpi=110)
    console.say(f"Wrote {picture}")
    if out:
        summary = {"dimension": mesh.dim, "elements": mesh.size, "geometry_order": order, "volume": volume}
        named = {"boundaries": counts, "inner_faces": inner}
        split = {"split_from": dict(mesh.notes.split_from)} if isinstance(mesh, UnstructuredMesh) else {}
        write_text(out, json.dumps(summary | named | {key: own for key, own in split.items() if own}, indent=1))
        console.say(f"Wrote {out}")

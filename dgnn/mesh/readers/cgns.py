"""CGNS, with any number of structured and unstructured zones that meet face to face."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from dgnn.mesh.assemble import Cells
from dgnn.mesh.element_shapes import CUBES
from dgnn.mesh.faces import occurs_once
from dgnn.mesh.mixed import Block, MixedMesh, cells_from
from dgnn.mesh.mixed.grids import cubes_of
from dgnn.mesh.mixed.listing import ABSENT, Faces, Points, faces_of, gathered
from dgnn.mesh.mixed.merging import with_points_merged
from dgnn.mesh.notes import Declared, FileNotes
from dgnn.mesh.readers.cgns_elements import FaceSection, elements_of, faces_numbered
from dgnn.mesh.readers.cgns_tree import LINK, Node, root_of
from dgnn.mesh.readers.numbers import Indices, in_space
from dgnn.mesh.readers.shapes import Unsupported, whole_numbers
from dgnn.mesh.unstructured import require_size
from dgnn.support.errors import DgnnError, require

log = logging.getLogger(__name__)
# The first that fits counts.
_CONDITIONS = {
    r"WallInviscid|Symmetry|Axisymmetric": "slip",
    r"Wall": "wall",
    r"Farfield|InflowSupersonic": "farfield",
    r"Inflow": "inflow",
    r"Outflow|Extrapolate": "outflow",
}
_MADE_UP = re.compile(r"(?i)(.*[\W_])?([lsp]|bc|con|dom|patch|(bc_?)?face|surf(ace)?|wnd)[\W_]*\d+(\W.*)?")
"""Names that meshers give to the pieces of a family."""


def _points(zone: Node) -> Points:
    grid = zone["GridCoordinates"]
    if "CoordinateX" not in grid.children and "CoordinateR" in grid.children:
        raise Unsupported("cylindrical or spherical coordinates", "Save it with Cartesian ones.")
    if grid.labelled("Rind_t") and grid.labelled("Rind_t")[0].data.any():
        raise Unsupported("ghost points (Rind)", "Save it without them.")
    names = ["CoordinateX", "CoordinateY", *["CoordinateZ"] * ("CoordinateZ" in grid.children)]
    return in_space(np.stack([grid[name].data.ravel() for name in names], axis=1))


def _indices(patch: Node) -> Indices:
    """The numbers that an unstructured zone's boundary lists, or spans."""
    for node in patch.labelled("IndexRange_t", "IndexArray_t"):
        values = whole_numbers(node.data).ravel()
        if node.name in ("PointList", "ElementList"):
            return values
        if node.name in ("PointRange", "ElementRange"):
            require_size(np.ptp(values) / 8, 0, f"The boundary {patch.name}", "Save the mesh again.")
            return np.arange(values.min(), values.max() + 1)
    raise ValueError(f"its boundary {patch.name} lists no points and no faces")


class _Structured:
    """A block. Arrays have the axes (k, j, i)."""

    def __init__(self, zone: Node, points: Points) -> None:
        self._grid = np.arange(len(points)).reshape(whole_numbers(zone.data)[0, ::-1])
        cubes = cubes_of(self._grid)
        self.blocks = [Block(CUBES[self._grid.ndim], 1 + np.arange(len(cubes)), cubes)]
        self.sections: list[FaceSection] = []

    def faces(self, patch: Node) -> Faces:
        grid, location = self._grid, patch.text_of("GridLocation_t") or "Vertex"
        if "PointRange" not in patch.children:
            listed = whole_numbers(patch["PointList"].data).reshape(-1, grid.ndim)[:, ::-1] - 1
            if location != "Vertex":
                raise Unsupported(f"a list of faces in the structured boundary {patch.name}", "Give it as a range.")
            return _spanned(self.blocks, grid[tuple(listed.T)])
        low, high = np.sort(whole_numbers(patch["PointRange"].data).reshape(2, grid.ndim)[:, ::-1], axis=0) - 1
        if location != "Vertex":  # the range counts faces, whose points reach one further along the boundary
            on_sides = (low == high) & ((low == 0) | (low == np.array(grid.shape) - 1))
            across = grid.ndim - 1 - "IJK".index(location[0]) if location[0] in "IJK" else on_sides.argmax()
            high = high + (np.arange(grid.ndim) != across)
        if (low < 0).any() or (high >= grid.shape).any():
            raise ValueError(f"its boundary {patch.name} lies outside its zone")
        window = grid[tuple(map(slice, low, high + 1))].squeeze()
        return cubes_of(window) if window.ndim == grid.ndim - 1 else np.zeros((0, 2 ** (grid.ndim - 1)), int)


class _Unstructured:
    def __init__(self, origin: str, zone: Node, dim: int, points: Points) -> None:
        self.blocks, self.sections = elements_of(origin, zone, dim, points)
        require(self.blocks, f"The zone {zone.name} of {origin} has no cells. Save the whole mesh.")

    def faces(self, patch: Node) -> Faces:
        numbers, location = _indices(patch), patch.text_of("GridLocation_t") or "Vertex"
        if location != "Vertex" or patch.children.keys() & {"ElementRange", "ElementList"}:
            return faces_numbered(self.sections, numbers)
        # Some writers list faces and call them vertices. A section of the boundary's own name settles it.
        namesakes = [section.faces for section in self.sections if section.name == patch.name]
        return np.concatenate(namesakes) if namesakes else _spanned(self.blocks, numbers - 1)


def _spanned(blocks: list[Block], nodes: Indices) -> Faces:
    """The open faces whose corners are all among `nodes`."""
    near = [block[np.flatnonzero(np.isin(block.corners, nodes).any(axis=1))] for block in blocks]
    faces = faces_of(near)
    return faces[occurs_once(faces) & np.isin(faces, np.append(nodes, ABSENT)).all(axis=1)]


def _family_of(patch: Node, base: Node) -> tuple[str, Node | None]:
    name = patch.text_of("FamilyName_t").rpartition("/")[2]
    return name * (name != "Unspecified"), base.children.get(name)


def _names(patch: Node, base: Node) -> list[str]:
    """Its own, unless a mesher made that up. Gmsh puts an entity's groups inside its family."""
    name, family = _family_of(patch, base)
    if groups := [node.text for node in family.labelled("FamilyName_t")] if family else []:
        return groups
    return [name if name and (_MADE_UP.fullmatch(patch.name) or patch.name.startswith(f"{name} ")) else patch.name]


def _type_of(patch: Node, base: Node) -> str:
    family = _family_of(patch, base)[1]
    return family.text_of("FamilyBC_t") if family and not patch.text.startswith("BC") else patch.text


def _shifts(zone: Node) -> Iterator[np.ndarray]:
    """The translations under which its connections are periodic."""
    for connections in zone.labelled("ZoneGridConnectivity_t"):
        if connections.labelled("OversetHoles_t"):
            raise Unsupported("overset grids", "Use zones that meet face to face.")
        for connection in connections.children.values():
            for properties in connection.labelled("GridConnectivityProperty_t"):
                for periodic in properties.labelled("Periodic_t"):
                    if not periodic["RotationAngle"].data.any():
                        yield in_space(periodic["Translation"].data.reshape(1, -1))


def _zone(origin: str, zone: Node, base: Node, dim: int) -> tuple[MixedMesh, dict[str, Declared]]:
    points, is_structured = _points(zone), zone.text_of("ZoneType_t") != "Unstructured"
    found = _Structured(zone, points) if is_structured else _Unstructured(origin, zone, dim, points)
    named: list[tuple[str, Faces]] = []
    declared: dict[str, Declared] = {}
    for patch in (patch for node in zone.labelled("ZoneBC_t") for patch in node.labelled("BC_t")):
        word = _type_of(patch, base)
        conditions = [condition for pattern, condition in _CONDITIONS.items() if re.search(pattern, word)]
        if "Degenerate" not in word and len(faces := found.faces(patch)):
            named += product(_names(patch, base), [faces])
            declared |= {name: Declared(word, conditions[0]) for name in _names(patch, base) if conditions}
    spare = gathered((section.name, section.faces) for section in found.sections if section.name)
    shifts = np.concatenate([np.zeros((0, 3)), *_shifts(zone)])
    return MixedMesh(points, found.blocks, gathered(named), spare_groups=spare, shifts=shifts), declared


def _joined(zones: list[MixedMesh]) -> MixedMesh:
    """Each zone's points follow those of the one before."""
    firsts = np.cumsum([0, *(len(zone.points) for zone in zones)])
    blocks = [replace(own, nodes=own.nodes + first) for zone, first in zip(zones, firsts) for own in zone.blocks]

    def groups(kind: str) -> dict[str, Faces]:
        return gathered(
            (name, np.where(faces == ABSENT, ABSENT, faces + first))
            for zone, first in zip(zones, firsts)
            for name, faces in getattr(zone, kind).items()
        )

    points, shifts = np.concatenate([zone.points for zone in zones]), np.concatenate([zone.shifts for zone in zones])
    return MixedMesh(points, blocks, groups("face_groups"), {}, groups("spare_groups"), np.unique(shifts, axis=0))


def _base(origin: str, root: Node) -> Node:
    """The first of those with zones of the highest dimension."""
    bases = root.labelled("CGNSBase_t")
    require(
        bases,
        f"{origin} is an HDF5 or ADF file, but not standard CGNS, which meshio does not write either. If it is "
        "Fluent's .cas.h5 or .msh.h5, write it again in the legacy format: /file/cff-files no",
    )
    for node in (node for base in bases for node in (base, *base.labelled("Zone_t"))):
        if links := [link.name for link in node.labelled(LINK) if "sol" not in link.name.lower()]:
            raise Unsupported(f"a link in place of {links[0]}", "Give the file that holds the grid.")
    meshed = [base for base in bases if base.labelled("Zone_t") and base.data.flat[0] in (2, 3)]
    require(meshed, f"{origin} has no zone of surface or volume cells. Save the whole mesh.")
    meshed.sort(key=lambda base: -int(base.data.flat[0]))
    if len(meshed) > 1 and meshed[1].data.flat[0] == meshed[0].data.flat[0]:
        log.warning("%s has several bases. dgnn reads %s alone.", origin, meshed[0].name)
    return meshed[0]


def read(origin: str, data: bytes) -> Cells:
    try:
        base = _base(origin, root_of(data))
        dim, zones = int(base.data.flat[0]), base.labelled("Zone_t")
        count = sum(float(np.prod(zone.data.reshape(3, -1)[1], dtype=float)) for zone in zones)
        require_size(count, 3 * 2**dim, origin, "Use a coarser mesh.")
        found = [_zone(origin, zone, base, dim) for zone in zones]
        has_seams = len(zones) > 1 or zones[0].text_of("ZoneType_t") != "Unstructured"
    except DgnnError:
        raise
    except (OSError, RuntimeError, TypeError) as error:  # as h5py reports damage
        raise ValueError(str(error)) from None
    notes = FileNotes({name: own for _, declared in found for name, own in declared.items()})
    mesh = replace(_joined([zone for zone, _ in found]), notes=notes)
    return cells_from(origin, with_points_merged(mesh) if has_seams and np.isfinite(mesh.points).all() else mesh)

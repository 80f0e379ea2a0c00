"""OpenFOAM's polyMesh. It lists faces, each with the cell that owns it, and an inner one with its neighbour too."""

import logging
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dgnn.mesh.assemble import Cells
from dgnn.mesh.mixed import MixedMesh, cells_from
from dgnn.mesh.mixed.from_faces import blocks_from_faces, rings
from dgnn.mesh.mixed.listing import ABSENT, Faces, Points, shift_between
from dgnn.mesh.mixed.one_layer import flattened
from dgnn.mesh.notes import Declared, FileNotes
from dgnn.mesh.readers.numbers import require_nodes
from dgnn.mesh.readers.openfoam_files import FoamFile
from dgnn.mesh.readers.shapes import Unsupported

log = logging.getLogger(__name__)
Patches = Mapping[str, Mapping[str, str]]
_CONDITIONS = {"wall": "wall", "mappedWall": "wall", "inlet": "inflow", "outlet": "outflow"}
_CONDITIONS |= dict.fromkeys(["symmetry", "symmetryPlane", "wedge", "empty"], "slip")
_CONDITIONS |= dict.fromkeys(["cyclic", "cyclicAMI"], "periodic")


def _groups(patches: Patches, faces: Faces, inner_count: int) -> dict[str, Faces]:
    groups, position = {}, inner_count
    for name, patch in patches.items():
        start, count = int(patch.get("startFace", -1)), int(patch.get("nFaces", -1))
        if count < 0 or (count and start != position):
            raise ValueError(f"its patch {name} does not start where the faces before it end")
        groups[name], position = faces[position : position + count], position + count
    if position != len(faces):
        raise ValueError("its patches do not hold all its outer faces")
    return {name: own for name, own in groups.items() if len(own)}


def _declared(patches: Patches) -> dict[str, Declared]:
    """A plain patch declares nothing, unless it has a physical type."""
    declared = {}
    for name, patch in patches.items():
        if words := [word for key in ("type", "physicalType") if (word := patch.get(key, "")) in _CONDITIONS]:
            declared[name] = Declared(words[0], _CONDITIONS[words[0]], patch.get("neighbourPatch"))
    return declared


def _shifts(points: Points, groups: Mapping[str, Faces], declared: Mapping[str, Declared]) -> np.ndarray:
    pairs = [(name, other) for name, own in declared.items() if (other := own.partner or "") in groups and name < other]
    return np.concatenate([np.zeros((0, 3)), *(shift_between(points, groups[a], groups[b]) for a, b in pairs)])


def read(origin: str, files: Mapping[str, Path]) -> Cells:
    """`files` are as `mesh_files` finds them."""
    patches = FoamFile(files["boundary"]).dictionaries()
    if any(patch.get("type", "").startswith("processor") for patch in patches.values()):
        raise Unsupported("only one processor's part of a mesh", "Join the parts with reconstructParMesh.")
    faces, points = rings(origin, *FoamFile(files["faces"]).faces(), 3), FoamFile(files["points"]).points()
    owner, neighbour = (FoamFile(files[name]).labels() for name in ("owner", "neighbour"))
    neighbour = neighbour[neighbour >= 0]  # old versions list the outer faces too
    if not len(neighbour) <= len(owner) == len(faces):
        raise ValueError("its faces, owners and neighbours do not match")
    require_nodes(faces[faces != ABSENT], len(points))

    blocks = blocks_from_faces(origin, np.concatenate([faces, faces[: len(neighbour)]]), np.r_[owner, neighbour])
    groups = _groups(patches, faces, len(neighbour))
    declared = _declared({name: patches[name] for name in groups})
    mesh = MixedMesh(points, blocks, groups, shifts=_shifts(points, groups, declared), notes=FileNotes(declared))
    if any(own.word == "wedge" for own in declared.values()):
        log.warning("%s is a wedge of an axisymmetric flow. dgnn solves it in 3D, with sides that slip.", origin)
    if empty := [name for name, own in declared.items() if own.word == "empty"]:
        mesh = flattened(origin, mesh, empty)
    return cells_from(origin, mesh)

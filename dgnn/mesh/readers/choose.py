"""Picking a mesh file's reader, by what the file holds rather than by its suffix."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dgnn.mesh.assemble import Cells, assemble
from dgnn.mesh.readers import abaqus, cgns, fluent, gmsh, ism, openfoam, su2
from dgnn.mesh.readers.cgns_tree import is_adf, is_hdf5
from dgnn.mesh.readers.fluent_sections import BINARY_END
from dgnn.mesh.readers.openfoam_files import mesh_files, warn_of_later_meshes
from dgnn.mesh.readers.packed import unpacked
from dgnn.mesh.readers.shapes import Unsupported
from dgnn.mesh.unstructured import UnstructuredMesh
from dgnn.support.errors import DgnnError, require
from dgnn.support.text import decode

FORMATS = (
    "Gmsh's .msh (2.2 or 4.1), SU2's .su2, CGNS, Fluent's .msh and .cas, OpenFOAM's polyMesh, HOHQMesh's .mesh, "
    "and Abaqus's .inp"
)
# Formats that users may well try, by how they start.
_OTHERS = {
    rb"(?s)\A(PK\x03\x04|\x28\xb5\x2f\xfd|7z\xbc\xaf|\x1f\x8b|\xfd7zXZ|.{257}ustar)": "an archive; unpack it first",
    rb"\A\s*\$NOD\b": "in Gmsh's format 1",
    rb"\bFoamFile\b": "an OpenFOAM file; give the case's folder, once it has a polyMesh",
    rb"\A# vtk|<VTKFile": "a VTK file",
    rb"\bMeshVersionFormatted\b": "a Medit mesh",
    rb"\AMFEM": "an MFEM mesh",
    rb"\ACDF[\x01\x02\x05]": "a NetCDF file, such as Exodus",
    rb"\A\s*solid\b|\AISO-10303": "a geometry; mesh it first",
}


def _cells(origin: str, data: bytes) -> Cells:
    other = next((name for start, name in _OTHERS.items() if re.search(start, data[:20_000])), "")
    if not other.startswith("an archive"):
        if is_hdf5(data) or is_adf(data):
            return cgns.read(origin, data)
        if gmsh.is_binary(data):
            return gmsh.read(origin, data)
        if fluent.is_fluent(data) and BINARY_END in data:
            return fluent.read(origin, data)
        text = decode(data).replace("\xa0", " ")
        require(text.strip(), f"{origin} is empty. Save the mesh again.")
        if "$MeshFormat" in text[:20_000]:
            return gmsh.read(origin, text.encode())
        if fluent.is_fluent(text[:20_000].encode()):
            return fluent.read(origin, text.encode())
        if su2.is_su2(text):
            return su2.read(origin, text)
        if re.search(r"(?im)^[ \t]*\*[ \t]*(heading|node|part|include)\b", text):
            return abaqus.read(origin, text)
        if ism.is_ism(text):
            return ism.read(origin, text)
    hint = f" It is {other}." if other else ""
    hint += " It looks like a geometry; mesh it first, as with `gmsh -2 FILE`." * origin.lower().endswith(".geo")
    raise DgnnError(f"{origin} is not a mesh that dgnn reads.{hint} dgnn reads {FORMATS}.")


def _cells_at(path: Path) -> Cells:
    if files := mesh_files(path):
        warn_of_later_meshes(path)
        return openfoam.read(str(path), files)
    return _cells(str(path), unpacked(path))


def read_mesh(path: str | Path) -> UnstructuredMesh:
    """The mesh in a file of Gmsh, SU2, CGNS, Fluent, OpenFOAM, HOHQMesh or Abaqus, which may be compressed.

    The format is told from the file's contents. Triangles are split into quadrilaterals, and tetrahedra, prisms and
    pyramids into hexahedra.

    Args:
        path: the file, or the folder of an OpenFOAM case.

    Example:
        ```python
        solver = dgnn.Solver(problem, dgnn.read_mesh("ring.msh"), order=3)
        ```
    """
    path = Path(path).expanduser()
    with np.errstate(all="ignore"):
        try:
            cells = _cells_at(path)
        except DgnnError:
            raise
        except Unsupported as refusal:
            raise DgnnError(f"{path} {refusal}") from None
        except (ValueError, IndexError, KeyError, OverflowError) as error:
            raise DgnnError(f"{path} is cut short or damaged ({error}). Copy it, or save the mesh again.") from None
        return replace(assemble(str(path), cells), origin={"file": str(path.absolute())})

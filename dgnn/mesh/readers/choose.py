"""Picking a mesh file's reader, by what the file holds rather than by its suffix."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dgnn.mesh.assemble import Cells, assemble
from dgnn.mesh.readers import abaqus, gmsh, ism
from dgnn.mesh.readers.shapes import Unsupported
from dgnn.mesh.unstructured import UnstructuredMesh
from dgnn.support.errors import DgnnError, require
from dgnn.support.files import require_file
from dgnn.support.machine import require_memory
from dgnn.support.text import decode

FORMATS = "Gmsh's .msh (2.2 or 4.1), HOHQMesh's .mesh and .inp, and Abaqus's .inp"
# Formats that users may well try, by how they start.
_OTHERS = {
    rb"\A(\x1f\x8b|\xfd7zXZ|PK\x03\x04|BZh)": "a compressed file; unpack it first",
    rb"\A\s*\$NOD\b": "in Gmsh's format 1",
    rb"\A\s*\(\d+[\s(]": "a Fluent mesh",
    rb"(?m)^\s*(NDIME|NZONE)\s*=": "an SU2 mesh",
    rb"\bFoamFile\b": "an OpenFOAM file",
    rb"\A# vtk|<VTKFile": "a VTK file",
    rb"\bMeshVersionFormatted\b": "a Medit mesh",
    rb"\AMFEM": "an MFEM mesh",
    rb"\A(\x89HDF|CDF[\x01\x02\x05]|.{4}ADF Database)": "an HDF5, NetCDF or ADF file, such as CGNS or Exodus",
}


def _cells(origin: str, data: bytes) -> Cells:
    if gmsh.is_binary(data):
        return gmsh.read(origin, data)
    text = decode(data)
    require(text.strip(), f"{origin} is empty. Save the mesh again.")
    if "$MeshFormat" in text[:20_000]:
        return gmsh.read(origin, text.replace("\xa0", " ").encode())
    if re.search(r"(?im)^[ \t]*\*[ \t]*(heading|node|part|include)\b", text):
        return abaqus.read(origin, text.replace("\xa0", " "))
    if ism.is_ism(text):
        return ism.read(origin, text.replace("\xa0", " "))
    other = next((name for start, name in _OTHERS.items() if re.search(start, data[:20_000])), None)
    hint = f" It is {other}." if other else ""
    hint += " It looks like a geometry; mesh it first, as with `gmsh -2 FILE`." * origin.lower().endswith(".geo")
    raise DgnnError(f"{origin} is not a mesh that dgnn reads.{hint} dgnn reads {FORMATS}.")


def read_mesh(path: str | Path) -> UnstructuredMesh:
    """The mesh in a file of Gmsh, HOHQMesh or Abaqus. The format is told from the file's contents.

    Args:
        path: the file.

    Example:
        ```python
        solver = dgnn.Solver(problem, dgnn.read_mesh("ring.msh"), order=3)
        ```
    """
    path = Path(path)
    require_file(path)
    require_memory(12 * path.stat().st_size, f"Reading {path}", "Use a coarser mesh, with mesh.refine if need be.")
    with np.errstate(all="ignore"):
        try:
            cells = _cells(str(path), path.read_bytes())
        except DgnnError:
            raise
        except Unsupported as refusal:
            raise DgnnError(f"{path} {refusal}") from None
        except (ValueError, IndexError, KeyError, OverflowError) as error:
            raise DgnnError(f"{path} is cut short or damaged ({error}). Copy it, or save the mesh again.") from None
        return replace(assemble(str(path), cells), origin={"file": str(path.absolute())})

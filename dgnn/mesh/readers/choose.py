"""Picking a mesh file's reader, by what the file holds rather than by its suffix."""

import re
from pathlib import Path

import numpy as np

from dgnn.mesh.assemble import Cells, assemble
from dgnn.mesh.readers import abaqus, gmsh, ism
from dgnn.mesh.unstructured import UnstructuredMesh
from dgnn.support.errors import DgnnError, require
from dgnn.support.files import require_file
from dgnn.support.machine import require_memory
from dgnn.support.text import decode

FORMATS = "Gmsh's .msh (2.2 or 4.1), HOHQMesh's .mesh and .inp, and Abaqus's .inp"


def _cells(origin: str, data: bytes) -> Cells:
    if gmsh.is_binary(data):
        return gmsh.read(origin, data)
    text = decode(data)
    require(text.strip(), f"{origin} is empty. Save the mesh again.")
    head = text[:20_000]
    if "$MeshFormat" in head:
        return gmsh.read(origin, text.replace("\xa0", " ").encode())
    if re.search(r"(?im)^\s*\*(heading|node|part)\b", head):
        return abaqus.read(origin, text)
    if re.match(r"\s*(ISM|\d+\s+\d+\s+\d+\s*\n)", head):
        return ism.read(origin, text)
    hint = " It looks like a geometry; mesh it first, as with `gmsh -2 FILE`." * origin.lower().endswith(".geo")
    raise DgnnError(f"{origin} is not a mesh that dgnn reads. It reads {FORMATS}.{hint}")


def read_mesh(path: str | Path) -> UnstructuredMesh:
    path = Path(path)
    require_file(path)
    require_memory(12 * path.stat().st_size, f"Reading {path}", "Use a coarser mesh, with mesh.refine if need be.")
    with np.errstate(all="ignore"):
        try:
            cells = _cells(str(path), path.read_bytes())
        except DgnnError:
            raise
        except (ValueError, IndexError, KeyError, OverflowError) as error:
            raise DgnnError(f"{path} is cut short or damaged ({error}). Copy it, or save the mesh again.") from None
        return assemble(str(path), cells)

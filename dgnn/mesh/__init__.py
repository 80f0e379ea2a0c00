"""Elements, their shapes and their faces: boxes, and unstructured meshes from files."""

from dgnn.mesh.box import Mesh, warp
from dgnn.mesh.curving import curve_walls
from dgnn.mesh.geometry import AnyMesh, Geometry
from dgnn.mesh.neighbours import DEVICE_AXIS, Neighbours
from dgnn.mesh.readers import read_mesh
from dgnn.mesh.unstructured import UnstructuredMesh

__all__ = [
    "DEVICE_AXIS",
    "AnyMesh",
    "Geometry",
    "Mesh",
    "Neighbours",
    "UnstructuredMesh",
    "curve_walls",
    "read_mesh",
    "warp",
]

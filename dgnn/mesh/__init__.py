"""Geometry and neighbours."""

from dgnn.mesh.geometry import Geometry, Mesh, warp
from dgnn.mesh.neighbours import DEVICE_AXIS, Neighbours

__all__ = ["DEVICE_AXIS", "Geometry", "Mesh", "Neighbours", "warp"]

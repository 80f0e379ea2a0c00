"""Bending straight-sided walls onto smooth curves and surfaces through their vertices."""

from dgnn.mesh.curving.polygons import warn_of_polygons
from dgnn.mesh.curving.walls import CORNER_ANGLE, curve_walls

__all__ = ["CORNER_ANGLE", "curve_walls", "warn_of_polygons"]

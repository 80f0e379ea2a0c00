"""Meshes of any mix of shapes, and the way from them to quadrilaterals or hexahedra alone."""

from dgnn.mesh.mixed.convert import cells_from
from dgnn.mesh.mixed.listing import Block, MixedMesh

__all__ = ["Block", "MixedMesh", "cells_from"]

"""Nodes, operators and the Legendre filter."""

from dgnn.basis.filter import along_nodes, project, remesh_matrix
from dgnn.basis.nodal import MAX_DEGREE, Basis

__all__ = ["MAX_DEGREE", "Basis", "along_nodes", "project", "remesh_matrix"]

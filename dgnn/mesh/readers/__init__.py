"""One reader per format of mesh file. Each finds the file's `Cells`, and `assemble` checks and connects them."""

from dgnn.mesh.readers.choose import read_mesh

__all__ = ["read_mesh"]

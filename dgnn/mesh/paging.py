"""Keeping a mesh's nodes in a temporary file, for a process that works on only a part of them."""

import mmap
import tempfile
from contextlib import suppress

import numpy as np

from dgnn.mesh.geometry import AnyMesh
from dgnn.mesh.unstructured import UnstructuredMesh


def page_out(mesh: AnyMesh) -> None:
    """Frees the memory of its nodes. They keep their values, and any that are read again come back from the file."""
    if not isinstance(mesh, UnstructuredMesh):
        return
    nodes = mesh.nodes
    if isinstance(nodes.base, mmap.mmap):
        if hasattr(mmap, "MADV_DONTNEED"):
            nodes.base.madvise(mmap.MADV_DONTNEED)
        return
    # Without room on the disk, they just stay in memory.
    with suppress(OSError), tempfile.TemporaryFile() as file:
        nodes.tofile(file)
        file.flush()
        mapped = mmap.mmap(file.fileno(), nodes.nbytes, access=mmap.ACCESS_READ)
        vars(mesh)["nodes"] = np.ndarray(nodes.shape, nodes.dtype, mapped)

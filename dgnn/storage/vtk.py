"""ParaView files of high-order (Lagrange) cells."""

import base64
from itertools import product
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from dgnn.support.files import write_text

CELL_TYPES = {1: 68, 2: 70, 3: 72}


def lagrange_order(degree: int, dim: int) -> np.ndarray:
    """C-order indices of a cell's points in VTK's order: corners, edges, faces, inside."""
    low, high, inner = [0], [degree], list(range(1, degree))
    corners = [(low, low), (high, low), (high, high), (low, high)]
    edges = [(inner, low), (high, inner), (inner, high), (low, inner)]
    groups: list[tuple[list[int], ...]] = [(low,), (high,), (inner,)]
    if dim == 2:
        groups = [*corners, *edges, (inner, inner)]
    if dim == 3:
        groups = [(*pair, z) for ring in (corners, edges) for z in (low, high) for pair in ring]
        groups += [(*pair, inner) for pair in corners]
        groups += [tuple(end if a == axis else inner for a in range(3)) for axis in range(3) for end in (low, high)]
        groups += [(inner, inner, inner)]
    points = [point[::-1] for group in groups for point in product(*group[::-1])]  # x runs fastest
    return np.ravel_multi_index(tuple(np.transpose(points)), (degree + 1,) * dim)


def _array(name: str, values: np.ndarray, kind: str, components: int = 1) -> str:
    data = np.ascontiguousarray(values, {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}[kind]).tobytes()
    text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    attributes = f'type="{kind}" Name={quoteattr(name)} NumberOfComponents="{components}" format="binary"'
    return f"<DataArray {attributes}>{text}</DataArray>"


def write_cells(path: Path, x: np.ndarray, fields: dict[str, np.ndarray]) -> None:
    """Arrays are (component, element, point_x, ...) on evenly spaced points. Vectors are padded to three.

    The cells may have a dimension less than `x`, as a wall's faces have.
    """
    dim, cells, size = x.ndim - 2, x.shape[1], x[0, 0].size

    def points(name: str, values: np.ndarray, width: int) -> str:
        flat = values.reshape(len(values), -1).T
        return _array(name, np.pad(flat, ((0, 0), (0, width - len(values)))), "Float64", width)

    connectivity = size * np.arange(cells)[:, None] + lagrange_order(x.shape[-1] - 1, dim)
    # Version 2.2 changed the order of a hexahedron's points, and nothing else. Some readers, as meshio, refuse it.
    version = "2.2" if dim == 3 else "1.0"
    lines = [
        f'<VTKFile type="UnstructuredGrid" version="{version}" byte_order="LittleEndian" header_type="UInt64">',
        f'<UnstructuredGrid><Piece NumberOfPoints="{cells * size}" NumberOfCells="{cells}">',
        f"<Points>{points('x', x, 3)}</Points><Cells>",
        _array("connectivity", connectivity, "Int64"),
        _array("offsets", size * np.arange(1, cells + 1), "Int64"),
        _array("types", np.full(cells, CELL_TYPES[dim]), "UInt8"),
        "</Cells><PointData>",
        *(points(name, values, 1 if len(values) == 1 else 3) for name, values in fields.items()),
        "</PointData></Piece></UnstructuredGrid></VTKFile>\n",
    ]
    write_text(path, "\n".join(lines))


def write_series(path: Path, files: dict[str, float]) -> None:
    entries = "".join(f'<DataSet timestep="{float(time)!r}" file={quoteattr(name)}/>\n' for name, time in files.items())
    write_text(path, f'<VTKFile type="Collection" version="0.1"><Collection>\n{entries}</Collection></VTKFile>\n')

"""Pictures of a mesh, and of a flow on it."""

import numpy as np
from matplotlib.collections import LineCollection

from dgnn.analysis import fields
from dgnn.basis import along_nodes
from dgnn.mesh import AnyMesh, Geometry, Mesh
from dgnn.mesh.faces import FaceTable, Slots
from dgnn.physics import Euler
from dgnn.report.figures import COLOURS, Panel, Series, View, curves, images, literal
from dgnn.report.plot import Plot

MOST_EDGES = 200_000
SCALES = {"vorticity": "signed", "schlieren": "grey"}


def quantities(
    q: np.ndarray, geometry: Geometry, names: tuple[str, ...], gamma: float, blend: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Each as (component, element, node...). The last one is the most telling. `blend` has one value per element."""
    gas = Euler(dim=geometry.mesh.dim, gamma=gamma)
    shown = {} if blend is None else {"blend": np.broadcast_to(blend.reshape(-1, *[1] * gas.dim), q[:1].shape)}
    if names != gas.variables:
        return shown | {name: values[None] for name, values in zip(names, q)}
    point = gas.primitives(tuple(q))
    shown |= {"density": q[:1], "velocity": np.array(point.velocity), "pressure": point.pressure[None]}
    if gas.dim > 1:
        shown["vorticity"] = fields.vorticity(q, geometry)
    if gas.dim > 1 and blend is not None:
        shown["schlieren"] = fields.schlieren(q, geometry)[None]
    return shown


def _face_table(mesh: AnyMesh) -> FaceTable:
    return mesh.face_table() if isinstance(mesh, Mesh) else mesh.faces


def view_of(mesh: AnyMesh) -> View | None:
    """A window on any bodies that are small beside the domain, with room for a wake along x."""
    if isinstance(mesh, Mesh):
        return None
    corners, whole = mesh.points(np.array([-1.0, 1.0])).reshape(mesh.dim, -1)[:2], np.array(mesh.bounds)[:2]
    groups = [corners[:, mesh.faces.nodes_of(slots, 2).ravel()] for slots in mesh.faces.groups.values()]
    margin = 0.1 * np.ptp(whole, axis=1, keepdims=True)
    bodies = [x for x in groups if ((x > whole[:, :1] + margin / 10) & (x < whole[:, 1:] - margin / 10)).all()]
    if not bodies:
        return None
    points = np.concatenate(bodies, axis=1)
    size, reach = np.ptp(points, axis=1).max(), np.array([[-2.0, 12.0], [-3.0, 3.0]])
    # A slender body leaves a thin wake, so the window follows its thickness too.
    window = np.stack([points.min(axis=1), points.max(axis=1)], axis=1) + reach * max(np.ptp(points[1]), size / 6)
    (left, right), (bottom, top) = np.clip(window, whole[:, :1], whole[:, 1:]).tolist()
    return (left, right), (bottom, top)


def flow_figure(shown: dict[str, np.ndarray], geometry: Geometry) -> Plot:
    """`shown` is as `quantities` gives it."""
    x = fields.picture(geometry.x, geometry)
    if geometry.mesh.dim == 1:
        lines = {name: Series("solution", x[0], fields.picture(values[0], geometry)) for name, values in shown.items()}
        return curves([Panel("x", name, [line], log_y=False) for name, line in lines.items()])
    scalars = {name: values[-1] for name, values in shown.items()}
    if "schlieren" in shown:
        scalars = {name: scalars[name] for name in ("schlieren", "density", "pressure", "blend")}
    elif "velocity" in shown:
        scalars = {"vorticity": scalars["vorticity"], "speed": np.linalg.norm(shown["velocity"], axis=0)}
    groups = [(name, {"": fields.picture(values, geometry)}) for name, values in scalars.items()]
    scales = [SCALES.get(name, "linear") for name in scalars]
    return images(x[0], x[1], groups, scale=scales, view=view_of(geometry.mesh), size=7.0)


def _outlines(mesh: AnyMesh, slots: Slots) -> np.ndarray:
    """(line, point, dim): the edges of these faces."""
    count = 2 if isinstance(mesh, Mesh) and mesh.mapping is None or len(slots) > MOST_EDGES / 10 else 7
    slots = slots[:: 1 + len(slots) // MOST_EDGES]
    element, face = np.divmod(slots, 2 * mesh.dim)
    even = np.linspace(-1, 1, count)
    x = (
        mesh.points(even)[:, element]
        if isinstance(mesh, Mesh)
        else along_nodes(mesh.basis.interpolation(even), mesh.nodes[:, element], mesh.dim)
    )
    points = x.reshape(mesh.dim, -1).T[_face_table(mesh).nodes_of(np.arange(len(slots)) * 2 * mesh.dim + face, count)]
    if mesh.dim < 3:
        return points
    square = points.reshape(len(slots), count, count, 3)
    return np.concatenate([square[:, 0], square[:, -1], square[:, :, 0], square[:, :, -1]])


def _edge_columns(edges: list[tuple[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """A row for each point of each line. `edges` are `_outlines`, each under its boundary's name."""
    names = [name for name, lines in edges for _ in lines]
    lengths = [len(line) for _, lines in edges for line in lines]
    points = np.concatenate([lines.reshape(-1, lines.shape[-1]) for _, lines in edges])
    columns = {"boundary": np.repeat(names, lengths), "line": np.repeat(np.arange(len(names)), lengths)}
    return columns | dict(zip("xyz", points.T))


def mesh_figure(mesh: AnyMesh) -> Plot:
    """The elements, with each boundary in its own colour. In 3D, the boundaries alone, seen at a slant."""
    table, view = _face_table(mesh), view_of(mesh) if mesh.dim == 2 else None
    figure = Plot((12 if view else 8, 6), layout="constrained")
    slant = np.array([[[1.0, 0.0]], [[1, 0], [0, 1]], [[1, 0], [0, 1], [0.45, 0.3]]][mesh.dim - 1])
    inner = np.flatnonzero(table.beyond > np.arange(len(table.beyond)))
    grid = [("", _outlines(mesh, inner))] if mesh.dim < 3 and len(inner) else []
    boundaries = [(name, _outlines(mesh, slots)) for name, slots in table.groups.items()]
    for index, window in enumerate([None, view] if view else [None]):
        axes = figure.add_subplot(1, 2 if view else 1, index + 1, aspect="equal", xlabel="x", ylabel="y")
        if mesh.dim == 1:
            axes.plot(mesh.points(np.array([-1.0, 1.0])).ravel(), np.zeros(2 * mesh.size), "|-", color="0.4")
        elif grid:
            axes.add_collection(LineCollection(list(grid[0][1]), colors="0.55", linewidths=0.4))
        for number, (name, lines) in enumerate(boundaries):
            style = {"colors": [COLOURS[number % len(COLOURS)]], "linewidths": 2 if mesh.dim < 3 else 0.7}
            axes.add_collection(LineCollection(list(lines @ slant), label=literal(name), **style))  # type: ignore[arg-type]
        axes.autoscale_view()
        if window:
            axes.set(xlim=window[0], ylim=window[1])
    if table.groups:
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure.with_numbers(_edge_columns(grid + boundaries)) if grid or boundaries else figure

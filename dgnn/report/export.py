"""A store as a ParaView time series and an animation."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from dgnn.analysis import fields
from dgnn.analysis.loads import Loads, WallLoads
from dgnn.basis import along_nodes
from dgnn.config.artifacts import exclusive, tell
from dgnn.config.meshes import build_mesh
from dgnn.config.schema import MeshConfig
from dgnn.mesh import Geometry, Mesh
from dgnn.report.figures import Panel, Series, curves, images
from dgnn.report.pictures import SCALES, quantities, view_of
from dgnn.solver import Solver
from dgnn.storage import Store, vtk
from dgnn.storage.writer import require_space
from dgnn.support import console
from dgnn.support.errors import DgnnError, require
from dgnn.support.files import atomic_path

MOST_FRAMES = 100
SERIES, WALLS, ANIMATION = "series.pvd", "walls.pvd", "animation.gif"


class Layout(NamedTuple):
    """What a store's numbers mean."""

    geometry: Geometry
    variables: tuple[str, ...]
    gamma: float


def own_layout(store: Store) -> Layout | None:
    """From the store's own numbers, so no code that it names is run. A bare store has none."""
    if store.x is None or "mesh" not in store.config:
        return None
    try:
        saved = store.config["mesh"]
        box = MeshConfig(saved["elements"], saved["bounds"], refine=saved.get("refine", 0), scale=saved.get("scale", 1))
        mesh = store.mesh or build_mesh(box)
        if isinstance(mesh, Mesh) and saved["mapping"]:
            mesh = dataclasses.replace(mesh, mapping=lambda x, bounds: x)
        geometry = Geometry(mesh, store.basis)
        vars(geometry)["x"] = store.x.reshape(geometry.x.shape)
        gamma = store.config.get("equation", {}).get("gamma", 1.4)
        return Layout(geometry, tuple(map(str, store.attributes["variables"])), gamma)
    except (KeyError, TypeError, ValueError) as error:
        raise DgnnError(f"{store.path} has attributes that do not fit its data ({error}). Write it again.") from None


def layout_by(solver: Solver, store: Store) -> Layout:
    store.require_fit(solver.geometry, solver.shape[0])
    return Layout(solver.geometry, solver.equation.variables, getattr(solver.equation, "gamma", 1.4))


def _animate(path: Path, geometry: Geometry, name: str, frames: dict[float, np.ndarray]) -> None:
    x, pictures = fields.picture(geometry.x, geometry), np.array(list(frames.values()))
    if geometry.mesh.dim == 1:
        extremes = np.resize([pictures.min(), pictures.max()], len(x[0]))
        figure = curves([Panel("x", name, [Series(name, x[0], extremes)], title="t", log_y=False)])
        show: Callable[[np.ndarray], None] = figure.axes[0].lines[0].set_ydata
    else:
        view = view_of(geometry.mesh)
        figure = images(
            x[0],
            x[1],
            [(name, {"t": np.abs(pictures).max(axis=0)})],
            scale=SCALES.get(name, "signed"),
            view=view,
            size=4.1 if view else 2.75,
        )
        show = figure.axes[0].collections[0].set_array
        frames = {time: picture.ravel() if picture.ndim == 3 else picture for time, picture in frames.items()}
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    canvas, drawn = FigureCanvasAgg(figure), []
    for time, picture in frames.items():
        show(picture)
        figure.axes[0].set_title(f"t = {time:.3f}")
        canvas.draw()
        drawn.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB").quantize())
    with atomic_path(path) as scratch:
        drawn[0].save(scratch, "GIF", save_all=True, append_images=drawn[1:], duration=80, loop=0)


@contextmanager
def _claimed(folder: Path, names: list[str], overwrite: bool) -> Iterator[None]:
    """The right to write these files. A mark tells an export that was cut short from a user's own files."""
    mark = folder / ".dgnn-export"
    with exclusive(folder / SERIES):
        taken = [name for name in names if (folder / name).exists()]
        require(
            overwrite or mark.exists() or not taken,
            f"out={folder} holds an export already, or other files with its names ({', '.join(taken[:2])}). "
            "Choose another folder, or add overwrite=true.",
        )
        mark.touch()
        (folder / SERIES).unlink(missing_ok=True)  # it is written last, and marks the export as whole
        yield
        mark.unlink()


def _write_walls(path: Path, loads: Loads, even: np.ndarray) -> None:
    """All walls in one file, in which `wall` numbers them. `even` takes the nodes to evenly spaced points."""

    def fields(number: int, wall: WallLoads) -> dict[str, np.ndarray]:
        surface = wall.surface
        own = {"x": surface.positions, "wall": np.full_like(surface.pressure[None], number)}
        own |= {"pressure": surface.pressure[None], "shear_stress": surface.shear_stress}
        return own | ({"Cp": wall.cp[None], "Cf": wall.cf[None]} if wall.reference else {})  # type: ignore[return-value]

    parts = [fields(number, wall) for number, wall in enumerate(loads.walls.values())]
    joined = {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}
    joined = {name: along_nodes(even, values, values.ndim - 2) for name, values in joined.items()}
    vtk.write_cells(path, joined.pop("x"), joined)


def export(store: Store, layout: Layout, folder: Path, overwrite: bool) -> None:
    geometry, names, gamma = layout
    files = {f"snapshot_{index:05d}.vtu": time for index, time in enumerate(store.times)}
    require_space(folder / SERIES, 40 * math.prod(store.shape), "Free some, or export a store with fewer snapshots.")
    even = store.basis.interpolation(np.linspace(-1, 1, store.basis.size))
    x, frames = along_nodes(even, geometry.x, store.dim), {}
    has_walls = store.dim > 1 and (loads := Loads.of(store)) is not None and loads.walls
    walls = {file.replace("snapshot", "walls"): time for file, time in files.items() if has_walls}
    with _claimed(folder, [SERIES, ANIMATION, *files, *walls, *[WALLS] * bool(walls)], overwrite):
        with console.progress(f"Exporting {store.path}", len(store)) as update:
            for index, (file, time) in enumerate(files.items()):
                shown = quantities(store[index], geometry, names, gamma, store.blend(index))
                vtk.write_cells(folder / file, x, {k: along_nodes(even, v, store.dim) for k, v in shown.items()})
                if walls and (loads := Loads.of(store, index)):
                    _write_walls(folder / file.replace("snapshot", "walls"), loads, even)
                animated = list(shown)[-1]
                if index % math.ceil(len(store) / MOST_FRAMES) == 0:
                    frames[time] = fields.picture(shown[animated][-1], geometry)
                update(index + 1, "")
        _animate(folder / ANIMATION, geometry, animated, frames)
        if walls:
            vtk.write_series(folder / WALLS, walls)
            tell("Wrote", folder / WALLS)
        vtk.write_series(folder / SERIES, files)
    tell("Wrote", folder / SERIES)
    tell("Wrote", folder / ANIMATION)

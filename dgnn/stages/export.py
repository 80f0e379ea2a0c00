"""`dgnn export`: a store as a ParaView time series and an animation."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from dgnn import console
from dgnn.analysis import fields
from dgnn.basis import along_nodes
from dgnn.errors import DgnnError, require
from dgnn.files import atomic_path
from dgnn.mesh import Geometry, Mesh
from dgnn.physics import Euler
from dgnn.report import Panel, Series, curves, images
from dgnn.stages.artifacts import exclusive, file_digest, slug, tell
from dgnn.stages.case import Case
from dgnn.stages.config import Config
from dgnn.storage import Store, vtk
from dgnn.storage.writer import require_space

MOST_FRAMES = 100


def _describe(store: Store, config: Config) -> tuple[Geometry, tuple[str, ...]]:
    """From the store's own numbers, so no code that it names is run. A bare store takes the run's settings."""
    if store.x is None or "mesh" not in store.config:
        solver = Case(config).solver(store.basis.degree)
        store.require_fit(solver.geometry, solver.shape[0])
        return solver.geometry, solver.equation.variables
    try:
        saved = store.config["mesh"]
        mesh = Mesh(saved["elements"], saved["bounds"], (lambda x, bounds: x) if saved["mapping"] else None)
        geometry = Geometry(mesh, store.basis)
        vars(geometry)["x"] = store.x.reshape(geometry.x.shape)
        return geometry, tuple(map(str, store.attributes["variables"]))
    except (KeyError, TypeError, ValueError) as error:
        raise DgnnError(f"{store.path} has attributes that do not fit its data ({error}). Write it again.") from None


def _quantities(q: np.ndarray, geometry: Geometry, names: tuple[str, ...], gamma: float) -> dict[str, np.ndarray]:
    """The last one is animated."""
    gas = Euler(dim=geometry.mesh.dim, gamma=gamma)
    if names != gas.variables:
        return {name: values[None] for name, values in zip(names, q)}
    point = gas.primitives(tuple(q))
    primitive = {"density": q[:1], "velocity": np.array(point.velocity), "pressure": point.pressure[None]}
    return primitive | ({"vorticity": fields.vorticity(q, geometry)} if gas.dim > 1 else {})


def _animate(path: Path, geometry: Geometry, name: str, frames: dict[float, np.ndarray]) -> None:
    x, pictures = fields.picture(geometry.x, geometry), np.array(list(frames.values()))
    if geometry.mesh.dim == 1:
        extremes = np.resize([pictures.min(), pictures.max()], len(x[0]))
        figure = curves([Panel("x", name, [Series(name, x[0], extremes)], title="t", log_y=False)])
        show: Callable[[np.ndarray], None] = figure.axes[0].lines[0].set_ydata
    else:
        figure = images(x[0], x[1], [(name, {"t": np.abs(pictures).max(axis=0)})])
        show = figure.axes[0].collections[0].set_array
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


def main(config: Config) -> None:
    if config.store or (config.initial_state and not config.model):
        source = Path(str(config.store or config.initial_state)).expanduser()
    else:
        from dgnn.stages.infer import Inference

        source = Inference(config).corrected.make()
    default = Path(config.output_dir) / "export" / f"{slug(source.stem)}-{file_digest(source)[:8]}"
    folder = Path(config.out or default).expanduser()
    series = folder / "series.pvd"
    require(
        not (config.out and series.exists()) or config.overwrite,
        f"out={folder} holds an export already. Choose another folder, or add overwrite=true.",
    )
    with Store(source) as store, exclusive(folder):
        geometry, names = _describe(store, config)
        gamma = store.config.get("equation", config.equation).get("gamma", 1.4)
        require_space(series, 40 * math.prod(store.shape), "Free some, or export a store with fewer snapshots.")
        series.unlink(missing_ok=True)  # it is written last, and marks the export as whole
        even = store.basis.interpolation(np.linspace(-1, 1, store.basis.size))
        x, files, frames = along_nodes(even, geometry.x, store.dim), {}, {}
        with console.progress(f"Exporting {source}", len(store)) as update:
            for index, time in enumerate(store.times):
                quantities = _quantities(store[index], geometry, names, gamma)
                file = f"snapshot_{index:05d}.vtu"
                vtk.write_cells(folder / file, x, {k: along_nodes(even, v, store.dim) for k, v in quantities.items()})
                files[file], shown = time, list(quantities)[-1]
                if index % math.ceil(len(store) / MOST_FRAMES) == 0:
                    frames[time] = fields.picture(quantities[shown][-1], geometry)
                update(index + 1, "")
        _animate(folder / "animation.gif", geometry, shown, frames)
        vtk.write_series(series, files)
    tell("Wrote", series)
    tell("Wrote", folder / "animation.gif")

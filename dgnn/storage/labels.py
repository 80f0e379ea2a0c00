"""The names of each dataset's axes, as HDF5's dimension scales. Without them, xarray guesses by length."""

import posixpath
from fnmatch import fnmatchcase
from functools import cache

import h5py

_NODES = ("element", "node_x", "node_y", "node_z")
_ON_WALL = ("wall_face", "node_x", "node_y")
AXES = {
    "/q": ("t", "variable", *_NODES),
    "/x": ("dimension", *_NODES),
    "/blend": ("t", "element"),
    "/probes": ("t", "probe", "probe_variable"),
    "/forces/*": ("t", "dimension"),
    "/history/t": ("record",),
    "/history/forces/*": ("record", "dimension"),
    "/history/probes": ("record", "probe", "probe_variable"),
    "/history/points": ("probe", "dimension"),
    "/history/variables": ("probe_variable",),
    "/history/walls": ("wall",),
    "/history/lift": ("dimension",),
    "/loads/mass_flow/*": ("t",),
    "/loads/centre": ("dimension",),
    "/loads/lift": ("dimension",),
    "/steady/force": ("step", "dimension"),
    "/steady/*": ("step",),
    **{f"/surface/*/{name}": ("dimension", *_ON_WALL) for name in ("x", "normal")},
    **{f"/surface/*/{name}": ("t", *_ON_WALL) for name in ("cp", "cf", "pressure")},
    **{f"/surface/*/{name}": ("t", name.removesuffix("s"), "dimension") for name in ("separations", "attachments")},
    "/surface/*/weight": _ON_WALL,
    "/surface/*/shear_stress": ("t", "dimension", *_ON_WALL),
    "/surface/*/*_force": ("t", "dimension"),
    "/surface/*/moment": ("t", "moment_axis"),
    "/statistics/density": _NODES,
    "/statistics/pressure": _NODES,
    "/statistics/velocity": ("dimension", *_NODES),
    "/statistics/reynolds_stress": ("dimension", "other_dimension", *_NODES),
    "/statistics/t": ("sample",),
    "/statistics/kinetic_energy": ("sample",),
    "/statistics/dissipation": ("sample",),
    "/mesh/nodes": ("dimension", "element", "mesh_node_x", "mesh_node_y", "mesh_node_z"),
    "/mesh/numbers": ("element",),
    "/mesh/shifts": ("shift", "dimension"),
    "/mesh/beyond": ("face",),
    "/mesh/turn": ("face",),
    "/mesh/names": ("boundary",),
}
"""A dataset takes as many of its names as it has axes. Any other axis is named after its dataset."""
_BARE = "This is a netCDF dimension but not a netCDF variable."


def is_bare_axis(dataset: h5py.Dataset) -> bool:
    """Whether `dataset` only names an axis, and holds no values, as `file["history/record"]` does."""
    return dataset.is_scale and bytes(dataset.attrs.get("NAME", b"")).startswith(_BARE.encode())


def _scale(home: h5py.Group, name: str, length: int) -> h5py.Dataset:
    """The root's axis of this name, or else that of `home`, which is made if need be."""
    for group in (home.file, home):
        found = group.get(name)
        if isinstance(found, h5py.Dataset) and found.shape == (length,):
            if not found.is_scale:
                found.make_scale(name)
            return found
    if name in home:
        return _scale(home, f"{name}_", length)
    made = home.create_dataset(name, (length,), "f4")
    made.make_scale(f"{_BARE}{length:10d}")
    return made


def label_axes(file: h5py.File) -> None:
    """Name the axes of every dataset in a store that is open for writing, as in `label_axes(file)`."""
    paths: list[str] = []
    file.visit(paths.append)
    scale = cache(lambda home, name, length: _scale(file[f"/{home}"], name, length))  # hundreds of walls share some
    for path in paths:
        dataset, (top, _, rest) = file[path], path.partition("/")
        # A dataset at the root with one axis is the scale of that axis.
        if not isinstance(dataset, h5py.Dataset) or dataset.is_scale or not (rest or dataset.ndim > 1):
            continue
        home, own = (top, rest.replace("/", "_")) if rest else ("", top)
        if top == "surface":  # each wall has its own number of faces
            home = posixpath.dirname(path)
        names = next((names for pattern, names in AXES.items() if fnmatchcase(f"/{path}", pattern)), ())
        for axis, length in enumerate(dataset.shape):
            name = names[axis] if axis < len(names) else f"{own}_axis_{axis}"
            dataset.dims[axis].attach_scale(scale(home, name, length))
        if names[:1] in (("record",), ("sample",)) and posixpath.dirname(path) == home and own != "t":
            dataset.attrs["coordinates"] = "t"

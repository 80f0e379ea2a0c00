"""One flow, saved in each of the ways that people save a grid."""

import logging
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import xarray
from helpers import SMALL_FLOW, only, read, relative
from hypothesis import given
from hypothesis import strategies as st

from dgnn import DgnnError, problems
from dgnn.storage.grids import InputOptions, open_grid

SIDE = 2 * np.pi
BOX = problems.PERIODIC_SQUARE
POINTS = np.random.default_rng(0).uniform(0, SIDE, (2, 40))
NX, NY, SAMPLES, TIMES = 16, 12, 3, 4


def flow(x, y, sample=0, time=TIMES - 1):
    """From the stream function cos(x + 2y + shift) + sin(2x - y) / 2."""
    a, b = x + 2 * y + 0.7 * sample + 0.3 * time, 2 * x - y
    return {
        "u": -2 * np.sin(a) - np.cos(b) / 2,
        "v": np.sin(a) - np.cos(b),
        "omega": 5 * np.cos(a) + 2.5 * np.sin(b),
        "rho": 1.2 + 0.1 * np.cos(a),
        "p": 60 + 2 * np.sin(b),
    }


def line(count, offset=0.0, extra=0):
    return (np.arange(count + extra) + offset) * SIDE / count


def on(names, x=None, y=None, **pick):
    x, y = line(NX) if x is None else x, line(NY) if y is None else y
    grid = dict(zip("XY", np.meshgrid(x, y, indexing="ij")))
    fields = grid | flow(*grid.values(), **pick) | {"x": x, "y": y}
    return {name: fields[name] for name in names.split()}


def series(name, x=None, y=None):
    return np.array([[on(name, x, y, sample=s, time=t)[name] for t in range(TIMES)] for s in range(SAMPLES)])


def transposed(arrays):
    return {name: values.T for name, values in arrays.items()}


def npz(**arrays):
    def write(path):
        with open(path, "wb") as file:
            np.savez(file, **arrays)

    return write


def npy(array):
    def write(path):
        with open(path, "wb") as file:
            np.save(file, array)

    return write


def hdf5(attributes=None, **arrays):
    def write(path):
        with h5py.File(path, "w") as file:
            file.update(arrays)
            for name, values in (attributes or {}).items():
                file[name].attrs.update(values)

    return write


def netcdf(engine, fields, coordinates, **options):
    return lambda path: xarray.Dataset(fields, coordinates).to_netcdf(path, engine=engine, **options)


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in transposed(on("u v")).items():
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_("double")


def the_well(path):
    varying = {"sample_varying": True, "time_varying": True, "dim_varying": [True, True]}
    fields = {"t1_fields/velocity": np.stack([series("u"), series("v")], -1)}
    fields |= {"t0_fields/density": series("rho"), "t0_fields/pressure": series("p")}
    lines = {"dimensions/x": line(NX), "dimensions/y": line(NY), "dimensions/time": np.arange(TIMES)}
    hdf5(dict.fromkeys(fields, varying) | {"dimensions": {"spatial_dims": ["x", "y"]}}, **fields, **lines)(path)


def pdebench(path, spacing=0.05):
    centres = line(NX, 0.5)
    names = {"Vx": "u", "Vy": "v", "density": "rho", "pressure": "p"}
    lines = dict.fromkeys(["x-coordinate", "y-coordinate"], centres / SIDE)
    arrays = {name: series(field, centres, centres) for name, field in names.items()} | lines
    arrays["t-coordinate"] = spacing * np.arange(TIMES + 1)
    hdf5(**{name: values.astype("f4") for name, values in arrays.items()})(path)


def text(rows, header="", separator=",", decimal=".", encoding="utf-8", cell="{:.9g}", end="\r\n"):
    lines = [separator.join(cell.format(value).replace(".", decimal) for value in row) for row in rows]
    return lambda path: Path(path).write_bytes((header + end.join(lines) + end).encode(encoding))


def rows(names="X Y u v", **pick):
    return np.column_stack([values.ravel() for values in on(names, **pick).values()])


YX = {name: (("y", "x"), values.T) for name, values in on("u v").items()}
PACKED = dict.fromkeys("uv", {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 0.1, "_FillValue": -32768})
FACES = {"u": on("u", line(NX, 1), line(NY, 0.5))["u"], "v": on("v", line(NX, 0.5), line(NY, 1))["v"]}
OFFSETS = {"u": {"offset": (1, 0.5)}, "v": {"offset": (0.5, 1)}}
CENTRES = {"x": line(NX, 0.5), "y": line(NY, 0.5)}
MARKER_AND_CELL = on("u", line(NX, 0, 1), CENTRES["y"]) | on("v", CENTRES["x"], line(NY, 0, 1))
GAS = on("rho u v p")
CONSERVED = {"rho": GAS["rho"], "rho_u": GAS["rho"] * GAS["u"], "rho_v": GAS["rho"] * GAS["v"]}
CONSERVED["E"] = GAS["p"] / 0.4 + GAS["rho"] * (GAS["u"] ** 2 + GAS["v"] ** 2) / 2
HISTORY = np.concatenate([np.insert(rows(time=t), 0, 0.1 * t, axis=1) for t in range(TIMES)])
SHIFTED = on("u v x y") | {"x": line(NX) - np.pi, "y": line(NY) - np.pi}

FILES = {
    "y-first.nc": netcdf("h5netcdf", YX, on("x y")),
    "classic.nc": netcdf("scipy", YX, on("x y")),
    "packed.nc": netcdf("scipy", YX, on("x y"), encoding=PACKED),
    "packed.h5": hdf5(
        dict.fromkeys("uv", {"scale_factor": 1e-4}), **{k: np.rint(1e4 * a).astype("i2") for k, a in on("u v").items()}
    ),
    "meshgrid.npz": npz(**transposed(on("X Y u v", y=line(NX)))),
    "lengths-tell.npz": npz(**transposed(on("x y u v"))),
    "centres.npz": npz(**on("x y u v", **CENTRES)),
    "edges.npz": npz(**on("u v", **CENTRES), x=line(NX, 0, 1), y=line(NY, 0, 1)),
    "from-one.npz": npz(**on("x y u v", line(NX, 1), line(NY, 1))),
    "offsets.h5": hdf5(OFFSETS, **FACES),
    "offsets.nc": netcdf("h5netcdf", {k: (("y", "x"), a.T, OFFSETS[k]) for k, a in FACES.items()}, CENTRES),
    "own-dimensions.nc": netcdf(
        "scipy",
        {"u": (("xh", "y"), FACES["u"]), "v": (("x", "yh"), FACES["v"])},
        CENTRES | {"xh": line(NX, 1), "yh": line(NY, 1)},
    ),
    "marker-and-cell.npz": npz(**MARKER_AND_CELL),
    "marker-and-cell-centres.npz": npz(**MARKER_AND_CELL, **CENTRES),
    "closed.npz": npz(**on("x y u v", line(NX, 0, 1), line(NY, 0, 1))),
    "descending.npz": npz(**on("X Y u v", y=line(NY)[::-1])),
    "descending-closed.npz": npz(**on("x y omega", line(NX, 0, 1)[::-1])),
    "rounded.npz": npz(**on("u v"), x=line(NX).round(3), y=line(NY).round(3)),
    "names.h5": hdf5(**{"flow/Velocity_X": GAS["u"], "flow/VELOCITY_Y": GAS["v"], "flow/T": GAS["p"], "U": 1.0}),
    "beside-vorticity.npz": npz(**on("u v omega"), notes=np.array({"any": "thing"})),
    "one-channel.npy": npy(on("omega")["omega"][None]),
    "flat-3d.npz": npz(velocity=np.stack([GAS["u"], GAS["v"], 0 * GAS["u"]], -1)[:, :, None], **on("x y")),
    "times.npz": npz(u=series("u")[0], v=series("v")[0], t=np.arange(TIMES)),
    "point-list.npz": npz(**dict(zip("xyuv", rows().T))),
    "version-5.mat": lambda path: scipy.io.savemat(path, {"run": on("x y u v")}),
    "version-7.3.mat": matlab_73,
    "gas.npz": npz(**GAS),
    "gas-conserved.npz": npz(**CONSERVED),
    "gas-well.hdf5": the_well,
    "gas.csv": text(rows("X Y rho u v p"), "x [m],y [m],Density (kg/m3),u [m/s],v [m/s],P\n"),
    "semicolons.csv": text(rows(), "sep=;\nX;Y;U;V\n", ";", ",", "utf-8-sig"),
    "quoted.csv": text(rows(), '"x","y","u","v"\n', ",", ",", cell='"{:.9g}"'),
    "wide.txt": text(np.random.default_rng(0).permutation(rows()), "x\ty\tu\tv\n", "\t", encoding="utf-16"),
    "titled.csv": text(rows(), "Run 7 at 20 °C,,,\n,,,\nx,y,u,v\nm,m,m/s,m/s\n", encoding="cp1252", end="\r"),
    "savetxt.dat": lambda path: np.savetxt(path, rows("Y X v u"), header="y, x, v, u"),
    "history.csv": text(HISTORY, "t,x,y,u,v\n"),
    "matrix.txt": text(on("omega")["omega"], separator="  ", decimal=","),
    "matrix-labelled.csv": lambda path: xarray.DataArray(on("omega")["omega"]).to_pandas().to_csv(path),
}
UNCLEAR = {
    "y-first.npz": (npz(**transposed(on("u v"))), "input.axes=[y,x]", {"axes": ["y", "x"]}),
    "two-frames.npy": (npy(series("omega")[0, -2:]), "input.axes=[time,x,y]", {"axes": ["time", "x", "y"]}),
    "frames.npy": (npy(series("omega", y=line(NX))[0]), "input.axes=[time,x,y]", {"axes": ["time", "x", "y"]}),
    "shifted.npz": (npz(**SHIFTED), "mesh.bounds=[[-3.141593,3.141593],", {"rescale": True}),
    "unit-vorticity.npz": (
        npz(omega=SIDE * on("omega")["omega"], x=line(NX) / SIDE, y=line(NY) / SIDE),
        "input.rescale=true",
        {"rescale": True},
    ),
    "gas-pdebench.hdf5": (pdebench, "covers [[0,1],[0,1]]", {"rescale": True}),
    "fno.mat": (
        lambda path: scipy.io.savemat(path, {"u": np.moveaxis(series("omega"), 1, -1), "t": np.arange(TIMES)}),
        "input.fields={vorticity: u}",
        {"fields": {"vorticity": "u"}},
    ),
    "no-header.csv": (text(rows()), "input.fields", {"fields": dict(zip("xyuv", range(4)))}),
}


def error_of(path, options=None, **pick):
    with open_grid(Path(path), BOX, InputOptions(**options or {})) as grid:
        q = grid.frame(grid.sample, grid.time).state(problems.dhit2d(), POINTS)
    expected = flow(*POINTS, **pick) | ({} if "gas" in Path(path).name else {"rho": 1, "p": 100 / 1.4})
    gas = problems.dhit2d().equation.primitives(tuple(q))
    found = {"u": gas.velocity[0], "v": gas.velocity[1], "rho": gas.density, "p": gas.pressure}
    # A momentum and an energy hold more wavenumbers than this grid.
    return max(np.abs(found[name] - expected[name]).max() for name in found) / (1e3 if "conserved" in str(path) else 1)


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_the_flow_that_it_holds(tmp_path, name, caplog):
    FILES[name](tmp_path / name)
    assert error_of(tmp_path / name) < 2e-4 and not caplog.text


@pytest.mark.parametrize("name", UNCLEAR)
def test_an_unclear_file_names_the_key_that_settles_it(tmp_path, name):
    write, words, options = UNCLEAR[name]
    write(tmp_path / name)
    with pytest.raises(DgnnError) as refusal:
        error_of(tmp_path / name)
    assert words in str(refusal.value) and error_of(tmp_path / name, options) < 2e-4


def test_any_sample_and_time_can_be_picked(tmp_path):
    the_well(tmp_path / "gas.h5")
    assert error_of(tmp_path / "gas.h5", {"sample": 2, "time": 0}, sample=2, time=0) < 1e-10
    with pytest.raises(DgnnError, match="has 3 samples"):
        error_of(tmp_path / "gas.h5", {"sample": 3})


@given(st.permutations(["sample", "time", "x", "y", "component"]), st.booleans())
def test_named_axes_may_come_in_any_order(tmp_path_factory, order, descending):
    path, y = tmp_path_factory.mktemp("grid") / "a.nc", line(NY)[:: -1 if descending else 1]
    velocity = xarray.DataArray(
        [series("u", y=y), series("v", y=y)], {"x": line(NX), "y": y}, ["component", "sample", "time", "x", "y"]
    )
    velocity.transpose(*order).to_dataset(name="velocity").to_netcdf(path, engine="scipy")
    assert error_of(path) < 1e-10


def test_a_3d_file_with_z_first(tmp_path):
    x = np.meshgrid(line(6), line(8), line(10), indexing="ij")
    velocity = lambda x: np.stack([np.sin(x[1] + 1), np.cos(2 * x[2]), np.sin(x[0] + x[1])])  # noqa: E731
    npz(**transposed(dict(zip("XYZuvw", [*x, *velocity(x)]))))(tmp_path / "a.npz")
    points = np.random.default_rng(0).uniform(0, SIDE, (3, 9))
    with open_grid(tmp_path / "a.npz", [[0, SIDE]] * 3) as grid:
        assert relative(grid.frame(0, 0).velocity(points), velocity(points)) < 1e-12


def test_a_pressure_about_zero_is_added_to_the_equations_own(tmp_path):
    npz(**on("u v"), p=GAS["p"] - 60)(tmp_path / "a.npz")
    with open_grid(tmp_path / "a.npz", BOX) as grid:
        q = grid.frame(0, 0).state(problems.dhit2d(), POINTS)
        assert "added to the equation's own" in grid.description()
    pressure = problems.dhit2d().equation.primitives(tuple(q)).pressure
    assert pressure == pytest.approx(flow(*POINTS)["p"] - 60 + 100 / 1.4)


def test_a_field_that_is_not_periodic_brings_a_warning(tmp_path, caplog):
    npz(u=on("Y")["Y"], v=0 * GAS["v"], **on("x y"))(tmp_path / "a.npz")
    with caplog.at_level(logging.WARNING), open_grid(tmp_path / "a.npz", BOX):
        assert "does not look periodic" in caplog.text


BROKEN = {
    "missing-row.csv": (text(rows()[1:], "x,y,u,v\n"), "do not fill a grid"),
    "empty-cell.csv": (text(rows()[1:], "x,y,u,v\n0,0,,1\n"), "line 2"),
    "bad-corner.csv": (text(on("omega")["omega"][1:], "#N/A" + ",1,3,2" * 3 + ",4,5\n"), "line 1"),
    "two-marks.csv": (text(rows()[1:], "x;y;u;v\n0;0;1,25;1\n", ";"), "decimal mark"),
    "stretched.npz": (npz(**on("x y u v", line(NX) + 0.1 * np.sin(line(NX)))), "not evenly spaced"),
    "curved.npz": (npz(**on("Y u v"), X=on("X")["X"] + 0.1 * np.sin(on("Y")["Y"])), "do not follow one axis"),
    "twice.npz": (npz(**on("u v"), U=GAS["v"]), "several arrays"),
    "masked.nc": (netcdf("scipy", YX | {"u": (("y", "x"), np.nan * GAS["u"].T)}, {}, encoding=PACKED), "missing"),
    "open.npz": (npz(**on("u v"), x=np.linspace(0, SIDE, NX), y=line(NY)), "must be periodic"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_file_is_refused_with_its_cause(tmp_path, name):
    BROKEN[name][0](tmp_path / name)
    with pytest.raises(DgnnError, match=BROKEN[name][1]):
        error_of(tmp_path / name)


@pytest.mark.parametrize("name", ["classic.nc", "y-first.nc", "version-5.mat", "gas.npz", "one-channel.npy"])
@given(share=st.floats(0, 0.9))
def test_a_cut_file_is_refused(tmp_path_factory, name, share):
    path = tmp_path_factory.mktemp("cut") / name
    FILES[name](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(DgnnError) as refusal:
        error_of(path)
    assert "delete" not in str(refusal.value)


def test_the_command_says_what_it_read_and_keys_results_by_it(dgnn):
    pdebench("a.hdf5")
    start = ["simulate", *SMALL_FLOW, "t_end=0", "initial_state=a.hdf5", "input.rescale=true"]
    assert "as (sample, time, x, y); 16 × 16 cell centres" in dgnn(*start).out
    dgnn(*start, "input.sample=1", "input.fields={pressure: null}")
    assert len(list(Path("outputs/runs").glob("*.h5"))) == 2


@pytest.mark.slow
def test_training_from_a_folder_of_files_in_pdebenchs_layout(dgnn):
    """The frames come from a high-order run, so that there is something to learn."""
    from dgnn import Store, load_model
    from dgnn.analysis.fields import on_even_grid
    from dgnn.mesh import Geometry, Mesh

    dgnn("simulate", *SMALL_FLOW, "order=7", "t_end=0.2", "save_every=0.04", "out=fine.h5")
    with Store("fine.h5") as store:
        q = on_even_grid(store[:], Geometry(Mesh([4, 4], BOX), store.basis), 8).swapaxes(0, 1)[:, None]
    gas = problems.dhit2d().equation.primitives(tuple(q))
    arrays = {"Vx": gas.velocity[0], "Vy": gas.velocity[1], "density": gas.density, "pressure": gas.pressure}
    arrays |= dict.fromkeys(["x-coordinate", "y-coordinate"], line(32, 0.5) / SIDE)
    Path("data [1]").mkdir()
    hdf5(**arrays, **{"t-coordinate": 0.04 / SIDE * np.arange(7)})("data [1]/a.hdf5")
    settings = [*SMALL_FLOW, "input.rescale=true", "n_unroll=1", "training.epochs=8", "network.blocks=1"]
    assert "6 times" in dgnn("train", *settings, "training.references=[data [1]]").out
    assert "Reused" in dgnn("train", *settings, "training.references=[data [1]/*.hdf5]").out
    assert read(only("outputs/filtered", "*.h5"), "t") == pytest.approx(0.04 * np.arange(6))
    summary = load_model(only("outputs/training", "d*")).settings["training"]
    assert summary["validation_loss"] < 0.9 * summary["uncorrected_validation_loss"]

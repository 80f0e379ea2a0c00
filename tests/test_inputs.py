"""Files as users save them give the clean result, and bad input is refused before any work."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import SMALL_FLOW, read, relative

START = ["simulate", *SMALL_FLOW, "t_end=0", "dt=0.001", "out=start.h5"]


def velocity(x, y):
    return np.stack([np.sin(x + 1) * np.cos(2 * y + 1), -0.5 * np.cos(x + 1) * np.sin(2 * y + 1)])


def grid(closed=False):
    return np.meshgrid(*(np.linspace(0, 2 * np.pi, n + closed, endpoint=closed) for n in (12, 9)), indexing="ij")


def save_h5(name, **arrays):
    with h5py.File(name, "w") as file:
        file.update(arrays)


FIELD = velocity(*grid())
GRIDS = {
    "plain.npy": lambda name: np.save(name, FIELD),
    "float32.npy": lambda name: np.save(name, FIELD.astype("f4")),
    "big-endian.npy": lambda name: np.save(name, FIELD.astype(">f8")),
    "fortran.npy": lambda name: np.save(name, np.asfortranarray(FIELD)),
    "components-last.npy": lambda name: np.save(name, np.moveaxis(FIELD, 0, -1)),
    "closed.npy": lambda name: np.save(name, velocity(*grid(True))),
    "vorticity.npy": lambda name: np.save(name, 2.5 * np.sin(grid()[0] + 1) * np.sin(2 * grid()[1] + 1)),
    "named.npz": lambda name: np.savez(name, U=FIELD[0], V=FIELD[1], x=grid()[0][:, 0]),
    "vélocité 1.h5": lambda name: save_h5(name, velocity=FIELD.astype(">f4")),
}


@pytest.mark.parametrize("name", GRIDS)
def test_grids_are_interpolated_spectrally(dgnn, name):
    GRIDS[name](name)
    dgnn(*START, f"initial_state={name}")
    assert relative(read("start.h5")[0, 1:3], velocity(*read("start.h5", "x"))) < 1e-6


def test_a_file_with_q_alone_starts_at_zero(dgnn):
    q = np.ones((2, 4, 16, 3, 3), ">f4") * np.reshape([1, 0.5, 0, 9], (4, 1, 1, 1))
    save_h5("bare.h5", q=q)
    dgnn(*START, "initial_state=bare.h5")
    assert list(read("start.h5", "t")) == [0] and read("start.h5")[0, :, 5, 1, 2] == pytest.approx([1, 0.5, 0, 9])


def test_yaml_with_a_byte_order_mark_crlf_and_exponents(dgnn):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/short.yaml").write_bytes("\ufeff# @package _global_\r\nt_end: 1e-3\r\n".encode())
    dgnn("simulate", "--config-dir", "mine", "experiment=short", "out=a.h5")
    assert list(read("a.h5", "t")) == [0, 0.001]


SETTINGS = [
    ("fly", "generate-reference"),
    ("train equation=nope", "Choose one of: blast, bump, burgers1d, "),
    ("train network=nope", "resnet"),
    ("train training.epoch=3", "Did you mean epochs"),
    ("train equation.viscosty=3", "Did you mean viscosity"),
    ("train training.epochs=many", "training.epochs"),
    ("train training.epochs=0", "at least 1"),
    ("train training.learning_rate=nan", "training.learning_rate"),
    ("train training.split=[0.5,0.1]", "sum to 1"),
    ("train training.weights=[1,2]", "one weight for each"),
    ("train n_unroll=0", "n_unroll=0"),
    ("train n_unroll=2.5", "whole number"),
    ("train n_unroll=fast", "curriculum"),
    ("train -m n_unroll=1,-1", "n_unroll=-1"),
    ("train -m n_unroll=1,151", "longer than the training data"),
    ("train n_unroll=151", "longer than the training data"),
    ("train poly_order.low=5", "must be below"),
    ("train poly_order.dt_low=0.02 poly_order.dt_high=0.003", "whole multiple"),
    ("train network.units=0", "network.units"),
    ("train network.stencil=star", "halo"),
    ("train network=symmetric", "gas on a 2D or 3D box"),
    ("train network._target_=no.such.Module", "cannot be imported"),
    ("train order=3", "poly_order.low"),
    ("train oops", "key=value"),
    ("simulate order=13", "1 to 12"),
    ("simulate dt=-1", "dt=-1"),
    ("simulate t_end=inf", "t_end"),
    ("simulate equation.viscosity=-1", "equation.viscosity"),
    ("simulate equation.viscosity=thick", "equation.viscosity"),
    ("simulate backend=gpu", "auto, native, xla"),
    ("simulate backend=native", "backend=xla"),
    ("simulate mesh=warped", "2D meshes only"),
    ("simulate equation=dhit2d mesh=warped mesh.mapping.amplitude=0.5", "folds"),
    ("simulate equation=dhit2d scheme.surface_flux=hll", "llf, roe, hllc"),
    ("simulate equation=dhit2d mesh.elements=[4]", "mesh.bounds"),
    ("simulate equation=dhit2d mesh.bounds=[[1,0],[0,1]]", "low < high"),
    ("simulate equation=dhit2d mesh.elements=[90000,90000]", "GB of memory"),
    ("simulate equation=dhit2d mesh.elements=[5,4] devices=2", "does not divide"),
    ("simulate equation=dhit2d order=7 t_end=9000 save_every=0.001", "its disk has"),
    ("simulate initial_state=absent.h5", "absent.h5 is missing"),
    ("infer model=absent", "dhit2d-p3"),
    ("infer save_every=0.03", "whole number of the model's steps"),
    ("report sweep=.", "holds no jobs"),
]


@pytest.mark.parametrize("command, words", SETTINGS)
def test_bad_settings_are_refused_before_any_work(dgnn, command, words):
    assert words in dgnn(*command.split(), fails=True).err
    assert not list(Path().rglob("*.h5"))


def truncated(name):
    save_h5(name, q=np.ones((1, 4, 16, 4, 4)))
    Path(name).write_bytes(Path(name).read_bytes()[:5000])


def with_attributes(name, **attributes):
    save_h5(name, q=np.ones((1, 4, 16, 4, 4)))
    with h5py.File(name, "r+") as file:
        file.attrs.update(attributes)


FILES = {
    "cut.h5": (truncated, "truncated"),
    "text.h5": (lambda name: Path(name).write_text("u,v"), "not HDF5"),
    "sheet.xlsx": (lambda name: Path(name).write_bytes(b"PK\3\4\0\0\0" * 9), "as CSV"),
    "foreign.h5": (lambda name: save_h5(name, temperature=[1.0]), "temperature"),
    "flat.h5": (lambda name: save_h5(name, q=np.ones(5)), "snapshot, variable"),
    "other-mesh.h5": (lambda name: save_h5(name, q=np.ones((1, 4, 9, 4, 4))), "mesh.elements"),
    "other-box.h5": (lambda name: save_h5(name, q=np.ones((1, 4, 16, 4, 4)), x=np.ones((2, 16, 4, 4))), "mesh.bounds"),
    "nan.h5": (lambda name: save_h5(name, q=np.full((1, 4, 16, 4, 4), np.nan)), "non-finite"),
    "vacuum.h5": (lambda name: save_h5(name, q=np.ones((1, 4, 16, 4, 4))), "pressure falls to"),
    "newer.h5": (lambda name: with_attributes(name, format_version=99), "version 99"),
    "partial.h5": (lambda name: with_attributes(name, status="partial"), "half written"),
    "pickled.npy": (lambda name: Path(name).write_bytes(pickle.dumps(FIELD)), "pickled"),
    "complex.npy": (lambda name: np.save(name, FIELD + 0j), "real numbers"),
    "inf.npy": (lambda name: np.save(name, FIELD + np.inf), "non-finite"),
    "either-axis.npy": (lambda name: np.save(name, np.ones((2, 8, 2))), "could both be"),
    "both.npz": (lambda name: np.savez(name, velocity=FIELD, vorticity=FIELD[0]), "more than one field"),
    "swirl.npy": (lambda name: np.save(name, 1 + FIELD[0]), "must be zero"),
    "elsewhere.npz": (lambda name: np.savez(name, velocity=FIELD, x=np.arange(12)), "mesh.bounds"),
}


@pytest.mark.parametrize("name", FILES)
def test_bad_files_are_refused_by_name(dgnn, name):
    write, words = FILES[name]
    write(name)
    message = dgnn(*START, f"initial_state={name}", fails=True).err
    assert name in message and words in message and "delete" not in message and not Path("start.h5").exists()


@pytest.mark.parametrize(
    "nodes, times, words",
    [(4, [0, 0.002], "not above"), (5, [0, 0.003], "no whole multiple"), (5, [0, 0.002, 0.006], "evenly spaced")],
)
def test_unfit_references_are_refused(dgnn, nodes, times, words):
    save_h5("mine.h5", q=np.ones((len(times), 4, 16, nodes, nodes)), t=times)
    assert words in dgnn("train", *SMALL_FLOW, "n_unroll=1", "training.references=[mine.h5]", fails=True).err

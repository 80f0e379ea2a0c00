"""The shipped 3D model."""

import numpy as np
import pytest
from helpers import read

from dgnn import Store
from dgnn.analysis.statistics import Statistics
from dgnn.learning.model_file import find_model

VORTEX = ["equation=tgv3d", "mesh.elements=[3,3,3]", "equation.reynolds=200", "equation.mach=0.3", "precision=float32"]


@pytest.mark.slow
def test_it_brings_a_vortex_nearer_to_a_high_order_run(dgnn):
    said = dgnn("infer", "model=flow3d-p3", *VORTEX, "t_end=3", "compare=true", "statistics.start=1", "out=a.h5").out
    plain, corrected = (float(word) for word in said.split("t=3 ")[-1].replace("│", " ").split()[:2])
    assert corrected < plain / 1.3 and read("a.h5", "t")[-1] == 3
    with Store("a.h5") as store:
        assert Statistics.of(store).duration == pytest.approx(2)
        mass = (store[:][:, 0] * store.basis.tensor_weights(3)).reshape(len(store), -1).sum(axis=1)
    assert np.ptp(mass) < 1e-5 * mass[0]
    assert find_model("flow3d-p3").stat().st_size < 5e6


def test_a_2d_gas_is_refused(dgnn):
    assert "in 3D" in dgnn("infer", "model=flow3d-p3", "equation=dhit2d", fails=True).err


@pytest.mark.slow
def test_fine_tuning_starts_from_it(dgnn):
    short = ["training.duration=0.5", "training.epochs=1", "training.updates_per_epoch=2", "n_unroll=1"]
    assert "before fine-tuning" in dgnn("train", "model=flow3d-p3", *VORTEX, *short).out

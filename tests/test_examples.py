import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from helpers import SHORT_BURGERS, only, read

CONFIGS = ["--config-dir", ROOT / "examples/configs"]


def last_words(name, capsys):
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return [line.split()[-1] for line in capsys.readouterr().out.splitlines()]


def test_differentiate(capsys):
    backend, slope = last_words("differentiate.py", capsys)
    assert backend == "native" and float(slope) == pytest.approx(-0.4, rel=0.01)


@pytest.mark.slow
def test_own_network(capsys):
    plain, corrected = map(float, last_words("own_network.py", capsys)[-2:])
    assert corrected < plain / 3


def test_own_equation(capsys):
    backend, drift = last_words("own_equation.py", capsys)
    assert backend == "native" and abs(float(drift)) < 1e-14


def test_own_equation_from_the_command_line(dgnn):
    sys.path.append(str(ROOT))
    assert "native" in dgnn("simulate", *CONFIGS, "equation=shallow_water", "t_end=0.2", "out=a.h5").out
    assert read("a.h5").shape == (2, 3, 64, 4, 4) and np.abs(read("a.h5")[1, 1]).max() > 1e-3


def test_own_network_from_the_command_line_needs_trust_to_load_alone(dgnn):
    sys.path.append(str(ROOT))
    dgnn("infer", *CONFIGS, "network=own", *SHORT_BURGERS)
    model = f"model={only('outputs/training', 'b*')}"
    assert "trust_model=true" in dgnn("infer", model, "t_end=0.1", fails=True).err
    dgnn("infer", model, "t_end=0.2", "trust_model=true", "out=again.h5")
    assert np.array_equal(read("again.h5"), read(only("outputs/runs", "*corrected*.h5")))


def test_editing_a_users_module_does_not_reuse_its_results(dgnn):
    for strength in ("0.5", "0.75"):
        Path("my_flux.py").write_text(f"def flux(eq, a, b, n):\n    return [{strength} * a[0] ** 2]\n")
        dgnn("simulate", "scheme.surface_flux={_target_:my_flux.flux}", "t_end=0.02")
    assert len(list(Path("outputs/runs").glob("*.h5"))) == 2

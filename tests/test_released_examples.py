"""The examples of the releases run unchanged. Those that `examples/` has since rewritten are kept as fixtures."""

import runpy

import pytest
from conftest import ROOT

EXAMPLES = ROOT / "tests/fixtures/released_examples"


def last_words(name, capsys):
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    return [line.split()[-1] for line in capsys.readouterr().out.splitlines()]


def test_own_network(capsys):
    plain, corrected = map(float, last_words("own_network.py", capsys))
    assert corrected < plain / 3


@pytest.mark.slow
def test_differentiate(capsys):
    backend, slope = last_words("differentiate.py", capsys)
    assert backend == "native" and float(slope) == pytest.approx(-0.4, rel=0.01)


@pytest.mark.slow
def test_find_inflow(capsys):
    assert float(*last_words("find_inflow.py", capsys)) == pytest.approx(0.7, abs=0.01)

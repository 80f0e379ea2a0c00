"""Every figure of a report has its numbers in a CSV file, and a sweep over seeds gives their spread."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import only

from dgnn import Store
from dgnn.mesh.generators import annulus
from dgnn.report import Page, Panel, Series, curves, images, plot
from dgnn.report.pictures import mesh_figure


def columns(path):
    with open(path, encoding="utf-8") as file:
        names, *rows = csv.reader(file)
    return {name: [cell for cell in cells if cell] for name, cells in zip(names, zip(*rows))}


def numbers(path):
    return {name: np.array(cells, float) for name, cells in columns(path).items()}


@pytest.fixture(autouse=True)
def blank_pictures(monkeypatch):
    """Drawing them is most of a report's time."""
    monkeypatch.setattr(plot.Plot, "savefig", lambda self, path, **options: Path(path).write_bytes(b""))


def test_curves_keep_their_medians_bands_and_own_axes(tmp_path):
    page = Page("", tmp_path)
    page.table("a", "A table of the same name", ["kept"], [[1]])
    runs = Series("=runs", [0, 1], [[1, 2], [3, np.inf], [8, 4]])
    page.figure("a", "", curves([Panel("t", "e", [runs, Series("short", [5], [-6])], log_y=False)]))
    assert columns(tmp_path / "a.csv") == {"kept": ["1"]} and 'href="a-2.csv"' in page.write().read_text()
    assert {name: list(values) for name, values in numbers(tmp_path / "a-2.csv").items()} == {
        "t of =runs: e": [0, 1],
        "'=runs: e": [3, 4],
        "'=runs: e (least)": [1, 2],
        "'=runs: e (most)": [8, np.inf],
        "t of short: e": [5],
        "short: e": [-6],
    }


def test_pictures_keep_each_value_with_its_place_even_when_thinned(tmp_path, monkeypatch):
    monkeypatch.setattr(plot, "MOST_PICTURE_ROWS", 100)
    page, x, t = Page("", tmp_path), np.arange(30.0), np.arange(20.0)
    page.figure("field", "", images(x, t, [("u", {"run": x - 100 * t[:, None]})], ("x", "t")))
    found = numbers(tmp_path / "field.csv")
    assert 50 < len(found["x"]) <= 100 and found["run: u"] == pytest.approx(found["x"] - 100 * found["t"])
    page.figure("mesh", "", mesh_figure(annulus()))
    found = columns(tmp_path / "mesh.csv")
    radii = np.hypot(np.array(found["x"], float), np.array(found["y"], float))
    assert set(found["boundary"]) == {"inner", "outer"}
    assert radii[-found["boundary"].count("outer") :] == pytest.approx(radii.max(), rel=1e-3)


@pytest.mark.slow
def test_a_sweep_over_seeds_has_spectra_a_spread_and_the_numbers_of_each_figure(dgnn):
    printed = dgnn("report", "-m", "model=dhit2d-p3", "seed=5,6,7", "t_end=0.05", "held_out=1").out
    folder = only("outputs/reports", "*/index.html").parent
    figures = re.findall(r"<figcaption>(.*?)</figcaption><img", (folder / "index.html").read_text(encoding="utf-8"))
    assert len(figures) == len(list(folder.glob("*.png"))) > 3
    for caption in figures:
        (file,) = re.findall(r'href="([^"]*\.csv)"', caption)
        assert all(len(values) for values in numbers(folder / file).values())

    spectra, energies = numbers(folder / "compared_spectra.csv"), []
    for path in Path("outputs/runs").glob("*corrected*.h5"):
        with Store(path) as store:
            q, weights = store[-1], store.basis.tensor_weights(2)
        energies.append((0.5 * (q[1:3] / q[0]) ** 2 * weights).sum() / (4 * q.shape[1]))
    reference, uncorrected, corrected = (
        spectra[f"{name}: E(k) [t=0.05]"] for name in ("reference P7", "uncorrected P3", "corrected")
    )
    assert corrected.sum() == pytest.approx(np.median(energies), rel=0.1)
    assert np.abs(np.log(corrected / reference)).mean() < np.abs(np.log(uncorrected / reference)).mean() / 2

    histories = columns(folder / "error_histories.csv")
    momentum = np.hypot(*(np.array(histories[name], float) for name in ("l2_rho_u", "l2_rho_v")))
    after, before = momentum[np.isclose(np.array(histories["t"], float), 0.05)].reshape(2, 3)
    with open(folder / "seeds.csv", encoding="utf-8") as file:
        spread = {(row["run"], row["quantity"]): row for row in csv.DictReader(file)}
    for quantity, values in (("L2", after), ("error reduction", before / after)):
        row = spread["corrected", f"{quantity} at t=0.05"]
        assert [float(row[name]) for name in ("least", "median", "most")] == pytest.approx(np.sort(values))
    assert "The spread over seeds" in printed

    # The three jobs share their model, and so its one held-out flow.
    held_out, drawn = columns(folder / "held_out.csv"), numbers(folder / "held_out_errors.csv")
    assert len(held_out["flow"]) == 1 and held_out["flow"][0] not in ("seed 5", "seed 6", "seed 7")
    assert drawn["corrected: error reduction"][-1] == float(held_out["error reduction"][0]) > 2

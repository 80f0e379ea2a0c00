"""The manual's code runs, and its reference is whole. `make docs` checks its links."""

import inspect
import re
import shlex
import shutil
import sys
from pathlib import Path
from types import ModuleType

import pytest
from conftest import ROOT

import dgnn as library

DOCS = ROOT / "docs"
PUBLIC = {f"dgnn.{name}": (library, name) for name in library.__all__}
PUBLIC |= {f"dgnn.analysis.{name}": (library.analysis, name) for name in library.analysis.__all__}


def blocks(page, language):
    """The page's code in that language, but for any block that follows the comment `not run`."""
    return re.findall(rf"(?ms)(?<!<!-- not run -->\n)^```{language}\n(.*?)^```", page.read_text())


def shortened(text, changes):
    for whole, short in changes.items():
        assert whole in text
        text = text.replace(whole, short)
    return text


@pytest.fixture
def readers_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(DOCS / "tutorials/ring.msh", tmp_path)


@pytest.fixture
def run_script(readers_folder, monkeypatch):
    """Runs code as a reader's script, and gives its variables."""

    def run(code):
        script = ModuleType("__main__")
        monkeypatch.setitem(sys.modules, "__main__", script)
        exec(code, vars(script))
        return script

    return run


def test_every_public_name_is_in_the_reference_once():
    pages = "".join(page.read_text() for page in DOCS.glob("reference/api/*.md"))
    listed = re.findall(r"(?m)^::: (\S+)", pages)
    assert [name for name in PUBLIC if listed.count(name) != 1] == []


def test_every_public_name_has_a_docstring_with_an_example():
    docstrings = {name: inspect.cleandoc(getattr(*home).__doc__ or "") for name, home in PUBLIC.items()}
    assert [name for name, text in docstrings.items() if not re.search(r"(?m)^Examples?:\n +(```|>>>)", text)] == []


def test_pages_that_are_named_outside_the_manual_exist():
    sources = [
        path for folder in ("dgnn", "benchmarks", "scripts", "examples") for path in ROOT.glob(f"{folder}/**/*.py")
    ]
    sources += [*ROOT.glob("*.md"), *ROOT.glob("configs/**/*.yaml")]
    named = {page for source in sources for page in re.findall(r"\bdocs/[\w/-]+\.(?:md|png)", source.read_text())}
    assert named and [page for page in named if not (ROOT / page).exists()] == []


@pytest.mark.slow
def test_the_first_tutorial(run_script):
    code = "\n".join(blocks(DOCS / "tutorials/first-network.md", "python"))
    short = {"range(14)": "range(5)", "t_end=2,": "t_end=0.2,", "updates=3000": "updates=100"}
    script = run_script(shortened(code, short))
    assert script.scores.median > 1.1 and Path("ring.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_tutorial_on_the_command_line(dgnn, readers_folder):
    page = DOCS / "tutorials/command-line.md"
    files = dict(re.findall(r'(?ms)^```\w+ title="(.*?)"\n(.*?)^```', page.read_text()))
    short = {"train: 12": "train: 2", "duration: 2": "duration: 0.1", "t_end: 2": "t_end: 0.1\nheld_out: 1"}
    short |= {"epochs: 10": "epochs: 1", "updates_per_epoch: 200": "updates_per_epoch: 10"}
    Path("ring.py").write_text(files["ring.py"])
    Path("ring.yaml").write_text(shortened(files["ring.yaml"], short))
    said = [dgnn(*shlex.split(line)[1:]).out for line in "".join(blocks(page, "sh")).splitlines()]
    assert sum("Training flow" in text for text in said) == 1 and "held-out" in said[1]
    assert list(Path("outputs").glob("reports/*/index.html")) and list(Path("outputs").glob("export/*/series.pvd"))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page.name for page in sorted(DOCS.glob("how-to/*.md")) if blocks(page, "python")])
def test_the_python_of_a_how_to_page(page, run_script, capsys):
    run_script("\n".join(blocks(DOCS / "how-to" / page, "python")))
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["calm_wake", "least_drag", "assimilate"])
def test_a_tutorial_on_gradients(name, run_script, capsys, optimised):
    code = (ROOT / f"examples/{name}.py").read_text()
    run_script(code)
    *_, first, second = numbers = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert len(code.splitlines()) < 80 and len(list(Path().glob("*.png"))) == 1
    if name == "assimilate":
        assert first < second / 2 and numbers[3] == pytest.approx(0.01, rel=0.02)
    else:
        assert second < {"calm_wake": 0.94, "least_drag": 0.999}[name] * first

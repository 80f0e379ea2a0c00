"""What a command says of its keys and its flow before it works, and what a restart takes from its store."""

import argparse
import re
import shlex
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import ROOT
from helpers import read, relative

from dgnn import Store
from dgnn.cli.main import COMMANDS

DUCT = """equation: flow
equation.density: 1.177
equation.pressure: 101325
equation.velocity: [30, 0]
equation.viscosity: 0.00185
mesh: {elements: [2, 2], bounds: [[0, 0.04], [0, 0.01]]}
boundaries:
  x_min: {type: inflow}
  x_max: {type: outflow}
  default: {type: wall}
"""
IN_DUCT = "simulate experiment=duct.yaml"


@pytest.fixture
def before_work(dgnn, monkeypatch, caplog):
    """Runs a command up to its stage. Gives what it printed, its warnings and the config that the stage got."""
    configs = []
    stage = SimpleNamespace(main=lambda config, *_: configs.append(config))
    monkeypatch.setattr("dgnn.cli.launch.import_module", lambda name: stage)
    monkeypatch.setattr("dgnn.cli.sweeps.report", lambda folder: None)
    Path("duct.yaml").write_text(DUCT)

    def run(command):
        caplog.clear()
        out = dgnn(*shlex.split(command)).out
        return SimpleNamespace(out=out, warnings="\n".join(caplog.messages), config=configs[-1])

    return run


@pytest.mark.parametrize(
    "command, words",
    [
        ("train +training.epoch=3", "training.epoch is not a setting. Did you mean epochs"),
        ("train +training.loss._target_=no.such", "training.loss._target_=no.such cannot be imported"),
        ("train +training.penalty._target_=no.such", "training.penalty is not a setting"),
        ("simulate ++residual_tolerance=1e-8", "residual_tolerance is not a setting"),
        ("simulate +scheme={flux:roe}", "scheme.flux is not a setting"),
        ("simulate -m +sponge.size=1,2", "sponge.size is not a setting"),
        ("simulate equation=taylor_green statistics.start=2 t_end=1", "statistics.start is after t_end=1"),
        ("simulate equation=flow scheme.surface_flux=llf scheme.acoustic_dissipation=0.5", "scales Roe's flux"),
        ("run out=a.h5", "out has no meaning for `dgnn run`"),
        ("train training.flows.train=100000000", "training.flows.train=100000000 is out of range"),
        ("train seed=18446744073709551616", "seed=18446744073709551616 is out of range"),
        ("simulate threads=10000000000", "threads=10000000000 is out of range"),
    ],
)
def test_keys_that_are_refused(dgnn, command, words):
    assert words in dgnn(*command.split(), fails=True).err and not list(Path().rglob("*.h5"))


@pytest.mark.parametrize(
    "command, key, reason",
    [
        (f"{IN_DUCT} equation.viscosity=0 +boundaries.y_max={{type:wall,velocity:[1,0]}}", "y_max.velocity", "viscos"),
        (f"{IN_DUCT} equation.mach=0.2", "equation.mach", "equation.pressure is given"),
        (f"{IN_DUCT} sponge.rate=1 sponge.strength=2", "sponge.strength", "sponge.rate"),
        ("simulate equation=cylinder mesh.elements=[4,4]", "mesh.elements", "mesh.generator"),
        ("simulate equation=dhit2d seed=2 initial.velocity=[1,0]", "seed", "random"),
        ("simulate -m seed=1,2", "seed", "random"),
        ("infer model=dhit2d-p3 network.hold=2", "network.hold", "the model fixes"),
        ("infer model=dhit2d-p3 network=gated", "network", "the model fixes"),
        ("train training.decay_rate=0.5", "training.decay_rate", "exponential"),
    ],
)
def test_a_key_with_no_effect_is_named_with_its_reason(before_work, command, key, reason):
    assert re.fullmatch(rf"(\S*{key} has no effect: .*{reason}.*\n?)+", before_work(command).warnings)


def test_a_cached_result_comes_with_the_warning_too(dgnn, caplog):
    Path("case.yaml").write_text("t_end: 0.02\ntraining:\n  epochs: 3\n")
    dgnn("simulate", "t_end=0.02")
    assert "Reused" in dgnn("simulate", "experiment=case.yaml").out
    assert caplog.messages == ["training.epochs has no effect: `dgnn simulate` uses no such setting."]


def test_a_key_that_another_refers_to_is_used(before_work):
    said = before_work("train +nu=0.05 equation.viscosity=${nu} seed=3")
    assert (said.warnings, said.config.equation["viscosity"], said.config.training.seed) == ("", 0.05, 3)


def documented_commands():
    """Those that need no file of the reader's."""
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))):
        text = page.read_text().replace("\\\n", " ")
        for line in re.findall(r"(?m)^dgnn ([^#\n]*)", text) + re.findall(r"`dgnn (bench [^`]*)`", text):
            if line.split()[0] in COMMANDS and not re.search(
                r"\.(msh|su2|h5|yaml|hdf5|inp|nc|npz)\b|FOLDER|PATH|HOST|hydra/|^list|my_data", line
            ):
                yield " ".join(line.split())


@pytest.mark.slow
@pytest.mark.parametrize("command", dict.fromkeys(documented_commands()))
def test_the_manuals_commands_get_no_warning(before_work, command):
    assert before_work(command).warnings == ""


def test_the_line_of_conditions(before_work):
    said = before_work(f"{IN_DUCT} reference.length=0.01 +boundaries.y_max={{type:wall,temperature:9e4}}")
    assert said.warnings == "" and said.out == (
        "Mach 0.0864, Re 190.86 on a length of 0.01, at the free stream's speed, 30. "
        "Start: density 1.177, pressure 1.013e+05, temperature 8.609e+04. Boundaries: x_min: inflow (density 1.177, "
        "speed 30); x_max: outflow (pressure 1.013e+05); y_min: wall (adiabatic); y_max: wall (temperature 9e+04).\n"
    )


def test_a_free_stream_that_is_replaced_everywhere_is_not_the_measure(before_work):
    said = before_work("simulate equation=flow equation.viscosity=0.01 initial.density=4")
    assert said.out.startswith("Mach 0.2, Re 400 on a length of 1, at the top speed of the initial state, 1.")


@pytest.mark.parametrize(
    "command, words",
    [
        (f"{IN_DUCT} +boundaries.default.temperature=300", "a ratio of 0.00348. A temperature is p / rho"),
        (f"{IN_DUCT} +boundaries.x_min.temperature=300", "On x_min, the temperature is 300"),
        (f"{IN_DUCT} +boundaries.x_max.pressure=1", "On x_max, the pressure is 1,"),
        (f"{IN_DUCT} +boundaries.x_min.velocity=[3470*y/0.01,0]", "boundary x_min, the speed 3470 is Mach 10."),
        (f"{IN_DUCT} initial.pressure=1", "initial state, the speed 30 is Mach 27.5"),
        (f"{IN_DUCT} equation.viscosity=100", "rarefied"),
        ("simulate equation=flow equation.mach=0.5 equation.velocity=[170,0] scheme.shock_capturing=true", "Mach 85."),
    ],
)
def test_implausible_conditions_are_named(before_work, command, words):
    assert words in before_work(command).warnings


@pytest.mark.parametrize("preset", ["forward_step", "riemann2d", "shu_osher", "blast", "euler2d_mms", "channel"])
def test_fast_presets_are_plausible(before_work, preset):
    said = before_work(f"simulate equation={preset}")
    assert said.out.startswith("Mach") and said.warnings == ""


@pytest.mark.parametrize(
    "case",
    [
        "equation=taylor_green equation.viscosity=0.05 mesh.elements=[3,2] scheme.closure=vreman order=2 backend=xla",
        "equation.viscosity=0.1 equation.boundary=periodic mesh.elements=[5] order=4 precision=float32 probes=[[0.5]] "
        "record_every=0.004",
    ],
)
def test_a_restart_from_a_periodic_box_is_the_same_run(dgnn, case):
    dgnn("simulate", *case.split(), "dt=0.002", "t_end=0.016", "out=whole.h5")
    dgnn("simulate", *case.split(), "dt=0.002", "t_end=0.008", "out=half.h5")
    dgnn("simulate", "initial_state=half.h5", "backend=xla", "t_end=0.016", "out=rest.h5")
    assert relative(read("rest.h5")[-1], read("whole.h5")[-1]) < 1e-13
    with Store("rest.h5") as rest, Store("whole.h5") as whole:
        for key in ("equation", "mesh", "scheme", "order", "dt", "precision", "probes", "record_every"):
            assert rest.config[key] == whole.config[key]


def test_a_restart_from_a_store_of_the_first_release(before_work):
    shutil.copy(ROOT / "tests/fixtures/v1/store.h5", "old.h5")
    config = before_work("simulate initial_state=old.h5 equation.viscosity=0.5").config
    with Store("old.h5") as store:
        assert config.equation == store.config["equation"] | {"viscosity": 0.5}
        assert (config.mesh.elements, config.order) == (store.config["mesh"]["elements"], store.basis.degree)


def test_a_restart_of_a_flow_with_a_name_of_its_own(dgnn, request):
    flow = "equation=cavity equation.name=mine mesh.elements=[2,2] backend=xla t_end=0 dt=0.001"
    dgnn("simulate", *flow.split(), "out=a.h5")
    before_work = request.getfixturevalue("before_work")
    config = before_work("simulate initial_state=a.h5").config
    assert (config.equation["viscosity"], config.boundaries["y_max"]["velocity"], config.dt) == (0.001, [1, 0], 0.001)
    config = before_work("simulate initial_state=a.h5 equation.prandtl=1").config
    assert (config.equation["viscosity"], config.equation["prandtl"], config.dt) == (0.001, 1, None)


def test_a_restart_keeps_its_flow_under_a_model_and_names_the_rest(dgnn, request):
    flow = "equation=dhit2d equation.viscosity=0.005 scheme.closure=vreman statistics.start=0 backend=xla"
    dgnn("simulate", *flow.split(), "t_end=0", "dt=0.001", "out=a.h5")
    before_work = request.getfixturevalue("before_work")
    for model in ("dhit2d-p3", "flow2d-p3"):
        said = before_work(f"infer model={model} initial_state=a.h5")
        assert said.config.equation["viscosity"] == 0.005 and "this run has no closure" in said.warnings
    said = before_work("simulate initial_state=a.h5 statistics.every=0.1 scheme.closure_constant=0.2 initial.density=2")
    assert (said.config.statistics.start, said.config.scheme.closure) == (0, "vreman")
    assert said.warnings == "initial.density has no effect: initial_state gives the whole start."


@pytest.mark.parametrize("text", ["", "\n  \n", "# to do\n", "---\n", "{}", "boundaries:\n"])
def test_an_empty_case_file_is_refused(dgnn, text):
    Path("a.yaml").write_text(text)
    assert "a.yaml holds no settings" in dgnn("simulate", "experiment=a.yaml", fails=True).err


def test_a_key_that_a_case_file_sets_twice_is_named(before_work):
    Path("a.yaml").write_text("mesh.elements: [3]\nmesh: {elements: [4]}\n")
    assert "sets mesh.elements twice" in before_work("simulate experiment=a.yaml").warnings


def test_numbers_in_quotes_are_numbers(before_work):
    Path("a.yaml").write_text(
        "equation: {name: flow, viscosity: '0.01', velocity: ['1', ' −.5 ']}\n"
        "n_unroll: '3'\nprobes: [['0.5', '1e-1']]\n"
        "mesh: {bounds: [['0', '1'], [0, '2']], elements: ['2', 2]}\nsponge: {width: {x_max: '0.5'}}\n"
    )
    config = before_work("train experiment=a.yaml").config
    assert (config.equation["viscosity"], config.equation["velocity"], config.n_unroll) == (0.01, [1, -0.5], 3)
    assert (config.probes, config.mesh.bounds, config.sponge.width) == ([[0.5, 0.1]], [[0, 1], [0, 2]], {"x_max": 0.5})


def test_a_users_target_gets_numbers_only_where_it_takes_them():
    from dgnn.support.targets import build

    made = build("equation", {"_target_": "textwrap.TextWrapper", "width": "12", "initial_indent": "007"})
    assert (made.width, made.initial_indent) == (12, "007")


@pytest.mark.parametrize(
    "keys, sizes",
    [
        ("equation=tgv3d network=general_3d", {"channels": None, "depth": None, "sound": 3}),
        ("equation=tgv3d network=general_3d ~network.channels ~network.depth", {"channels": None, "sound": 3}),
        ("equation=tgv3d network=symmetric", {"channels": 4, "depth": 2}),
        ("experiment=tuned_2b network=resnet", {"channels": None, "features": None, "blocks": 4}),
    ],
)
def test_a_preset_takes_any_network(before_work, keys, sizes):
    network = before_work(f"train {keys}").config.network
    assert {key: network.get(key) for key in sizes} == sizes


def test_an_initial_jump_on_an_edge_stays_there(dgnn):
    jump = ["equation=flow", "mesh.elements=[2,1]", "initial.density=where(x<0,2,1)", "backend=xla"]
    dgnn("simulate", *jump, "t_end=0", "dt=0.001", "out=a.h5")
    assert [np.unique(element).tolist() for element in read("a.h5")[0, 0]] == [[2], [1]]


def test_argparse_is_given_only_text_as_help(dgnn, monkeypatch):
    """Python 3.14 checks that as each option is added."""
    add = argparse.ArgumentParser._add_action

    def checked(parser, action):
        assert isinstance(action.help, str | None)
        return add(parser, action)

    monkeypatch.setattr(argparse.ArgumentParser, "_add_action", checked)
    assert "t_end: 2.0" in dgnn("simulate", "t_end=2", "--cfg", "job").out


def test_a_fast_inlet_is_the_measure_though_it_passes_through_the_free_streams_speed(before_work):
    profile = "['5*(1-y^2)',0]"
    duct = "+boundaries.default.type=wall +boundaries.x_max.type=outflow +boundaries.x_min.type=inflow"
    said = before_work(f"simulate equation=flow {duct} +boundaries.x_min.velocity={profile} initial.velocity={profile}")
    assert said.out.startswith("Mach 0.5,")


def test_forces_against_a_pressure_that_the_gas_does_not_have_are_warned_of(before_work):
    said = before_work("simulate equation=flow +boundaries.default.type=slip initial.pressure=20")
    assert "measured against the free stream's, 71.43" in said.warnings


def test_the_keys_of_a_condition_without_faces_get_that_reason(before_work):
    sides = " ".join(f"+boundaries.{side}.type=slip" for side in ("x_min", "x_max", "y_min", "y_max"))
    said = before_work(
        f"simulate equation=cavity {sides} ~boundaries.y_max.velocity +boundaries.default.temperature=70"
    )
    assert "default.temperature has no effect: all faces have conditions of other names" in said.warnings

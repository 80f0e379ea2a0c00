"""Each key of the config is changed in turn: the result changes, or dgnn names the key and says why not.

The keys come from the schema, so a new one is tried by itself. The converse holds too: named keys change nothing.
"""

import copy
import inspect
import json
import logging
import re
import typing
from dataclasses import asdict, dataclass
from functools import reduce
from pathlib import Path

import h5py
import hydra
import numpy as np
import pytest
import xarray
from conftest import ROOT
from helpers import only
from omegaconf import OmegaConf

from dgnn import DgnnError, Solver
from dgnn.cli.launch import CONFIGS
from dgnn.config.keys.given import is_under, leaves
from dgnn.config.schema import Config
from dgnn.config.settings import settle, typed
from dgnn.learning.model_file import read_model, write_model

BURGERS_MODEL = str(ROOT / "tests/fixtures/v1/model.npz")

# Other values for keys whose type suggests none that is valid. The first that differs from the case's is taken.
OTHERS = {
    "equation._target_": ["no.such"],
    "network._target_": ["no.such"],
    "equation.boundary": ["printed"],
    "equation.body_force": [[0.5, 0]],
    "equation.pressure": [9.0, 10.0],
    "equation.gas_constant": [2.0],
    "equation.temperature": [9.0],
    "reference.centre": [[0.1, 0.2]],
    "mesh.mapping": [{"_target_": "dgnn.mesh.warp", "amplitude": 0.02}],
    "mesh.generator": [{"_target_": "no.such"}],
    "mesh.file": ["mesh.file"],
    "mesh.curve": [["no_such"]],
    "scheme.nodes": ["gauss", "lobatto"],
    "scheme.volume_flux": ["central", "llf"],
    "scheme.surface_flux": ["llf", "central"],
    "scheme.time": ["ck45", "rk3"],
    "scheme.alpha_max": [0.01],
    "scheme.positivity": [1.0],
    "scheme.closure": ["smagorinsky", "vreman"],
    "boundaries": [{"default": {"type": "wall"}}],
    "training.pool": [2, 3],
    "initial.density": [1.1],
    "initial.velocity": [[0.7, 0.2]],
    "initial.pressure": [7.5],
    "sponge.width": [0.3, 0.4],
    "sponge.rate": ["x*x", 2.0],
    "probes": [[[0.3, 0.2]]],
    "record_every": [0.008],
    "reference.lift": [[0, -1]],
    "steady.tolerance": [0.01],
    "steady.max_steps": [1],
    "statistics.start": [0.0],
    "statistics.every": [0.004],
    "order": [3, 2],
    "dt": [0.001],
    "t_start": [0.004],
    "save_every": [0.008],
    "initial_state": ["initial_state"],
    "model": ["model"],
    "store": ["store"],
    "sweep": ["sweep"],
    "out": ["other.h5"],
    "backend": ["auto", "xla"],
    "precision": ["float32"],
    "guard.energy_rate": [0.1, 1000.0],
    "guard.margin": [0.9999],
    "guard.roughness": [1e-9],
    "compare": [True, False],
    "poly_order.dt_low": [0.01],
    "poly_order.dt_high": [0.001],
    "poly_order.steps": [{2: 0.01}],
    "network.stencil": ["element"],
    "network.scaling": ["standard"],
    "network.precision": ["float64"],
    "training.optimizer": ["adam", "soap"],
    "training.decay": ["cosine", "exponential"],
    "training.decay_rate": [0.5],
    "training.clip": [1e-9],
    "training.clip_each": [1e-9],
    "training.loss": ["means", "state"],
    "training.rerun": [1.0],
    "training.lost": [1e-12],
    "training.data": [{"_target_": "no.such"}],
    "training.weights": [[2.0]],
    "training.noise": [[0.01]],
    "training.split": [[0.5, 0.25, 0.25]],
    "training.restart": [1.0],
    "training.precision": ["float32"],
    "training.references": [["training.references"]],
    "training.flows.validation_duration": [0.08],
    "training.flows.vary": [{"viscosity": [0.02, 0.025]}],
    "training.schedules.curriculum": [[1, 2]],
    "input.time": [0],
    "input.axes": [["sample", "time", "component", "y", "x"]],
    "input.fields": [{"velocity": "other"}],
    "input.dt": [0.016],
    "report.orders": [[2]],
    "report.field_times": [[0.004]],
    "report.spectrum_times": [[0.0]],
    "report.jumps_at": [0.004],
    "pareto.fluxes": [["llf"]],
    "pareto.backends": [["native"]],
    "pareto.precisions": [["float64"], ["float32"]],
    "pareto.models": [["pareto.models"]],
    "pareto.interval": [0.004],
    "pareto.times": [[0.016]],
    "pareto.orders": [[2]],
    "pareto.elements": [[3]],
    "verify.parts": [["time", "boundaries_2d"]],
    "bench.parts": [["startup"]],
    "bench.backends": [["xla"]],
    "bench.precisions": [["float32"]],
    "bench.threads": [[1]],
}
# These give leave, or choose among ways to one result, which has no trace of them. Each has a test of its own.
NO_TRACE = {
    "trust_model",
    "threads",
    "overwrite",
    "training.remat",
    "training.checkpoint_seconds",
    "distributed.processes",
}


@dataclass(frozen=True)
class Setting:
    """A command, and the sections whose keys are run one by one. Of all other keys, only the named ones are run."""

    command: str
    sections: str

    def tries(self, key):
        return any(is_under(key, section) for section in self.sections.split())


GAS = "equation=flow backend=xla mesh.elements=[2,2] equation.mach=0.3 scheme.time=rk3"
CHANNEL = f"""{GAS} equation.viscosity=0.05 ++boundaries.x_min.type=inflow ++boundaries.x_min.pressure=8
    ++boundaries.x_max.type=outflow ++boundaries.x_max.pressure=7.9 ++boundaries.default.type=wall
    ++boundaries.default.temperature=8 ++boundaries.default.velocity=[0.1,0]"""
BRIEF = "order=2 dt=0.002 t_end=0.016"
BURGERS = "training.duration=0.12 training.epochs=2 n_unroll=2 network.units=2 training.optimizer=adam"
BURGERS += " training.batch_size=2"
READING = "input.fields={velocity:one} input.rescale=true"
VORTICES = "equation=dhit2d backend=xla mesh.elements=[2,2] equation.peak_wavenumber=1 poly_order.low=1"
TRAINED = f"""{VORTICES} poly_order.high=3 poly_order.dt_low=0.004 network=gated network.units=2 n_unroll=1
    training.epochs=1 training.duration=0.008 training.optimizer=adam"""
FLOW = "equation mesh scheme boundaries initial sponge seed"
RUN = """order dt t_start t_end save_every out overwrite output_dir backend precision threads devices distributed
    poly_order probes record_every reference statistics trust_model initial_state input"""

VISCOUS = f"simulate {CHANNEL} {BRIEF} statistics.start=0.004 statistics.every=0.008 sponge.width=0.5"
QUICK = {
    "gas": Setting(VISCOUS, "equation boundaries.default sponge.width statistics"),
    "burgers": Setting("simulate t_end=0.04", f"equation mesh.elements mesh.refine scheme.time {RUN}"),
}
SLOW = {
    "gas, the rest": Setting(VISCOUS, f"mesh scheme initial boundaries sponge {RUN}"),
    "inviscid": Setting(
        f"""simulate {CHANNEL} {BRIEF} equation.viscosity=0 equation.pressure=8 sponge.rate=1 scheme.positivity=1e-6
        scheme.shock_capturing=true initial.density='where(x<0.3,1,3)'""",
        FLOW,
    ),
    "steady": Setting("steady equation=cavity mesh.elements=[2,2] equation.viscosity=0.1 order=1", "steady t_end dt"),
    "closure": Setting(f"simulate {VORTICES} {BRIEF} scheme.closure=vreman", "equation seed scheme.closure_constant"),
    "generated mesh": Setting(f"simulate equation=cylinder backend=xla {BRIEF} order=1 t_end=0", "mesh"),
    "restart": Setting(f"simulate equation=dhit2d backend=xla {BRIEF} initial_state=STORE", f"{FLOW} input"),
    "grid file": Setting(f"simulate {VORTICES} t_end=0 initial_state=GRID {READING}", "input seed"),
    "training": Setting(f"train {BURGERS}", "training network n_unroll poly_order seed equation"),
    "replay": Setting(
        f"""train {BURGERS} training.pool=2 training.batch_size=1 training.decay=exponential training.decay_epochs=1
        training.restart=0.01""",
        "training.restart training.decay_rate training.decay_epochs",
    ),
    "schedule": Setting(f"train {BURGERS} n_unroll=curriculum training.schedules.curriculum=[2]", "training.schedules"),
    "many flows": Setting(
        f"filter {TRAINED} training.flows.train=1 training.flows.validation=1", "training seed probes network"
    ),
    "data set": Setting(
        f"filter {TRAINED} training.references=[GRID] {READING} input.dt=0.008",
        "input training t_start initial",
    ),
    "reference": Setting(f"generate-reference {BURGERS}", "training poly_order network out"),
    "model": Setting(f"infer model={BURGERS_MODEL} t_end=0.08 out=a.h5", "model compare check network training"),
    "guard": Setting(
        "infer equation=dhit2d model=WILD backend=xla t_end=0.016 compare=false guard.enabled=true "
        "guard.energy_rate=1000 guard.fade=true guard.roughness=1000",
        "guard",
    ),
    "report": Setting(f"report {TRAINED} t_end=0.008", "report sweep store held_out"),
    "store": Setting("report store=STORE", "report"),
    "export": Setting("export store=STORE", "out output_dir"),
    "mesh": Setting("mesh equation=cavity", "mesh out"),
    "pareto": Setting(
        f"""pareto {TRAINED} pareto.flows=1 pareto.times=[0.008] pareto.interval=0.008 pareto.orders=[1]
        pareto.elements=[2] pareto.fluxes=[roe] pareto.backends=[xla] pareto.precisions=[float64]
        pareto.fast_scheme=false""",
        "pareto",
    ),
    "verify": Setting("verify quick=true verify.parts=[time]", "verify"),
    "bench": Setting("bench bench.parts=[step,training]", "bench quick"),
}


def other_value(key, value):
    if key in OTHERS:
        return next(other for other in OTHERS[key] if other != value)
    if value is None:
        *sections, name = key.split(".")
        section = reduce(lambda kind, part: typing.get_type_hints(kind).get(part, Config), sections, Config)
        kinds = typing.get_args(typing.get_type_hints(section).get(name))
        return next((other for kind, other in ((bool, True), (int, 1), (str, "other")) if kind in kinds), 0.5)
    if isinstance(value, list):
        return [other_value("", item) for item in value]
    if isinstance(value, bool):
        return not value
    return {int: lambda: value + 1, float: lambda: 1.5 * value or 0.05}.get(type(value), lambda: "other")()


def as_text(value):
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{as_text(item)}" for key, item in value.items()) + "}"
    return f"[{','.join(map(as_text, value))}]" if isinstance(value, list) else json.dumps(value)


def triage(command, arguments):
    """For each key its override, and whether dgnn's ledger has it as unused. A key that is refused is not."""
    with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        raw = hydra.compose("config", arguments)
        config = settle(raw, command, arguments).config
        config.poly_order.steps = {}  # which is set whole, as a command line has no whole numbers for keys
        usual = [argument.lstrip("+") for argument in arguments if not argument.startswith("network=")]
        for key, value in leaves(asdict(config)):
            other, section = other_value(key, value), key.partition(".")[0]
            before = copy.deepcopy(raw._get_node(section))
            OmegaConf.update(raw, key, other, force_add=True)
            try:
                keys = settle(raw, command, [*usual, f"{key}={as_text(other)}"])
                is_unused = not any(keys.is_used(name) for name in keys.given if is_under(name, key))
            except DgnnError:
                is_unused = False
            raw[section] = before
            yield key, f"++{key}={as_text(other)}", is_unused


def contents(path):
    """What a file holds, but for the settings that it repeats."""
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            names = []
            file.visit(names.append)
            found = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
            found.pop("statistics/physics", None)  # a hash of the settings
            return {name: repr(np.asarray(data[()]).tolist()) for name, data in found.items()}
    if path.suffix == ".npz":
        with np.load(path) as file:
            return {name: file[name].tobytes() for name in file if name != "header"}
    if path.suffix == ".json":
        found = json.loads(path.read_text())
        repeats_settings = path.name == "config.json" or (isinstance(found, dict) and "config" in found)
        return {} if repeats_settings else dict(leaves({"": found}))
    return {"": path.read_bytes() if path.suffix in (".csv", ".png", ".vtu") else None}


@pytest.fixture
def result_of(dgnn, tmp_path, monkeypatch, caplog):
    """Runs a command in a new folder. Gives what it wrote and how it set its solvers up, and its warnings."""
    solvers, make = set(), Solver.__init__

    def watched(self, *arguments, **options):
        solvers.add(tuple(options.get(name) for name in ("backend", "shards")))
        make(self, *arguments, **options)

    def measured(part, cores, settings, *more):
        """Timings never repeat, so a part gives those of its settings that its source reads."""
        from dgnn.studies import measurements

        read = re.findall(r"settings\.(\w+)", inspect.getsource(getattr(measurements, part)))
        return [{"settings": repr([more, *(getattr(settings, name) for name in read)])}]

    monkeypatch.setattr(Solver, "__init__", watched)
    monkeypatch.setattr("dgnn.studies.bench._isolated", measured)
    monkeypatch.setattr("dgnn.studies.bench.CORES", [0, 1])

    def run(*arguments):
        folder = tmp_path / f"run {len(list(tmp_path.iterdir()))}"
        folder.mkdir()
        monkeypatch.chdir(folder)
        solvers.clear()
        caplog.clear()
        try:
            with caplog.at_level(logging.WARNING):
                dgnn(*arguments)
        except AssertionError as failure:
            return None, str(failure).rpartition("error: ")[2]
        files = [path.relative_to(folder) for path in folder.rglob("[!.]*") if path.is_file()]
        found = {"solvers": set(solvers)}
        for path in files:
            if "checkpoints" not in path.parts:
                name = re.sub(r"-[0-9a-f]{8,12}\b|tfevents.*", "", str(path))  # a hash of the settings is no result
                for part, held in contents(path).items():
                    found.setdefault((name, part), set()).add(repr(held))
        return found, caplog.text

    return run


def with_inputs(command, dgnn):
    if "STORE" in command:
        dgnn("simulate", *VORTICES.split(), "order=2", "dt=0.002", "t_end=0.004", "out=store.h5")
    if "GRID" in command:
        velocities = 0.1 * np.random.default_rng(0).standard_normal((2, 2, 3, 2, 4, 4))
        names = ("sample", "time", "component", "x", "y")
        line = np.pi * np.arange(4)  # twice as long as the mesh
        data = xarray.Dataset({"one": (names, velocities[0]), "other": (names, velocities[1])}, {"x": line, "y": line})
        data.to_netcdf("grid.nc", engine="h5netcdf")
    if "WILD" in command:  # a model that the guard has to hold back
        dgnn("train", *TRAINED.split())
        _, settings, arrays = read_model(only("outputs/training", "d*"))
        random = np.random.default_rng(0)
        weights = {name: random.standard_normal(arrays[name].shape, "f4") for name in arrays if "params/" in name}
        write_model(Path("wild.npz"), settings, arrays | weights | {"scalings/output": 30 * arrays["scalings/output"]})
    for word, name in (("STORE", "store.h5"), ("GRID", "grid.nc"), ("WILD", "wild.npz")):
        command = command.replace(word, str(Path(name).absolute()))
    return command


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_each_key_changes_the_result_or_is_named(dgnn, result_of, name):
    setting = (QUICK | SLOW)[name]
    command, *arguments = with_inputs(setting.command, dgnn).split()
    usual, said = result_of(command, *arguments)
    assert usual is not None, said
    again = result_of(command, *arguments)[0] if command in ("train", "report", "pareto") else usual
    timed = {part for part in usual if usual[part] != again.get(part)}

    def differences(result):
        return {part for part in {*usual, *result} - timed if usual.get(part) != result.get(part)}

    keys = list(triage(command, arguments))
    silent = []
    for key, override, is_unused in keys:
        if is_unused or key in NO_TRACE or not setting.tries(key):
            continue
        result, said = result_of(command, *arguments, override)
        if result is None:
            if not any(name in said for name in key.split(".")):
                silent.append(f"{override} is refused, and not by name: {said}")
        elif not differences(result):
            silent.append(f"{override} changes nothing")
    assert not silent, "\n".join(silent)

    unused = {key: override for key, override, is_unused in keys if is_unused}
    result, said = result_of(command, *arguments, *unused.values())
    while result is None and (refused := [key for key in unused if said.startswith(key)]):  # which names it too
        del unused[refused[0]]
        result, said = result_of(command, *arguments, *unused.values())
    assert result is not None, said
    assert not differences(result)
    named = re.findall(r"[\w.]+", " ".join(re.findall(r"(.*) ha(?:s|ve) no effect", said)))
    assert [key for key in unused if not any(is_under(other, key) for other in named)] == []


def test_every_key_of_the_schema_is_tried_somewhere():
    settings = (QUICK | SLOW).values()
    schema = dict(leaves(asdict(typed(OmegaConf.structured(Config)))))
    assert [key for key in schema if not any(setting.tries(key) for setting in settings)] == []

"""How the general model does on flows that it never saw.

    study_general.py box|split|long|walls|random|tuning [overrides]

`walls` takes +cone=FILE, the path of HOHQMesh's abaqus_ice_cream_cone.inp, and +airfoil=FILE, a mesh round a NACA 0012
whose wall is named airfoil. It leaves out a case whose file is not given.
"""

import dataclasses
import math
import sys
from pathlib import Path

import numpy as np
from overrides import composed, file_option, given

from dgnn import Store, analysis, load_model, problems, rollout
from dgnn.analysis import fields
from dgnn.analysis.forces import History
from dgnn.cli.launch import quote_paths
from dgnn.config.case import Case
from dgnn.learning.model import Model
from dgnn.learning.synthetic.general_data import kept_reference
from dgnn.learning.synthetic.references import LOW, STRIDE, Reference, solver_for
from dgnn.mesh.element_shapes import SHAPES
from dgnn.physics.fourier import random_velocity
from dgnn.report.figures import images
from dgnn.studies.split_meshes import rough_box
from dgnn.support import console
from dgnn.workflows.inference import Inference
from dgnn.workflows.training import Plan, Training

CONE, AIRFOIL = file_option("cone"), file_option("airfoil")
TURBULENCE = ["equation=dhit2d", "t_end=2"]
VARIED = [*TURBULENCE, "equation._target_=__main__.turbulence"]
SIDE = 2 * math.pi * 0.01
BOXES = {
    "as dhit2d": TURBULENCE,
    "Mach 0.05": [*TURBULENCE, "equation.mach=0.05"],
    "Mach 0.25": [*TURBULENCE, "equation.mach=0.25"],
    "a wind of 2": [*VARIED, "+equation.wind=2"],
    "SI units": [
        *VARIED,
        *("+equation.length=0.01", "+equation.speed=34", "+equation.density=1.2"),
        *(f"mesh.bounds=[[0,{SIDE}],[0,{SIDE}]]", f"t_end={2 * 0.01 / 34}"),
    ],
    "a rough mesh": [
        *TURBULENCE,
        "+mesh.generator={_target_: dgnn.mesh.generators.rough_square}",
        "+boundaries.default.type=periodic",
    ],
}
TEST_SEEDS = (100, 101, 102)
SPLIT_SEEDS = (300, 301, 302)
VORTEX = ["equation=tgv3d", "equation.reynolds=200", "equation.mach=0.3", "t_end=3"]
LONG_TIMES, RESOLVED_WAVES = (5, 20, 80), 25
"""The last is 20 times as long as a whole training flow. The mesh holds 24 waves to a side."""
FIRST_RANDOM_SEED, RANDOM_CASES = 10_000, 200


def turbulence(*, seed, mach, viscosity, peak_wavenumber, wind=0.0, length=1.0, speed=1.0, density=1.0, **gas):
    """The flow of dhit2d, in a wind and in other units."""
    velocity = random_velocity(seed, peak_wavenumber, problems.PERIODIC_SQUARE)
    pressure = density * speed**2 / (gas["gamma"] * mach**2)
    still = problems.flow(density=density, pressure=pressure, viscosity=viscosity * density * speed * length, **gas)
    offset = np.reshape([wind, 0.0], (2, 1, 1, 1))
    return dataclasses.replace(still, initial=lambda x: still.from_velocity(speed * (velocity(x / length) + offset)))


def config(*overrides: str, command: str = "infer"):
    return composed(command, "model=flow2d-p3-v2", "threads=1", *given(), *overrides)


def stores(inference: Inference) -> list[Path]:
    """Plain, corrected and reference."""
    return [
        run.make() for run in (inference.plain(inference.low), inference.corrected, inference.plain(inference.high))
    ]


def errors(inference: Inference) -> list[float]:
    return [inference.errors(path).at(inference.schedule.end) for path in stores(inference)[:2]]


def box() -> None:
    rows = []
    for name, overrides in BOXES.items():
        pairs = np.array([errors(Inference(config(*overrides, f"seed={seed}"))) for seed in TEST_SEEDS])
        rows.append([name, *(f"{gain:.1f}" for gain in np.sort(pairs[:, 0] / pairs[:, 1]))])
    console.table("Error reductions on the periodic box at t=2", ["case", "least", "median", "most"], rows)


def simplices(shape: str, count: int, pairs: bool = True):
    """The periodic box of side 2 pi."""
    mesh = rough_box(SHAPES[shape], count, pairs)
    return dataclasses.replace(mesh, nodes=math.pi * (mesh.nodes + 1))


def split() -> None:
    """On about as many elements as the box has in 2D, and on 160 in 3D."""

    def gain(model: str, mesh: str, *case: str) -> float:
        on_mesh = [f"+mesh.generator={{_target_: __main__.simplices, {mesh}}}", "+boundaries.default.type=periodic"]
        plain, corrected = errors(Inference(config(*case, *on_mesh, f"model={model}")))
        return plain / corrected

    rows = []
    for name, mesh in {"paired triangles": "count: 8", "single triangles": "count: 6, pairs: false"}.items():
        for model in ("flow2d-p3", "flow2d-p3-v2"):
            gains = [gain(model, f"shape: triangles, {mesh}", *TURBULENCE, f"seed={seed}") for seed in SPLIT_SEEDS]
            rows.append([name, model, np.median(gains)])
    for model in ("flow3d-p3", "flow3d-p3-v2"):
        rows.append(["tetrahedra", model, gain(model, "shape: tetrahedra, count: 2", *VORTEX)])
    console.table("Error reductions on split meshes", ["elements", "model", "error reduction"], rows)


def long() -> None:
    """The spectrum's distance from the reference's, as the root mean square of their ratio's logarithm."""
    rows = []
    for seed in TEST_SEEDS:
        inference = Inference(config(*TURBULENCE, f"seed={seed}", f"t_end={LONG_TIMES[-1]}", "save_every=5"))
        solver, spectra = inference.case.solvers.at(inference.low), []
        for path in stores(inference):
            with Store(path) as store:
                states = [store[int(np.abs(store.times - t).argmin())] for t in LONG_TIMES]
            spectra.append(np.array([analysis.spectrum(q, solver)[1][1:RESOLVED_WAVES] for q in states]))
        distances = [np.sqrt((np.log(own / spectra[-1]) ** 2).mean(axis=1)) for own in spectra[:2]]
        rows += [[seed, t, *pair] for t, *pair in zip(LONG_TIMES, *distances)]
    console.table("The energy spectrum in long runs", ["seed", "t", "uncorrected", "corrected"], rows)


def force_errors(paths: list[Path]) -> list[float]:
    """Of the plain and the corrected run: the root mean square over time of all walls' errors."""
    histories = []
    for path in paths:
        with Store(path) as store:
            histories.append(History.of(store))
    times = np.linspace(histories[0].t[0], histories[0].t[-1], 400)[1:]
    forces = [[np.interp(times, h.t, part) for force in h.forces.values() for part in force.T] for h in histories]
    return [float(np.sqrt(((np.array(own) - forces[-1]) ** 2).sum(axis=0).mean())) for own in forces[:2]]


def draw(inference: Inference, paths: list[Path], path: Path) -> None:
    geometry, vorticity, errors = inference.case.solvers.at(inference.low).geometry, {}, {}
    with Store(paths[-1]) as reference:
        truth = reference[-1]
    for name, own in zip(("Uncorrected P3", "Corrected P3", f"P{inference.high}, filtered"), paths):
        with Store(own) as store:
            q, title = store[-1], f"{name}: {store.attributes['wall_seconds']:.2f} s"
        vorticity[title] = fields.picture(fields.vorticity(q, geometry)[0], geometry)
        errors[name] = np.hypot(*(fields.picture(part, geometry) for part in (q - truth)[1:3]))
    x = fields.picture(geometry.x, geometry)
    groups = [("vorticity", vorticity), ("error of the momentum", errors)]
    images(x[0], x[1], groups, scale=["signed", "linear"], size=3.3).savefig(path, dpi=100)
    console.say(f"Wrote {path}")


def walls() -> None:
    cases = {"annulus": [], "cylinder": [], "step": [], "bend": []}
    if CONE:
        cases["cone"] = [quote_paths(f"mesh.file={CONE}", False), "+boundaries.OuterCircle.type=farfield"]
    if AIRFOIL:
        cases["airfoil"] = [quote_paths(f"mesh.file={AIRFOIL}", False), "+boundaries.airfoil.type=wall"]
    rows = []
    for name, overrides in cases.items():
        inference = Inference(config(f"experiment=unseen_{name}", *overrides))
        plain, corrected = errors(inference)
        forces = force_errors(stores(inference))
        rows.append([name, plain, corrected, plain / corrected, *forces, forces[1] / forces[0]])
        draw(inference, stores(inference), inference.case.artifacts.output / f"unseen-{name}.png")
    columns = ["case", "uncorrected error", "corrected", "reduction", "uncorrected force error", "corrected", "ratio"]
    console.table("Unseen geometries", columns, rows)


def error_reduction(model: Model, flow: Reference) -> float:
    """At the flow's end. It is zero if only the corrected run diverges, and NaN if the uncorrected one does."""
    solver = solver_for(flow.flow, LOW)
    corrected = model.corrected(solver, check=False)
    per_interval = corrected.hold // STRIDE
    last = (len(flow.states) - 1) // per_interval * per_interval

    def error(stepper) -> float:
        end = rollout(stepper, flow.states[0], dt=flow.dt, steps=STRIDE * last)
        return float(analysis.l2_norm((end - flow.states[last])[1:-1], solver))

    return error(solver) / np.nan_to_num(error(corrected), nan=np.inf)


def random() -> None:
    """Every other case is drawn from ranges 2.5 times as wide as those of training."""
    settings = config()
    model, folder = load_model(settings.model), Path(settings.output_dir) / "flow2d-p3" / "random"
    folder.mkdir(parents=True, exist_ok=True)
    gains, seed = {1.0: [], 2.5: []}, FIRST_RANDOM_SEED
    while sum(map(len, gains.values())) < RANDOM_CASES:
        seed, wildness = seed + 1, 2.5 if seed % 2 else 1.0
        if flow := kept_reference(folder, seed, wildness):
            gain = error_reduction(model, flow)
            gains[wildness] += [gain] if np.isfinite(gain) else []
    rows = [
        [name, len(own), int((own == 0).sum()), int((own < 1 / 1.2).sum()), *np.quantile(own, [0, 0.1, 0.5])]
        for name, own in zip(("as in training", "wider"), map(np.array, gains.values()))
    ]
    columns = [
        "ranges",
        "cases",
        "diverged",
        "over 1.2 times the error",
        "least reduction",
        "tenth percentile",
        "median",
    ]
    console.table("Random cases in which the uncorrected run holds", columns, rows)


def tuning() -> None:
    """Trained on the annulus up to t=3, and tested from t=4 to 7."""
    settings = config("experiment=unseen_annulus", "training.duration=3", command="train")
    training = Training(Case(settings), Plan.of(settings))
    seconds = training.model().settings["training"]["seconds"]
    later, rows = ["experiment=unseen_annulus", "t_start=4", "t_end=7"], []
    for name, more in (
        ("as shipped", []),
        (f"after {seconds:.0f} s", [quote_paths(f"model={training.folder}", False)]),
    ):
        plain, corrected = errors(Inference(config(*later, *more)))
        rows.append([name, corrected, plain / corrected])
    console.table("Fine-tuning", ["model", "error at t=7", "error reduction"], rows)


if __name__ == "__main__":
    {"box": box, "split": split, "long": long, "walls": walls, "random": random, "tuning": tuning}[sys.argv[1]]()

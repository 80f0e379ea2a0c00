"""The general model beside uncorrected and LES runs: study_turbulence.py vortex|channel [overrides]

`vortex` needs +dns=FILE: the High-Order CFD Workshop's case C3.5, as a CSV file whose first columns are t and E.
Runs are kept, so a second call only measures the steps' times again.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
from overrides import composed, file_option, given, model_name

from dgnn import Store
from dgnn.analysis.profiles import WallProfiles, wall_profiles
from dgnn.analysis.statistics import Statistics
from dgnn.analysis.timing import interleaved, step_timer
from dgnn.cli.launch import quote_paths
from dgnn.config.case import Case
from dgnn.report.figures import Panel, Series, curves
from dgnn.support import console
from dgnn.workflows.inference import Inference
from dgnn.workflows.runs import Run, plain_run

DNS = file_option("dns")
MODEL = quote_paths(f"model={model_name('flow3d-p3-v2')}", False)
SCHEME = ["scheme.surface_flux=damped_roe", "scheme.acoustic_dissipation=0.5", "scheme.time=paired10"]
VORTEX = ["equation=tgv3d", "equation.reynolds=1600", "t_end=15", "statistics.start=15", "statistics.every=0.2"]
CHANNEL = ["equation=channel", "t_end=20", "save_every=0.1", "statistics.start=null", "statistics.every=null"]
SETTLED, BATCHES = 5.0, 5


def closure(name: str, constant: float) -> list[str]:
    return [f"scheme.closure={name}", f"scheme.closure_constant={constant}"]


def run_of(*overrides: str) -> Run:
    chosen = ["threads=1", "precision=float32", *SCHEME, *given("model="), *overrides]
    config = composed("infer" if MODEL in chosen else "simulate", *chosen)
    if MODEL in chosen:
        return Inference(config).corrected
    return plain_run(Case(config), config.order or 3, config.t_end, None, config.save_every)


def seconds_of(runs: list[Run]) -> list[float]:
    """Each run's steps, times a step's time. They take turns, so that they meet the same machine."""
    timers, steps = [], []
    for run in runs:
        solver = run.case.solvers.at(run.order)
        with Store(run.make()) as store:
            q, count = store[-1].astype(solver.dtype), int(store.attributes["steps"])
        dt = run.schedule.end / count
        # An element's correction interval follows the step, so the model takes its true one.
        stepper, dt = (run.model.corrected(solver, check=False), dt) if run.model else (solver, dt / 10)
        timers.append(step_timer(stepper.advance, q, dt, 0.15))
        steps.append(count)
    return list(np.array(interleaved(timers, 3)) * steps)


def vortex() -> None:
    if DNS is None:
        sys.exit("Give the file of the DNS: make 3d-vortex DNS=FILE")
    entrants = {"The model": (8, [MODEL]), "P3, same mesh": (8, []), "P3": (10, [])}
    entrants |= {"P4": (8, ["order=4"]), "P5": (6, ["order=5"])}
    for order, count in ((4, 7), (4, 6), (5, 5), (7, 4)):
        entrants[f"P{order} on {count}"] = count, [f"order={order}"]
    for count in (8, 10):
        entrants[f"Roe on {count}"] = count, ["scheme.surface_flux=roe", "scheme.acoustic_dissipation=1"]
        for name, constant in product(("smagorinsky", "vreman"), (0.02, 0.05)):
            entrants[f"{name} {constant} on {count}"] = count, closure(name, constant)
    runs = [run_of(*VORTEX, f"mesh.elements={[count] * 3}", *keys) for count, keys in entrants.values()]
    published = np.genfromtxt(DNS, delimiter=",", usecols=(0, 1))
    times = np.arange(0, 15.1, 0.2)
    truth = -np.gradient(np.interp(times, *published[np.isfinite(published[:, 0])].T), times)
    decays = {}
    for name, run in zip(entrants, runs):
        with Store(run.finished()) as store:
            statistics = Statistics.of(store)
        decays[name] = -np.gradient(np.interp(times, statistics.t, statistics.kinetic_energy), times)
    rows = [
        [name, count, np.sqrt(((decays[name] - truth) ** 2).mean()), decays[name].max(), cost]
        for (name, (count, _)), cost in zip(entrants.items(), seconds_of(runs))
    ]
    console.table(f"-dE/dt, whose true peak is {truth.max():.4g}", ["run", "elements", "rms error", "peak", "s"], rows)
    shown = [Series(f"{name}, {entrants[name][0]}³", times, decays[name]) for name in list(entrants)[:4]]
    panel = Panel("t", "-dE/dt", [*shown, Series("DNS", times, truth, line="--", colour="black")], log_y=False)
    save([panel], runs[0].case.artifacts.output / "vortex-1600.png")


def save(panels: list[Panel], path: Path) -> None:
    curves(panels).savefig(path, dpi=100)
    console.say(f"Wrote {path}")


def batch_profiles(run: Run) -> WallProfiles:
    """Each field has a first axis of batches, which follow one another in time."""
    solver, profiles = run.case.solvers.at(run.order), []
    with Store(run.finished()) as store:
        for batch in np.array_split(np.flatnonzero(store.times > SETTLED + 1e-9), BATCHES):
            statistics = Statistics.empty(0.0, solver.equation, solver.shape).with_sample(0, 0, 0)
            for count, index in enumerate(batch, 1):
                statistics.add_to_means(solver.equation, store[int(index)], np.arange(solver.mesh.size), 1.0)
                statistics = statistics.with_sample(count, 0, 0)
            profiles.append(wall_profiles(statistics, solver.geometry, ["walls"]))
    return WallProfiles(*np.swapaxes(profiles, 0, 1))


def with_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the batches, and its standard error."""
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def channel() -> None:
    entrants = {"The model": [MODEL], "P3": [], "Vreman 0.05": closure("vreman", 0.05), "P4": ["order=4"]}
    runs, rows, means, stresses = [run_of(*CHANNEL, *keys) for keys in entrants.values()], [], [], []
    for name, run in zip(entrants, runs):
        profiles = batch_profiles(run)
        y, total = profiles.distance[0], profiles.viscous_stress + profiles.turbulent_stress
        in_wall_units = y / run.case.solvers.at(run.order).equation.viscosity
        samples = [[np.interp(place, in_wall_units, u) for u in profiles.velocity] for place in (15, 30, 60)]
        samples += [profiles.u_rms.max(axis=1), profiles.turbulent_stress.max(axis=1)]
        bend = np.sqrt(np.trapezoid((total.mean(axis=0) - (1 - y)) ** 2, y))
        rows.append([name, *("{:.2f} ± {:.2f}".format(*with_error(np.array(values))) for values in samples), bend])
        mean, error = with_error(profiles.velocity)
        means.append(Series(name, in_wall_units[1:], [(mean + sign * error)[1:] for sign in (-1, 0, 1)]))
        stresses.append(Series(name, y, total.mean(axis=0)))
    columns = ["run", "U at y+ 15", "30", "60", "peak u'", "peak -u'v'", "stress off its line"]
    console.table("The channel", columns, rows)
    stresses.append(Series("1 - y", [0, 1], [1, 0], line="--", colour="black"))
    panels = [Panel("y+", "U+", means, log_x=True, log_y=False), Panel("y", "total stress", stresses, log_y=False)]
    save(panels, runs[0].case.artifacts.output / "channel.png")


if __name__ == "__main__":
    {"vortex": vortex, "channel": channel}[sys.argv[1]]()

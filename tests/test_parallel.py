import dataclasses
import re
import signal
import socket
import time

import jax
import numpy as np
import pytest
from conftest import finish, start
from helpers import SMALL_FLOW, gas_solver, only, random_correction, read, relative, rough_state
from meshes import jumbled
from test_boundaries import ROE, gas

from dgnn import CorrectedSolver, FarField, Guard, Periodic, Solver, StencilCorrection, SymmetricCorrection, Wall
from dgnn.correction import ResNet, Symmetric
from dgnn.learning.model_file import read_model
from dgnn.solver.halo import own_elements
from dgnn.solver.sharding import distribute, over_slabs
from dgnn.studies.bench_cases import around_a_cylinder

TRAINING = [
    "train",
    "network.precision=float64",
    "n_unroll=2",
    "training=paper_burgers",
    "training.duration=0.5",
    "training.learning_rate=1e-3",
]


@pytest.mark.parametrize(
    "correction",
    [StencilCorrection(ResNet(16, 1), precision="float64"), SymmetricCorrection(Symmetric(1), 0.1, "float64")],
    ids=["halo", "symmetric"],
)
def test_split_mesh_gives_the_same_states_and_gradients_and_gathers_nothing(correction):
    whole, split = (gas_solver((8, 3), 1, backend="xla", shards=count) for count in (1, 4))
    params, scalings = random_correction(correction, whole)
    weights, q = jax.jit(lambda: correction.weights(params, scalings, whole))(), rough_state(whole)

    def step(solver):
        return lambda q, weights: CorrectedSolver(solver, correction, weights).step(q, 0.0, 1e-3)

    def with_gradients(function):
        def run(q):
            result, pullback = jax.vjp(function, q, weights)
            return jax.tree.leaves((result - q, pullback(np.cos(np.arange(q.size)).reshape(q.shape))))

        return jax.jit(run)

    program = with_gradients(over_slabs(step(split), 4)).lower(distribute(q, 4)).compile()
    for ours, theirs in zip(program(distribute(q, 4)), with_gradients(step(whole))(q)):
        assert np.abs(ours - theirs).max() <= 1e-10 * np.abs(theirs).max()
    text = program.as_text()
    assert "all-gather" not in text and "all-to-all" not in text
    sent = [
        np.prod(list(map(int, shape.split(","))))
        for shape in re.findall(r"f64\[([\d,]+)\]\S* collective-permute", text)
    ]
    assert sent and max(sent) <= q.size // 8  # one layer of elements at most


def test_the_guard_agrees_across_devices():
    from test_correction import Push

    whole, split = (gas_solver((4, 2), 1, backend="xla", shards=count) for count in (1, 4))
    one, four = (CorrectedSolver(solver, Push(), [0, 3, 3, 0], Guard(energy_rate=2)).step for solver in (whole, split))
    q = whole.initial_state()
    assert relative(jax.jit(over_slabs(four, 4))(q, 0.0, 1e-3), jax.jit(one)(q, 0.0, 1e-3)) < 1e-12


def whole_and_split(elements, order, parts):
    """The split solver's steps, on whole states in the mesh's order, beside the whole solver."""
    dim = len(elements)
    problem = gas(dim, x_min=Periodic("x_max"), default=FarField(1.0, (0.2,) * dim, 3.0))
    mesh = jumbled(elements, order=2, bend=lambda x: x + 0.04 * np.sin(3 * x[1]))[1]
    whole, split = (Solver(problem, mesh, order, ROE, backend="native", shards=count) for count in (1, parts))
    partition, steps = split.split.partition, over_slabs(lambda q: split.advance(q, 0.0, 1e-3, 2), parts)
    elements = np.concatenate([own_elements(partition, part) for part in range(parts)])
    return whole, lambda q: steps(q[:, elements])[:, partition.place]


def test_an_unstructured_mesh_in_parts_gives_the_same_states_and_gradients():
    whole, in_parts = whole_and_split((7, 5), 3, 2)
    q = rough_state(whole)

    def change_and_gradient(function):
        result, pullback = jax.vjp(function, q)
        return result - q, pullback(q)[0] - q

    expected = change_and_gradient(lambda q: whole.advance(q, 0.0, 1e-3, 2))
    assert max(map(relative, jax.jit(lambda: change_and_gradient(in_parts))(), expected)) < 1e-10


def test_hexahedra_in_four_parts_give_the_same_states():
    whole, in_parts = whole_and_split((5, 5, 3), 1, 4)
    q = rough_state(whole)
    assert relative(jax.jit(in_parts)(q) - q, whole.advance(q, 0.0, 1e-3, 2) - q) < 1e-10


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_parts_that_are_filled_up_trace_one_program_and_give_the_same_states(backend, monkeypatch):
    """Of the three, one has no inflow, one is all parallelograms, and the last is short."""
    problem = gas(x_min=FarField(1.0, (0.2, 0.2), 3.0), default=Wall())
    mesh = jumbled((11, 4), order=2, bend=lambda x: x + 0.04 * np.sin(3 * x[1]) * np.clip(x[0] - 4, 0, 1))[1]
    whole, split = (Solver(problem, mesh, 3, ROE, backend=backend, shards=count) for count in (1, 3))
    with monkeypatch.context() as patched:
        patched.setattr("dgnn.support.jobs.together", lambda: True)
        partition, parts, q = split.split.partition, dict(split.split.parts), rough_state(whole)
    placed = q[:, np.concatenate([own_elements(partition, part) for part in range(3)])]

    def steps():
        return over_slabs(lambda q: (split.advance(q, 0.0, 1e-3, 2), split.stability_limits(q)[None]), 3)

    found = [values[:, partition.place] for values in jax.jit(steps())(placed)]
    assert relative(found[0] - q, whole.advance(q, 0.0, 1e-3, 2) - q) < 1e-10
    assert relative(found[1][0], whole.stability_limits(q)) < 1e-12
    programs = set()
    for number, part in parts.items():  # as each of three processes would
        monkeypatch.setitem(vars(split.split), "parts", {number: part})
        programs.add(str(jax.make_jaxpr(steps())(placed)))
    assert len({re.sub(r"0x\w+", "", text) for text in programs}) == 1


def test_each_part_gets_its_share_of_each_level_of_local_steps():
    solver = Solver(*around_a_cylinder(), 3, dataclasses.replace(ROE, time="paired"), shards=4)
    levels, partition = solver.pairing.levels, solver.split.partition
    counts = np.array([np.bincount(levels[partition.owned(part)], minlength=levels.max() + 1) for part in range(4)])
    assert len(np.unique(levels)) > 2 and np.ptp(counts, axis=0).max() <= 3


@pytest.mark.slow
@pytest.mark.parametrize("keys", [["model=flow2d-p3-v2"], ["model=flow2d-p3-v2", "scheme.shock_capturing=true"]])
def test_two_processes_run_one_corrected_program(dgnn, tmp_path, keys):
    command = ["infer", "equation=cylinder", "t_end=0.2", *keys]
    dgnn(*command, "out=one.h5")
    pair(*command, "out=two.h5", cwd=tmp_path)
    assert relative(read("two.h5"), read("one.h5")) < 1e-6


def test_a_run_with_walls_that_is_killed_on_two_processes_resumes_on_three_devices(dgnn, tmp_path):
    command = ["simulate", "equation=cylinder", "t_end=3", "save_every=1", "probes=[[2,0.3]]", "out=a.h5"]
    eager = "import dgnn.integrate.integrator as m, dgnn.mesh.partition as s\nm.SAVE_SECONDS, s.CHUNK_VALUES = 0, 9000"
    processes = start_pair(*command, cwd=tmp_path, preludes=[eager] * 2)
    while processes[0].poll() is None and not (tmp_path / ".a.h5.progress").exists():
        time.sleep(0.01)
    for process in processes:
        process.kill()
        process.communicate()
    assert re.search(r"native, .*resumed at", dgnn(*command, "devices=3").out)
    dgnn(*command[:-1], "out=b.h5")
    for name in ("q", "x", "forces/cylinder", "probes"):
        assert relative(read("a.h5", name), read("b.h5", name)) < 1e-10


def test_the_shipped_model_runs_on_two_devices_with_the_kernel(dgnn):
    command = ["infer", "model=dhit2d-p3", "t_end=0.05", "held_out=0"]
    assert "native" in dgnn(*command, "devices=2", "out=two.h5").out
    dgnn(*command, "out=one.h5")
    assert relative(read("two.h5"), read("one.h5")) < 1e-7


def weights_of(folder):
    return np.concatenate([array.ravel() for name, array in read_model(folder)[2].items() if name.startswith("params")])


def start_pair(*arguments, cwd, preludes=("", "")):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"distributed.coordinator=127.0.0.1:{probe.getsockname()[1]}"
    common = [*arguments, "devices=2", "distributed.processes=2", address]
    return [start(*common, f"distributed.process_id={i}", cwd=cwd, prelude=text) for i, text in enumerate(preludes)]


def pair(*arguments, **options):
    for process in start_pair(*arguments, **options):
        assert "different programs" not in finish(process)


@pytest.mark.slow
def test_processes_wait_for_a_slow_first_one(tmp_path):
    """It starts 35 s late, which is past Gloo's patience. JAX's barrier at exit is cut from 300 s to 3 s."""
    brief = """
import jax, functools
jax.distributed.initialize = functools.partial(jax.distributed.initialize, shutdown_timeout_seconds=3)
"""
    slow = """
import time, dgnn.stages.simulate as stage
main = stage.main
stage.main = lambda config: (time.sleep(35), main(config), time.sleep(6))
"""
    pair("simulate", *SMALL_FLOW, "t_end=0.02", "out=a.h5", cwd=tmp_path, preludes=(brief + slow, brief))
    assert list(read(tmp_path / "a.h5", "t")) == [0, 0.02]


def test_a_process_that_waits_for_the_others_to_join_hears_sigterm(tmp_path):
    joining = (
        "import jax\nd = jax.distributed\njoin = d.initialize\nd.initialize = lambda *a: (print('joining'), join(*a))"
    )
    (process,) = start_pair("simulate", *SMALL_FLOW, cwd=tmp_path, preludes=[joining])
    next(line for line in process.stdout if "joining" in line)
    time.sleep(1)
    process.terminate()
    try:
        assert process.wait(30) == -signal.SIGTERM
    finally:
        process.kill()


@pytest.mark.parametrize(
    "network",
    [
        ["network.blocks=1"],
        pytest.param(["network=symmetric", "network.channels=1", "network.hold=1"], marks=pytest.mark.slow),
    ],
)
def test_a_gas_trains_on_two_devices_with_the_native_kernel(dgnn, tmp_path, network):
    """In a process of its own, so that the adjoint kernel is first printed inside the `shard_map`."""
    command = ["train", *SMALL_FLOW, *network, "n_unroll=2", "training.epochs=1", "training.batch_size=2"]
    command += ["training.duration=0.012", "training.optimizer=adam"]
    assert "(native)" in finish(start(*command, "devices=2", "output_dir=two", cwd=tmp_path))
    dgnn(*command, "output_dir=one")
    one, two = (np.loadtxt(only(name, "training/*/losses.csv"), delimiter=",", skiprows=1) for name in ("one", "two"))
    assert two == pytest.approx(one, rel=1e-4)


def test_four_devices_and_two_processes_simulate_as_one(dgnn, tmp_path):
    command = ["simulate", *SMALL_FLOW, "t_end=0.02", "save_every=0.01"]
    dgnn(*command, "out=one.h5")
    dgnn(*command, "devices=4", "out=four.h5")
    pair(*command, "out=two.h5", cwd=tmp_path)
    assert max(relative(read(name), read("one.h5")) for name in ("four.h5", "two.h5")) < 1e-12


def test_training_on_devices_and_processes_equals_one_and_resumes_on_one(dgnn, tmp_path):
    dgnn(*TRAINING, "training.epochs=4", "output_dir=one")
    dgnn(*TRAINING, "training.epochs=4", "devices=4", "output_dir=four")
    pair(*TRAINING, "training.epochs=2", "output_dir=two", cwd=tmp_path)
    assert "Resumed after epoch 2" in dgnn(*TRAINING, "training.epochs=4", "output_dir=two").out
    one, four, two = (weights_of(only(name, "training/*-e4")) for name in ("one", "four", "two"))
    assert relative(four, one) < 1e-10 and relative(two, one) < 1e-10


def test_local_launcher_shares_the_reference(tmp_path):
    finish(
        start(
            "filter",
            "-m",
            "hydra/launcher=local",
            "hydra.launcher.n_jobs=2",
            "poly_order.low=2,3",
            "poly_order.dt_low=0.004",
            "training.duration=0.1",
            cwd=tmp_path,
        )
    )
    assert [len(list((tmp_path / "outputs" / name).glob("*.h5"))) for name in ("reference", "filtered")] == [1, 2]


def test_parallel_jobs_take_separate_cores(monkeypatch):
    from dgnn.cli import runtime

    taken, locks = [], []
    monkeypatch.setattr(runtime, "CORES", list(range(8)))
    monkeypatch.setattr(runtime, "pin", taken.append)
    for _ in range(3):
        runtime._take_share_of_cores(3)
        locks.append(runtime.Wanted.core_lock)
    assert taken == [[0, 1], [2, 3, 4], [5, 6, 7]]


def test_a_preempted_submitit_job_requeues_and_resumes(tmp_path):
    import psutil

    launcher = ["-m", "hydra/launcher=submitit_local", "hydra.launcher.timeout_min=10"]
    process = start(
        "train",
        *launcher,
        "n_unroll=1",
        "training.optimizer=adam",
        "training.epochs=20",
        "training.checkpoint_seconds=0",
        cwd=tmp_path,
    )
    while process.poll() is None and not any(tmp_path.glob("outputs/training/*/checkpoints/latest/[1-9]?")):
        time.sleep(0.01)
    (task,) = [
        child for child in psutil.Process(process.pid).children(True) if "submitit.core._submit" in child.cmdline()
    ]
    task.send_signal(signal.SIGUSR2)
    finish(process)
    log = "".join(path.read_text() for path in tmp_path.glob("outputs/sweeps/*/.submitit/*/*log.out"))
    assert "Requeued" in log and "Resumed after epoch" in log
    assert len(only(tmp_path, "outputs/training/*/losses.csv").read_text().splitlines()) == 21

"""`rollout`, `solve`, callbacks, trajectories and references, as a researcher calls them."""

import dataclasses
import functools
import logging

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT
from helpers import gas_solver, read, relative, totals

import dgnn as library
from dgnn import (
    Burgers,
    Callback,
    CorrectedSolver,
    DgnnError,
    Diverged,
    Mesh,
    Problem,
    Solver,
    Trajectory,
    problems,
    reference,
    rollout,
    solve,
)
from dgnn.correction.base import Correction, Outputs
from dgnn.integrate import adaptive, integrator
from dgnn.integrate.steps import training_step

LINE = Mesh([4], [[-1, 1]])


def decaying(rate=1.0):
    """A uniform stream under a drag: u = exp(-rate t)."""
    problem = Problem(equation=Burgers(), initial=np.ones_like, source=lambda q, x, t: [-rate * q[0]])
    return Solver(problem, LINE, 2)


def wave(viscosity=0.03):
    return Solver(problems.burgers1d(viscosity=viscosity, boundary="periodic"), LINE, 2)


@dataclasses.dataclass(frozen=True)
class Clock(Correction):
    """Its carry is the time that has passed, and it pushes by `weights` times that."""

    hold: int = 2
    coupling: str = "stages"

    def initial_carry(self, weights, solver, context=None):
        return {"passed": jnp.zeros(solver.shape[1])}

    def outputs(self, weights, solver, q, t, dt, memory, context):
        passed = memory.carry["passed"]
        push = weights * (passed + dt / 2)[:, None] * jnp.ones_like(q)
        return Outputs(push), memory._replace(carry={"passed": passed + dt})


class Thickening(Correction):
    coupling, gives_viscosity = "stages", True

    def outputs(self, weights, solver, q, t, dt, memory, context):
        return Outputs(None, weights * jnp.ones_like(q[0])), memory


def pushed(weight=1.0, **steps):
    """u = 1 + weight t² / 2, exactly."""
    return CorrectedSolver(decaying(0.0), Clock(), weight, **steps)


class Peak:
    every = 0.05

    def __init__(self, fails_after=np.inf):
        self.state, self.fails_after = {"calls": 0, "peaks": []}, fails_after

    def __call__(self, q, t):
        if t > self.fails_after:
            raise KeyboardInterrupt
        self.state["calls"] += 1
        self.state["peaks"].append(q.max())
        return {"peak": q.max(), "first node": q[0, :, 0]}


@pytest.fixture
def saves_always(monkeypatch):
    monkeypatch.setattr(integrator, "SAVE_SECONDS", 0.0)
    monkeypatch.setattr(integrator, "SAVING_FRACTION", np.inf)


def test_a_rollout_observes_the_exact_decay_and_has_its_derivative():
    def observed(rate):
        options = {"dt": 0.01, "steps": 25, "t": 1, "every": 10, "observe": lambda q, t: (q.mean(), t)}
        last, (means, times) = rollout(decaying(rate), np.ones((1, 4, 3)), **options)
        return last.mean(), (means, times)

    (last, (means, times)), slope = jax.jit(jax.value_and_grad(observed, has_aux=True))(2.0)
    assert times == pytest.approx([1.1, 1.2]) and means == pytest.approx(np.exp([-0.2, -0.4]), rel=1e-6)
    assert (last, slope) == pytest.approx((np.exp(-0.5), -0.25 * np.exp(-0.5)), rel=1e-5)


def test_a_corrected_rollout_counts_solver_steps_and_hands_on_its_carry():
    q = np.ones((1, 4, 3))
    halfway = rollout(pushed(), (q, None), dt=0.05, steps=4)
    assert rollout(pushed(), halfway, dt=0.05, steps=4, t=0.2).q == pytest.approx(1.08)
    slopes = jax.vmap(jax.grad(lambda weight: rollout(pushed(weight), q, dt=0.05, steps=8).mean()))(jnp.ones(2))
    assert slopes == pytest.approx(0.08)
    with pytest.raises(DgnnError, match="multiple of 2"):
        rollout(pushed(), q, dt=0.05, steps=3)


@pytest.mark.parametrize("dt", [None, 0.03])
def test_solve_lands_on_its_times_and_calls_each_callback_at_its_own(dt, caplog):
    def mean(q, t):
        return q.mean()

    callbacks = [mean, Callback(mean, every=0.3), library.Probes([[0.3]], every=0.1)]
    run = solve(decaying(0.2), t_start=1, t_end=2, save_every=0.4, dt=dt, callbacks=callbacks)
    assert run.t.tolist() == run.records["mean"].t.tolist() == [1, 1.4, 1.8, 2] and not caplog.messages
    assert run.q[:, 0, 0, 0] == pytest.approx(np.exp(0.2 * (1 - run.t)), rel=1e-5)
    assert run.records["mean_2"].t == pytest.approx([1, 1.3, 1.6, 1.9], abs=dt or 1e-12)
    assert np.diff(run.history.t).max() <= 0.1 + 1e-12 or dt is None
    for t, values in run.records.values():
        assert values.ravel() == pytest.approx(np.exp(0.2 * (1 - t)), rel=1e-5)


def test_a_models_step_is_kept_or_capped(caplog):
    bound = solve(pushed(fixed_step=0.02), t_end=0.5, save_every=0.25)
    assert bound.attributes["steps"] == 14 and bound.q[:, 0, 0, 0] == pytest.approx(1 + bound.t**2 / 2)
    capped = solve(pushed(longest_step=0.005), t_end=0.5)
    assert capped.attributes["steps"] == 50 and capped.carry["passed"] == pytest.approx(0.5) and not caplog.messages
    with pytest.raises(DgnnError, match="dt=0.02"):
        solve(pushed(fixed_step=0.02), t_end=0.5, dt=0.01)


def test_a_divergence_carries_the_run_so_far_and_is_warned_of(tmp_path, caplog):
    for _ in range(2):  # the second call reads the store
        caplog.clear()
        with caplog.at_level(logging.WARNING), pytest.raises(Diverged, match="dt below") as raised:
            solve(wave(), t_end=100, save_every=0.5, dt=0.5, out=tmp_path / "a.h5")
        run = raised.value.trajectory
        assert 1 < len(run) < 100 and np.isfinite(run.q).all() and "beyond the stability limit" in caplog.text


@pytest.mark.parametrize("dt", [None, 0.01])
def test_a_stopped_run_resumes_bit_for_bit_with_its_carry_and_its_callbacks(tmp_path, saves_always, dt, caplog):
    options, unbroken, resumed = {"t_end": 1, "save_every": 0.25, "dt": dt}, Peak(), Peak()
    solver, out = CorrectedSolver(wave(), Clock(), 1.0), tmp_path / "a.h5"
    whole = solve(solver, **options, callbacks=unbroken)
    with pytest.raises(KeyboardInterrupt):
        solve(solver, **options, callbacks=Peak(fails_after=0.6), out=out)
    with pytest.raises(DgnnError, match="unfinished run"):
        solve(dataclasses.replace(solver, weights=2.0), **options, out=out)
    times = []
    run = solve(solver, **options, callbacks=[resumed, lambda q, t: times.append(t)], out=out)
    assert "another value of self.fails_after in Peak" in caplog.text
    assert times == [0.75, 1] and np.array_equal(run.q, whole.q) and resumed.state == unbroken.state
    assert np.array_equal(run.records["Peak"].values["first node"], whole.records["Peak"].values["first node"])
    assert np.array_equal(Trajectory.open(out).carry[0], whole.carry["passed"])


def test_a_carry_that_runs_faster_than_in_training_is_warned_of(caplog):
    solver = dataclasses.replace(pushed(), longest_step=0.02)
    solve(solver, t_end=0.2)
    assert not caplog.messages
    solve(solver, t_end=0.2, save_every=0.005)
    assert "memory ran faster" in caplog.text


def test_a_corrected_solver_takes_other_parameters():
    changed = pushed().with_parameters({"viscosity": 0.25})
    assert changed.solver.equation.parameters == {"viscosity": 0.25} and changed.weights == pushed().weights


def test_going_back_for_a_shorter_step_undoes_callbacks_and_the_carry(monkeypatch):
    move, peak = adaptive.AdaptiveIntegrator.move, Peak()

    def hesitant(self):
        return self._go_back(0.5) if self.time > 0.3 and not self.retreats else move(self)

    monkeypatch.setattr(adaptive.AdaptiveIntegrator, "move", hesitant)
    run = solve(pushed(), t_end=0.5, callbacks=peak)
    assert run.attributes["retreats"] == 1 and peak.state["calls"] == 11 and run.q[-1] == pytest.approx(1.125)
    assert run.records["Peak"].t == pytest.approx(np.linspace(0, 0.5, 11))


def test_a_store_is_read_back_or_carried_on_only_for_the_same_run(tmp_path):
    out, options = tmp_path / "a.h5", {"save_every": 0.1, "dt": 0.02}
    solve(decaying(), t_end=0.2, out=str(out), callbacks=Peak(), **options)
    written = out.read_bytes()
    assert len(solve(decaying(), t_end=0.2, out=out, **options)) == 3
    others = [
        (decaying(1.1), None, {}),
        (decaying().with_parameters({"viscosity": 0.04}), None, {}),
        (decaying(), 2 * np.ones((1, 4, 3)), {}),
        (decaying(), None, {"t_end": 0.1}),
        (decaying(), None, {"callbacks": lambda q, t: 1}),
        (decaying(), None, {"t_end": 0.4}),  # it would lose the callback's record
    ]
    for solver, q, changes in others:
        with pytest.raises(DgnnError, match="out="):
            solve(solver, q, out=out, **{"t_end": 0.2} | options | changes)
    assert out.read_bytes() == written
    longer, whole = (solve(decaying(), t_end=0.4, out=path, callbacks=Peak(), **options) for path in (out, None))
    assert np.array_equal(longer.q, whole.q) and np.array_equal(longer.records["Peak"].t, whole.records["Peak"].t)
    with pytest.raises(DgnnError, match="your own code"):
        Trajectory.open(out).solver  # noqa: B018


VARIABLE = 0


class Pick:
    def __init__(self, element):
        self.element, self.calls = element, 0

    def __call__(self, q, t):
        self.calls += 1
        return q[0, self.element]


def picking(element):
    seen = []
    return lambda q, t: seen.append(t) or q[0, element]


def by_helper(element):
    mask = np.arange(4) == element
    helper = jax.jit(lambda q: q[0, mask])
    return lambda q, t: helper(q)


def by_global(element):
    globals()["VARIABLE"] = element
    return lambda q, t: q[0, VARIABLE]


@pytest.mark.parametrize(
    "make",
    [
        Pick,
        picking,
        by_helper,
        by_global,
        lambda element: Pick(element).__call__,
        lambda element: lambda q, t, place=element: q[0, place],
        lambda element: functools.partial(lambda q, t, place: q[0, place], place=element),
    ],
)
def test_a_callback_that_reads_another_value_never_gets_the_old_record(tmp_path, make):
    options, first = {"save_every": 0.1, "dt": 0.02, "out": tmp_path / "a.h5"}, make(0)
    for t_end, callback in [(0.1, first), (0.2, first), (0.2, make(0))]:  # its own counting makes no difference
        run = solve(decaying(), t_end=t_end, callbacks={"picked": callback}, **options)
    assert len(run.records["picked"].t) == 3
    for t_end in (0.2, 0.3):
        with pytest.raises(DgnnError, match="another value of .* in picked"):
            solve(decaying(), t_end=t_end, callbacks={"picked": make(1)}, **options)


def test_a_file_that_is_no_store_is_left_alone(tmp_path):
    (tmp_path / "a.h5").write_text("mine")
    with pytest.raises(DgnnError, match="overwrite=True"):
        solve(wave(), t_end=0.1, out=tmp_path / "a.h5")
    assert (tmp_path / "a.h5").read_text() == "mine"


def test_a_gas_run_with_walls_serves_the_commands_and_gives_back_its_solver(dgnn):
    """Couette flow, whose wall stress is the viscosity times the shear."""
    walls = {"y_min": library.Wall(temperature=25.0), "y_max": library.Wall((1.0, 0.0), 25.0)}
    problem = problems.flow(velocity=[0, 0], pressure=25, viscosity=0.1, boundaries=walls)
    solver = Solver(problem, Mesh([2, 2], [[0, 1], [0, 1]]), 2)
    y = solver.geometry.x[1]
    q = np.stack(problem.equation.state(1 + 0 * y, [y, 0 * y], 25.0))
    callbacks = [library.Forces(), library.Probes([[0.3, 0.25]]), library.Statistics()]
    run = solve(solver, q, t_end=0.02, save_every=0.01, dt=0.002, callbacks=callbacks, out="a.h5")
    assert run.history.forces["y_min"][:, 0] == pytest.approx(0.1, rel=1e-3)
    assert run.history.probes[:, 0, 1] == pytest.approx(0.25, rel=1e-3)
    assert run.statistics.velocity[0] == pytest.approx(y, abs=1e-3)
    thick = solve(CorrectedSolver(solver, Thickening(), 0.2), q, t_end=0, callbacks=library.Forces())
    assert thick.history.forces["y_min"][0, 0] == pytest.approx(0.3)
    opened = Trajectory.open("a.h5")
    assert opened.solver.problem.boundaries == walls and opened.solver.equation == solver.equation
    dgnn("export", "store=a.h5")
    dgnn("simulate", "initial_state=a.h5", "dt=0.002", "t_end=0.03", "out=b.h5")
    assert relative(read("b.h5")[-1], rollout(Trajectory.open("b.h5").solver, q, dt=0.002, steps=15)) < 1e-12


def test_a_reference_is_the_high_order_filtered():
    low, high = gas_solver(order=1, backend="xla"), gas_solver(order=3, backend="xla")
    data = reference(low, order=3, t_end=0.02, save_every=0.01, dt=0.0005)
    assert data.solver is low and data.t.tolist() == [0, 0.01, 0.02]
    assert np.array_equal(data.q[0], high.geometry.filtered(high.initial_state(), low.geometry))
    assert totals(low, data.q[-1]) == pytest.approx(totals(high, high.initial_state()))
    truth = high.geometry.filtered(rollout(high, high.initial_state(), dt=0.0005, steps=40), low.geometry)
    assert relative(data.q[-1], truth) < 1e-12
    dt = training_step(low, data.q, 0.5, interval=4)
    assert (
        0.5 / (4 * dt) == pytest.approx(round(0.5 / (4 * dt))) and 0.5 < dt / low.stability_limits(data.q[0]).min() < 1
    )


def test_a_users_own_file_opens_filtered_and_must_fit(tmp_path):
    fine = Solver(wave().problem, LINE, 5)
    with h5py.File(tmp_path / "own.h5", "w") as file:
        file.update(q=np.stack([time * fine.geometry.x**2 for time in range(4)]), t=np.arange(4))
    data = Trajectory.open(tmp_path / "own.h5", wave())
    states = np.stack([time * wave().geometry.x ** 2 for time in range(4)])
    for index in (-1, slice(None, None, -2), [2, 0], (slice(1, 3), 0, [1, 2]), (..., 0), (1, 0)):
        assert data.q[index].shape == states[index].shape and data.q[index] == pytest.approx(states[index])
    assert data.q - states == pytest.approx(0) and data[1:].t.tolist() == [1, 2, 3]
    with pytest.raises(DgnnError, match="shape"):
        Trajectory.open(tmp_path / "own.h5", gas_solver())
    for t, q in (([0, 1, 2], states), ([0, 1, 1, 2], states), ([0, 1, 2, 3], states[:, :, :3])):
        with pytest.raises(DgnnError):
            Trajectory(t, q, wave())


def test_a_store_gives_its_solver_but_never_imports_what_it_names(tmp_path):
    assert Trajectory.open(ROOT / "tests/fixtures/v1/store.h5").solver.problem.boundary is not None
    solver = Solver(problems.burgers1d(), LINE, 2).with_parameters({"viscosity": 0.05})
    run = solve(solver, t_end=0.02, dt=0.01, out=tmp_path / "a.h5")
    assert np.array_equal(solve(Trajectory.open(run.path).solver, t_end=0.02, dt=0.01).q, run.q)
    with pytest.raises(DgnnError, match="viscosity=0.05"):
        Trajectory.open(run.path, wave())
    (tmp_path / "b.h5").write_bytes(run.path.read_bytes())
    with h5py.File(tmp_path / "b.h5", "r+") as file:
        file.attrs["solver"] = file.attrs["solver"].replace("dgnn.physics.problems.burgers1d", "this.s")
    with pytest.raises(DgnnError, match="your own code"):
        Trajectory.open(tmp_path / "b.h5").solver  # noqa: B018


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"t_end": -1}, "before t_start"),
        ({"dt": 0}, "dt=0"),
        ({"save_every": np.nan}, "save_every"),
        ({"q": np.ones((4, 3))}, "shape"),
        ({"q": np.full((1, 4, 3), np.inf)}, "non-finite"),
        ({"callbacks": [Peak]}, "is a class"),
        ({"callbacks": [lambda q: 1]}, "cannot be called"),
        ({"callbacks": [library.Forces()]}, "wall"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(DgnnError, match=message):
        solve(wave(), **{"t_end": 1} | changes)


def test_the_released_march_carries_on_from_its_own_progress_file(tmp_path):
    from dgnn.experiment.history import Recorder, Recording
    from dgnn.experiment.march import March

    from dgnn.solver import Schedule
    from dgnn.storage import StoreWriter

    solver, writer, schedule = decaying(), StoreWriter(tmp_path / "a.h5", "key"), Schedule(0, 0.2, 0.01, 0.1)
    writer.create(solver.geometry, ("u",), np.array([0, 0.1, 0.2]), solver.dtype, {})
    writer.save_progress([np.full(solver.shape, 5.0)], position=[2, 0, 0], rows=[[0, 1], [0.1, 5]], seconds=1.0)
    recorder = Recorder(solver, Recording([[0.3]], 0.1))
    march = March(lambda *arguments: (solver.advance(*arguments), 0), schedule, solver.initial_state(), 1, recorder)
    march.run(writer, None, lambda q: q, "label")
    writer.finish(march.snapshot)
    assert read(writer.path)[-1] == pytest.approx(5 * np.exp(-0.1))
    assert recorder.history(np.array(march.rows)).probes.ravel() == pytest.approx([1, 5, 5 * np.exp(-0.1)])

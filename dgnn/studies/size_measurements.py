"""What `dgnn bench` measures on meshes that outgrow the cache, or that are graded."""

from collections.abc import Callable
from functools import partial
from itertools import product

import jax

from dgnn.analysis.timing import interleaved, seconds, step_timer
from dgnn.config.schema import BenchConfig
from dgnn.learning.model import load_model
from dgnn.mesh import Mesh
from dgnn.mesh.generators import cylinder
from dgnn.physics import problems
from dgnn.solver import Scheme, Solver
from dgnn.solver.time import RK3
from dgnn.studies.bench_cases import DT, Rows, around_a_cylinder, bent_cube

NODE_STEPS = 4e6
"""In one timing."""


def _node_timer(solver: Solver) -> Callable[[], float]:
    """Measures what a further step in a call costs, in ns per node per right-hand side."""
    q = jax.device_put(solver.initial_state())
    call = partial(seconds, jax.jit(lambda q, steps: solver.advance(q, 0.0, DT, steps)), q)
    steps = max(4, int(NODE_STEPS / q[0].size))
    call(1)
    return lambda: 1e9 * (call(1 + steps) - call(1)) / (steps * len(RK3) * q[0].size)


def large_meshes(settings: BenchConfig) -> Rows:
    cases = {f"{count}³": bent_cube(count) for count in (6, 12, 24)}
    cases["2D box"] = problems.taylor_green(), Mesh([26, 16], problems.PERIODIC_SQUARE)
    timers = [_node_timer(Solver(*case, 3, Scheme(surface_flux="roe"))) for case in cases.values()]
    costs = dict(zip(cases, interleaved(timers, 3 * settings.repeats)))
    return [
        {"mesh": name, "ns_per_node_rhs": cost, "over_6³": cost / costs["6³"], "over_2D_box": cost / costs["2D box"]}
        for name, cost in costs.items()
    ]


def balance(settings: BenchConfig) -> Rows:
    """Round the cylinder, at P3 and at a stable step, so that the network's intervals are those of a run."""
    scheme, model = (
        Scheme(surface_flux="damped_roe", acoustic_dissipation=0.5, time="paired"),
        load_model("flow2d-p3-v2"),
    )
    rows = []
    problem, coarse = around_a_cylinder()[0], cylinder(around=24)
    for mesh, is_corrected in product((coarse.refined(1), coarse.refined(2)), (False, True)):
        timers = []
        for threads in (1, 2):
            solver = Solver(problem, mesh, 3, scheme, threads=threads)
            dt = 0.5 * float(solver.stability_limits(solver.initial_state()).min())
            q = solver.advance(solver.initial_state(), 0.0, dt, 200)
            corrected = model.corrected(solver)
            if is_corrected:
                timers.append(step_timer(corrected.advance, q, corrected.correction.hold * dt, 0.4))
            else:
                timers.append(step_timer(solver.advance, q, dt, 0.4))
        one, two = interleaved(timers, 3 * settings.repeats)
        row = {
            "elements": solver.mesh.size,
            "corrected": is_corrected,
            "stages": solver.kernel and solver.kernel.stages,
        }
        rows.append(row | {"one_thread_ms": 1e3 * one, "two_threads_ms": 1e3 * two, "speed_up": one / two})
    return rows

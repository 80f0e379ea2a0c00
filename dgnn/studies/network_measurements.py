"""What `dgnn bench` measures of corrections and their training. Each part runs as those of `measurements` do."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.analysis.timing import interleaved, step_timer
from dgnn.config.schema import BenchConfig
from dgnn.correction import (
    CorrectedSolver,
    Correction,
    NeuralCorrection,
    ResNet,
    StencilCorrection,
    Symmetric,
    SymmetricCorrection,
)
from dgnn.correction.guard import Guard
from dgnn.learning.loss import Loss, Window
from dgnn.learning.model import load_model
from dgnn.learning.optimizers import direction
from dgnn.learning.recipe import Recipe
from dgnn.learning.updates import Batches, Learner, make_updates
from dgnn.mesh import Mesh
from dgnn.physics import problems
from dgnn.solver import Scheme, Solver
from dgnn.studies.bench_cases import DT, Rows, around_a_cylinder, box_solver, compiled
from dgnn.support.machine import peak_memory

OWN_HORIZON = 16


def _untrained(correction: Correction, solver: Solver) -> tuple[Any, Any]:
    noise = np.random.default_rng(0).standard_normal(solver.shape)
    scalings = correction.fit_scalings(solver, [(solver.initial_state() + 0.01 * noise, 0.0, noise)])
    return correction.init(jax.random.key(0), solver, scalings), scalings


def network(settings: BenchConfig) -> Rows:
    """A call's cost is what it adds to a P3 step on 16 x 16 elements."""
    rows = []
    networks: dict[str, Correction] = {
        "resnet": StencilCorrection(ResNet(64)),
        "symmetric": SymmetricCorrection(Symmetric()),
    }
    for backend, (name, correction) in product(settings.backends, networks.items()):
        solver = box_solver(backend=backend)
        params, scalings = _untrained(correction, solver)
        params = jax.tree.map(lambda leaf: leaf + 1e-3, params)  # XLA would fold a zero layer away
        corrected = CorrectedSolver(
            solver, correction, jax.jit(partial(correction.weights, scalings=scalings, solver=solver))(params)
        )
        steppers = (solver, corrected, replace(corrected, guard=Guard()))
        timers = [step_timer(stepper.advance, solver.initial_state(), DT) for stepper in steppers]
        plain, both, guarded = (1e3 * cost for cost in interleaved(timers, 2 * settings.repeats))
        rows.append(
            {
                "backend": backend,
                "network": name,
                "step_ms": plain,
                "call_ms": both - plain,
                "call_in_steps": both / plain - 1,
                "guard_adds": guarded / both - 1,
            }
        )
    return rows


def general(settings: BenchConfig) -> Rows:
    """What flow2d-p3 adds to the steps of its own scheme."""
    rows, model = [], load_model("flow2d-p3")
    kinds = {"box": (problems.dhit2d(), Mesh([16, 16], problems.PERIODIC_SQUARE)), "unstructured": around_a_cylinder()}
    for precision, (kind, case) in product(settings.precisions, kinds.items()):
        solver = Solver(*case, 3, Scheme(**model.settings["scheme"]), precision=precision)
        timers = [
            step_timer(stepper.advance, solver.initial_state(), DT) for stepper in (solver, model.corrected(solver))
        ]
        plain, corrected = interleaved(timers, 4 * settings.repeats)
        adds = corrected / model.hold / plain - 1
        rows.append({"precision": precision, "mesh": kind, "step_ms": 1e3 * plain, "model_adds": adds})
    return rows


def _update(
    backend: str, horizon: int, remat: bool | None, correction: Correction | None = None
) -> tuple[Callable[[], float], float, int]:
    """A call that times some of the trainer's updates, the seconds of its compilation, and the number of updates."""
    solver, recipe = box_solver(backend=backend), Recipe(learning_rate=1e-9)
    correction = correction or StencilCorrection(ResNet(64))
    params, scalings = _untrained(correction, solver)
    q, count = solver.initial_state(), max(1, 32 // horizon)
    window = Window(q, np.broadcast_to(1.001 * q, (horizon, *q.shape)), 0.0, solver.parameter_vector())
    batches = jax.tree.map(lambda x: np.broadcast_to(x, (count, 1, *np.shape(x))), Batches(window, True, 0, True))
    updates = make_updates(Loss(solver, correction, scalings, DT, remat=remat), recipe, static=horizon == 1)
    learner = Learner(params, direction(recipe).init(params), q[None])
    return *compiled(updates, learner, jnp.zeros(2), batches, jnp.zeros(count), count, scalings), count


def training(settings: BenchConfig) -> Rows:
    """An update of the paper's case 2a. XLA is timed with and without rematerialisation, at one horizon."""
    cases: list[tuple[str, int, bool | None]] = [
        ("native", n, None) for n in settings.n_unroll if "native" in settings.backends
    ]
    compared = 16 if 16 in settings.n_unroll else settings.n_unroll[0]
    cases += [("xla", compared, remat) for remat in (False, True) if "xla" in settings.backends]
    built = [_update(*case) for case in cases]
    costs = interleaved([timer for timer, _, _ in built], settings.repeats)
    return [
        {
            "backend": backend,
            "n_unroll": n,
            "remat": "auto" if remat is None else remat,
            "compile_s": compiling,
            "update_ms": 1e3 * cost / count,
            "ms_per_step": 1e3 * cost / count / n,
        }
        for (backend, n, remat), (_, compiling, count), cost in zip(cases, built, costs)
    ]


class TwoLayers(nn.Module):
    """Stands for a user's module: dgnn has no kernel for it."""

    outputs: int = 0

    @nn.compact
    def __call__(self, x: Float[jax.Array, "element feature"]) -> Float[jax.Array, "element output"]:
        return nn.Dense(self.outputs)(nn.gelu(nn.Dense(64)(x)))


def own_network(settings: BenchConfig) -> Rows:
    """The steps and their adjoints in the kernel, against all on XLA, which gets the faster of its two ways."""
    correction = NeuralCorrection(TwoLayers())
    cases: list[tuple[str, bool | None]] = [("native", None), ("xla", False), ("xla", True)]
    built = [_update(backend, OWN_HORIZON, remat, correction) for backend, remat in cases]
    costs = interleaved([timer for timer, _, _ in built], settings.repeats)
    native, *on_xla = (1e3 * cost / count for (_, _, count), cost in zip(built, costs))
    row = {"n_unroll": OWN_HORIZON, "native_update_ms": native, "xla_update_ms": min(on_xla)}
    return [row | {"xla_over_native": min(on_xla) / native}]


def memory(settings: BenchConfig) -> Rows:
    backend, horizon = settings.backends[0], max(settings.n_unroll)
    _update(backend, horizon, None)
    return [{"backend": backend, "n_unroll": horizon, "peak_memory_gb": peak_memory() / 1e9}]

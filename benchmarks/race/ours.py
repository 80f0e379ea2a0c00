"""dgnn, with the methods of its rival."""

import math
import time

import jax
import numpy as np

import dgnn
from dgnn.integrate.sharding import reader_of
from dgnn.integrate.stepper import Stepper, ambient_pressure
from dgnn.mesh import AnyMesh
from race.cases import SCHEME, State


class Ours:
    """With its default scheme, and with a `model` if one is named."""

    def __init__(self, problem: dgnn.Problem, order: int, precision: str, model: str, mesh: AnyMesh) -> None:
        solver = dgnn.Solver(problem, mesh, order, SCHEME, precision=precision)
        self.mesh, self.basis = mesh, solver.basis
        stepped = dgnn.load_model(model).corrected(solver) if model else solver
        self._stepper = Stepper(stepped, ambient_pressure(stepped, reader_of(solver.initial_state())))

    def run(self, q: State, duration: float, dt: float) -> tuple[State, float]:
        """The last state, and the seconds that the steps took."""
        steps = math.ceil(duration / dt / self._stepper.interval)
        q = jax.device_put(q.astype(self._stepper.dtype))
        began = time.perf_counter()
        end = jax.block_until_ready(self._stepper.advance(q, None, 0.0, duration / steps, steps)[0])
        taken = time.perf_counter() - began
        return np.asarray(end, float), taken

    def close(self) -> None:
        """It has no process to end."""

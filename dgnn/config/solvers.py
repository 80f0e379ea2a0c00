"""One problem on one mesh, as a solver for each order."""

import math
from dataclasses import dataclass, field

from dgnn.mesh import AnyMesh
from dgnn.physics import Problem
from dgnn.solver import Scheme, Solver
from dgnn.support.machine import require_memory

# Peak memory of a run, in states, host copies included.
STATES_IN_MEMORY = {"native": 12, "xla": 60}


@dataclass(frozen=True)
class Compute:
    backend: str = "auto"
    precision: str = "float64"
    threads: int = 0
    processes: int = 1


@dataclass(frozen=True)
class Solvers:
    problem: Problem
    mesh: AnyMesh
    scheme: Scheme
    compute: Compute
    _made: dict[tuple[int, int, str], Solver] = field(default_factory=dict, init=False, repr=False, compare=False)

    def at(self, order: int, shards: int = 1, precision: str | None = None) -> Solver:
        key = (order, shards, precision or self.compute.precision)
        if key not in self._made:
            self._made[key] = self._make(*key)
        return self._made[key]

    def _make(self, order: int, shards: int, precision: str) -> Solver:
        compute = self.compute
        solver = Solver(
            self.problem,
            self.mesh,
            order,
            self.scheme,
            backend=compute.backend,
            precision=precision,
            threads=compute.threads,
            shards=shards,
            boundaries=next((made.boundaries for made in self._made.values()), None),
        )
        states = STATES_IN_MEMORY["xla" if compute.backend == "xla" else "native"]
        require_memory(
            math.prod(solver.shape) * solver.dtype.itemsize * states / compute.processes,
            f"A P{order} run on {self.mesh.size} elements",
            "Use fewer elements, a lower order or precision=float32.",
        )
        return solver

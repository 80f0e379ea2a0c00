"""A config turned into objects: the problem, its solvers, its initial state and its steps."""

import dataclasses
import logging
import math
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from dgnn import targets
from dgnn.errors import DgnnError, require
from dgnn.mesh import Mesh
from dgnn.physics import Problem
from dgnn.solver import Scheme, Solver, whole_steps
from dgnn.stages.artifacts import digest, file_digest, slug
from dgnn.stages.config import Config
from dgnn.storage import Store
from dgnn.storage.grids import is_store, read_velocity

log = logging.getLogger(__name__)
# Peak memory of a run, in states, host copies included.
STATES_IN_MEMORY = {"native": 12, "xla": 60}


def require_memory(size: float, job: str, remedy: str) -> None:
    limit = Path("/sys/fs/cgroup/memory.max")  # a cluster job's own limit
    text = limit.read_text().strip() if limit.exists() else ""
    free = min(psutil.virtual_memory().available, int(text) if text.isdigit() else math.inf)
    require(size < free, f"{job} needs about {size / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB is free. {remedy}")


def _round_down(step: float) -> float:
    """A step that divides round times."""
    scale = 10.0 ** math.floor(math.log10(step))
    return float(f"{max(m for m in (1, 1.25, 2, 2.5, 4, 5) if m * scale <= step * (1 + 1e-9)) * scale:.3g}")


class Case:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.name = slug(str(config.equation.get("name", "equation")))
        self.output = Path(config.output_dir).expanduser()
        self.mesh = Mesh(config.mesh.elements, config.mesh.bounds, self._function("mesh.mapping", config.mesh.mapping))
        fluxes = (
            self._function(f"scheme.{key}", getattr(config.scheme, key)) for key in ("volume_flux", "surface_flux")
        )
        self.scheme = Scheme(config.scheme.nodes, *fluxes)
        made = targets.build("equation", config.equation, ("name",), seed=config.seed, bounds=self.mesh.bounds)
        require(
            isinstance(made, Problem), f"equation._target_={config.equation['_target_']} must return a dgnn.Problem."
        )
        self.problem: Problem = made
        self._solvers: dict[tuple[Any, ...], Solver] = {}
        self._stable: dict[int, tuple[float, float]] = {}
        self.solver(config.order or config.poly_order.low)

    @staticmethod
    def _function(key: str, spec: Any) -> Any:
        if spec is None or (isinstance(spec, str) and key != "mesh.mapping"):
            return spec
        return partial(targets.locate(key, spec), **targets.arguments(key, spec))

    def varied(self, **changes: Any) -> "Case":
        return Case(dataclasses.replace(self.config, **changes))

    def solver(self, order: int, shards: int = 1, precision: str | None = None) -> Solver:
        config, key = self.config, (order, shards, precision or self.config.precision)
        if key not in self._solvers:
            solver = Solver(
                self.problem,
                self.mesh,
                order,
                self.scheme,
                backend=config.backend,
                precision=key[2],
                threads=config.threads,
                shards=shards,
            )
            states = STATES_IN_MEMORY["xla" if config.backend == "xla" or shards > 1 else "native"]
            require_memory(
                math.prod(solver.shape) * solver.dtype.itemsize * max(4, states / config.distributed.processes),
                f"A P{order} run on mesh.elements={config.mesh.elements}",
                "Use fewer elements, a lower order or precision=float32.",
            )
            self._solvers[key] = solver
        return self._solvers[key]

    @property
    def seeded(self) -> bool:
        return targets.accepts(targets.locate("equation", self.config.equation), "seed")

    @cached_property
    def settings(self) -> dict[str, Any]:
        """What determines every run of this case. The back end and the device count change round-off only."""
        config = self.config
        settings = {
            "equation": {key: value for key, value in config.equation.items() if key != "name"},
            "mesh": dataclasses.asdict(config.mesh),
            "scheme": dataclasses.asdict(config.scheme),
            "precision": config.precision,
            "seed": config.seed if self.seeded else None,
            "initial_state": file_digest(self._file) if self._file else None,
        }
        return settings | {"code": targets.code_digests(settings)}

    def artifact(self, folder: str, label: str, settings: dict[str, Any], suffix: str = "") -> Path:
        return self.output / folder / f"{self.name}-{label}-{digest(settings)}{suffix}"

    @property
    def _file(self) -> Path | None:
        return Path(self.config.initial_state).expanduser() if self.config.initial_state else None

    @cached_property
    def initial_time(self) -> float:
        if self._file is None or not is_store(self._file):
            return 0.0
        with Store(self._file) as store:
            if store.diverged_at is not None:
                log.warning("%s is from a run that diverged soon after its last snapshot.", self._file)
            return float(store.times[-1])

    @property
    def start_time(self) -> float:
        return max(self.initial_time, self.config.t_start)

    def initial_state(self, order: int) -> np.ndarray:
        solver, path = self.solver(order), self._file
        if path is None:
            q = solver.initial_state()
        elif is_store(path):
            with Store(path) as store:
                if "node_family" not in store.attributes:
                    store.basis = dataclasses.replace(store.basis, family=solver.basis.family)
                store.require_fit(solver.geometry, solver.shape[0])
                self.require_physical(store[-1], str(path))
                q = store.projected(-1, solver.basis)
        else:
            velocity = read_velocity(path, self.mesh.bounds)
            if self.problem.from_velocity is None:
                raise DgnnError(
                    f"{path} holds a velocity, and equation={self.name} has no state to put around one. "
                    "Give a store with /q, or a periodic flow such as equation=dhit2d."
                )
            q = self.problem.from_velocity(velocity(solver.geometry.x))
        require(
            q.shape == solver.shape, f"The initial state has shape {q.shape}. The equation must give {solver.shape}."
        )
        self.require_physical(q, f"The initial state {path or ''}".strip() + f" at P{order}")
        return np.asarray(q, solver.dtype)

    def require_physical(self, q: np.ndarray, origin: str) -> None:
        require(
            np.isfinite(q).all(), f"{origin} holds non-finite values (NaN or inf). Repair it, or use another state."
        )
        with np.errstate(all="ignore"):
            for name, values in self.problem.equation.positive(tuple(q)).items():
                require(
                    np.all(values > 0),
                    f"{origin} is not physical: its {name} falls to {np.nanmin(values):.3g}, and must be positive. "
                    f"Check that it holds the conserved variables {', '.join(self.problem.equation.variables)}.",
                )

    def default_dt(self, order: int) -> float:
        """The step in `poly_order.steps` where the CFL rule allows it, else a safe one."""
        if order not in self._stable:
            self._stable[order] = self.solver(order).step_limits(self.initial_state(order))
        gauss, listed = self.scheme.nodes == "gauss", self.config.poly_order.steps.get(order)
        advective = self._stable[order][0] * (1.0 if gauss else 0.6) / self.mesh.dim
        diffusive = self._stable[order][1] * (0.5 if gauss else 0.2) / self.mesh.dim
        if listed and listed <= min(advective, diffusive):
            return listed
        safe = 1 / (1 / advective + 1 / diffusive)
        require(safe < 1e100, "Nothing moves in the initial state, so it gives no stable step. Set dt.")
        return safe

    def fitted_dt(self, order: int, interval: float) -> float:
        """The default step, shortened to divide `interval`."""
        dt = self.default_dt(order)
        return dt if interval <= 0 or whole_steps(interval, dt) else interval / math.ceil(interval / dt)

    @cached_property
    def dt_low(self) -> float:
        orders = self.config.poly_order
        if orders.dt_low:
            return orders.dt_low
        dt = self.default_dt(orders.low)
        dt = dt if dt == orders.steps.get(orders.low) else _round_down(dt)
        return max(1, math.floor(dt / orders.dt_high + 1e-9)) * orders.dt_high if orders.dt_high else dt

    @property
    def dt_corrected(self) -> float:
        return float(self.dt_low * self.config.network.get("hold", 1))

    @cached_property
    def dt_high(self) -> float:
        orders = self.config.poly_order
        if orders.dt_high is None:
            return self.fitted_dt(orders.high, self.dt_low)
        require(
            whole_steps(self.dt_low, orders.dt_high),
            f"poly_order.dt_low={self.dt_low:g} is not a whole multiple of poly_order.dt_high={orders.dt_high:g}. "
            f"Try poly_order.dt_high={self.dt_low / math.ceil(self.dt_low / orders.dt_high):.12g}, or null.",
        )
        return orders.dt_high

"""A config turned, once, into the small values that lower code takes."""

import dataclasses
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from dgnn.experiment.artifacts import Artifacts, Settings, slug
from dgnn.experiment.config import Config
from dgnn.experiment.solvers import Compute, Solvers
from dgnn.experiment.start import Start
from dgnn.experiment.steps import Steps
from dgnn.experiment.user_data import UserData
from dgnn.mesh import Mesh
from dgnn.physics import Problem
from dgnn.solver import Scheme
from dgnn.storage.grids import InputOptions
from dgnn.support import targets
from dgnn.support.errors import require
from dgnn.support.formats import NUMERICS_REVISION


def path_of(text: str | None) -> Path | None:
    return Path(text).expanduser() if text else None


def function_from(key: str, spec: Any) -> Any:
    """A flux's name stays a name. A `_target_` becomes its function, with the other keys as arguments."""
    if spec is None or (isinstance(spec, str) and key != "mesh.mapping"):
        return spec
    return partial(targets.locate(key, spec), **targets.arguments(key, spec))


def _solvers(config: Config) -> Solvers:
    mesh = Mesh(config.mesh.elements, config.mesh.bounds, function_from("mesh.mapping", config.mesh.mapping))
    scheme = Scheme(
        config.scheme.nodes,
        function_from("scheme.volume_flux", config.scheme.volume_flux),
        function_from("scheme.surface_flux", config.scheme.surface_flux),
    )
    problem = targets.build("equation", config.equation, ("name",), seed=config.seed, bounds=mesh.bounds)
    require(
        isinstance(problem, Problem), f"equation._target_={config.equation['_target_']} must return a dgnn.Problem."
    )
    compute = Compute(config.backend, config.precision, config.threads, config.distributed.processes)
    return Solvers(problem, mesh, scheme, compute)


class Case:
    """One flow: its `solvers`, its `start`, its `steps`, and the `artifacts` made of it. It keeps no other setting."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.name = slug(str(config.equation.get("name", "equation")))
        self.artifacts = Artifacts(Path(config.output_dir).expanduser(), self.name, config.overwrite)
        self.solvers = _solvers(config)
        self.record = dataclasses.asdict(config)
        """The whole config, for stores and summaries to carry."""

        orders, options = config.poly_order, InputOptions(**vars(config.input))
        self.solvers.at(config.order or orders.low)  # checks that the parts fit each other
        self.start = Start(self.solvers, path_of(config.initial_state), options, config.t_start)
        self.data = UserData(config.training.references, options, self.solvers, orders, config.equation)
        self.steps = Steps(self.solvers, self.start, orders, config.network.get("hold", 1), self.data)

    def varied(self, **changes: Any) -> "Case":
        """The case that the config gives with other values for some of its keys."""
        return Case(dataclasses.replace(self._config, **changes))

    @property
    def seeded(self) -> bool:
        return targets.accepts(targets.locate("equation", self.record["equation"]), "seed")

    @cached_property
    def settings(self) -> Settings:
        """What determines every run of this case. The back end and the device count change round-off only."""
        record = self.record
        settings = {
            "equation": {key: value for key, value in record["equation"].items() if key != "name"},
            **{key: record[key] for key in ("mesh", "scheme", "precision")},
            "seed": record["seed"] if self.seeded else None,
        }
        return settings | self.start.settings | {"code": targets.code_digests(settings), "numerics": NUMERICS_REVISION}

"""A config turned, once, into the small values that lower code takes."""

import dataclasses
import math
from functools import cached_property
from pathlib import Path
from typing import Any

from dgnn.config.artifacts import Artifacts, Settings, slug
from dgnn.config.boundary_checks import check_boundary_values
from dgnn.config.flows import build_problem
from dgnn.config.meshes import build_mesh, mesh_settings
from dgnn.config.schema import Config, without_defaults
from dgnn.config.solvers import Compute, Solvers
from dgnn.config.start import Start
from dgnn.config.steps import Steps
from dgnn.config.user_data import UserData
from dgnn.integrate.averaging import Averaging
from dgnn.integrate.history import Recording
from dgnn.integrate.loads import moment_centre
from dgnn.learning.scope import interval_of, suits_hold
from dgnn.physics.free_stream import FLOW, without_unset_keys
from dgnn.solver import Scheme
from dgnn.storage.grids import InputOptions
from dgnn.support import targets
from dgnn.support.formats import NUMERICS_REVISION


def path_of(text: str | None) -> Path | None:
    return Path(text).expanduser() if text else None


def _solvers(config: Config) -> Solvers:
    mesh = build_mesh(config.mesh)
    fluxes = {
        key: targets.function_from(f"scheme.{key}", getattr(config.scheme, key))
        for key in ("volume_flux", "surface_flux")
    }
    scheme, problem = Scheme(**vars(config.scheme) | fluxes), build_problem(config, mesh)
    compute = Compute(config.backend, config.precision, config.threads, config.distributed.processes)
    return Solvers(problem, mesh, scheme, compute)


class Case:
    """One flow: its `solvers`, its `start`, its `steps`, and the `artifacts` made of it. It keeps no other setting."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.name = slug(str(config.equation.get("name", "equation")))
        self.artifacts = Artifacts(Path(config.output_dir).expanduser(), self.name, config.overwrite)
        self.solvers = _solvers(config)
        self.record: Settings = dataclasses.asdict(config) | ({"fixed_dt": config.dt} if config.dt else {})
        """The whole config, for stores and summaries to carry. A store's own `dt` is the step that its run took."""
        self.record["equation"] = without_unset_keys(self.record["equation"])

        orders, options = config.poly_order, InputOptions(**vars(config.input))
        solver = self.solvers.at(config.order or orders.low)  # checks that the parts fit each other
        self.boundaries = solver.boundaries
        check_boundary_values(solver, config.t_start or 0.0, config.t_end)
        scales = config.reference
        self.recording = Recording(config.probes, config.record_every, scales.length, scales.area, scales.lift)
        self.centre = scales.centre and moment_centre(scales.centre, solver.dim).tolist()
        sampling = config.statistics
        self.averaging = None if sampling.start is None else Averaging(sampling.start, sampling.every)
        self.start = Start(self.solvers, path_of(config.initial_state), options, config.t_start)
        self.data = UserData(config.training.references, options, self.solvers, orders, config.equation)
        self.steps = Steps(self.solvers, self.start, orders, interval_of(config.network), self.data)
        if config.model and suits_hold(config.network):
            landings = (config.save_every, config.record_every, config.t_end - self.start.time)
            self.steps = self.steps.with_suited_hold(min(filter(None, landings), default=math.inf))

    def varied(self, **changes: Any) -> "Case":
        """The case that the config gives with other values for some of its keys."""
        return Case(dataclasses.replace(self._config, **changes))

    @property
    def seeded(self) -> bool:
        return targets.accepts(targets.locate("equation", self.record["equation"]), "seed")

    @property
    def flow_record(self) -> Settings:
        """The sections of the config that a model carries, less what is at its default."""
        config = self._config
        typed = {
            key: without_defaults(getattr(config, key)) for key in ("mesh", "scheme", "initial", "sponge", "reference")
        }
        if config.mesh.file:
            typed["mesh"]["file"] = str(Path(config.mesh.file).expanduser().absolute())
        sections = {"equation": self.record["equation"], "boundaries": self.record["boundaries"], **typed}
        return {key: value for key, value in sections.items() if value}

    @cached_property
    def settings(self) -> Settings:
        """What determines every run of this case. The back end and the device count change round-off only."""
        record = self.record
        settings = {
            "equation": {key: value for key, value in record["equation"].items() if key != "name"},
            **{key: value for key, value in self.flow_record.items() if key not in ("equation", "reference")},
            "mesh": mesh_settings(self._config.mesh),
            "precision": record["precision"],
            "seed": record["seed"] if self.seeded else None,
        }
        scales, equation = self._config.reference, record["equation"]
        if equation["_target_"] == FLOW and (equation.get("reynolds") or equation.get("angle_of_attack")):
            settings["scales"] = [scales.length, scales.lift]  # they then give the viscosity and the stream
        return settings | self.start.settings | {"code": targets.code_digests(settings), "numerics": NUMERICS_REVISION}

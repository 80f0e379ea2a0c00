"""The configuration's types, defaults and ranges. Checking them needs no JAX."""

import math
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from dgnn.basis import MAX_DEGREE
from dgnn.integrate.steady.aim import Aim
from dgnn.learning.recipe import Recipe
from dgnn.learning.scope import interval_of, scope_of
from dgnn.support.errors import choose, require, require_above, require_count

_PACKAGE = Path(__file__).parents[1]
CONFIGS = next(folder / "configs" for folder in (_PACKAGE, _PACKAGE.parent) if (folder / "configs").is_dir())
PATH_KEYS = ("output_dir", "out", "initial_state", "model", "sweep", "store", "mesh.file")
PATH_LIST_KEYS = ("training.references", "pareto.models")
LARGEST_SEED = 2**63 - 1
"""JAX takes a seed as a signed 64-bit integer."""
LARGEST_COUNT = 100_000
"""Of flows, threads and the like. Each is set up before any work, so a slip of the finger would fill the memory."""


@dataclass
class MeshConfig:
    elements: list[int] = field(default_factory=lambda: [16, 16])
    bounds: list[Any] = field(default_factory=lambda: [[-1.0, 1.0], [-1.0, 1.0]])
    mapping: Any = None
    file: str | None = None
    generator: Any = None
    refine: int = 0
    scale: float = 1.0
    curve: list[str] = field(default_factory=list)
    corner_angle: float = 55.0


@dataclass
class SchemeConfig:
    nodes: str = "lobatto"
    volume_flux: Any = "pirozzoli"
    surface_flux: Any = "llf"
    time: str = "rk3"
    acoustic_dissipation: float = 1.0
    shock_capturing: bool = False
    alpha_max: float = 0.5
    positivity: float | None = None
    closure: str | None = None
    closure_constant: float = 0.1


@dataclass
class InitialConfig:
    density: Any = None
    velocity: Any = None
    pressure: Any = None


@dataclass
class SpongeConfig:
    width: Any = None
    strength: float | None = None
    rate: Any = None


@dataclass
class ReferenceConfig:
    length: float = 1.0
    area: float | None = None
    lift: list[float] | None = None
    centre: list[float] | None = None


@dataclass
class StatisticsConfig:
    start: float | None = None
    every: float | None = None


_ALWAYS_KEPT = ("elements", "bounds", "mapping", "nodes", "volume_flux", "surface_flux")


def without_defaults(section: Any) -> dict[str, Any]:
    """A section for a key or a model file. A key that is added later then changes neither, until it is used."""
    usual = asdict(type(section)())
    return {key: value for key, value in asdict(section).items() if key in _ALWAYS_KEPT or value != usual[key]}


@dataclass
class Orders:
    low: int = 3
    high: int = 7
    dt_low: float | None = None
    dt_high: float | None = None
    steps: dict[int, float] = field(default_factory=dict)


@dataclass
class Flows:
    train: int = 0
    validation: int = 0
    first_seed: int = 1000
    validation_duration: float | None = None
    vary: dict[str, Any] = field(default_factory=dict)


@dataclass
class Training(Recipe):
    seed: int = "${seed}"  # type: ignore[assignment]
    duration: float | None = 0.08
    precision: str | None = None
    references: list[str] = field(default_factory=list)
    flows: Flows = field(default_factory=Flows)
    schedules: dict[str, list[int]] = field(default_factory=lambda: {"curriculum": [1, 2, 4, 8, 16]})
    tensorboard: bool = False
    data: Any = None
    coarse_copies: int = 0
    coarse_weight: float = 1.0


@dataclass
class InputConfig:
    sample: int | None = None
    time: int | None = None
    axes: list[str] | None = None
    fields: Any = None
    rescale: bool = False
    dt: float | None = None
    samples: int | None = None


@dataclass
class GuardConfig:
    enabled: bool = False
    energy_rate: float = 0.1
    margin: float = 0.1
    entropy: bool = False
    fade: bool = False
    roughness: float | None = None


def guard_settings(section: dict[str, Any]) -> dict[str, Any]:
    """Without the later keys that are off, so that the releases' guarded runs are found again and carried on."""
    return {key: value for key, value in section.items() if value or key not in ("entropy", "fade", "roughness")}


@dataclass
class Distributed:
    processes: int = 1
    process_id: int | None = None
    coordinator: str | None = None


@dataclass
class ReportConfig:
    name: str | None = None
    orders: list[int] = field(default_factory=list)
    field_times: list[float] = field(default_factory=list)
    spectrum_times: list[float] = field(default_factory=list)
    jumps_at: float | None = None
    timings: bool = False


@dataclass
class ParetoConfig:
    flows: int = 10
    first_seed: int = 100
    times: list[float] = field(default_factory=lambda: [1.0, 3.0, 12.0])
    interval: float = 1.0
    orders: list[int] = field(default_factory=lambda: [3, 4, 5, 6, 7])
    elements: list[int] = field(default_factory=lambda: [8, 12, 16, 20])
    fluxes: list[str] = field(default_factory=lambda: ["llf", "roe"])
    backends: list[str] = field(default_factory=lambda: ["native", "xla"])
    models: list[str] = field(default_factory=list)
    refine: list[int] = field(default_factory=lambda: [0])
    fast_scheme: bool = True
    precisions: list[str] = field(default_factory=lambda: ["float64", "float32"])


@dataclass
class BenchConfig:
    parts: list[str] = field(
        default_factory=lambda: [
            *("step", "step_3d", "meshes", "large_meshes", "balance", "one_step"),
            *("adjoint", "gradients", "long_gradient"),
            *("shocks", "network", "general", "training", "memory", "own_network", "startup"),
        ]
    )
    orders: list[int] = field(default_factory=lambda: [2, 3, 4, 5, 6, 7])
    elements: list[int] = field(default_factory=lambda: [16, 64, 256])
    backends: list[str] = field(default_factory=lambda: ["native", "xla"])
    precisions: list[str] = field(default_factory=lambda: ["float64", "float32"])
    threads: list[int] = field(default_factory=lambda: [1, 2])
    n_unroll: list[int] = field(default_factory=lambda: [1, 4, 16, 64, 256])
    repeats: int = 5


@dataclass
class VerifyConfig:
    parts: list[str] = field(
        default_factory=lambda: ["exact", "boundaries_2d", "boundaries_3d", "split", "time", "long"]
    )


@dataclass
class Config:
    """A command with no use for a key warns of it, or refuses it where its metadata says what to use `instead`."""

    equation: Any = None
    mesh: MeshConfig = field(default_factory=MeshConfig)
    scheme: SchemeConfig = field(default_factory=SchemeConfig)
    poly_order: Orders = field(default_factory=Orders)
    network: Any = None
    n_unroll: Any = 16
    training: Training = field(default_factory=Training)
    guard: GuardConfig = field(default_factory=GuardConfig)
    seed: int = 0

    order: int | None = field(default=None, metadata={"instead": "poly_order.low and poly_order.high"})
    dt: float | None = field(default=None, metadata={"instead": "poly_order.dt_low and poly_order.dt_high"})
    t_start: float | None = None
    t_end: float = 1.0
    save_every: float | None = None
    initial_state: str | None = None
    model: str | None = field(default=None, metadata={"instead": "infer"})
    trust_model: bool = False
    compare: bool | None = None

    output_dir: str = "outputs"
    out: str | None = field(default=None, metadata={"instead": "output_dir"})
    overwrite: bool = False

    backend: str = "auto"
    precision: str = "float64"
    threads: int = 0
    devices: int = 1
    distributed: Distributed = field(default_factory=Distributed)

    sweep: str | None = None
    store: str | None = None
    quick: bool = False
    report: ReportConfig = field(default_factory=ReportConfig)
    pareto: ParetoConfig = field(default_factory=ParetoConfig)
    bench: BenchConfig = field(default_factory=BenchConfig)
    input: InputConfig = field(default_factory=InputConfig)

    boundaries: dict[Any, Any] = field(default_factory=dict)
    initial: InitialConfig = field(default_factory=InitialConfig)
    sponge: SpongeConfig = field(default_factory=SpongeConfig)
    probes: list[Any] = field(default_factory=list)
    record_every: float | None = None
    reference: ReferenceConfig = field(default_factory=ReferenceConfig)
    check: bool = False
    statistics: StatisticsConfig = field(default_factory=StatisticsConfig)
    verify: VerifyConfig = field(default_factory=VerifyConfig)
    held_out: int = 3
    steady: Aim = field(default_factory=Aim)

    @property
    def compares(self) -> bool:
        """Whether `infer` runs the reference. With a saved model on a user's own case, that would cost the saving."""
        production = self.model and (self.initial_state or self.out or scope_of(self.network).takes_any_mesh)
        return not production if self.compare is None else self.compare

    def horizons(self) -> list[int]:
        given = self.n_unroll
        if isinstance(given, str):
            require(
                given in self.training.schedules,
                f"n_unroll={given} is unknown. Give a positive integer, a list of them, or a schedule: "
                f"{', '.join(self.training.schedules)}.",
            )
            given = self.training.schedules[given]
        horizons = given if isinstance(given, list) and given else [given]
        for horizon in horizons:
            require_count("n_unroll", horizon)
        return horizons


def check(config: Config, command: str) -> None:
    """Refuse values that are out of range. `dgnn.config.keys` deals with keys that a command has no use for."""
    choose("backend", config.backend, dict.fromkeys(["auto", "native", "xla"]))
    for key, precision in (("precision", config.precision), ("training.precision", config.training.precision)):
        choose(key, precision or "float64", dict.fromkeys(["float64", "float32"]))
    for key in ("equation", "network"):
        require(isinstance(getattr(config, key), dict), f"{key} is not set. Choose one with {key}=NAME.")

    orders, training, flows = config.poly_order, config.training, config.training.flows
    degrees = [("order", config.order), ("poly_order.low", orders.low), ("poly_order.high", orders.high)]
    degrees += [
        (f"{part}.orders", order) for part in ("report", "pareto", "bench") for order in getattr(config, part).orders
    ]
    for key, degree in degrees:
        require(degree is None or 1 <= degree <= MAX_DEGREE, f"{key}={degree} is out of range. Use 1 to {MAX_DEGREE}.")
    require(
        orders.low < orders.high or command in ("simulate", "steady"),
        f"poly_order.low={orders.low} must be below poly_order.high={orders.high}. Lower one or raise the other.",
    )
    positive = [("dt", config.dt), ("save_every", config.save_every), ("training.duration", training.duration)]
    positive += [("poly_order.dt_low", orders.dt_low), ("poly_order.dt_high", orders.dt_high)]
    positive += [("mesh.scale", config.mesh.scale), ("record_every", config.record_every)]
    positive += [("statistics.every", config.statistics.every)]
    positive += [("reference.length", config.reference.length), ("reference.area", config.reference.area)]
    positive += [("input.dt", config.input.dt), ("input.samples", config.input.samples)]
    positive += [("training.flows.validation_duration", flows.validation_duration)]
    positive += [("poly_order.steps", step) for step in orders.steps.values()]
    positive += [("pareto.times", time) for time in config.pareto.times] + [("pareto.interval", config.pareto.interval)]
    for key, value in positive:
        if value is not None:
            require_above(key, value)
    lift = config.reference.lift
    require(
        lift is None or (any(lift) and all(map(math.isfinite, lift))),
        f"reference.lift={lift} is no direction. Give a vector, such as [0,1,0].",
    )
    for key in ("t_start", "t_end"):
        require_above(key, getattr(config, key) or 0.0, or_equal=True)
    require_above("statistics.start", config.statistics.start or 0.0, or_equal=True)
    counts = [("seed", config.seed, 0), ("threads", config.threads, 0), ("devices", config.devices, 1)]
    counts += [(f"training.flows.{key}", getattr(flows, key), 0) for key in ("train", "validation", "first_seed")]
    counts += [("mesh.refine", config.mesh.refine, 0), *(("pareto.refine", times, 0) for times in config.pareto.refine)]
    counts += [("mesh.elements", count, 1) for count in config.mesh.elements]
    counts += [("distributed.processes", config.distributed.processes, 1), ("pareto.flows", config.pareto.flows, 1)]
    counts += [("pareto.first_seed", config.pareto.first_seed, 0)]
    interval = "network.interval" if "interval" in config.network else "network.hold", interval_of(config.network)
    counts += [("bench.repeats", config.bench.repeats, 1), (*interval, 1), ("held_out", config.held_out, 0)]
    for key, count, least in counts:
        require_count(key, count, least)
    seeds = [("seed", config.seed), ("training.seed", training.seed), ("pareto.first_seed", config.pareto.first_seed)]
    seeds += [("training.flows.first_seed", flows.first_seed)]
    sizes = [("training.flows.train", flows.train), ("training.flows.validation", flows.validation)]
    sizes += [("pareto.flows", config.pareto.flows), ("bench.repeats", config.bench.repeats)]
    sizes += [("threads", config.threads), ("devices", config.devices), interval, ("held_out", config.held_out)]
    for most, values in ((LARGEST_SEED, seeds), (LARGEST_COUNT, sizes)):
        for key, value in values:
            require(value <= most, f"{key}={value} is out of range. Give a whole number of at most {most}.")
    require(
        config.devices % config.distributed.processes == 0,
        f"devices={config.devices} counts all processes' devices, so make it a multiple of "
        f"distributed.processes={config.distributed.processes}.",
    )
    for key, bounds in flows.vary.items():
        require(
            key in config.equation and isinstance(bounds, list) and len(bounds) == 2,
            f"training.flows.vary.{key} must name a key of the equation, and give [low,high].",
        )
        for bound in bounds:
            require_above(f"training.flows.vary.{key}", bound)
    require(
        isinstance(config.input.fields, dict | None),
        "input.fields pairs fields with the file's names for them, as in 'input.fields={vorticity: u}'.",
    )
    config.steady.check("steady.")
    training.check()
    config.horizons()


def key_for_name(name: str) -> str:
    """A boundary's name in the letters that Hydra takes in a key."""
    return re.sub(r"^\d|[^A-Za-z0-9_]", lambda found: f"_u{ord(found[0]):x}_", name)


def name_from_key(key: object) -> str:
    if isinstance(key, int):
        return f"tag_{key}"
    return re.sub(r"_u([0-9a-f]{2,5})_", lambda found: chr(int(found[1], 16)), str(key))

"""The keys that each command uses, put together from its parts as the command itself is."""

from collections.abc import Callable
from functools import partial

from dgnn.config.inherited import case_in_store
from dgnn.config.keys import of_flow
from dgnn.config.keys.ledger import Ledger
from dgnn.learning.scope import scope_of

_BENCH_KEYS = {
    "step": ("backends", "precisions", "orders", "elements", "threads", "repeats"),
    "step_3d": ("backends", "precisions", "repeats"),
    "meshes": ("backends", "orders", "repeats"),
    "large_meshes": ("repeats",),
    "balance": ("repeats",),
    "one_step": ("elements", "repeats"),
    "adjoint": ("backends", "orders", "repeats"),
    "shocks": ("backends", "repeats"),
    "network": ("backends", "repeats"),
    "general": ("precisions", "repeats"),
    "training": ("backends", "n_unroll", "repeats"),
    "memory": ("backends", "n_unroll"),
    "own_network": ("repeats",),
    "gradients": ("repeats",),
    "long_gradient": ("repeats",),
    "startup": ("repeats",),
}


def _out(keys: Ledger) -> None:
    keys.use("out")
    keys.use_if(bool(keys.config.out), "overwrite", otherwise="it lets `out` replace a file, and no `out` is given")


def _devices(keys: Ledger) -> None:
    keys.use("devices", "distributed.processes")
    keys.use_if(keys.config.distributed.processes > 1, "distributed", otherwise="distributed.processes is 1")


def _listed_step(keys: Ledger, order: int) -> None:
    """For an order whose step dgnn chooses."""
    listed = keys.config.poly_order.steps.get(order)
    keys.use_if(
        lambda: keys.case.steps.default(order) == listed,
        f"poly_order.steps.{order}",
        otherwise="the stability limit gives this run's step",
    )


def _to_the_end(keys: Ledger) -> None:
    """What every run from the start to `t_end` uses."""
    config = keys.config
    of_flow.start(keys)
    of_flow.seed(keys)
    of_flow.records(keys)
    keys.use("order", "dt", "t_end", "save_every")
    keys.set_aside("poly_order.steps", because="no step of that order is chosen")
    start = config.statistics.start
    keys.use_if(
        start is None or start <= config.t_end,
        "statistics.start",
        otherwise=f"is after t_end={config.t_end:g}, so there would be nothing to average. Lower it, or raise t_end",
        refuse=True,
    )


def _uncorrected_run(keys: Ledger) -> None:
    config, orders = keys.config, keys.config.poly_order
    order = config.order or orders.low
    _to_the_end(keys)
    _devices(keys)
    keys.use_if(config.order is None, "poly_order.low", otherwise="`order` is given")
    keys.use_if(
        lambda: keys.case.start.time > keys.case.start.initial_time,
        "poly_order.high",
        otherwise="an uncorrected run takes the high order only up to t_start. Use `order`",
    )
    keys.set_aside("poly_order.dt_low", "poly_order.dt_high", because="an uncorrected run takes its step from `dt`")
    if config.dt is None:
        _listed_step(keys, order)
    if config.t_start:
        _listed_step(keys, max(order, orders.high))


def _steady(keys: Ledger) -> None:
    config = keys.config
    of_flow.initial_state(keys)
    of_flow.seed(keys)
    of_flow.scales(keys)
    keys.starts_a_flow = True
    keys.use("order", "steady", "probes")
    keys.use_if(config.order is None, "poly_order.low", otherwise="`order` is given")
    timing = ("t_start", "t_end", "dt", "save_every", "record_every", "statistics", "scheme.time", "scheme.positivity")
    keys.set_aside(*timing, because="a steady run takes no steps in time")
    keys.set_aside("devices", "distributed", because="a steady run takes one device")
    keys.use_if(False, "model", otherwise="corrects steps in time, and a steady run takes none. Drop it", refuse=True)


def _users_data(keys: Ledger) -> None:
    config = keys.config
    # The case's own start still gives the step, unless that is set.
    if config.poly_order.dt_low is None:
        of_flow.initial_state(keys)
    else:
        of_flow.physics(keys, own_start=False)
    keys.set_aside("training.duration", "training.flows", because="training.references gives the flows, used whole")

    def has_grids() -> bool:
        return bool(keys.case.data.grids)

    reading = ("input.sample", "input.axes", "input.fields", "input.rescale", "input.dt")
    keys.use_if(has_grids, *reading, otherwise="no grid file is read")
    keys.use_if(
        lambda: has_grids() and config.input.sample is None,
        "input.samples",
        otherwise="it counts a grid file's samples, where input.sample picks none",
    )


def _generated_data(keys: Ledger) -> None:
    orders, flows = keys.config.poly_order, keys.config.training.flows
    of_flow.start(keys)
    of_flow.records(keys, averaged=not flows.train)
    keys.use("training.duration", "training.flows.train")
    keys.use_if(flows.train > 0, "training.flows", otherwise="training.flows.train is 0, so one flow is trained on")
    if flows.train:
        keys.set_aside("seed", because="training.flows.first_seed gives the flows' seeds")
        keys.use_if(
            lambda: keys.case.seeded or bool(flows.vary), "training.flows.first_seed", otherwise="no flow is random"
        )
        keys.use_if(flows.validation > 0, "training.flows.validation_duration", otherwise="no flow validates")
    else:
        of_flow.seed(keys)
    keys.use("poly_order.dt_high")
    if orders.dt_high is None:
        _listed_step(keys, orders.high)


def _training_data(keys: Ledger) -> None:
    """Its snapshots lie a corrected step apart."""
    config = keys.config
    keys.use("training.references", "poly_order.low", "poly_order.high", "poly_order.dt_low")
    keys.use_if(not config.model, "network.hold", "network.interval", otherwise="the model fixes its network")
    keys.set_aside("poly_order.steps", because="no step of that order is chosen")
    if config.poly_order.dt_low is None:
        keys.use("poly_order.dt_high")
        _listed_step(keys, config.poly_order.low)
    (_users_data if config.training.references else _generated_data)(keys)


def _network_of_model(keys: Ledger) -> None:
    keys.use("model")
    keys.set_aside("network", "network.hold", "network.interval", because="the model fixes its network")
    if scope_of(keys.config.network).fades:
        keys.use("network.hold")


def _given_data(keys: Ledger) -> None:
    of_flow.physics(keys, own_start=True)  # the model keeps the case, for a bare `dgnn infer`
    keys.use("network.hold", "poly_order.low")
    made_otherwise = ("training.duration", "training.flows", "training.references", "training.precision")
    keys.set_aside(
        *made_otherwise, "training.coarse_copies", because="training.data gives the flows, with their solvers"
    )


def _learning_rate(keys: Ledger) -> None:
    recipe, falling = keys.config.training, ("training.decay_rate", "training.decay_epochs")
    if isinstance(recipe.optimizer, dict) and "learning_rate" in recipe.optimizer:
        keys.set_aside("training.learning_rate", "training.decay", *falling, because="the optimizer has its own rate")
    elif recipe.decay == "exponential":
        reason = "the training ends before the learning rate first falls, after training.decay_epochs"
        keys.use_if(recipe.epochs > recipe.decay_epochs, "training.decay_rate", otherwise=reason)
    else:
        keys.set_aside(*falling, because="it is for training.decay=exponential")


def _training(keys: Ledger) -> None:
    config, recipe = keys.config, keys.config.training
    (_given_data if recipe.data else _training_data)(keys)
    _devices(keys)
    keys.use("training", "n_unroll")
    if recipe.references and not recipe.data:
        keys.use("training.flows.validation")
    if config.model:
        _network_of_model(keys)
    else:
        keys.use("network")
        whitens = config.network.get("scaling", "whiten") == "whiten"
        keys.use_if(whitens, "network.floor", otherwise="it is for network.scaling=whiten")
    _learning_rate(keys)
    is_weighted = not (isinstance(recipe.loss, dict) and "_target_" in recipe.loss)
    is_weighted = is_weighted and ("state" in recipe.loss or "means" in recipe.loss)
    keys.use_if(is_weighted, "training.weights", otherwise="they are for training.loss=state or means")
    copies = recipe.coarse_copies > 0 and not recipe.data
    keys.use_if(copies, "training.coarse_weight", otherwise="no coarse copies are made")
    keys.use_if(recipe.pool > 0, "training.restart", "training.rerun", otherwise="training.pool is 0")
    unrolls = max(config.horizons()) > 1 or bool(recipe.references or recipe.data)
    keys.use_if(unrolls, "training.cut_gradients", otherwise="with n_unroll=1, no gradient passes between steps")
    for name in recipe.schedules:
        keys.use_if(config.n_unroll == name, f"training.schedules.{name}", otherwise=f"n_unroll is not {name}")


def _held_out(keys: Ledger) -> None:
    config = keys.config

    def has_unseen_flows() -> bool:
        from dgnn.config.keys.effects import has_random_flow

        if config.training.data and keys.command == "train":
            return False
        has_references = bool(config.training.references) and keys.is_used("training.references")
        if has_references and (config.training.flows.validation or keys.command == "train"):
            return config.training.flows.validation > 0
        has_later_times = keys.command == "train" and not config.training.flows.train
        return has_later_times or has_random_flow(config, keys.case)

    keys.use_if(has_unseen_flows, "held_out", otherwise="this case has no unseen flow")


def _model(keys: Ledger) -> None:
    """The one that is named, or else the one that is trained."""
    if keys.config.model:
        _network_of_model(keys)
        keys.set_aside("training", "n_unroll", because="the model is trained already. See `dgnn train`")
        keys.use("poly_order.low", "poly_order.high", "poly_order.dt_low")
    else:
        _training(keys)


def _corrected_run(keys: Ledger) -> None:
    config = keys.config
    _to_the_end(keys)
    _model(keys)
    keys.use("guard.enabled")
    keys.use_if(config.guard.enabled, "guard", otherwise="guard.enabled is off")
    if config.t_start:
        _listed_step(keys, config.poly_order.high)
    if scope_of(config.network).takes_any_step and config.dt is None and config.poly_order.dt_low is None:
        _listed_step(keys, config.poly_order.low)


def _high_order_run(keys: Ledger) -> None:
    """That which a corrected run is compared with."""
    orders, any_step = keys.config.poly_order, scope_of(keys.config.network).takes_any_step
    keys.use_if(not any_step, "poly_order.dt_high", otherwise="this model's reference chooses its own step")
    if any_step or orders.dt_high is None:
        _listed_step(keys, orders.high)
    _held_out(keys)


def _inference(keys: Ledger) -> None:
    _corrected_run(keys)
    _devices(keys)
    keys.use("compare", "check")
    if keys.config.compares:
        _high_order_run(keys)
    else:
        keys.set_aside("poly_order.dt_high", "held_out", because="no reference is run. See `compare`")


def _store(keys: Ledger, path: str) -> None:
    keys.unclaimed = "the store is shown as it was run"
    if case_in_store(path) is None:  # a bare store takes its layout from the config
        of_flow.mesh(keys)
        keys.use("equation.gamma", "equation._target_", "scheme.nodes")


def _is_periodic_gas(keys: Ledger, dimensions: tuple[int, ...]) -> bool:
    solvers = keys.case.solvers
    is_gas = "rho" in solvers.problem.equation.variables
    return is_gas and keys.case.boundaries.is_periodic_box and solvers.mesh.dim in dimensions


def _report(keys: Ledger) -> None:
    config = keys.config
    if config.sweep:
        keys.use("sweep")
        keys.unclaimed = "a sweep's report takes the settings that its jobs had"
        keys.set_aside("order", "dt", "model", because=keys.unclaimed)
    elif config.store:
        _store(keys, config.store)
        keys.use("store", "report.name")
        keys.set_aside("order", "dt", "model", because=keys.unclaimed)
    elif config.order and not config.model:
        _uncorrected_run(keys)
        keys.use("report.name")
        keys.unclaimed = "with `order` and no model, this is one uncorrected run"
    else:
        _corrected_run(keys)
        _high_order_run(keys)
        _devices(keys)
        keys.use("report")
        for order in config.report.orders:
            _listed_step(keys, order)
        keys.use_if(
            lambda: _is_periodic_gas(keys, (2, 3)) and config.mesh.mapping is None,
            "report.spectrum_times",
            otherwise="spectra are for a gas in a periodic box in 2D or 3D",
        )
        keys.use_if(
            partial(_is_periodic_gas, keys, (2,)), "report.jumps_at", otherwise="it is for a gas in a periodic 2D box"
        )


def _run(keys: Ledger) -> None:
    config = keys.config
    if config.sweep or not (config.store or (config.order and not config.model)):
        _inference(keys)
    _report(keys)


def _export(keys: Ledger) -> None:
    config = keys.config
    _out(keys)
    if config.store:
        _store(keys, config.store)
        keys.use("store")
        keys.set_aside("model", because=keys.unclaimed)
    elif config.initial_state and not config.model:
        _store(keys, config.initial_state)
        keys.use("initial_state", "equation.name")  # the store implies its equation
    else:
        _corrected_run(keys)


def _pareto(keys: Ledger) -> None:
    config = keys.config
    of_flow.start(keys)
    of_flow.records(keys, averaged=False)
    _model(keys)
    keys.use("pareto", "report.name", "poly_order.steps")
    keys.set_aside("seed", because="pareto.first_seed gives the flows' seeds")
    keys.use_if(lambda: keys.case.seeded, "pareto.flows", "pareto.first_seed", otherwise="no flow is random")
    is_box = not (config.mesh.file or config.mesh.generator)
    keys.use_if(is_box, "pareto.elements", otherwise="this mesh is no box. Use pareto.refine")
    keys.use_if(not is_box, "pareto.refine", otherwise="this mesh is a box. Use pareto.elements")


def _bench(keys: Ledger) -> None:
    config = keys.config
    _out(keys)
    keys.use("quick", "bench.parts")
    keys.set_aside("bench", because="quick=true fixes that" if config.quick else "none of bench.parts varies that")
    for part in config.bench.parts:
        keys.use(*(f"bench.{name}" for name in _BENCH_KEYS.get(part, ()) if name == "backends" or not config.quick))


def _verify(keys: Ledger) -> None:
    keys.use("quick", "verify.parts", "report.name", "backend")
    keys.use_if(keys.config.backend != "xla", "threads", otherwise="it is for the native kernel")


PARTS: dict[str, tuple[Callable[[Ledger], None], ...]] = {
    "simulate": (_uncorrected_run, _out),
    "steady": (_steady, _out),
    "generate-reference": (_training_data, _devices, _out),
    "filter": (_training_data, _out),
    "train": (_training, _held_out),
    "infer": (_inference, _out),
    "report": (_report,),
    "run": (_run,),
    "export": (_export,),
    "mesh": (of_flow.mesh, _out, lambda keys: keys.use("initial_state")),
    "pareto": (_pareto,),
    "bench": (_bench,),
    "verify": (_verify,),
}


def claim_keys(keys: Ledger) -> None:
    """Have each part of the ledger's command claim its keys. Any command may write files, and be trusted."""
    keys.use("output_dir", "trust_model", "hydra")
    if keys.config.held_out == 0:  # which every command honours
        keys.use("held_out")
    for part in PARTS[keys.command]:
        part(keys)

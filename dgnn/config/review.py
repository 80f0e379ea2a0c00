"""What a user is told before a command does any work, whether or not its results are there already."""

import logging
from contextlib import suppress

from dgnn.config.inherited import case_in_store
from dgnn.config.keys.ledger import Ledger
from dgnn.support import jobs
from dgnn.support.errors import DgnnError

log = logging.getLogger(__name__)


def _warn_of_lost_settings(keys: Ledger) -> None:
    """Those that a preset or a store gave, and that the user may count on."""
    config, start = keys.config, keys.config.statistics.start
    if start is not None and start > config.t_end and keys.is_used("t_end"):
        log.warning("This case has statistics.start=%g, which is after t_end, so this run keeps no means.", start)
    saved = case_in_store(config.initial_state) if config.initial_state else None
    closure = saved and saved["scheme"].get("closure")
    if closure and not config.scheme.closure and "scheme.closure" not in keys.given:
        log.warning("%s was run with scheme.closure=%s, and this run has no closure.", config.initial_state, closure)


def _warn_of_scaled_chord(keys: Ledger) -> None:
    config = keys.config
    is_naca = not config.mesh.file and str((config.mesh.generator or {}).get("_target_")).endswith("airfoil.naca")
    lacking = [key for key in ("reference.length", "reference.centre") if key not in keys.given]
    if is_naca and "mesh.scale" in keys.given and config.mesh.scale != 1 and lacking:
        log.warning("The chord is now %g, but mesh.scale does not scale %s.", config.mesh.scale, " or ".join(lacking))


def review(keys: Ledger) -> None:
    """Name the unused `keys`, and state the flow's conditions. Call `review(settle(...))` once JAX is set up."""
    if not jobs.is_primary():
        return
    case = keys.case if keys.starts_a_flow else None
    keys.warn()
    if case is not None:
        from dgnn.config.conditions import describe_conditions

        _warn_of_lost_settings(keys)
        _warn_of_scaled_chord(keys)
        with suppress(DgnnError):  # the run itself refuses a bad start, at the order that it is sampled at
            describe_conditions(case, keys.config.order or keys.config.poly_order.low)

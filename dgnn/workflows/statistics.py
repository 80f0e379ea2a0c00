"""Whether a run's statistics carry on from those of the store that it starts from."""

import json
import logging

import numpy as np

from dgnn.analysis.statistics import Statistics
from dgnn.config.artifacts import Settings, digest
from dgnn.config.schema import guard_settings
from dgnn.config.start import Start
from dgnn.integrate.averaging import PREFIX, Averaging
from dgnn.solver import Solver
from dgnn.storage import Store
from dgnn.storage.grids import is_store
from dgnn.support import targets

_PHYSICS = ("equation", "boundaries", "sponge", "scheme")
_CODE = "the code of "
log = logging.getLogger(__name__)


def _settings_in(config: Settings, model: str | None) -> dict[str, str]:
    physics = {f"{name}.{key}": value for name in _PHYSICS for key, value in (config.get(name) or {}).items()}
    physics |= {
        "model": model,
        "guard": model and config.get("guard") and guard_settings(config["guard"]),
        "equation.name": None,
    }
    return {key: digest(value) for key, value in physics.items() if value is not None}


def physics_of(config: Settings, model: str | None) -> dict[str, str]:
    """A digest of each thing that must stay the same for means to carry on: `physics_of(case.record, model.digest)`."""
    sources = targets.code_digests([config.get(name) for name in _PHYSICS])
    return _settings_in(config, model) | {_CODE + name: source for name, source in sources.items()}


def _changes(store: Store, physics: Settings) -> list[str]:
    """The keys in which `physics` differs from that of the store's statistics."""
    if (saved := store.dataset(PREFIX + "physics")) is not None:
        earlier = json.loads(saved.item())
    else:  # an older store tells nothing of the user's code, and what it names is not imported
        earlier = _settings_in(store.config, store.config.get("model"))
        earlier |= {key: source for key, source in physics.items() if key.startswith(_CODE)}
    return sorted(key for key in {*earlier, *physics} if earlier.get(key) != physics.get(key))


def carried_over(
    start: Start, averaging: Averaging, solver: Solver, time: float, physics: Settings | None
) -> Statistics | None:
    """Those of the store that the run starts from, if it goes on with the same flow from just where they stopped."""
    if start.file is None or not is_store(start.file):
        return None
    with Store(start.file) as store:
        earlier = Statistics.of(store)
        if earlier is None:
            return None
        changes = _changes(store, physics) if physics is not None else []
        same = {
            "statistics.start": earlier.start == averaging.start,
            "the order or the mesh": earlier.density.shape == solver.shape[1:] and store.lies_on(solver.mesh),
            "the time at which they end": np.isclose(earlier.t[-1], time, 1e-9, 0),
        }
    changes += [name for name, holds in same.items() if not holds]
    if changes:
        log.warning("The statistics begin afresh, as this run differs from %s in %s.", start.file, ", ".join(changes))
    return None if changes else earlier


def physics_dataset(physics: Settings) -> dict[str, np.ndarray]:
    """What `physics_of` gave, as a store holds it."""
    return {PREFIX + "physics": np.array(json.dumps(physics), "S")}

"""A trained correction in one file: plain arrays and JSON, with nothing in it that runs."""

import hashlib
import json
import logging
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import traverse_util
from flax.errors import ScopeParamNotFoundError, ScopeParamShapeError

from dgnn.correction import CorrectedSolver, Guard, build_correction
from dgnn.correction.base import Scalings
from dgnn.learning.limits import CheckedSolver, outside_range, require_discretisation
from dgnn.learning.limits import discretisation as discretisation
from dgnn.learning.limits import regime as regime
from dgnn.learning.model_file import is_general, read_model, write_model
from dgnn.solver import Solver
from dgnn.support import targets
from dgnn.support.errors import DgnnError, require

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Model:
    """`settings` holds the config groups equation, mesh, scheme, poly_order and network, and `ranges`."""

    settings: dict[str, Any]
    params: Any
    scalings: Scalings

    @property
    def order(self) -> int:
        return int(self.settings["poly_order"]["low"])

    @property
    def dt(self) -> float:
        """The corrected step: the solver's step times `network.hold`."""
        step = self.settings["poly_order"].get("dt_low")
        require(
            step,
            "This general model takes any step, so it has no dt of its own. Take a stable step of your solver, "
            "from `solver.stability_limits(q).min()`, and multiply it by `model.hold`.",
        )
        return float(step * self.hold)

    @property
    def hold(self) -> int:
        return int(self.settings["network"].get("hold", 1))

    @property
    def is_general(self) -> bool:
        """Such a model takes any mesh and any step, and has no `dt`."""
        return is_general(self.settings["network"])

    @property
    def _arrays(self) -> dict[str, Any]:
        return traverse_util.flatten_dict({"params": self.params, "scalings": self.scalings}, sep="/")

    @cached_property
    def digest(self) -> str:
        network = self.settings["network"]
        text = json.dumps([network, targets.code_digests(network)], sort_keys=True).encode()
        return hashlib.sha256(
            b"".join([text, *(np.asarray(a).tobytes() for _, a in sorted(self._arrays.items()))])
        ).hexdigest()

    def with_hold(self, hold: int) -> "Model":
        """A general model that is called once in so many steps."""
        require(self.is_general or hold == self.hold, f"The model was trained with network.hold={self.hold}.")
        return replace(self, settings=self.settings | {"network": self.settings["network"] | {"hold": hold}})

    def save(self, path: Path) -> None:
        write_model(path, self.settings, self._arrays)

    def corrected(self, solver: Solver, guard: Guard | None = None, *, check: bool = True) -> CorrectedSolver:
        """`solver` with this correction, and with a `guard` on it if one is given.

        It refuses a step other than `dt`, and warns outside the trained ranges, unless `check` is false:

            q, _ = model.corrected(solver).advance(solver.initial_state(), t=0.0, dt=model.dt, steps=60)
        """
        trained = {"scheme.time": "rk3", "scheme.acoustic_dissipation": 1.0} | self.settings["discretisation"]
        require_discretisation(solver, trained, self.is_general)
        require(
            solver.scheme.closure == self.settings["scheme"].get("closure"),
            f"The model was trained with scheme.closure={self.settings['scheme'].get('closure') or 'null'}. "
            "Drop that setting, or train a model for it.",
        )
        for key in ("volume_flux", "surface_flux"):
            spec, flux = self.settings["scheme"].get(key), getattr(solver.scheme, key)
            if isinstance(spec, dict) and isinstance(flux, partial):
                plain = {name: value for name, value in spec.items() if isinstance(value, int | float | str)}
                require(
                    all(plain.get(name, value) == value for name, value in flux.keywords.items()),
                    f"The model was trained with scheme.{key}={spec}. Drop that setting, or train a model for it.",
                )
        correction = build_correction(self.settings["network"], solver, check=False)
        try:
            weights = jax.jit(lambda p: correction.weights(p, self.scalings, solver))(self.params)
        except (ScopeParamNotFoundError, ScopeParamShapeError):
            raise DgnnError("The model's weights do not fit its network. Train it again, with this dgnn.") from None
        if not check:
            return CorrectedSolver(solver, correction, weights, guard)
        step = None if self.is_general else self.dt
        return CheckedSolver(solver, correction, weights, guard, trained_step=step, ranges=self.settings["ranges"])

    def warn_outside_range(self, solver: Solver, q: np.ndarray) -> None:
        for warning in outside_range(self.settings["ranges"], solver, q).values():
            log.warning("%s", warning)


def load_model(name: str | Path, *, trust: bool | Collection[str] = False) -> Model:
    """Load a shipped model by name, or a file, or a training folder's.

    `trust` lets it import users' code: any, or only the targets listed.
    """
    path, settings, arrays = read_model(name)
    targets.require_trusted(settings, trust, path)
    tree = traverse_util.unflatten_dict(arrays, sep="/")
    return Model(settings, tree["params"], tree["scalings"])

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
from dgnn.learning.model_file import is_general, read_model, write_model
from dgnn.mesh import Mesh
from dgnn.physics import Euler
from dgnn.solver import Solver
from dgnn.support import targets
from dgnn.support.errors import DgnnError, require

log = logging.getLogger(__name__)


def regime(solver: Solver, q: np.ndarray) -> dict[str, list[float]]:
    """The quantities that a model is only good for near its training values."""
    equation = solver.equation
    values = {"cell size": solver.mesh.spacing.tolist()} | {k: [float(v)] for k, v in equation.parameters.items()}
    if isinstance(equation, Euler):
        gas = equation.primitives(tuple(np.asarray(q, float)))
        sound = np.sqrt(equation.gamma * gas.temperature.mean())
        values["sound speed"] = [float(sound)]
        values["Mach number"] = [float(np.sqrt(np.square(gas.velocity).sum(axis=0).mean()) / sound)]
    return values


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
        return float(self.settings["poly_order"]["dt_low"] * self.hold)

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

    def corrected(self, solver: Solver, guard: Guard | None = None) -> CorrectedSolver:
        trained = {"scheme.time": "rk3", "scheme.acoustic_dissipation": 1.0} | self.settings["discretisation"]
        ours = discretisation(solver)
        if self.is_general:
            require(
                isinstance(solver.equation, Euler) and trained["equation"].endswith(f"{solver.mesh.dim}D"),
                f"The model is for a gas ({trained['equation']}), and this run has {ours['equation']}. "
                "Use equation=flow on a mesh of that dimension, or train a model for it.",
            )
            ours = {key: value for key, value in ours.items() if key not in ("equation", "ends", "mesh", "scheme.time")}
        require(
            solver.scheme.closure == self.settings["scheme"].get("closure"),
            f"The model was trained with scheme.closure={self.settings['scheme'].get('closure') or 'null'}. "
            "Drop that setting, or train a model for it.",
        )
        for key, value in ours.items():
            require(
                value == trained[key],
                f"The model was trained with {key}={trained[key]}, and this run has {key}={value}. "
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
        return CorrectedSolver(solver, correction, weights, guard)

    def warn_outside_range(self, solver: Solver, q: np.ndarray) -> None:
        for name, values in regime(solver, q).items():
            low, high = self.settings["ranges"].get(name, (-np.inf, np.inf))
            slack = 0.1 if name == "Mach number" else 0.01
            if outside := [value for value in values if not low * (1 - slack) <= value <= high * (1 + slack)]:
                log.warning(
                    "The %s, %.4g, is outside the model's trained range, %.4g to %.4g. Check its error first.",
                    *(name, outside[0], low, high),
                )


def discretisation(solver: Solver) -> dict[str, Any]:
    """What a model cannot be moved away from."""

    def name(flux: Any) -> str:
        return flux if isinstance(flux, str) else getattr(flux, "func", flux).__name__

    return {
        "equation": f"{type(solver.equation).__name__} in {solver.mesh.dim}D",
        "ends": "Dirichlet" if solver.problem.boundary else "open" if solver.boundaries.keys else "periodic",
        "mesh": "unstructured" if not isinstance(solver.mesh, Mesh) else "curved" if solver.geometry.curved else "box",
        "order": solver.basis.degree,
        "scheme.nodes": solver.scheme.nodes,
        "scheme.volume_flux": name(solver.scheme.volume_flux),
        "scheme.surface_flux": name(solver.scheme.surface_flux),
        "scheme.time": solver.scheme.time,
        "scheme.acoustic_dissipation": solver.scheme.sound_damping,
    }


def load_model(name: str | Path, *, trust: bool | Collection[str] = False) -> Model:
    """Load a shipped model by name, or a file, or a training folder's.

    `trust` lets it import users' code: any, or only the targets listed.
    """
    path, settings, arrays = read_model(name)
    targets.require_trusted(settings, trust, path)
    tree = traverse_util.unflatten_dict(arrays, sep="/")
    return Model(settings, tree["params"], tree["scalings"])

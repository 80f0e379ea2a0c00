"""A trained correction in one file: plain arrays and JSON, with nothing in it that runs."""

import hashlib
import json
import logging
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import traverse_util
from flax.errors import ScopeParamNotFoundError, ScopeParamShapeError
from jaxtyping import PyTree

from dgnn.correction import CorrectedSolver, Correction, Guard, as_correction, build_correction
from dgnn.correction.base import Scalings
from dgnn.correction.build import spec_of
from dgnn.correction.general.local import as_run
from dgnn.learning.limits import ROUGHNESS, CheckedSolver, outside_range, require_discretisation
from dgnn.learning.limits import discretisation as discretisation
from dgnn.learning.limits import regime as regime
from dgnn.learning.model_file import (
    BEST_SO_FAR,
    PERIODIC,
    UNNAMED,
    WITH_CORRECTION,
    holds_other_data,
    read_model,
    require_named,
    without_network,
    write_model,
)
from dgnn.learning.scope import Network, Scope, interval_of, is_neural, scope_of
from dgnn.mesh.faces import OPEN
from dgnn.solver import Solver
from dgnn.support import targets
from dgnn.support.errors import DgnnError, require
from dgnn.support.sources import is_users, source_digest

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Model:
    """A trained correction, with what it was trained for. `fit` and `load_model` give one.

    Args:
        settings: the config's sections equation, mesh, scheme, poly_order and network, the trained `ranges`, and a
            summary of the `training`.
        params: the trained parameters.
        scalings: those of the network's inputs and outputs, and any batch statistics.
        given: the correction itself, if it is at hand. Else it is built from `settings`.
        history: the columns of the training's losses.csv, by name. A file does not keep them.
        fixed_hold: whether `hold` stands on every mesh, as after `with_hold`. Else a second general model chooses it.
        periodic_params: take the place of `params` on a mesh with no boundary, if there are any.

    Example:
        ```python
        model = dgnn.fit(correction, data)
        model.save("mine.npz")
        run = dgnn.solve(model.corrected(solver), t_end=10)
        ```
    """

    settings: dict[str, Any]
    params: Any = field(repr=False)
    scalings: Scalings = field(repr=False)
    given: Correction | None = field(default=None, repr=False)
    history: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    fixed_hold: bool = field(default=False, repr=False)
    periodic_params: PyTree[np.ndarray] | None = field(default=None, repr=False)

    @property
    def order(self) -> int:
        """The polynomial order that it corrects."""
        return int(self.settings["poly_order"]["low"])

    @property
    def dt(self) -> float:
        """The corrected step: the solver's step times `hold`. Of several trained steps, it is the longest."""
        step = self.settings["poly_order"].get("dt_low")
        require(
            step,
            "This general model takes any step, so it has no dt of its own. Take a stable step of your solver, "
            "from `solver.stability_limits(q).min()`, and multiply it by `model.hold`.",
        )
        return float(step * self.hold)

    @property
    def hold(self) -> int:
        """The correction interval: solver steps per network call."""
        return int(interval_of(self.settings["network"]))

    @property
    def scope(self) -> Scope:
        """Whether its correction `takes_any_step`, `takes_any_mesh` and `fades`."""
        return scope_of(self.settings["network"]) if self.given is None else as_correction(self.given)

    @property
    def is_general(self) -> bool:
        """Such a model takes any gas, mesh and step, and has no `dt`."""
        return self.scope.fades

    @property
    def fixed_step(self) -> float | None:
        """The solver step to which it is bound, if any."""
        return None if self.scope.takes_any_step else self.settings["poly_order"].get("dt_low")

    @property
    def longest_step(self) -> float:
        """The longest solver step that it takes, if it is not bound to one."""
        is_limited = self.scope.takes_any_step and is_neural(self.settings["network"])
        return (is_limited and self.settings["poly_order"].get("dt_low")) or math.inf

    @cached_property
    def correction(self) -> Correction:
        """The correction that the weights belong to, as in `fit(model.correction, data, start=model)`."""
        return self.correction_for(None)

    def correction_for(self, solver: Solver | None) -> Correction:
        """As `correction`. One that is built from `settings` first checks that it suits `solver`."""
        if self.given is not None:
            return self.given
        network = self.settings["network"]
        if solver is None and not is_neural(network) and targets.accepts(targets.locate("network", network), "outputs"):
            network = {"outputs": self.scalings["output"].shape[-1]} | network  # which a solver would have told
        return build_correction(network, solver, check=False)

    @property
    def _arrays(self) -> dict[str, Any]:
        periodic = {} if self.periodic_params is None else {PERIODIC: self.periodic_params}
        return traverse_util.flatten_dict({"params": self.params, "scalings": self.scalings} | periodic, sep="/")

    def params_for(self, solvers: Iterable[Solver]) -> PyTree[np.ndarray]:
        """The parameters that it runs with on these solvers' meshes, and that training on them starts from."""
        if self.periodic_params is None:
            return self.params
        has_boundary = any((solver.boundaries.table.beyond == OPEN).any() for solver in solvers)
        return self.params if has_boundary else self.periodic_params

    @cached_property
    def digest(self) -> str:
        """A hash of the network, its code and its weights."""
        network = self.settings["network"]
        text = json.dumps([network, targets.code_digests(network)], sort_keys=True).encode()
        return hashlib.sha256(
            b"".join([text, *(np.asarray(a).tobytes() for _, a in sorted(self._arrays.items()))])
        ).hexdigest()

    def with_hold(self, hold: int) -> "Model":
        """A general model that is called once in so many steps."""
        if hold == self.hold:
            return replace(self, fixed_hold=True) if self.is_general else self
        require(self.scope.fades, f"The model was trained with network.hold={self.hold}.")
        network = {key: value for key, value in self.settings["network"].items() if key != "interval"} | {"hold": hold}
        return replace(self, settings=self.settings | {"network": network}, given=None, fixed_hold=True)

    def save(self, path: str | Path) -> None:
        """Writes the weights, and the network's name and fields. It warns if no other program could find the network.

        Args:
            path: the file, such as "mine.npz". It replaces an earlier model there, and no other file.
        """
        path, network, arrays = Path(path).expanduser(), self.settings["network"], self._arrays
        require(not path.is_dir(), f"{path} is a folder. Give a file name, such as {path / 'model.npz'}.")
        require(not holds_other_data(path), f"{path} exists already, and is not a model. Choose another name.")
        for name, value in arrays.items():
            require(
                np.isscalar(value) or isinstance(value, np.ndarray | jax.Array),
                f"A model file cannot hold {name}, a {type(value).__name__}. Keep weights as nested dicts of arrays.",
            )
        try:
            write_model(path, self.settings, arrays)
        except OSError as error:
            raise DgnnError(f"{path} could not be written ({error}). Save the model elsewhere.") from error
        if UNNAMED in network:
            log.warning("%s", without_network(network, path))
        elif names := _in_main(network):
            log.warning(
                "%s names %s, so it loads only in a script that defines that itself, and not under `dgnn infer`. "
                "To load it anywhere, define it in a module of its own, and import it from there.",
                *(path, names),
            )

    def save_quietly(self, path: Path) -> None:
        """As `save`, with no checks and no warnings, for a file that is written again and again."""
        write_model(path, self.settings, self._arrays)

    def _require_scheme(self, solver: Solver) -> None:
        scheme = self.settings["scheme"]
        if self.settings["discretisation"]:
            trained = {"scheme.time": "rk3", "scheme.acoustic_dissipation": 1.0} | self.settings["discretisation"]
            require_discretisation(solver, trained, self.scope)
        require(
            not scheme or solver.scheme.closure == scheme.get("closure"),
            f"The model was trained with scheme.closure={scheme.get('closure') or 'null'}. "
            "Drop that setting, or train a model for it.",
        )
        for key in ("volume_flux", "surface_flux"):
            spec, flux = scheme.get(key), getattr(solver.scheme, key)
            if isinstance(spec, dict) and isinstance(flux, partial):
                plain = {name: value for name, value in spec.items() if isinstance(value, int | float | str)}
                require(
                    all(plain.get(name, value) == value for name, value in flux.keywords.items()),
                    f"The model was trained with scheme.{key}={spec}. Drop that setting, or train a model for it.",
                )

    def corrected(self, solver: Solver, guard: Guard | None = None, *, check: bool = True) -> CorrectedSolver:
        """`solver` with this correction. Another order, equation or flux than the trained one is refused.

        Args:
            solver: the uncorrected solver.
            guard: limits the correction, if it is given.
            check: whether to refuse a step that the model was not trained for, and warn outside the trained ranges.

        Example:
            ```python
            run = dgnn.solve(model.corrected(solver), t_end=10, save_every=1)
            ```
        """
        require(isinstance(solver, Solver), f"A model corrects a dgnn.Solver, and this is a {type(solver).__name__}.")
        self._require_scheme(solver)
        correction, params = self.correction_for(solver), self.params_for([solver])

        def weights_of(params: PyTree) -> PyTree:
            return correction.weights(params, self.scalings, solver)

        try:
            # The weights of a user's own class of correction need not be arrays, as `jit` would ask.
            weights = (jax.jit(weights_of) if isinstance(correction, Correction) else weights_of)(params)
        except (ScopeParamNotFoundError, ScopeParamShapeError):
            raise DgnnError(
                "The model's weights do not fit its network. If its code has changed, restore it, or train again."
            ) from None
        if isinstance(correction, Correction):
            correction = as_run(correction, solver.mesh, self.hold if self.fixed_hold else None)
        require(guard is None or isinstance(guard, Guard), f"guard={guard!r} is no guard. Give dgnn.Guard(), or None.")
        if guard and guard.fade and guard.roughness is None:
            guard = replace(guard, roughness=self.settings["ranges"].get(ROUGHNESS, [None])[-1] or None)
        parts = solver, correction, weights, guard, None, self.fixed_step, self.longest_step
        return CheckedSolver(*parts, ranges=self.settings["ranges"]) if check else CorrectedSolver(*parts)

    def warn_outside_range(self, solver: Solver, q: np.ndarray) -> None:
        """Warns of each way in which `solver` and the state `q` lie outside the trained ranges."""
        for warning in outside_range(self.settings["ranges"], solver, q, self.scope.takes_any_mesh).values():
            log.warning("%s", warning)


def network_of(correction: Correction) -> dict[str, Any]:
    """The `network` section for `correction`. If no file can describe it, the section says why not."""
    try:
        network = spec_of(correction)
        local = [name for name in targets.foreign_targets(network) if "<" in name]
        require(not local, f"{', '.join(local)} is defined inside a function, where no import can reach it.")
    except DgnnError as reason:
        return {UNNAMED: str(reason), **_joining(correction)}
    return network


def code_of(network: Network) -> dict[str, str]:
    """A digest of each class or function of a user's that `network` names, which must be trusted."""
    named = {name: targets.locate("network", {"_target_": name}) for name in targets.foreign_targets(network)}
    return {name: source_digest(code) for name, code in named.items() if is_users(code)}


def _warn_of_changed_code(path: Path, settings: Mapping[str, Any]) -> None:
    trained = settings["training"].get("code")
    now = code_of(settings["network"]) if trained else {}
    if changed := [name for name, digest in now.items() if trained.get(name, digest) != digest]:
        log.warning(
            "The code of %s, or a constant that it reads, has changed since %s was trained. If it now computes "
            "anything else, the model's results are wrong: restore it, or train again.",
            *(", ".join(changed), path),
        )


def _joining(correction: Correction) -> dict[str, str | int]:
    """How it joins the solver. Weights that are used in another way may well fit, and give nonsense."""
    # A general correction's `inputs` is a method, and no setting.
    names = {key: name for key in ("inputs", "output") if isinstance(name := getattr(correction, key, None), str)}
    return names | ({"coupling": correction.coupling} if names else {}) | {"hold": int(correction.hold)}


def _in_main(network: Network) -> str:
    return ", ".join(dict.fromkeys(name for name in targets.foreign_targets(network) if name.startswith("__main__")))


def _require_network(path: Path, network: Network) -> None:
    """Refuses a network that cannot be found, now and not at the model's first use."""
    require_named(network, path)
    for name in targets.foreign_targets(network) if is_neural(network) or _in_main(network) else ():
        try:
            targets.locate("network", {"_target_": name})
        except DgnnError:
            if not _in_main({"_target_": name}):
                raise
            raise DgnnError(
                f"{path} names {name}, which was defined in the script that trained it, and is not defined here. "
                f"Define it here too. Or move it to a module, load the model by {WITH_CORRECTION}, and save it again."
            ) from None


def load_model(
    name: str | Path, *, trust: bool | Collection[str] = False, correction: Correction | None = None
) -> Model:
    """Loads a model. Its file holds weights and a network's name and fields, never code.

    Args:
        name: a model file, a training's folder, or a shipped model such as "flow2d-p3".
        trust: lets the file import users' code: any, or only the names listed.
        correction: takes the place of the one that the file names, for a network that has moved or has no name.

    Example:
        ```python
        model = dgnn.load_model("mine.npz", trust=True)
        run = dgnn.solve(model.corrected(solver), t_end=10)
        ```
    """
    path, settings, arrays = read_model(name)
    if path.name == BEST_SO_FAR:
        log.warning("The training in %s has not ended, so this model has its best weights so far.", path.parent)
    if correction is None:
        targets.require_trusted(settings, [trust] if isinstance(trust, str) else trust, path)
        _require_network(path, settings["network"])
        _warn_of_changed_code(path, settings)
    else:
        settings["network"] = _in_place_of(settings["network"], correction, path)
    tree = traverse_util.unflatten_dict(arrays, sep="/")
    return Model(settings, tree["params"], tree.get("scalings", {}), correction, periodic_params=tree.get(PERIODIC))


def _in_place_of(trained: Network, correction: Correction, path: Path) -> dict[str, Any]:
    """The section for `correction`, which must join the solver as the trained one did."""
    as_correction(correction)
    trained = {**trained, "hold": interval_of(trained)}
    for key, value in _joining(correction).items():
        require(
            trained.get(key, value) == value,
            f"{path} was trained with {key}={trained.get(key)}, and this correction has {value}. Make them equal.",
        )
    return network_of(correction)

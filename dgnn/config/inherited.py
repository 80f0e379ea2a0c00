"""Settings that come with a model or a store, laid underneath those that the user gave."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Any

from dgnn.config.carrying_on import as_trained, for_fine_tuning, record_beside
from dgnn.config.overlay import Section, overlay
from dgnn.config.schema import (
    Config,
    InitialConfig,
    MeshConfig,
    Orders,
    ReferenceConfig,
    SchemeConfig,
    SpongeConfig,
    StatisticsConfig,
)
from dgnn.learning.model_file import read_model, require_named
from dgnn.learning.scope import SECOND_GENERAL, SUITED, Scope, scope_of
from dgnn.support import targets
from dgnn.support.errors import DgnnError, require

_TYPES = {
    "equation": dict,
    "boundaries": dict,
    "mesh": MeshConfig,
    "scheme": SchemeConfig,
    "poly_order": Orders,
    "initial": InitialConfig,
    "sponge": SpongeConfig,
    "reference": ReferenceConfig,
    "statistics": StatisticsConfig,
}
_SHOCK_KEYS = ("shock_capturing", "alpha_max", "positivity")
_FLOW = ("equation", "mesh", "boundaries", "initial", "sponge", "reference")
_IN_EVERY_STORE = ("equation", "mesh", "scheme")
_CARRIED_ON = ("probes", "record_every", "precision", "seed")
_INTERVAL_KEYS = {"network.hold", "network.interval"}
_KINDS_OF_MESH = ("mesh.file", "mesh.generator", "mesh.elements")
_KEYS_OF_GROUPS = {"mesh": ("mesh.mapping",), "poly_order": ("poly_order.low", "poly_order.high")}


def _with_keys_of_groups(overridden: set[str]) -> set[str]:
    """Choosing `mesh=warped` sets `mesh.mapping`."""
    return overridden.union(*(keys for group, keys in _KEYS_OF_GROUPS.items() if group in overridden))


def _with_sections(config: Config, parts: dict[str, Section], path: Path, **more: Any) -> Config:
    try:
        return dataclasses.replace(config, **{name: _TYPES[name](**part) for name, part in parts.items()}, **more)
    except TypeError as error:
        raise DgnnError(f"{path} has settings that this dgnn does not know ({error}). Upgrade dgnn.") from None


def _names_another_flow(saved: Section, current: Section, overridden: set[str]) -> bool:
    """Naming another equation, or an experiment, chooses another flow and its mesh."""
    other = "equation" in overridden and current["equation"].get("name") != saved["equation"].get("name")
    return other or "experiment" in overridden


def _general_network(saved: Section, current: Section, overridden: set[str]) -> Section:
    """The time that a forcing is held is one of its inputs, so `hold` alone may change."""
    network = overlay(saved, current, "network", overridden)
    for key, value in network.items():
        require(
            key in ("hold", "interval") or value == saved.get(key),
            f"The model has network.{key}={saved.get(key)}. Drop that setting, or train a model for it.",
        )
    return network


def _changes(overridden: set[str], *sections: str) -> bool:
    """Whether the user set any key of these sections."""
    return any(key.partition(".")[0] in sections and key not in ("equation", "equation.name") for key in overridden)


def _require_flow(config: Config, saved: Section, overridden: set[str], path: Path) -> None:
    """A model from Python may know no config for its flow. The default case must not stand in for that."""
    if config.initial_state and case_in_store(config.initial_state):
        return
    trained = saved["discretisation"].get("equation", "its equation")
    store = f" {config.initial_state} records no case either, and gives only the state." if config.initial_state else ""
    require(
        saved["equation"],
        f"{path} was trained in Python, for {trained}, on a problem that no config describes.{store} Say what to run: "
        "equation=NAME, or experiment=FILE.yaml, or equation=flow with equation.viscosity, +boundaries.NAME.type and "
        "the mesh: mesh.file=PATH, or mesh.elements and mesh.bounds."
        + ("" if store else " Or give initial_state=STORE, for the case of that run."),
    )
    require(
        saved["mesh"] or any(key.startswith(_KINDS_OF_MESH) for key in overridden),
        f"{path} was trained in Python, on a mesh that no config describes. Give mesh.file=PATH, or mesh.elements "
        "and mesh.bounds for a box.",
    )


def _names_another_mesh(saved: Section, mesh: MeshConfig, overridden: set[str]) -> bool:
    """One that the saved section has no part in, as a file in place of a box."""
    keys = {"mesh.file", "mesh.generator._target_"}
    if (saved.get("file") or saved.get("generator")) and not mesh.generator:
        keys |= {"mesh.elements", "mesh.bounds"}
    return not saved or not keys.isdisjoint(overridden)


def _with_other_mesh(saved: Section, config: Config, overridden: set[str]) -> Section:
    """`saved` with the config's mesh, and without the conditions on boundaries which that mesh lacks."""
    mesh = config.mesh
    if "mesh.bounds" not in overridden and saved["mesh"] and not (mesh.file or mesh.generator):
        mesh = dataclasses.replace(mesh, bounds=saved["mesh"]["bounds"])
    conditions = saved.get("boundaries", {})
    if conditions:
        from dgnn.config.meshes import named_on  # it starts JAX

        conditions = {name: conditions[name] for name in named_on(mesh, list(conditions))}
    return saved | {"mesh": dataclasses.asdict(mesh), "boundaries": conditions}


def _orders(saved: Section, config: Config, scope: Scope, training_on: bool) -> Section:
    """The model's `poly_order`. `training_on` tells whether its own flow is to be trained on again."""
    if scope.fades:
        saved = saved | {"high": max(saved["high"], config.poly_order.high)}
    elif training_on:  # the same steps find the references that it was trained on
        return saved | {"steps": {int(order): step for order, step in saved.get("steps", {}).items()}}
    return saved | {"dt_high": None, "steps": {}} | ({"dt_low": None} if scope.takes_any_step else {})


def _require_fit(saved: Section, parts: dict[str, Section], scope: Scope, path: Path) -> None:
    for key in ("low",) if scope.takes_any_step else ("low", "dt_low"):
        trained, asked = saved["poly_order"].get(key), parts["poly_order"].get(key)
        require(
            asked and trained and math.isclose(trained, asked, rel_tol=1e-9),
            f"{path} was trained with poly_order.{key}={trained}, and this run has {asked}. "
            "Drop that setting, or train a model for it.",
        )
    mesh, dim = parts["mesh"], _dimension(saved)
    is_box = mesh and not (mesh.get("file") or mesh.get("generator"))
    require(
        scope.fades or not is_box or len(mesh["elements"]) == dim,
        f"{path} is for the {dim}D equation {saved['equation'].get('name', saved['discretisation'].get('equation'))}, "
        f"and this run's equation and mesh are {len(mesh.get('elements', ()))}D. Drop them, or train a model for them.",
    )


def _dimension(saved: Section) -> int:
    found = re.search(r" in (\d)D", str(saved["discretisation"].get("equation")))
    return int(found[1]) if found else 2


def _for_training(config: Config, overridden: set[str], path: Path, own_flow: bool) -> Config:
    """A folder's training goes on as it was set up. Any other model is fine-tuned, unless an experiment says how."""
    if not own_flow and (record := record_beside(path)):
        return as_trained(config, overridden, record, path.parent)
    return config if "experiment" in overridden else for_fine_tuning(config, overridden)


def with_model(config: Config, overridden: set[str], command: str = "infer") -> Config:
    """The model's settings replace the defaults, and keys that the user set replace the model's."""
    path, saved, _ = read_model(str(config.model))
    targets.require_trusted(saved, config.trust_model, path)
    require_named(saved["network"], path)
    current, overridden = dataclasses.asdict(config), _with_keys_of_groups(overridden)
    scope, own_flow = scope_of(saved["network"]), _names_another_flow(saved, current, overridden)
    own_flow = own_flow or (not saved["equation"] and "equation._target_" in overridden)
    if scope.fades:
        config = for_fine_tuning(config, overridden, weights=[1.0] * (_dimension(saved) + 1) + [0.0])
        # Only a bare command runs the model's own flow, and even that chooses its step.
        own_flow = own_flow or "equation" in overridden
    elif command == "train":
        config = _for_training(config, overridden, path, own_flow)
    if own_flow and scope.takes_any_mesh:  # whether a flow has shocks is the flow's to say
        overridden = overridden | {f"scheme.{key}" for key in _SHOCK_KEYS}
    if not own_flow:
        _require_flow(config, saved, overridden, path)
        case = saved["training"].get("case", {})  # of a model from Python
        config = dataclasses.replace(
            config, **{key: case[key] for key in {"seed", "precision"} & set(case) - overridden}
        )
        if _names_another_mesh(saved["mesh"], config.mesh, overridden) and (scope.takes_any_mesh or not saved["mesh"]):
            saved = _with_other_mesh(saved, config, overridden)
    is_same = not (own_flow or _changes(overridden, *_FLOW, "poly_order"))
    saved["poly_order"] = _orders(saved["poly_order"], config, scope, command == "train" and is_same)
    parts = {
        section: current[section]
        if own_flow and section in _FLOW
        else overlay(saved.get(section, {}), current[section], section, overridden)
        for section in (*_FLOW, "scheme", "poly_order")
    }
    if (file := saved["mesh"].get("file")) and file == parts["mesh"].get("file") and "mesh.file" not in overridden:
        require(Path(file).exists(), f"{path} was trained on {file}, which is missing. Give its place as mesh.file=.")
    _require_fit(saved, parts, scope, path)
    network = _general_network(saved["network"], current["network"], overridden) if scope.fades else saved["network"]
    if network.get("_target_") == SECOND_GENERAL and command != "train" and not overridden & _INTERVAL_KEYS:
        network = network | {"hold": SUITED}
    return _with_sections(config, parts, path, network=network)


def case_in_store(name: str) -> Section | None:
    """The config of the run that wrote a store, if dgnn did. Reading it needs no JAX."""
    import json

    import h5py

    try:
        with h5py.File(Path(name).expanduser(), "r", locking=False) as file:
            saved = dict(json.loads(file.attrs["config"]))
            if "_target_" in saved["equation"] and all(isinstance(saved[key], dict) for key in _IN_EVERY_STORE):
                # A filtered store has a lower order than its run had.
                return saved | {"has_mesh": "mesh" in file, "order": file["q"].shape[-1] - 1}
    except (OSError, KeyError, ValueError, TypeError, AttributeError, IndexError):
        pass  # whoever reads its states says what is wrong with it
    return None


def _with_stored_copy_of_mesh(config: Config, saved: Section, path: Path) -> Config:
    """Where the mesh file that the store was made from is gone."""
    file = config.mesh.file
    if not (saved["has_mesh"] and file and file == saved["mesh"].get("file")) or Path(file).expanduser().exists():
        return config
    # The store's copy is curved, scaled and refined already.
    refine, scale = config.mesh.refine - saved["mesh"]["refine"], config.mesh.scale / saved["mesh"]["scale"]
    curve = [name for name in config.mesh.curve if name not in saved["mesh"].get("curve", ())]
    return dataclasses.replace(config, mesh=MeshConfig(file=str(path), refine=refine, scale=scale, curve=curve))


def _stored_mesh(config: Config, saved: Section, overridden: set[str], path: Path) -> Section | None:
    """The store's mesh section, unless the user or a preset describes a mesh of another kind."""
    if "mesh.file" in overridden:
        return None
    if config.mesh.generator and not saved["mesh"].get("file"):  # made again, so that its keys can be changed
        return saved["mesh"] if saved["mesh"].get("generator") else None
    if any(key.startswith("mesh.generator") for key in overridden):
        return None
    return {"file": str(path)} if saved["has_mesh"] else saved["mesh"]


def _stored_sections(config: Config, saved: Section, overridden: set[str], path: Path) -> dict[str, Section]:
    """Those that a restart takes. A model keeps its own scheme, and its mesh too unless it takes any."""
    sections = {name: saved.get(name) or {} for name in (*_FLOW, "statistics") if name != "mesh"}
    any_mesh = bool(config.model) and scope_of(config.network).takes_any_mesh
    if not config.model:
        sections["scheme"] = saved["scheme"]
    elif any_mesh:
        shocks = {key: saved["scheme"][key] for key in _SHOCK_KEYS if key in saved["scheme"]}
        sections["scheme"] = dataclasses.asdict(config.scheme) | shocks
    if (any_mesh or not config.model) and (mesh := _stored_mesh(config, saved, overridden, path)):
        sections["mesh"] = mesh
    return sections


def with_store(config: Config, overridden: set[str], command: str) -> Config:
    """A restart carries on with the store's own case, but for the keys that the user set."""
    path, saved = Path(str(config.initial_state)), case_in_store(str(config.initial_state))
    if saved is None:
        return config
    config, overridden = _with_stored_copy_of_mesh(config, saved, path), _with_keys_of_groups(overridden)
    current = dataclasses.asdict(config)
    is_for_another_equation = config.equation and saved["equation"]["_target_"] != config.equation.get("_target_")
    if config.model and not scope_of(config.network).takes_any_mesh and is_for_another_equation:
        return config
    if _names_another_flow(saved, current, overridden):
        return config
    parts = {
        name: overlay(section, current[name], name, overridden)
        for name, section in _stored_sections(config, saved, overridden, path).items()
    }
    # What the user named is theirs to trust.
    targets.require_trusted(parts, config.trust_model or set(targets.foreign_targets(current)), path)
    more = {key: saved[key] for key in _CARRIED_ON if key in saved and key not in overridden}
    if command in ("simulate", "steady") and config.order is None and "poly_order.low" not in overridden:
        more["order"] = saved["order"]
    if command == "simulate":
        # A fixed step is stable only for the case that it was given for.
        same_order = more.get("order", config.order) == saved["order"]
        changes = overridden - {"equation.name"}
        same_case = not any(key.startswith(("mesh.", "scheme.", "equation.", "boundaries.")) for key in changes)
        if same_order and same_case and "dt" not in overridden:
            more["dt"] = saved.get("fixed_dt")
    return _with_sections(config, parts, path, **more)

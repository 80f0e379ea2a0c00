"""Settings that come with a model or a store, laid underneath those that the user gave."""

import copy
import dataclasses
import math
from pathlib import Path
from typing import Any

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
from dgnn.learning.model_file import is_general, read_model
from dgnn.support import targets
from dgnn.support.errors import DgnnError, require

Section = dict[str, Any]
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
FINE_TUNING: Section = {
    "optimizer": "soap",
    "learning_rate": 1e-3,
    "decay": "cosine",
    "epochs": 10,
    "updates_per_epoch": 200,
    "pool": 16,
    "restart": 0.1,
}
FINE_TUNING_STEPS = 2
_SHOCK_KEYS = ("shock_capturing", "alpha_max", "positivity")
_FLOW = ("equation", "mesh", "boundaries", "initial", "sponge", "reference")
_IN_EVERY_STORE = ("equation", "mesh", "scheme")
_CARRIED_ON = ("probes", "record_every", "precision", "seed")
_KEYS_OF_GROUPS = {"mesh": ("mesh.mapping",), "poly_order": ("poly_order.low", "poly_order.high")}


def _with_keys_of_groups(overridden: set[str]) -> set[str]:
    """Choosing `mesh=warped` sets `mesh.mapping`."""
    return overridden.union(*(keys for group, keys in _KEYS_OF_GROUPS.items() if group in overridden))


def _overlay(saved: Section, current: Section, section: str, overridden: set[str]) -> Section:
    merged = copy.deepcopy(saved)
    for key, value in current.items():
        name = f"{section}.{key}"
        inner = any(other.startswith(f"{name}.") for other in overridden)
        if section == "boundaries":  # whose names match in any letter case
            key = next((own for own in saved if own.casefold() == str(key).casefold()), key)
        if (
            inner
            and isinstance(value, dict)
            and isinstance(saved.get(key), dict)
            and not {"type", "_target_"} & {other.removeprefix(f"{name}.") for other in overridden}
        ):
            merged[key] = _overlay(saved[key], value, name, overridden)
        elif inner or name in overridden:
            merged[key] = value
    return merged


def _with_sections(config: Config, parts: dict[str, Section], path: Path, **more: Any) -> Config:
    try:
        return dataclasses.replace(config, **{name: _TYPES[name](**part) for name, part in parts.items()}, **more)
    except TypeError as error:
        raise DgnnError(f"{path} has settings that this dgnn does not know ({error}). Upgrade dgnn.") from None


def _names_another_flow(saved: Section, current: Section, overridden: set[str]) -> bool:
    """Naming another equation, or an experiment, chooses another flow and its mesh."""
    other = "equation" in overridden and current["equation"].get("name") != saved["equation"].get("name")
    return other or "experiment" in overridden


def _for_fine_tuning(config: Config, overridden: set[str], dim: int) -> Config:
    """A gentle recipe, under the keys that the user set."""
    recipe: Section = FINE_TUNING | {"weights": [1.0] * (dim + 1) + [0.0]}
    gentle = {key: value for key, value in recipe.items() if not {"training", f"training.{key}"} & overridden}
    n_unroll = config.n_unroll if "n_unroll" in overridden else FINE_TUNING_STEPS
    return dataclasses.replace(config, training=dataclasses.replace(config.training, **gentle), n_unroll=n_unroll)


def _general_network(saved: Section, current: Section, overridden: set[str]) -> Section:
    """The time that a forcing is held is one of its inputs, so `hold` alone may change."""
    network = _overlay(saved, current, "network", overridden)
    for key, value in network.items():
        require(
            key == "hold" or value == saved.get(key),
            f"The model has network.{key}={saved.get(key)}. Drop that setting, or train a model for it.",
        )
    return network


def with_model(config: Config, overridden: set[str]) -> Config:
    """The model's settings replace the defaults, and keys that the user set replace the model's."""
    path, saved, _ = read_model(str(config.model))
    targets.require_trusted(saved, config.trust_model, path)
    current, overridden = dataclasses.asdict(config), _with_keys_of_groups(overridden)
    own_flow = _names_another_flow(saved, current, overridden)
    general = is_general(saved["network"])
    if general:
        config = _for_fine_tuning(config, overridden, len(saved["mesh"]["elements"]))
        # Only a bare command runs the model's own flow, and even that chooses its step.
        own_flow = own_flow or "equation" in overridden
        saved["poly_order"] |= {"dt_low": None, "high": max(saved["poly_order"]["high"], config.poly_order.high)}
        # Whether a flow has shocks is the flow's to say.
        overridden = overridden | {f"scheme.{key}" for key in _SHOCK_KEYS if own_flow}
    saved["poly_order"] |= {"dt_high": None, "steps": {}}
    parts = {
        section: current[section]
        if own_flow and section in _FLOW
        else _overlay(saved.get(section, {}), current[section], section, overridden)
        for section in (*_FLOW, "scheme", "poly_order")
    }
    for key in ("low",) if general else ("low", "dt_low"):
        trained, asked = saved["poly_order"][key], parts["poly_order"][key]
        require(
            asked and math.isclose(trained, asked, rel_tol=1e-9),
            f"{path} was trained with poly_order.{key}={trained}, and this run has {asked}. "
            "Drop that setting, or train a model for it.",
        )
    meshes = saved["mesh"], parts["mesh"]
    dims = [len(mesh["elements"]) for mesh in meshes]
    require(
        general or dims[0] == dims[1] or any(mesh.get("file") or mesh.get("generator") for mesh in meshes),
        f"{path} is for the {dims[0]}D equation {saved['equation'].get('name')}, and this run's equation and mesh are "
        f"{dims[1]}D. Drop them, or train a model for them.",
    )
    network = _general_network(saved["network"], current["network"], overridden) if general else saved["network"]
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
    # The store's copy is scaled and refined already.
    refine, scale = config.mesh.refine - saved["mesh"]["refine"], config.mesh.scale / saved["mesh"]["scale"]
    return dataclasses.replace(config, mesh=MeshConfig(file=str(path), refine=refine, scale=scale))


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
    """Those that a restart takes. A model keeps its own scheme, and unless it is general, its mesh too."""
    sections = {name: saved.get(name) or {} for name in (*_FLOW, "statistics") if name != "mesh"}
    general = bool(config.model) and is_general(config.network)
    if not config.model:
        sections["scheme"] = saved["scheme"]
    elif general:
        shocks = {key: saved["scheme"][key] for key in _SHOCK_KEYS if key in saved["scheme"]}
        sections["scheme"] = dataclasses.asdict(config.scheme) | shocks
    if (general or not config.model) and (mesh := _stored_mesh(config, saved, overridden, path)):
        sections["mesh"] = mesh
    return sections


def with_store(config: Config, overridden: set[str], command: str) -> Config:
    """A restart carries on with the store's own case, but for the keys that the user set."""
    path, saved = Path(str(config.initial_state)), case_in_store(str(config.initial_state))
    if saved is None:
        return config
    config, overridden = _with_stored_copy_of_mesh(config, saved, path), _with_keys_of_groups(overridden)
    current = dataclasses.asdict(config)
    is_for_another_equation = saved["equation"]["_target_"] != config.equation.get("_target_")
    if config.model and not is_general(config.network) and is_for_another_equation:
        return config
    if _names_another_flow(saved, current, overridden):
        return config
    parts = {
        name: _overlay(section, current[name], name, overridden)
        for name, section in _stored_sections(config, saved, overridden, path).items()
    }
    # What the user named is theirs to trust.
    targets.require_trusted(parts, config.trust_model or set(targets.foreign_targets(current)), path)
    more = {key: saved[key] for key in _CARRIED_ON if key in saved and key not in overridden}
    if command == "simulate":
        if config.order is None and "poly_order.low" not in overridden:
            more["order"] = saved["order"]
        # A fixed step is stable only for the case that it was given for.
        same_order = more.get("order", config.order) == saved["order"]
        changes = overridden - {"equation.name"}
        same_case = not any(key.startswith(("mesh.", "scheme.", "equation.", "boundaries.")) for key in changes)
        if same_order and same_case and "dt" not in overridden:
            more["dt"] = saved.get("fixed_dt")
    return _with_sections(config, parts, path, **more)

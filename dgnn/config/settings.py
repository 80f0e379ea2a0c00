"""From Hydra's composed config to a checked `Config`."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf

from dgnn.config.inherited import with_model, with_store
from dgnn.config.keys.given import given_keys, interpolations, is_under, leaves, require_known
from dgnn.config.keys.ledger import Ledger
from dgnn.config.keys.of_commands import claim_keys
from dgnn.config.schema import Config, check
from dgnn.learning.model_file import read_model
from dgnn.learning.scope import scope_of
from dgnn.support import targets
from dgnn.support.errors import require

OmegaConf.register_new_resolver("dgnn.path", os.path.expanduser, replace=True)
OmegaConf.register_new_resolver("dgnn.if", lambda holds, yes, no: yes if holds else no, replace=True)


def equation_of_model(name: str, implied: str | None = None, by_store: bool = False) -> str:
    """Or the one that other keys have `implied`, if the model has none, or suits that as well as its own."""
    settings = read_model(name)[1]
    scope = scope_of(settings["network"])
    gives_way = scope.fades or not settings["equation"] or (by_store and scope.takes_any_mesh)
    return implied if implied and gives_way else str(settings["equation"].get("name"))


def typed(raw: Any) -> Config:
    config = OmegaConf.to_object(raw)
    assert isinstance(config, Config)
    return config


def _unquoted(value: object) -> object:
    """With numbers for texts such as '0.01'. Names stay text, and a user's `_target_` decides for itself."""
    if isinstance(value, list):
        return [_unquoted(item) for item in value]
    if not isinstance(value, dict):
        return targets.as_number(value)
    if "_target_" in value and str(value["_target_"]) not in targets.BUILT_IN:
        return value
    return {key: item if key in ("name", "partner") else _unquoted(item) for key, item in value.items()}


def _read_numbers(config: Config) -> None:
    """OmegaConf has converted the keys that have a type. These take several kinds of value."""
    free = [(config, ("equation", "network", "n_unroll", "probes")), (config.mesh, ("bounds", "mapping", "generator"))]
    free += [(config.sponge, ("width",)), (config.training.flows, ("vary",))]
    for section, names in free:
        for name in names:
            setattr(section, name, _unquoted(getattr(section, name)))


def _chosen_network(network: dict[str, object], overrides: Sequence[str], given: set[str]) -> dict[str, object]:
    """A preset sizes its own network. With another, by `network=NAME`, the keys that NAME lacks are dropped."""
    pairs = (override.partition("=") for override in overrides)
    choices = {key: name for key, _, name in pairs if name and not name.startswith("{")}
    if "network" not in choices or not GlobalHydra.instance().is_initialized():
        return network
    own = hydra.compose("network/" + choices["network"].strip("'\"")).get("network", network)
    kept = {key for key in network if key in own or any(is_under(other, f"network.{key}") for other in given)}
    if kept == set(network):
        return network
    presets = hydra.compose("config", [f"{key}={choices[key]}" for key in ("equation", "experiment") if key in choices])
    if presets.network.get("_target_") == network.get("_target_"):
        return network
    return {key: value for key, value in network.items() if key in kept}


def _inherit(config: Config, command: str, overridden: set[str]) -> Config:
    if config.model:
        config = with_model(config, overridden, command)
    if config.initial_state:
        config = with_store(config, overridden, command)
    return config


def _prefer_given_viscosity(config: Config, overridden: set[str]) -> None:
    """A viscosity that the user gave replaces the Reynolds number of a preset or a store."""
    if not str(config.equation.get("_target_")).endswith("problems.flow") or "equation.viscosity" not in overridden:
        return
    require(
        "equation.reynolds" not in overridden or config.equation.get("reynolds") is None,
        "equation.reynolds and equation.viscosity both give the viscosity. Drop one of them.",
    )
    config.equation["reynolds"] = None
    if "equation.sutherland" not in overridden and config.equation["viscosity"] == 0:
        config.equation["sutherland"] = None


def _asked_for(overrides: Sequence[str], values: dict[str, object]) -> list[str]:
    """The user's keys, less those that ask for nothing: a deletion, or a null where that is the default."""
    defaults = dict(leaves(asdict(Config())))
    keys = given_keys([override for override in overrides if not override.startswith("~")])
    return [key for key in keys if values.get(key, "a group") is not None or defaults.get(key) is not None]


def settle(raw: DictConfig, command: str, overrides: list[str], more_keys: Sequence[str] = ()) -> Ledger:
    """The checked config of `command`, in a ledger of the keys that it uses. It needs no JAX.

    `raw` is what Hydra composed from `overrides`. `more_keys` are those of a user's file that Hydra found by itself.

        keys = settle(hydra.compose("config", ["order=4"]), "simulate", ["order=4"])
        keys.config.order, keys.unused()  # 4, {}
    """
    require_known(raw, given_keys([override for override in overrides if override.startswith("+")]))
    config, overridden = typed(raw), set(given_keys(overrides))
    _read_numbers(config)
    check(config, command)
    config.network = _chosen_network(config.network, overrides, overridden)
    composed = dict(leaves(asdict(config)))
    config = _inherit(config, command, overridden)
    _prefer_given_viscosity(config, overridden)
    check(config, command)
    # A value that a model or a store replaced refers to no other key any more.
    final = dict(leaves(asdict(config)))
    references = [(key, other) for key, other in interpolations(raw) if composed.get(key) == final.get(key)]
    keys = Ledger(config, command, _asked_for([*more_keys, *overrides], composed), references)
    claim_keys(keys)
    keys.refuse()
    return keys


def resolve(raw: DictConfig, command: str, overrides: list[str]) -> Config:
    """The config alone, as `settle` gives it."""
    return settle(raw, command, overrides).config

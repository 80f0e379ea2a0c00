"""From Hydra's composed config to a checked `Config`, with a saved model's settings laid underneath."""

import copy
import dataclasses
import math
import os
from typing import Any

from omegaconf import DictConfig, OmegaConf

from dgnn.experiment.config import Config, MeshConfig, Orders, SchemeConfig, check
from dgnn.learning.model_file import read_model
from dgnn.support import targets
from dgnn.support.errors import require

OmegaConf.register_new_resolver("dgnn.path", os.path.expanduser, replace=True)


def equation_of_model(name: str) -> str:
    return str(read_model(name)[1]["equation"].get("name"))


def _overlay(saved: dict[str, Any], current: dict[str, Any], section: str, overridden: set[str]) -> dict[str, Any]:
    merged = copy.deepcopy(saved)
    for key in current:
        if any(name == f"{section}.{key}" or name.startswith(f"{section}.{key}.") for name in overridden):
            merged[key] = current[key]
    return merged


def with_model(config: Config, overridden: set[str]) -> Config:
    """The model's settings replace the defaults, and keys that the user set replace the model's."""
    path, saved, _ = read_model(str(config.model))
    targets.require_trusted(saved, config.trust_model, path)
    current = dataclasses.asdict(config)
    if "mesh" in overridden:
        overridden = overridden | {"mesh.mapping"}
    if "poly_order" in overridden:
        overridden = overridden | {"poly_order.low", "poly_order.high"}
    # Naming another equation, or an experiment, chooses another flow and its mesh.
    own_flow = "experiment" in overridden or (
        "equation" in overridden and current["equation"].get("name") != saved["equation"].get("name")
    )
    saved["poly_order"] |= {"dt_high": None, "steps": {}}
    parts = {
        section: current[section]
        if own_flow and section in ("equation", "mesh")
        else _overlay(saved[section], current[section], section, overridden)
        for section in ("equation", "mesh", "scheme", "poly_order")
    }
    for key in ("low", "dt_low"):
        trained, asked = saved["poly_order"][key], parts["poly_order"][key]
        require(
            asked and math.isclose(trained, asked, rel_tol=1e-9),
            f"{path} was trained with poly_order.{key}={trained}, and this run has {asked}. "
            "Drop that setting, or train a model for it.",
        )
    dims = [len(mesh["elements"]) for mesh in (saved["mesh"], parts["mesh"])]
    require(
        dims[0] == dims[1],
        f"{path} is for the {dims[0]}D equation {saved['equation'].get('name')}, and this run's equation and mesh are "
        f"{dims[1]}D. Drop them, or train a model for them.",
    )
    return dataclasses.replace(
        config,
        equation=parts["equation"],
        mesh=MeshConfig(**parts["mesh"]),
        scheme=SchemeConfig(**parts["scheme"]),
        poly_order=Orders(**parts["poly_order"]),
        network=saved["network"],
    )


def typed(raw: Any) -> Config:
    config = OmegaConf.to_object(raw)
    assert isinstance(config, Config)
    return config


def resolve(raw: DictConfig, command: str, overrides: list[str]) -> Config:
    config = typed(raw)
    check(config, command)
    if config.model:
        config = with_model(config, {override.partition("=")[0].lstrip("+~") for override in overrides})
        check(config, command)
    return config

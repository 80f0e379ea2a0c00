"""From Hydra's composed config to a checked `Config`."""

import os
from typing import Any

from omegaconf import DictConfig, OmegaConf

from dgnn.experiment.config import Config, check
from dgnn.experiment.inherited import with_model, with_store
from dgnn.learning.model_file import is_general, read_model
from dgnn.support.errors import require

OmegaConf.register_new_resolver("dgnn.path", os.path.expanduser, replace=True)
OmegaConf.register_new_resolver("dgnn.if", lambda holds, yes, no: yes if holds else no, replace=True)


def equation_of_model(name: str, implied: str | None = None) -> str:
    """A general model leaves an `implied` equation alone."""
    settings = read_model(name)[1]
    return implied if implied and is_general(settings["network"]) else str(settings["equation"].get("name"))


def typed(raw: Any) -> Config:
    config = OmegaConf.to_object(raw)
    assert isinstance(config, Config)
    return config


def resolve(raw: DictConfig, command: str, overrides: list[str]) -> Config:
    config = typed(raw)
    check(config, command)
    overridden = {override.partition("=")[0].lstrip("+~") for override in overrides}
    if config.model:
        config = with_model(config, overridden)
        require(
            command != "train" or is_general(config.network),
            "model has no meaning for `dgnn train`, unless it is a general one to fine-tune, as flow2d-p3. Use infer.",
        )
    if config.initial_state:
        config = with_store(config, overridden, command)
    check(config, command)
    require(
        "scheme.acoustic_dissipation" not in overridden
        or config.scheme.acoustic_dissipation == 1
        or config.scheme.surface_flux in ("roe", "damped_roe"),
        "scheme.acoustic_dissipation scales Roe's flux. Set scheme.surface_flux=roe, or leave it at 1.",
    )
    require(
        "scheme.closure_constant" not in overridden or config.scheme.closure is not None,
        "scheme.closure_constant needs a closure. Set scheme.closure to smagorinsky or vreman.",
    )
    return config

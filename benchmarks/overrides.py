"""The config of a study, which is run as `study.py PART [overrides]`."""

import sys

import hydra

from dgnn.cli.launch import quote_paths
from dgnn.config.schema import CONFIGS, Config
from dgnn.config.settings import resolve

FILE_OPTIONS = ("+cone=", "+airfoil=", "+dns=")
"""These name a study's own files, and are no config keys."""


def file_option(name: str) -> str | None:
    """The path that the command line gives as +NAME=PATH."""
    return next((text.partition("=")[2] for text in sys.argv[2:] if text.startswith(f"+{name}=")), None)


def model_name(default: str) -> str:
    """The model that the command line gives as model=NAME, if any."""
    return next((text.partition("=")[2] for text in sys.argv[:1:-1] if text.startswith("model=")), default)


def given(*leaving_out: str) -> list[str]:
    """The overrides of the command line, but for those that begin as one of `leaving_out`."""
    return [quote_paths(text, False) for text in sys.argv[2:] if not text.startswith(FILE_OPTIONS + leaving_out)]


def composed(command: str, *overrides: str) -> Config:
    """The config that `dgnn COMMAND OVERRIDES` would have."""
    with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return resolve(hydra.compose("config", list(overrides)), command, list(overrides))

"""Turning the failures that a user can cause into one clear message."""

import difflib
import errno
import re

import yaml
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from dgnn.support.errors import DgnnError

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _causes(error: BaseException | None) -> list[BaseException]:
    return [] if error is None else [error, *_causes(error.__cause__ or error.__context__)]


def _setting_problem(error: OmegaConfBaseException) -> str:
    key, parent = error.full_key or "A setting", error.parent_node
    if isinstance(error, AttributeError | KeyError) and isinstance(parent, DictConfig):
        known = [str(name) for name in parent if name != "hydra"]
        close = difflib.get_close_matches(str(error.key), known, 1)
        hint = f" Did you mean {close[0]}?" if close else ""
        return f"{key} is not a setting.{hint} The keys here are: {', '.join(known)}."
    return f"{key} has a value of the wrong kind: {str(error).splitlines()[0]}. `--cfg job` shows each key's form."


def explain(error: Exception) -> str | None:
    """None for a fault in the code, which deserves its traceback."""
    if isinstance(error, DgnnError):
        return str(error)
    causes = _causes(error)
    for cause in causes:
        if isinstance(cause, DgnnError):
            return str(cause)
        if isinstance(cause, OSError) and cause.errno in _FULL or "No space left on device" in str(cause):
            return (
                f"No space is left on the disk, or a quota is reached ({str(cause)[:300]}). Earlier results are "
                "whole. Free some space, and the same command resumes."
            )
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if "hydra/launcher" in group and name in ("joblib", "submitit_slurm", "submitit_local"):
            extra = "joblib" if name == "joblib" else "slurm"
            return f'This launcher needs an extra. In the checkout, run: pip install ".[{extra}]"'
        if error.options:
            return f"{group}={name} is unknown. Choose one of: {', '.join(error.options)}."
    if isinstance(error, OverrideParseException):
        return f"{error.override!r} is not of the form key=value. Put lists in [brackets], and odd text in quotes."
    if isinstance(error, HydraException | OmegaConfBaseException):
        inner = next((cause for cause in causes if isinstance(cause, OmegaConfBaseException)), None)
        return _setting_problem(inner) if inner else re.split("Config search path", str(error))[0].strip()
    if isinstance(error, yaml.YAMLError | UnicodeDecodeError):
        return f"A config file cannot be read: {error}\nCheck its syntax, and save it as UTF-8."
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "The machine ran out of memory. Use fewer elements, a lower order, or a shorter n_unroll."
    if isinstance(error, OSError):
        return f"{error}. Check that path, and that output_dir and out are places you can write to."
    return None

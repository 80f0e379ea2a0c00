"""Repairs to Hydra 1.3."""

import argparse
import sys
from types import SimpleNamespace
from typing import Any

from hydra._internal import utils
from hydra._internal.hydra import Hydra
from hydra.plugins.config_source import ConfigSource

_read_header = ConfigSource._get_header_dict
_composed_mode = Hydra.get_mode


def _header_after_any_mark(text: str) -> dict[str, str | None]:
    """Hydra takes a byte-order mark for the end of the header, and then silently ignores `# @package`."""
    return _read_header(text.lstrip("\ufeff"))


class _Parser(argparse.ArgumentParser):
    """Hydra gives one option an object as its help. From Python 3.14 on, argparse takes only text."""

    def add_argument(self, *names: str, **options: Any) -> argparse.Action:
        if options.get("help") is not None:
            options["help"] = str(options["help"])
        return super().add_argument(*names, **options)


def _mode(self: Hydra, config_name: str | None, overrides: list[str]) -> object:
    """Hydra composes the whole config once more, to see if it sets hydra.mode. None of dgnn's own does."""
    is_plain = not any(text.startswith("-") or "hydra" in text or "experiment" in text for text in sys.argv[1:])
    return None if is_plain else _composed_mode(self, config_name, overrides)


def repair_hydra() -> None:
    """Apply the repairs, to Hydra alone. Call it before `hydra.main`; a second call changes nothing."""
    ConfigSource._get_header_dict = staticmethod(_header_after_any_mark)  # type: ignore[assignment]
    Hydra.get_mode = _mode  # type: ignore[method-assign]
    utils.argparse = SimpleNamespace(**vars(argparse) | {"ArgumentParser": _Parser})  # type: ignore[assignment]

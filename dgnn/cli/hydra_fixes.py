"""Two repairs to Hydra 1.3."""

import argparse
from types import SimpleNamespace
from typing import Any

from hydra._internal import utils
from hydra.plugins.config_source import ConfigSource

_read_header = ConfigSource._get_header_dict


def _header_after_any_mark(text: str) -> dict[str, str | None]:
    """Hydra takes a byte-order mark for the end of the header, and then silently ignores `# @package`."""
    return _read_header(text.lstrip("\ufeff"))


class _Parser(argparse.ArgumentParser):
    """Hydra gives one option an object as its help. From Python 3.14 on, argparse takes only text."""

    def add_argument(self, *names: str, **options: Any) -> argparse.Action:
        if options.get("help") is not None:
            options["help"] = str(options["help"])
        return super().add_argument(*names, **options)


def repair_hydra() -> None:
    """Apply both repairs, to Hydra alone. Call it before `hydra.main`; a second call changes nothing."""
    ConfigSource._get_header_dict = staticmethod(_header_after_any_mark)  # type: ignore[assignment]
    utils.argparse = SimpleNamespace(**vars(argparse) | {"ArgumentParser": _Parser})  # type: ignore[assignment]

"""Laying the keys that a user gave over a saved section of a config."""

import copy
from typing import Any

Section = dict[str, Any]


def overlay(saved: Section, current: Section, section: str, overridden: set[str]) -> Section:
    """`saved`, with the `current` values of the `overridden` keys. `section` is its own dotted key."""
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
            merged[key] = overlay(saved[key], value, name, overridden)
        elif inner or name in overridden:
            merged[key] = value
    return merged

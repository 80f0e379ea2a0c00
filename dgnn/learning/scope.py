"""What a correction says of itself, read off its `network` section. That needs no JAX, and imports no user's code."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

Network = Mapping[str, Any]
SECOND_GENERAL = "dgnn.correction.GeneralV2"
USUAL_HOLD = 4
SUITED = "auto"
"""As a `hold`: the one that suits the case, which only a trained `SECOND_GENERAL` network can take."""
_KEYS_OF_NEURAL = ("inputs", "output", "coupling")


class Scope(Protocol):
    """Every correction is one."""

    @property
    def takes_any_step(self) -> bool: ...

    @property
    def takes_any_mesh(self) -> bool: ...

    @property
    def fades(self) -> bool:
        """It stands aside by itself outside its range, so it takes any gas, in any units, at any interval."""


@dataclass(frozen=True)
class _Scope:
    takes_any_step: bool = False
    takes_any_mesh: bool = False
    fades: bool = False


_BY_TARGET = {
    "dgnn.correction.General": _Scope(takes_any_step=True, takes_any_mesh=True, fades=True),
    SECOND_GENERAL: _Scope(takes_any_step=True, takes_any_mesh=True, fades=True),
    "dgnn.correction.Blend": _Scope(takes_any_step=True, takes_any_mesh=True),
}


def is_neural(network: Network) -> bool:
    """Whether it describes a `NeuralCorrection`."""
    return any(isinstance(network.get(key), str) for key in _KEYS_OF_NEURAL)  # a module may have a width of that name


def scope_of(network: Network) -> Scope:
    """That of the correction which `network` describes, as in `scope_of(config.network).takes_any_step`."""
    if is_neural(network):
        return _Scope(takes_any_step=True, takes_any_mesh=network.get("inputs") != "grid")
    return _BY_TARGET.get(str(network.get("_target_")), _Scope())


def interval_of(network: Network) -> int:
    """The correction interval, under either of its names. For one that is `SUITED`, it is that of a uniform mesh."""
    return USUAL_HOLD if suits_hold(network) else network.get("interval", network.get("hold", 1))


def suits_hold(network: Network) -> bool:
    """Whether the case is to choose the solver steps in a corrected step."""
    return network.get("_target_") == SECOND_GENERAL and network.get("interval", network.get("hold")) == SUITED

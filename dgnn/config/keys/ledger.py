"""The record of which keys a command uses. A key that the user gave, and that nothing claims, is named."""

import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from dgnn.config.keys.given import is_under
from dgnn.config.schema import Config, name_from_key
from dgnn.support.errors import DgnnError

if TYPE_CHECKING:
    from dgnn.config.case import Case

log = logging.getLogger(__name__)


class Claim(NamedTuple):
    """That a key is used if something holds, and why it is not otherwise."""

    holds: bool | Callable[[], bool]
    otherwise: str = ""
    refuse: bool = False

    def is_met(self) -> bool:
        return self.holds() if callable(self.holds) else self.holds


def _as_written(key: str) -> str:
    return ".".join(map(name_from_key, key.split(".")))


class Ledger:
    """Each part of a command claims the keys that it uses. Then `refuse` and `warn` deal with the user's others.

    A claim on a section covers all its keys, but for those with claims of their own. Of several claims on one name,
    one that holds is enough. A key also counts as used if a used key refers to it by `${...}`.

    `given` are the user's keys, and `references` pairs each key with one that it refers to.

        keys = Ledger(config, "simulate", given=["scheme.alpha_max", "n_unroll"])
        keys.use("scheme")
        keys.use_if(config.scheme.shock_capturing, "scheme.alpha_max", otherwise="shock capturing is off")
        keys.unused()  # both keys, each with its reason
    """

    def __init__(
        self, config: Config, command: str, given: Sequence[str], references: Sequence[tuple[str, str]] = ()
    ) -> None:
        self.config, self.command, self.given = config, command, given
        self.unclaimed = f"`dgnn {command}` uses no such setting"
        """The reason for a key that nothing claims."""
        self.starts_a_flow = False
        """Whether the command runs the case from its initial state."""
        self._references = references
        self._claims: dict[str, list[Claim]] = defaultdict(list)
        self._gates: dict[str, Claim] = {}

    @cached_property
    def case(self) -> "Case":
        """For claims that depend on the mesh or the problem. It starts JAX, so they ask for it inside a function."""
        from dgnn.config.case import Case

        return Case(self.config)

    def use(self, *names: str) -> None:
        """Claim these keys or sections."""
        self.use_if(True, *names, otherwise="")

    def use_if(self, holds: bool | Callable[[], bool], *names: str, otherwise: str, refuse: bool = False) -> None:
        """Claim `names` if `holds`. A function is called only for a key that the user gave, and only by `unused`.

        `otherwise` is the reason why they have no effect. With `refuse`, that is an error and no mere warning.
        """
        for name in names:
            self._claims[name].append(Claim(holds, otherwise, refuse))

    def use_only_if(self, holds: Callable[[], bool], section: str, otherwise: str) -> None:
        """As `use_if`. But unless it `holds`, nothing in `section` is used, whatever its keys' own claims say."""
        self.use_if(holds, section, otherwise=otherwise)
        self._gates[section] = Claim(holds, otherwise)

    def _closed_gate(self, key: str) -> Claim | None:
        gates = (gate for section, gate in self._gates.items() if is_under(key, section))
        return next((gate for gate in gates if not gate.is_met()), None)

    def set_aside(self, *names: str, because: str) -> None:
        """Give the reason why this part does not use `names`. Another part still may."""
        self.use_if(False, *names, otherwise=because)

    def _claims_on(self, key: str) -> list[Claim]:
        """Those on the narrowest name that covers it. A group's choice with none is as good as any key in it."""
        if covering := [name for name in self._claims if is_under(key, name)]:
            return self._claims[max(covering, key=len)]
        return [claim for name, claims in self._claims.items() if is_under(name, key) for claim in claims]

    def is_used(self, key: str) -> bool:
        """Whether the command uses `key`, whoever gave it."""
        if not self._closed_gate(key) and any(claim.is_met() for claim in self._claims_on(key)):
            return True
        return any(self.is_used(user) for user, source in self._references if is_under(key, source) and user != key)

    def unused(self) -> dict[str, str]:
        """The user's keys that have no effect, each with the reason."""
        reasons = {}
        for key in self.given:
            if not self.is_used(key):
                claims = [gate] if (gate := self._closed_gate(key)) else self._claims_on(key)
                reasons[key] = claims[-1].otherwise if claims else self.unclaimed
        return reasons

    def refuse(self) -> None:
        """Stop at a key that would mislead if it were ignored. This needs the config alone."""
        alternatives = {field.name: field.metadata.get("instead") for field in fields(Config)}
        for key in self.given:
            claims = self._claims_on(key)
            if not claims and alternatives.get(key):
                raise DgnnError(f"{key} has no meaning for `dgnn {self.command}`. Use {alternatives[key]}.")
            if claims and all(claim.refuse and not claim.holds for claim in claims):
                raise DgnnError(f"{key} {claims[0].otherwise}.")

    def warn(self) -> None:
        """Name the keys that have no effect, in one line for each reason."""
        by_reason = defaultdict(list)
        for key, reason in self.unused().items():
            by_reason[reason].append(_as_written(key))
        for reason, names in by_reason.items():
            log.warning("%s %s no effect: %s.", ", ".join(names), "have" if names[1:] else "has", reason)
        vars(self).pop("case", None)  # a sweep holds the ledgers of all its jobs

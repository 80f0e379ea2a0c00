"""The conditions that `dgnn mesh` proposes: by the file's own types, and else by the boundaries' names."""

import logging
import re
from collections.abc import Mapping

import yaml

from dgnn.mesh.notes import Declared
from dgnn.support import console

log = logging.getLogger(__name__)
# The type that a boundary most likely has, by a pattern in its name. The first that fits counts.
_GUESSES = {
    r"periodic|cyclic": "periodic",
    r"no[nt]? ?slip": "wall",
    r"no[nt]? ?reflect|absorb": "farfield",
    r"slip|\bsym|(?<!a)symm|reflect|mirror|inviscid|\beuler|frictionless|(shear|stress) ?free": "slip",
    r"wall": "wall",
    r"inlet|inflow|\bin\b": "inflow",
    r"outlet|outflow|\bexit|\bout\b": "outflow",
    r"\bfar|farfield|free ?stream|extern|outer": "farfield",
    r"foil|cyl|body|step|hole|plate|baffle|\bwing|blade|sphere|obstacle|adiabatic|isothermal|\blid\b": "wall",
}


def _guess(name: str) -> str | None:
    """A name's words may be set apart by capitals, or by anything that is no letter."""
    words = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)).lower()
    return next((kind for pattern, kind in _GUESSES.items() if re.search(pattern, f"{words}, {name.lower()}")), None)


def proposed_type(name: str, declared: Mapping[str, Declared]) -> str:
    return declared[name].condition if name in declared else _guess(name) or "farfield"


def _entry(name: str, condition: dict[str, str]) -> list[str]:
    """Its lines under `boundaries`."""
    entries = {"boundaries": {name: condition}}
    text = yaml.safe_dump(entries, default_flow_style=None, sort_keys=False, allow_unicode=True, width=1000)
    return text.splitlines()[1:]


def _outer_entry(name: str, declared: Mapping[str, Declared]) -> list[str]:
    own = declared.get(name)
    partner = {"partner": own.partner} if own and own.partner else {}
    *lines, last = _entry(name, {"type": proposed_type(name, declared)} | partner)
    if own:  # converters give every boundary one type, so a name that says otherwise is worth a look
        doubt = f", but its name suggests {guess}" if (guess := _guess(name)) not in (None, own.condition) else ""
        last += f" # the file says {re.sub(r'[^A-Za-z0-9_-]', '?', own.word)}{doubt}"
    return [*lines, last]


def propose_conditions(outer: list[str], inner: list[str], declared: Mapping[str, Declared]) -> None:
    """Prints them as a block of a case file. `inner` are the names of faces between elements."""
    lines = ["boundaries:" + " {}" * (not outer), *(line for name in outer for line in _outer_entry(name, declared))]
    if inner:
        # A named line may be only an interface or a place to measure, so its wall is left to the user.
        lines.append("  # The flow passes through these, unless they are given a condition:")
        lines += [f"  # {line[2:]}" for name in inner for line in _entry(name, {"type": "wall"})]
    source = "the file's own, or else guesses" if declared.keys() & set(outer) else "guesses"
    console.say(f"For your case file; the types are {source} from the names, so check them:\n")
    console.say("\n".join(lines) + "\n")


def warn_of_declared(declared: Mapping[str, Declared], translations: int) -> None:
    """Where the file's own types will not serve. It links so many pairs of sides by `translations`."""
    conditions = [own.condition for own in declared.values()]
    if sum(own.partner is not None for own in declared.values()) > 2 * translations:
        log.warning(
            "Some of the file's periodic sides do not meet by a translation, and dgnn joins no others. For a sector, "
            "mesh the whole ring; or make its sides slip, if the flow has no swirl."
        )
    if conditions.count("outflow") > 1 and not {"inflow", "farfield"} & set(conditions):
        log.warning("The file has outlets and no inlet. Converters write that type for any patch, so check each one.")

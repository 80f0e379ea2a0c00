"""Finding a boundary by the name that a user typed."""

import difflib

from dgnn.support.errors import DgnnError, require


def matching_name(given: str, names: list[str]) -> str:
    """In any letter case. A command line has no spaces in its keys, so an underscore may stand for one."""

    def plain(name: str) -> str:
        return "".join(letter if letter.isalnum() or letter in "+-" else "_" for letter in name.casefold())

    matches = [name for name in names if name == given] or [name for name in names if plain(name) == plain(given)]
    require(
        len(matches) < 2, f"{given} could be any of the boundaries {', '.join(matches)}. Write it as the mesh does."
    )
    if not matches:
        close = difflib.get_close_matches(plain(given), {plain(name): name for name in names}, 1)
        hint = f" Did you mean {next(name for name in names if plain(name) == close[0])}?" if close else ""
        raise DgnnError(f"The mesh has no boundary {given}.{hint} Its boundaries are: {', '.join(names) or 'none'}.")
    return matches[0]

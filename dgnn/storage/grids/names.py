"""What people call fields and axes. Letter case, punctuation and a unit in brackets do not count."""

import re

SPACE = ("x", "y", "z")
COMPONENTS = ("u", "v", "w")
MOMENTA = ("rho_u", "rho_v", "rho_w")


def _spellings() -> dict[str, list[str]]:
    table = {
        "velocity": ["vel", "velocities", "uv", "uvw"],
        "vorticity": ["omega", "vort", "curl", "zeta", "vorticityz", "omegaz", "vortz", "wz", "ω"],
        "density": ["rho", "dens", "ρ"],
        "pressure": ["p", "pres", "press", "prs", "staticpressure"],
        "energy": ["e", "rhoe", "totalenergy"],
        "time": ["t", "times", "tcoordinate", "tcoord", "timestep", "step", "frame", "snapshot", "nt"],
        "sample": ["samples", "batch", "trajectory", "member", "ensemble", "realization", "realisation", "run", "case"],
        "component": ["components", "comp", "channel", "channels", "dim", "direction", "vector"],
    }
    for number, (axis, speed, momentum) in enumerate(zip(SPACE, COMPONENTS, MOMENTA)):
        table[axis] = [f"{axis}{word}" for word in ("coordinate", "coordinates", "coord", "coords", "s", "grid", axis)]
        table[axis] += [f"{word}{axis}" for word in ("coordinate", "coord", "grid", "pos", "position")]
        table[axis] += [f"points{number}", f"{axis}c"]
        table[speed] = [f"{word}{axis}" for word in ("u", "v", "vel", "velocity")]
        table[speed] += [f"{axis}velocity", f"{axis}vel", f"{speed}velocity", f"{speed}vel", f"velocity{speed}"]
        table[momentum] = [f"rho{speed}", f"momentum{axis}", f"{axis}momentum", f"mom{axis}", f"m{axis}"]
    return table


def plain(name: str) -> str:
    last_part = re.sub(r"\s*[\[(].*[\])]\s*$", "", name.strip()).rpartition("/")[2]
    return re.sub(r"[\W_]", "", last_part).casefold()


MEANINGS = _spellings()
_BY_SPELLING = {spelling: name for name, others in MEANINGS.items() for spelling in (plain(name), *others)}


def meaning(name: str) -> str | None:
    if paraview := re.fullmatch(r"(u|velocity):([012])", name.strip().casefold()):
        return COMPONENTS[int(paraview[2])]
    return _BY_SPELLING.get(plain(name))


def axis_meaning(name: str) -> str | None:
    """Of a dimension's name. Staggered grids have several for one axis, such as `x_u` and `xh`."""
    if (known := meaning(name)) in (*SPACE, "time", "sample", "component"):
        return known
    found = re.fullmatch(
        r"(?:n|i|dim)?([xyz])(?:[uvwfhtpg]|faces?|cent(?:re|er)s?|edges?|stag\w*|nodes?|dim)?", plain(name)
    )
    return found[1] if found else None

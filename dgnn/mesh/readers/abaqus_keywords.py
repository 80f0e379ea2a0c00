"""The syntax of Abaqus's input files: keyword lines, their parameters, and the data lines under them."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dgnn.mesh.readers.shapes import Unsupported, whole_numbers

FLAT_FILE = "Write the mesh out as one flat file, with every node and element listed, as Abaqus/CAE does."
_READ = {"NODE", "ELEMENT", "NSET", "ELSET", "SURFACE", "SYSTEM", "PART", "ENDPART", "INSTANCE", "ENDINSTANCE"}
# These make, move or fetch nodes and elements, so the mesh would be wrong without them.
_REFUSED = {"INCLUDE", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "IMPERFECTION", "ADJUST"}
_REFUSED |= {"PARAMETERSHAPEVARIATION", "SYMMETRICMODELGENERATION"}
_REFUSED_PARAMETERS = {
    "NODE": ["INPUT"],
    "ELEMENT": ["INPUT", "FILE", "OFFSET", "SOLIDELEMENTNUMBERING"],
    "NSET": ["INPUT"],
    "ELSET": ["INPUT"],
    "SURFACE": ["INPUT", "CROP"],
    "INSTANCE": ["INSTANCE", "LIBRARY"],
}
_KEYWORDS = _READ | _REFUSED | {"PARAMETER"}  # which is no abbreviation
_FLAGS = {"GENERATE", "INTERNAL", "UNSORTED", "CROP"}
_PARAMETERS = _FLAGS | {"NAME", "TYPE", "NSET", "ELSET", "SYSTEM", "PART", "COMBINE", "INPUT", "INSTANCE", "OFFSET"}
_FIELD = re.compile(r'(?:"[^"]*"|[^,"])+')
_WORD = re.compile(r'(?:"[^"]*"|[^,"\s])+')


class Keyword(NamedTuple):
    """A keyword line with its data. The names of keywords and parameters are in capitals, without spaces."""

    name: str
    parameters: dict[str, str]
    body: str

    def required(self, parameter: str) -> str:
        if not self.parameters.get(parameter):
            raise ValueError(f"its *{self.name} has no {parameter}=")
        return self.parameters[parameter]

    @property
    def lines(self) -> list[str]:
        return [line for line in self.body.split("\n") if line.strip(" \t,")]


def _spelled_out(word: str, known: Collection[str]) -> str:
    """Abaqus ignores spaces and letter case, and takes any abbreviation that is unique."""
    word = "".join(word.split()).upper()
    longer = [name for name in known if name.startswith(word)]
    return longer[0] if len(longer) == 1 and len(word) > 2 else word


def _continues(line: str, following: str) -> bool:
    """Some writers end a keyword line with a comma, and go on with data all the same."""
    first = following.partition(",")[0]
    return line.rstrip().endswith(",") and ("=" in first or _spelled_out(first, _FLAGS) in _FLAGS)


def _keyword(block: str) -> Keyword:
    line, _, body = block.partition("\n")
    while _continues(line, body.partition("\n")[0]):
        following, _, body = body.partition("\n")
        line += following
    name, _, rest = line.partition(",")
    pairs = (field.partition("=") for field in _FIELD.findall(rest))
    parameters = {_spelled_out(key, _PARAMETERS): value.strip().replace('"', "") for key, _, value in pairs}
    keyword = Keyword(_spelled_out(name, _KEYWORDS), parameters, body)
    if keyword.name in _REFUSED:
        raise Unsupported(f"the keyword *{name.strip().upper()}", FLAT_FILE)
    for parameter in _REFUSED_PARAMETERS.get(keyword.name, ()):
        if parameter in parameters:
            raise Unsupported(f"*{keyword.name} with the parameter {parameter}", FLAT_FILE)
    if keyword.name in ("SYSTEM", *_REFUSED_PARAMETERS) and (found := re.search(r"<\w+>", block)):
        raise Unsupported(f"the *PARAMETER {found[0]} under *{keyword.name}", "Put its value in its place.")
    return keyword


def keywords(text: str) -> Iterator[Keyword]:
    """All of a file's, in order. Those that change the mesh in a way that dgnn does not follow are refused."""
    without_comments = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", text)
    return map(_keyword, re.split(r"(?m)^[ \t]*\*", without_comments)[1:])


def words(text: str) -> list[str]:
    """Names and numbers. A name may hold spaces and commas between quotes."""
    return [word.replace('"', "") for word in _WORD.findall(text)]


def _numbers(text: str) -> Float[np.ndarray, " number"]:
    return np.array(text.replace(",", " ").lower().replace("d", "e").split(), float)


def integers(text: str) -> Int[np.ndarray, " number"]:
    return whole_numbers(_numbers(text))


def table(lines: list[str], width: int) -> Float[np.ndarray, "line column"]:
    """The first `width` numbers of each line. A field that is blank or left out is zero."""
    filled = re.sub(r"(?m)(^|,)[ \t]*(?=,)", r"\g<1>0", "\n".join(lines))
    rows = [[*line.replace(",", " ").split(), *"0" * width][:width] for line in filled.split("\n")]
    return _numbers(" ".join(map(" ".join, rows[: len(lines)]))).reshape(len(lines), width)

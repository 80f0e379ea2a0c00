"""Numbers as spreadsheets and programs of any country write them."""

import re
import unicodedata
from collections.abc import Iterable

from dgnn.support.errors import DgnnError

_SPELLINGS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "d": "e", "D": "e"} | dict.fromkeys("\xa0\u202f\u2009'\u2019")
)
_NUMBER = re.compile(r"[+-]?((\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\{mark}\d]\d*)?") for mark in ".,"}


def _respelled(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell.translate(_SPELLINGS))
    if cell[:1] + cell[-1:] == "()" or cell.endswith("-"):  # an accountant's negative numbers
        return "-" + cell.lstrip("(")[:-1]
    return cell


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_respelled(cell)))


def decimal_mark(cells: Iterable[str], origin: str) -> str:
    """A point or a comma. The other one may only stand between groups of three digits."""
    marked = [_respelled(cell) for cell in cells if "," in cell or "." in cell]
    if not any("," in cell for cell in marked):
        return "."
    # The first cell, if any, that rules each mark out as a separator of thousands.
    proofs = {mark: next((c for c in marked if mark in c and not _GROUPED[mark].fullmatch(c)), None) for mark in ".,"}
    decimal = [mark for mark, proof in proofs.items() if proof]
    if len(decimal) == 1:
        return decimal[0]
    examples = " and ".join(filter(None, proofs.values())) or next(cell for cell in marked if "," in cell)
    raise DgnnError(
        f"{origin} writes numbers such as {examples}, so its decimal mark is unclear. "
        "Save it with one decimal mark, and no separator between thousands."
    )


def to_number(cell: str, mark: str) -> float:
    """Raises ValueError for what is no number."""
    thousands = "," if mark == "." else "."
    return float(_respelled(cell).replace(thousands, "").replace(mark, "."))

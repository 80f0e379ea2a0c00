"""Text: a table with a row for each point, or a bare matrix of one field."""

import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dgnn.storage.grids.arrays import UNNAMED, Array
from dgnn.storage.grids.names import meaning
from dgnn.storage.grids.numbers import decimal_mark, is_number, to_number
from dgnn.support.errors import DgnnError, require
from dgnn.support.text import read_text

SEPARATORS = ("\t", ";", "|", ",", " ")
# A spreadsheet's #DIV/0! and #N/A are cells, and no comments.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|!)+")
Rows = dict[int, list[str]]
"""Cells, by line number."""


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit in brackets belongs to the name before it.
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+(?: [\[(][^\])]*[\])])?', line)]
    cells = next(csv.reader([line.replace("\0", "")], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _separator(lines: list[str]) -> str:
    """The first that cuts some lines from all over the file into the most numbers."""
    sample = lines[:: max(1, len(lines) // 20)]

    def numbers(separator: str) -> float:
        rows = [[cell for cell in _cells(line, separator) if cell] for line in sample]
        shares = [sum(map(is_number, row)) / len(row) if len(row) > 1 else 0.0 for row in rows]
        return float(np.median(shares))

    return max(SEPARATORS, key=numbers)


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return bool(filled) and 2 * sum(map(is_number, filled)) > len(filled)


def _split(path: Path, text: str) -> tuple[list[list[str]], Rows]:
    """The lines above the numbers, and the rows of numbers."""
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t;,|"\xa0')}
    require(lines, f"{path} is empty. Give a file that holds a field.")
    separator = _separator(list(lines.values()))
    above: list[list[str]] = []
    rows: Rows = {}
    for number, line in lines.items():
        comment = _COMMENT.match(line)
        cells = _cells(line[comment.end() :] if comment else line, separator)
        if not rows and (comment or not _is_data(cells)):
            # numpy.savetxt leaves the separator of a header to its author.
            above += [_cells(" ".join(cells).replace(",", " "), " "), cells]
        elif not comment and cells not in above and _is_data(cells):
            rows[number] = cells
        elif not comment and cells not in above and is_number(next((cell for cell in cells if cell), "")):
            rows[number] = cells  # damaged, and reported below
    require(
        rows,
        f"{path} is not HDF5, netCDF, MATLAB or NumPy, and as text it holds no rows of numbers. "
        "docs/how-to/input-files.md lists the files that dgnn reads.",
    )
    return above, rows


def _column(path: Path, cells: dict[int, str], mark: str) -> np.ndarray:
    values = np.empty(len(cells))
    for index, (line, cell) in enumerate(cells.items()):
        try:
            values[index] = to_number(cell, mark)
        except ValueError:
            raise DgnnError(
                f"{path} has {repr(cell) if cell else 'an empty cell'} on line {line}, "
                "where a number belongs. Repair it."
            ) from None
    return values


def _header(above: list[list[str]], used: list[int]) -> list[str] | None:
    """The line with a name over the columns: the one with the most known names, and of those the lowest."""
    fitting = [
        [cells[column] for column in used]
        for cells in reversed(above)
        if len(cells) > used[-1] and sum(bool(cells[column]) for column in used) >= max(len(used) - 1, 2)
    ]
    return max(fitting, key=lambda names: sum(meaning(name) is not None for name in names), default=None)


def _lists_points(matrix: np.ndarray) -> bool:
    """Whether two of the first columns hold every pair of their values, as the coordinates of a grid do."""
    counts = [len(np.unique(column)) for column in matrix.T[:4]]
    repeating = [count for count in counts if 1 < count <= len(matrix) / 2]
    return 2 < matrix.shape[1] < len(matrix) / 4 and len(repeating) > 1 and len(matrix) % repeating[0] == 0


def _has_labels(first_row: list[str], mark: str) -> bool:
    """Whether a matrix starts with a row of evenly spaced labels, after a corner that is no number, as from pandas."""
    corner, *labels = first_row
    if is_number(corner) or len(labels) < 2 or not all(map(is_number, labels)):
        return False
    gaps = np.diff([to_number(label, mark) for label in labels])
    return bool(gaps[0] and np.allclose(gaps, gaps[0], rtol=1e-2))


def read(path: Path) -> list[Array]:
    above, rows = _split(path, read_text(path))
    width = max(map(len, rows.values()))
    columns = [{line: cells[i] if i < len(cells) else "" for line, cells in rows.items()} for i in range(width)]
    used = [index for index, cells in enumerate(columns) if any(cells.values())]
    mark = decimal_mark((cell for cells in rows.values() for cell in cells if is_number(cell)), str(path))

    def lazily(name: str, cells: dict[int, str]) -> Array:
        """A column of labels or dates is no fault, unless it is asked for."""
        return Array(
            name, (len(cells),), np.dtype(float), lambda index: _column(path, cells, mark)[index], is_column=True
        )

    if header := _header(above, used):
        return [lazily(name or f"column {index}", columns[index]) for name, index in zip(header, used)]
    first_line = next(iter(rows))
    if _has_labels([columns[index][first_line] for index in used], mark):
        columns, used = [{line: cells[line] for line in list(rows)[1:]} for cells in columns], used[1:]
    matrix = np.stack([_column(path, columns[index], mark) for index in range(used[0], used[-1] + 1)], axis=1)
    if _lists_points(matrix):
        return [replace(Array.of(str(index), values), is_column=True) for index, values in enumerate(matrix.T)]
    return [Array.of(UNNAMED, matrix)]

"""Where an OpenFOAM case keeps its mesh, and the lists in those files, whether text or binary."""

import logging
import re
from pathlib import Path

import numpy as np

from dgnn.mesh.readers.numbers import Indices, floats, record_starts
from dgnn.mesh.readers.packed import SUFFIXES, unpacked
from dgnn.mesh.readers.shapes import Unsupported, whole_numbers
from dgnn.support.errors import DgnnError, require
from dgnn.support.text import decode

log = logging.getLogger(__name__)
NAMES = ("points", "faces", "owner", "neighbour", "boundary")
_COMMENT = rb"//[^\n]*|/\*.*?\*/"
_HEADER = re.compile(rb"\bFoamFile\s*\{(.*?)\}", re.DOTALL)
_LIST = re.compile(rb"(?:\s|" + _COMMENT + rb")*+(\d*)\s*([({])", re.DOTALL)
_NO_BRACKETS = bytes.maketrans(b"()", b"  ")


def _file(folder: Path, name: str) -> Path | None:
    return next((path for suffix in ("", *SUFFIXES) if (path := folder / f"{name}{suffix}").is_file()), None)


def _refuse_folder(path: Path) -> DgnnError:
    if (path / "processor0").is_dir():
        return DgnnError(f"{path} is an OpenFOAM case whose mesh is decomposed. Join it with reconstructParMesh.")
    if regions := sorted(path.glob("constant/*/polyMesh")):
        return DgnnError(f"{path} is an OpenFOAM case with regions. Give the folder of one, such as {regions[0]}.")
    if (path / "system").is_dir():
        return DgnnError(f"{path} is an OpenFOAM case with no mesh yet. Make it first, as with blockMesh.")
    return DgnnError(f"{path} is a folder, and holds no OpenFOAM polyMesh. Give a mesh file, or an OpenFOAM case.")


def mesh_files(path: Path) -> dict[str, Path] | None:
    """Those of the case that `path` stands for: as its folder, its polyMesh, a file of that, or ParaView's .foam."""
    is_part = path.name.removesuffix(path.suffix * (path.suffix in SUFFIXES)) in NAMES and path.is_file()
    if not (path.is_dir() or is_part or (path.suffix.lower() in (".foam", ".openfoam") and path.is_file())):
        return None
    case = path if path.is_dir() else path.parent
    for folder in (case, case / "polyMesh", case / "constant/polyMesh"):
        found = {name: file for name in NAMES if (file := _file(folder, name))}
        if found.keys() & {"points", "faces", "owner"}:
            missing = ", ".join(name for name in NAMES if name not in found)
            require(not missing, f"{folder} lacks the file {missing}. Copy the whole of OpenFOAM's polyMesh folder.")
            return found
    if is_part:
        return None
    raise _refuse_folder(case)


def warn_of_later_meshes(path: Path) -> None:
    case = path if path.is_dir() else path.parent
    if (case / "constant").is_dir() and (later := sorted(case.glob("[0-9]*/polyMesh"))):
        log.warning("dgnn reads the mesh in %s. To read a later one, give its folder: %s", case / "constant", later[-1])


class FoamFile:
    """One file of a polyMesh. Its lists are taken in turn."""

    def __init__(self, path: Path) -> None:
        self._name, self._data = path.name, unpacked(path)
        header = _HEADER.search(self._data, 0, 20_000)
        self._is_binary = bool(header and re.search(rb"\bformat\s+binary\b", header[1]))
        if not self._is_binary:
            self._data = re.sub(_COMMENT, b" ", decode(self._data).replace("\xa0", " ").encode(), flags=re.DOTALL)
            header = _HEADER.search(self._data, 0, 20_000)
        if header is None:
            raise ValueError(f"{self._name} has no FoamFile header")
        if b"decomposedBlockData" in header[1]:
            raise Unsupported("the collated parts of a decomposed mesh", "Join them with reconstructParMesh.")
        self._header, self._position = header[1], header.end()

    def _binary_type(self, kind: str) -> np.dtype:
        """`kind` is label or scalar."""
        found = re.search(kind.encode() + rb"=(32|64)", self._header)
        bits = int(found[1]) if found else 32 if kind == "label" else 64
        return np.dtype(f"{'>' if b'MSB' in self._header else '<'}{'i' if kind == 'label' else 'f'}{bits // 8}")

    def _next_list(self, kind: str, width: int = 1, is_nested: bool = False) -> tuple[int | None, np.ndarray]:
        """The count that it states, and its numbers."""
        if not (start := _LIST.match(self._data, self._position)):
            if self._is_binary and re.match(rb"[^\d(]*0\s", self._data[self._position : self._position + 200]):
                return 0, np.zeros(0)  # an empty list has no brackets there
            raise ValueError(f"{self._name} holds no list")
        count = int(start[1]) if start[1] else None
        if self._is_binary and start[2] == b"(":
            end = start.end() + (count or 0) * width * self._binary_type(kind).itemsize
        elif start[2] == b"{":
            end = self._data.find(b"}", start.end())
        else:
            end = self._data.rfind(b")") if is_nested else self._data.find(b")", start.end())
        if end < start.end() or self._data[end : end + 1] not in (b")", b"}"):
            raise ValueError(f"the list in {self._name} has no end")
        body, self._position = self._data[start.end() : end], end + 1
        if start[2] == b"{":  # one value, many times
            return count, np.tile(floats(body.translate(_NO_BRACKETS)), min(count or 0, 100))
        if self._is_binary:
            return count, np.frombuffer(body, self._binary_type(kind))
        return count, floats(body.translate(_NO_BRACKETS))

    def _require_count(self, stated: int | None, found: float) -> None:
        if stated not in (None, found):
            raise ValueError(f"the list in {self._name} does not match its count")

    def labels(self) -> Indices:
        count, values = self._next_list("label")
        self._require_count(count, len(values))
        return whole_numbers(values)

    def points(self) -> np.ndarray:
        count, values = self._next_list("scalar", 3, is_nested=True)
        self._require_count(count, len(values) / 3)
        return values.astype(float).reshape(-1, 3)

    def faces(self) -> tuple[Indices, Indices, Indices]:
        """All their corners, the index of each face's first, and their counts."""
        if b"faceCompactList" in self._header:
            offsets = self.labels()
            return self.labels(), offsets[:-1], np.diff(offsets)
        if self._is_binary:
            raise Unsupported("faces in the binary form of OpenFOAM 1", "Convert it with foamFormatConvert.")
        count, values = self._next_list("label", is_nested=True)
        values = whole_numbers(values)
        starts = record_starts(values, lambda size: size + 1)
        self._require_count(count, len(starts))
        return values, starts + 1, values[starts]

    def dictionaries(self) -> dict[str, dict[str, str]]:
        """The named blocks of keys and values. They are text even in a binary file."""
        text = decode(re.sub(_COMMENT, b" ", self._data[self._position :], flags=re.DOTALL))
        if not (start := re.match(r"\s*(\d*)\s*\(", text)):
            raise ValueError(f"{self._name} holds no list")
        blocks = re.findall(r'("[^"]*"|(?<![^\s(}])[^\s{};"]++)\s*\{((?:[^{}]|\{[^{}]*\})*+)\}', text[start.end() :])
        self._require_count(int(start[1]) if start[1] else None, len(blocks))
        entries = re.compile(r"(\w+)\s+([^;{}]*?)\s*;")
        return {name.strip('"'): dict(entries.findall(re.sub(r"\{[^{}]*\}", ";", body))) for name, body in blocks}

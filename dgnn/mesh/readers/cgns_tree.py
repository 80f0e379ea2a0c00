"""The tree of nodes in a CGNS file, which is kept in either HDF5 or ADF."""

import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from dgnn.support.machine import require_memory
from dgnn.support.text import decode

if TYPE_CHECKING:
    import h5py

LINK = "link"
"""The label of a node that lies elsewhere."""
_ADF_TYPES = {"C1": "i1", "B1": "i1", "I4": "i4", "I8": "i8", "U4": "u4", "U8": "u8", "R4": "f4", "R8": "f8"}


@dataclass
class Node:
    """Its data and its children are read only when they are asked for."""

    name: str
    label: str
    read_data: Callable[[], np.ndarray]
    read_children: Callable[[], Iterator["Node"]]

    @property
    def data(self) -> np.ndarray:
        """In C order, so its axes are the reverse of those that CGNS names."""
        return self.read_data()

    @property
    def text(self) -> str:
        return decode(self.data.astype(np.int8).tobytes().partition(b"\0")[0]).strip()

    @cached_property
    def children(self) -> dict[str, "Node"]:
        return {child.name: child for child in self.read_children()}

    def __getitem__(self, name: str) -> "Node":
        if name not in self.children:
            raise ValueError(f"its node {self.name} lacks {name}")
        return self.children[name]

    def labelled(self, *labels: str) -> list["Node"]:
        return [child for child in self.children.values() if child.label in labels]

    def text_of(self, label: str) -> str:
        """That of its first child with this label, or none."""
        return next((child.text for child in self.labelled(label)), "")


def is_adf(data: bytes) -> bool:
    return data[4:16] == b"ADF Database"


def is_hdf5(data: bytes) -> bool:
    return data.startswith(b"\x89HDF")


def _hdf5_node(group: "h5py.Group", name: str) -> Node:
    """Nothing is followed out of the file."""
    import h5py

    def own(key: str) -> object:
        return group[key] if isinstance(group.get(key, getlink=True), h5py.HardLink) else None

    def data() -> np.ndarray:
        dataset = own(" data")
        if not isinstance(dataset, h5py.Dataset):
            return np.zeros(0, int)
        if dataset.external or dataset.is_virtual or dataset.dtype.kind not in "iuf":
            raise ValueError(f"its node {name} holds no numbers of its own")
        require_memory(32 * dataset.size, f"The array {name}", "Use a coarser mesh.")
        return np.asarray(dataset[()])

    def children() -> Iterator[Node]:
        return (_hdf5_node(child, str(key)) for key in group if isinstance(child := own(key), h5py.Group))

    def attribute(key: str) -> str:
        value = group.attrs.get(key, "")
        return (value if isinstance(value, str) else decode(np.asarray(value).tobytes())).partition("\0")[0].strip()

    return Node(name, LINK if attribute("type") == "LK" else attribute("label"), data, children)


class _Adf:
    """ADF's chunks, at the offsets that its library's sources document.

    Version A writes pointers and sizes as hexadecimal text, and version B as binary numbers.
    """

    def __init__(self, data: bytes) -> None:
        self._data, self._is_text = data, data[25:26] == b"A"
        self._order = ">" if data[100:101] == b"B" else "<"

    def _number(self, start: int, size: int) -> int:
        field = self._data[start : start + size]
        return int(field, 16) if self._is_text else int.from_bytes(field, "big" if self._order == ">" else "little")

    def pointer(self, start: int) -> int:
        return 4096 * self._number(start, 8) + self._number(start + 8, 4)

    def _follow(self, start: int, tag: bytes) -> int:
        """To a chunk, which must begin with this tag."""
        if self._data[(place := self.pointer(start)) : place + 4] != tag:
            raise ValueError("a pointer in it leads nowhere")
        return place

    def _text(self, start: int) -> str:
        return decode(self._data[start : start + 32].partition(b"\0")[0]).strip()

    def _children(self, node: int) -> Iterator[Node]:
        count = int(self._data[node + 68 : node + 76], 16)
        table = self._follow(node + 84, b"SNTb") if count else 0
        return (self.node(table + 48 + 44 * index) for index in range(count))

    def _array(self, node: int) -> np.ndarray:
        code, count = _ADF_TYPES.get(self._text(node + 96)), int(self._data[node + 226 : node + 230], 16)
        if not (code and count):
            return np.zeros(0, int)
        table = self._follow(node + 230, b"DCtb") if count > 1 else 0
        pointers = [table + 16 + 24 * index for index in range(count)] if table else [node + 230]
        chunks = dict.fromkeys(self._follow(start, b"DaTa") for start in pointers)
        content = b"".join(self._data[chunk + 16 : self.pointer(chunk + 4)] for chunk in chunks)
        shape = [self._number(node + 130 + 8 * axis, 8) for axis in range(int(self._data[node + 128 : node + 130], 16))]
        return np.frombuffer(content, self._order + code, math.prod(shape)).reshape(shape[::-1])

    def node(self, pointer: int) -> Node:
        node = self._follow(pointer, b"NoDe")
        label = LINK if self._text(node + 96) == "LK" else self._text(node + 36)
        return Node(self._text(node + 4), label, partial(self._array, node), partial(self._children, node))


def root_of(data: bytes) -> Node:
    if is_adf(data):
        return _Adf(data).node(134)
    import h5py

    return _hdf5_node(h5py.File(io.BytesIO(data), "r"), "root")

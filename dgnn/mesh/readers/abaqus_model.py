"""The one meshed part of an Abaqus model: which keywords describe it, and where its nodes lie."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dgnn.mesh.element_shapes import HEXAHEDRON, PRISM, PYRAMID, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape
from dgnn.mesh.readers.abaqus_keywords import FLAT_FILE, Keyword, integers, table
from dgnn.mesh.readers.shapes import Unsupported, whole_numbers

Points = Float[np.ndarray, "node 3"]

# Element types by their dimension. The group is the number of nodes.
_TYPES = {
    3: re.compile(r"(?:(?:[ADEFQ]|DC|EM)?C3D|COH3D|SC|CSS)(\d+)"),
    2: re.compile(r"(?:CPS|CPEG?|[AD]?CAX|CGAX|D?S|M3D|R3D|SFM3D|(?:[ADF]|DC|EM)?C2D|COH2D|STRI)(\d)"),
    1: re.compile(r"(?:T[23]D|RB?[23]D|RAX|B[23]|PIPE[23]|[AD]C1D)(\d)"),
}
_COUNTS = {TRIANGLE: (3, 6), QUADRILATERAL: (4, 8, 9), TETRAHEDRON: (4, 10), PYRAMID: (5, 13), PRISM: (6, 15, 18)}
_SHAPES = {(shape.dim, count): shape for shape, own in (_COUNTS | {HEXAHEDRON: (8, 20, 27)}).items() for count in own}
_USE_STANDARD = "Use linear or quadratic solids, such as CPS3, CPS8, C3D4 or C3D20."
_WITHOUT_SHAPE = ("MASS", "ROTARYI", "SPRING", "DASHPOT", "CONN", "DCOUP", "HEATCAP")


class Elements(NamedTuple):
    """Those under one *ELEMENT. Points, springs and their kin have the dimension 0, and no nodes here."""

    dim: int
    numbers: Int[np.ndarray, " element"]
    nodes: Int[np.ndarray, "element node"]
    set_name: str | None

    @property
    def shape(self) -> Shape:
        count = self.nodes.shape[1]
        if (self.dim, count) not in _SHAPES:
            raise Unsupported(f"{self.dim}D elements of {count} nodes", _USE_STANDARD)
        return _SHAPES[self.dim, count]


class Nodes(NamedTuple):
    """Those under one *NODE, in the coordinates of their part."""

    numbers: Int[np.ndarray, " node"]
    points: Points
    set_name: str | None


def _elements(keyword: Keyword) -> Elements:
    kind, set_name = keyword.required("TYPE").upper(), keyword.parameters.get("ELSET")
    if kind.startswith(_WITHOUT_SHAPE):
        numbers = whole_numbers(table(keyword.lines, 1)[:, 0])
        return Elements(0, numbers, np.zeros((len(numbers), 0), int), set_name)
    matches = [(dim, int(found[1])) for dim, pattern in _TYPES.items() if (found := pattern.match(kind))]
    if not matches:
        raise Unsupported(f"elements of the type {kind}", _USE_STANDARD)
    if "." in keyword.body and re.search("[A-Za-z]", keyword.body):
        raise Unsupported("elements that join the nodes of instances", "Define them in the part.")
    dim, count = matches[0]
    if dim == 1 and kind[0] in "BP":
        # A beam's type does not tell its number of nodes, as one more may give its orientation.
        rows = whole_numbers(table(keyword.lines, 4))
    else:
        listed = integers(keyword.body)
        if count == 27 and (len(listed) % 28 or not listed.all()):
            raise Unsupported(f"{kind} elements with fewer than 27 nodes", "Use C3D20, or list all 27.")
        if len(listed) % (1 + count):
            raise ValueError(f"its {kind} elements do not each have {count} nodes")
        rows = listed.reshape(-1, 1 + count)
    return Elements(dim, rows[:, 0], rows[:, 1:], set_name)


def _from_local_system(points: Points, system: Keyword | None) -> Points:
    """*SYSTEM gives an origin, and may give a point on the x axis, and then one in the plane of x and y."""
    if system is None or not system.lines:
        return points
    rows = table(system.lines, 6)
    origin, on_axis = rows[0, :3], rows[0, 3:]
    is_shift = system.lines[0].rstrip(" \t,").count(",") < 3 and not on_axis.any()
    if is_shift or (on_axis == origin).all():
        return origin + points
    x = on_axis - origin
    z = np.cross(x, rows[1, :3] - origin) if len(rows) > 1 else np.array([0.0, 0.0, 1.0])
    y = np.cross(z, x)
    axes = np.array([np.cross(y, z), y, z])
    if not axes.any(axis=1).all():
        raise ValueError("the points of its *SYSTEM span no plane")
    return origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _nodes(keyword: Keyword, system: Keyword | None) -> Nodes:
    rows, kind = table(keyword.lines, 4), keyword.parameters.get("SYSTEM", "R").upper()
    points = rows[:, 1:]
    if kind.startswith("C"):
        radius, angle, height = points[:, 0], np.radians(points[:, 1]), points[:, 2]
        points = np.stack([radius * np.cos(angle), radius * np.sin(angle), height], axis=1)
    elif not kind.startswith("R"):
        name = "spherical coordinates" if kind.startswith("S") else "unknown coordinates"
        raise Unsupported(f"nodes in {name} (*NODE, SYSTEM={kind})", "Give them in Cartesian or cylindrical ones.")
    return Nodes(whole_numbers(rows[:, 0]), _from_local_system(points, system), keyword.parameters.get("NSET"))


@dataclass
class Scope:
    """A part, or the assembly. Each has its own numbers for nodes and elements, and its own names for sets."""

    keywords: list[Keyword]
    nodes: list[Nodes] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)

    def __post_init__(self) -> None:
        system = None
        for keyword in self.keywords:
            if keyword.name == "SYSTEM":
                system = keyword
            elif keyword.name == "NODE":
                self.nodes.append(_nodes(keyword, system))
            elif keyword.name == "ELEMENT":
                self.elements.append(_elements(keyword))

    @property
    def is_meshed(self) -> bool:
        return any(block.dim and len(block.numbers) for block in self.elements)


@dataclass(frozen=True)
class Model:
    """A file without parts is one `part`, with an empty `assembly`."""

    part: Scope
    assembly: Scope
    instance: Keyword | None = None
    """The one that places `part`."""
    other_instances: tuple[str, ...] = ()
    """The names of those without elements, such as a rigid tool's."""

    def placed(self, points: Points) -> Points:
        """An instance shifts its part, and may then turn it about an axis through two points."""
        from scipy.spatial.transform import Rotation

        lines = self.instance.lines if self.instance else []
        rows = table(lines, 7)
        # The line of the shift may be blank.
        if lines and not rows[0, 3:].any():
            points, rows = points + rows[0, :3], rows[1:]
        if not len(rows) or not rows[0, 6]:
            return points
        start, axis, degrees = rows[0, :3], rows[0, 3:6] - rows[0, :3], rows[0, 6]
        return start + Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True).apply(points - start)


def model_of(keywords: Iterable[Keyword]) -> Model:
    """Sorts a file's keywords into their parts and instances, and finds the one that holds the mesh."""
    outside: list[Keyword] = []
    parts: dict[str, list[Keyword]] = {}
    instances: list[list[Keyword]] = []
    current = outside
    for keyword in keywords:
        if keyword.name in ("PART", "INSTANCE") and any(k.name == "SYSTEM" and k.lines for k in outside):
            raise Unsupported("a *SYSTEM before its parts", "Move it into the part whose nodes it places.")
        if keyword.name == "PART":
            current = parts.setdefault(keyword.parameters.get("NAME", "").casefold(), [])
        elif keyword.name == "INSTANCE":
            # An instance starts as a copy of its part, and may hold a mesh of its own.
            part = keyword.required("PART").casefold()
            if part not in parts:
                raise ValueError(f"its part {keyword.parameters['PART']} is not defined")
            current = [keyword, *parts[part], Keyword("SYSTEM", {}, "")]
            instances.append(current)
        elif keyword.name in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.append(keyword)
    assembly, scopes = Scope(outside), [Scope(each) for each in instances or parts.values()]
    meshed = [scope for scope in scopes if scope.is_meshed]
    if len(meshed) > 1:
        kind = "instances" if instances else "parts"
        raise Unsupported(f"several {kind} with elements", "Merge them into one part.")
    if not meshed:
        return Model(assembly, Scope([]))
    if assembly.is_meshed:
        raise Unsupported("elements both inside and outside a part", FLAT_FILE)
    if not instances:
        return Model(meshed[0], assembly)
    others = tuple(scope.keywords[0].required("NAME") for scope in scopes if not scope.is_meshed)
    return Model(meshed[0], assembly, meshed[0].keywords[0], others)

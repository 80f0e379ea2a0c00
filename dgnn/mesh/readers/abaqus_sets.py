"""From the sets and surfaces of an Abaqus model to named faces and nodes."""

import re
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from dgnn.mesh.assemble import Corners
from dgnn.mesh.faces import row_labels
from dgnn.mesh.mixed.listing import ABSENT, Block, padded
from dgnn.mesh.readers.abaqus_keywords import Keyword, integers, table, words
from dgnn.mesh.readers.abaqus_model import Model, Scope
from dgnn.mesh.readers.shapes import Unsupported, whole_numbers

Members = Int[np.ndarray, " member"]
NONE: Members = np.zeros(0, int)
_COMBINATIONS: dict[str, Callable[[Members, Members], Members]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}
_ANALYTICAL = ("SEGMENTS", "CYLINDER", "REVOLUTION", "USER")
_GMSH_ENTITY = re.compile(r"(Line|Surface)\d+")


class Groups(NamedTuple):
    """As `Cells` takes them."""

    faces: dict[str, Corners]
    nodes: dict[str, Members]
    spare: dict[str, Corners]


class _Faces:
    """Every face of the mesh has one label, by which the cells' sides and the boundary elements are compared."""

    def __init__(self, part: Scope, dim: int) -> None:
        width = 2 ** (dim - 1)
        cells = [Block(b.shape, b.numbers, b.nodes) for b in part.elements if b.dim == dim and len(b.numbers)]
        # An element with fewer sides than a cube has absent ones in their place.
        by_block = [block.faces for block in cells]
        sides = np.concatenate(
            [np.pad(own, ((0, 0), (0, 2 * dim - own.shape[1]), (0, 0)), constant_values=ABSENT) for own in by_block]
        ).reshape(-1, width)
        lower = [block for block in part.elements if block.dim == dim - 1 and len(block.numbers)]
        listed = [
            self._ends(block.nodes, sides) if dim == 2 else padded(block.nodes[:, : block.shape.corner_count], dim)
            for block in lower
        ]
        rows = np.concatenate([sides, *listed])
        labels = row_labels(rows)
        self.corners = np.zeros((labels.max() + 1, width), int)
        self.corners[labels] = rows
        self._cells = np.concatenate([block.numbers for block in cells])
        self._sides = labels[: len(sides)].reshape(len(self._cells), -1)
        self._lower = np.concatenate([NONE, *(block.numbers for block in lower)])
        self._lower_labels = labels[len(sides) :]

    @staticmethod
    def _ends(lines: Int[np.ndarray, "line node"], corners: Corners) -> Corners:
        """Abaqus lists a quadratic line's middle node second, and other writers list it last."""
        if lines.shape[1] == 2:
            return lines
        return np.stack([lines[:, 0], np.where(np.isin(lines[:, 1], corners), lines[:, 1], lines[:, 2])], axis=1)

    @cached_property
    def _is_free(self) -> np.ndarray:
        return (np.bincount(self._sides.ravel(), minlength=len(self.corners)) == 1) & (self.corners[:, 0] != ABSENT)

    def of_boundary_elements(self, elements: Members) -> Members:
        return self._lower_labels[np.isin(self._lower, elements)]

    def of_surface(self, elements: Members | None, side: str) -> Members:
        """Without a side, a surface takes its cells' free faces. None stands for all cells."""
        sides = self._sides if elements is None else self._sides[np.isin(self._cells, elements)]
        own = NONE if elements is None else self.of_boundary_elements(elements)
        if side in ("", "EDGE"):
            return np.concatenate([sides[self._is_free[sides]], NONE if side else own])
        if side in ("SPOS", "SNEG"):
            return own
        if side in ("END1", "END2"):
            return NONE
        if not re.fullmatch(r"[SE]\d", side) or not 1 <= int(side[1]) <= sides.shape[1]:
            raise Unsupported(f"a *SURFACE with the face identifier {side}", "Name its faces as S1, S2 and so on.")
        chosen = sides[:, int(side[1]) - 1]
        if (self.corners[chosen, 0] == ABSENT).any():
            raise ValueError(f"a *SURFACE names the face {side} of an element that has none")
        return chosen


class _Sets:
    """The sets of one scope, by their kind: NSET, ELSET, or SURFACE, whose members are labels of faces.

    All numbers are the meshed part's. The assembly's sets reach into it through `inner`.
    """

    def __init__(self, model: Model, scope: Scope, faces: _Faces, inner: "_Sets | None" = None) -> None:
        self._model, self._faces, self._inner = model, faces, inner
        self._found: dict[tuple[str, str], tuple[str, Members]] = {}
        self._numbers = {
            kind: np.unique(np.concatenate([NONE, *(block.numbers for block in blocks)]))
            for kind, blocks in (("NSET", scope.nodes), ("ELSET", scope.elements))
        }
        for kind, blocks in (("NSET", scope.nodes), ("ELSET", scope.elements)):
            for block in (block for block in blocks if block.set_name):
                self._add(kind, str(block.set_name), NONE if inner else block.numbers)
        # Each kind may be made of the kinds before it.
        for kind in ("ELSET", "NSET"):
            for keyword in (keyword for keyword in scope.keywords if keyword.name == kind):
                self._add(kind, keyword.required(kind), self._members(keyword))
        surfaces = [keyword for keyword in scope.keywords if keyword.name == "SURFACE"]
        for keyword in sorted(surfaces, key=lambda keyword: "COMBINE" in keyword.parameters):
            self._add_surface(keyword)

    def named(self, kind: str) -> Iterator[tuple[str, Members]]:
        return (entry for (its_kind, _), entry in self._found.items() if its_kind == kind and len(entry[1]))

    def _add(self, kind: str, name: str, members: Members) -> None:
        """Names match in any letter case, and a second definition adds to the first."""
        name, earlier = self._found.get((kind, name.casefold()), (name, NONE))
        self._found[kind, name.casefold()] = name, np.union1d(earlier, members)

    def _find(self, kind: str, word: str) -> Members | None:
        """A number or a set's name, which in the assembly may follow an instance's name and a dot."""
        if word.isdecimal() and kind in self._numbers:
            return self._in_the_mesh(kind, np.array([int(word)]))
        if entry := self._found.get((kind, word.casefold())):
            return entry[1]
        if self._inner is None:
            return None
        instance = self._model.instance.required("NAME") if self._model.instance else ""
        for name in (instance, *self._model.other_instances):
            if found := re.fullmatch(rf"(?i)(?:[^.]+\.)??{re.escape(name)}\.(.+)", word):
                return self._inner._find(kind, found[1]) if name == instance else NONE
        return self._inner._find(kind, word)

    def _lookup(self, kind: str, word: str) -> Members:
        members = self._find(kind, word)
        if members is None:
            raise Unsupported(f"a reference to the undefined set {word}", "Define it before it is used.")
        return members

    def _in_the_mesh(self, kind: str, numbers: Members) -> Members:
        """The assembly's own nodes and elements, such as a reference point, are no part of the mesh."""
        return np.setdiff1d(numbers, self._numbers[kind]) if self._inner else numbers

    def _generated(self, keyword: Keyword) -> Members:
        """Only numbers that exist are made, however wide the range."""
        existing, chosen = (self._inner or self)._numbers[keyword.name], [NONE]
        for first, last, step in whole_numbers(table(keyword.lines, 3)).tolist():
            span = existing[np.searchsorted(existing, first) : np.searchsorted(existing, last or first, "right")]
            chosen.append(span[(span - first) % (step or 1) == 0])
        return np.concatenate(chosen)

    def _members(self, keyword: Keyword) -> Members:
        kind, instance = keyword.name, keyword.parameters.get("INSTANCE", "").casefold()
        if instance in (name.casefold() for name in self._model.other_instances):
            return NONE
        sets = self._inner if instance and self._inner else self
        if kind == "NSET" and "ELSET" in keyword.parameters:
            elements = sets._lookup("ELSET", keyword.parameters["ELSET"])
            blocks = self._model.part.elements
            return np.concatenate([block.nodes[np.isin(block.numbers, elements)].ravel() for block in blocks])
        if "GENERATE" in keyword.parameters:
            return sets._in_the_mesh(kind, sets._generated(keyword))
        if not re.search(r"[^\d\s,.+-]", keyword.body):
            return sets._in_the_mesh(kind, integers(keyword.body))
        return np.concatenate([NONE, *(sets._lookup(kind, word) for word in words(keyword.body))])

    def _add_surface(self, keyword: Keyword) -> None:
        name, kind = keyword.required("NAME"), keyword.parameters.get("TYPE", "ELEMENT").upper()
        entries = [words(line) for line in keyword.lines]
        if "COMBINE" in keyword.parameters:
            others = words(keyword.body)
            held = "SURFACE" if self._find("SURFACE", others[0]) is not None else "NODE SURFACE"
            combine = _COMBINATIONS[keyword.parameters["COMBINE"].upper() or "UNION"]
            self._add(held, name, reduce(combine, (self._lookup(held, other) for other in others)))
        elif kind == "NODE":
            nodes = [self._lookup("NSET", entry[0]) for entry in entries]
            self._add("NODE SURFACE", name, np.concatenate([NONE, *nodes]))
        elif kind == "ELEMENT":
            self._add("SURFACE", name, self._surface_faces(entries) if entries else self._faces.of_surface(None, ""))
        elif kind not in _ANALYTICAL:
            raise Unsupported(f"a *SURFACE of the type {kind}", "Define it by the faces of elements.")

    def _surface_faces(self, entries: list[list[str]]) -> Members:
        """A surface may list its elements one by one, so they are gathered by side first."""
        by_side: dict[str, list[Members]] = {}
        for elements, *side in entries:
            by_side.setdefault("".join(side[:1]).upper(), []).append(self._lookup("ELSET", elements))
        return np.concatenate([self._faces.of_surface(np.concatenate(parts), side) for side, parts in by_side.items()])


def _groups_in(sets: _Sets, faces: _Faces) -> Groups:
    nodes = dict(sets.named("NSET")) | dict(sets.named("NODE SURFACE"))
    groups = Groups({name: faces.corners[labels] for name, labels in sets.named("SURFACE")}, nodes, {})
    for name, elements in sets.named("ELSET"):
        corners = faces.corners[faces.of_boundary_elements(elements)]
        # Renumbering a file's nodes often misses its boundary elements. A node set of the same name then tells.
        is_stale = name in nodes and not np.isin(corners[corners != ABSENT], nodes[name]).all()
        # meshio writes Gmsh's own bookkeeping as sets.
        if len(corners) and not is_stale and not name.startswith("gmsh:"):
            (groups.spare if _GMSH_ENTITY.fullmatch(name) else groups.faces).setdefault(name, corners)
    return groups


def groups_of(model: Model, dim: int) -> Groups:
    """Where the part and the assembly use one name, the part's follows its instance's name, as in Abaqus."""
    faces = _Faces(model.part, dim)
    part = _Sets(model, model.part, faces)
    inner, outer = _groups_in(part, faces), _groups_in(_Sets(model, model.assembly, faces, part), faces)
    taken = {name.casefold() for named in outer for name in named}
    instance = model.instance.required("NAME") if model.instance else "part"

    def merged(ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {f"{instance}.{name}" if name.casefold() in taken else name: ours[name] for name in ours} | theirs

    return Groups(*map(merged, inner, outer))

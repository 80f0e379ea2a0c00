"""Giving each open face of a mesh its condition or its periodic partner, and opening the walls inside it."""

import copy
import logging
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakSet

import numpy as np

from dgnn.mesh import AnyMesh, Mesh, UnstructuredMesh
from dgnn.mesh.box import SIDES
from dgnn.mesh.curving import warn_of_polygons
from dgnn.mesh.faces import FaceTable, Slots
from dgnn.mesh.names import matching_name
from dgnn.mesh.periodic import joined_by, shift_between, snapped
from dgnn.physics.condition import Condition, Periodic
from dgnn.physics.gas_conditions import Slip, Wall
from dgnn.physics.gauge import ungauged
from dgnn.physics.parameters import form_of, with_floats
from dgnn.support.errors import DgnnError, choose, require

log = logging.getLogger(__name__)
DEFAULT = "default"
Conditions = Mapping[str, Condition | Periodic]
_looked_at: WeakSet[UnstructuredMesh] = WeakSet()


def boundary_names(mesh: AnyMesh) -> list[str]:
    """All that can take a condition, the names of inner faces included."""
    return list(SIDES[: 2 * mesh.dim] if isinstance(mesh, Mesh) else {**mesh.faces.groups, **mesh.faces.inner_groups})


def with_changed_numbers(ours: Conditions, changed: Conditions) -> Conditions:
    """`ours`, with the `changed` conditions for their namesakes. They may differ in their numbers alone.

    Example:
        >>> with_changed_numbers({"Lid": Wall((0.0, 0.0))}, {"lid": Wall((3, 0))})
        {'Lid': Wall(velocity=(3.0, 0.0), temperature=None)}
    """
    merged = dict(ours)
    for given, condition in changed.items():
        key = next((own for own in (given, *ours) if own in ours and own.casefold() == given.casefold()), given)
        choose("with_boundaries' name", key, ours)
        merged[key] = condition if form_of(condition) == form_of(ours[key]) else with_floats(condition)
        require(
            form_of(merged[key]) == form_of(ours[key]),
            f"with_boundaries changes the floats in conditions, and no more. With zeros for those, {key} is "
            f"{form_of(ours[key])}, and was given {form_of(merged[key])}. Give one number for each float, and the same "
            "functions. Build the solver with a float for each value that is to change, as in "
            "Wall(velocity=(0.0, 0.0)), or make another Solver.",
        )
    return merged


@dataclass(frozen=True, eq=False)
class Boundaries:
    """A mesh with its periodic faces joined, and its inner walls open on both sides."""

    mesh: AnyMesh
    keys: dict[str, str]
    """For each boundary that stays open, the key of its condition. Where they overlap, the earlier counts."""

    @property
    def is_periodic_box(self) -> bool:
        return isinstance(self.mesh, Mesh) and not self.keys

    @cached_property
    def table(self) -> FaceTable:
        if isinstance(self.mesh, UnstructuredMesh):
            return self.mesh.faces
        return self.mesh.face_table([axis for axis in range(self.mesh.dim) if SIDES[2 * axis] not in self.keys])

    @cached_property
    def slots(self) -> dict[str, Slots]:
        """The faces that each boundary's condition acts on. No face comes twice."""
        taken, slots = np.zeros(len(self.table.beyond), bool), {}
        for name in self.keys:
            own = self.table.groups[name]
            slots[name], taken[own] = own[~taken[own]], True
        return slots

    @property
    def condition_keys(self) -> list[str]:
        return list(dict.fromkeys(self.keys.values()))

    def grouped(self, conditions: Conditions, apart: Collection[str] = ()) -> "Boundaries":
        """With one name for all that have the same condition, but those `apart`. Each condition is then traced once."""
        plain_walls: dict[Condition | Periodic, str] = {}
        members: dict[tuple[str, str], list[str]] = {}
        for name, key in self.keys.items():
            if _is_plain_wall(conditions[key]):
                key = plain_walls.setdefault(conditions[key], key)
            members.setdefault((key, name if name in apart else ""), []).append(name)
        if len(members) == len(self.keys) or not isinstance(self.mesh, UnstructuredMesh):
            return self
        groups = {names[0]: np.concatenate([self.slots[name] for name in names]) for names in members.values()}
        mesh = copy.copy(self.mesh)  # with all that it has worked out
        vars(mesh)["faces"] = replace(self.table, groups=groups)
        return Boundaries(mesh, {names[0]: key for (key, _), names in members.items()})


def _is_plain_wall(condition: Condition | Periodic) -> bool:
    """One with no numbers, which `with_boundaries` could make differ from another's."""
    own = ungauged(condition)
    return type(own) in (Wall, Slip) and all(value is None for value in vars(own).values())


def _keys_by_name(names: list[str], conditions: Conditions) -> dict[str, str]:
    """The boundaries that the conditions name, outright or as partners."""
    keys: dict[str, str] = {}
    for key in conditions:
        if key.casefold() != DEFAULT:
            name = matching_name(key, names)
            require(name not in keys, f"The boundary {name} has two conditions, {keys.get(name)} and {key}. Drop one.")
            keys[name] = key
    for name, key in list(keys.items()):
        if isinstance(condition := conditions[key], Periodic) and condition.partner:
            partner = matching_name(condition.partner, names)
            require(
                isinstance(conditions[keys.setdefault(partner, key)], Periodic),
                f"{partner} is the periodic partner of {name}, and has another condition too. Drop one of them.",
            )
    return keys


def _on_box(box: Mesh, conditions: Conditions, keys: dict[str, str], default: str | None) -> Boundaries:
    open_keys = {}
    for axis in range(box.dim):
        pair = SIDES[2 * axis : 2 * axis + 2]
        given = {side: conditions[keys[side]] for side in pair if side in keys}
        for side, condition in given.items():
            require(
                not (isinstance(condition, Periodic) and condition.partner)
                or matching_name(condition.partner, boundary_names(box)) in pair,
                f"{side} does not pair with its partner: on a box, a periodic side meets the opposite one.",
            )
        periodic = [side for side, condition in given.items() if isinstance(condition, Periodic)]
        if len(periodic) == len(given) and (periodic or default is None or isinstance(conditions[default], Periodic)):
            _require_equal_sides(box, axis)
            continue
        for side, other in (pair, pair[::-1]):
            key = keys.get(side, default)
            require(
                key is not None and not isinstance(conditions[key], Periodic),
                f"{other} has a condition, so {side} cannot be periodic: the sides do not pair. Give {side} a "
                f"condition too, as in +boundaries.{side}.type=wall, or set +boundaries.default.type.",
            )
            open_keys[side] = str(key)
    return Boundaries(box, open_keys)


def _require_equal_sides(box: Mesh, axis: int) -> None:
    if box.mapping is not None:
        x = box.points(np.linspace(-1, 1, 5)).reshape(2, *box.elements, 5, 5)
        lower, upper = (x.take(end, 3 + axis).take(end, 1 + axis).reshape(2, -1) for end in (0, -1))
        require(
            np.ptp(upper - lower, axis=1).max() <= 1e-8 * np.ptp(x),
            "mesh.mapping gives opposite edges of the domain different shapes. Make it periodic.",
        )


def _still_open(mesh: UnstructuredMesh, names: list[str]) -> Slots:
    return np.unique(
        np.concatenate([np.zeros(0, int), *(mesh.faces.groups.get(name, np.zeros(0, int)) for name in names)])
    )


def _with_periodic_faces_joined(mesh: UnstructuredMesh, partners: dict[str, str | None]) -> UnstructuredMesh:
    for name, partner in partners.items():
        if partner and partner != name and name in mesh.faces.groups and partner in mesh.faces.groups:
            ours, theirs = mesh.faces.groups[name], mesh.faces.groups[partner]
            mesh = joined_by(mesh, ours, theirs, shift_between(mesh, ours, theirs))
    single = [
        name
        for name, partner in partners.items()
        if partner in (None, name) and name not in partners.values() or partner == name
    ]
    groups = [mesh.faces.groups[name] for name in single if name in mesh.faces.groups]
    between = [shift_between(mesh, a, b) for i, a in enumerate(groups[:12]) for b in groups[:i] if len(a) == len(b)]
    for shift in (*mesh.shifts, *np.diag(np.diff(mesh.bounds)[:, 0]), *between):
        slots = _still_open(mesh, single)
        mesh = joined_by(mesh, slots, slots, shift)
    for name, partner in partners.items():
        if len(left := _still_open(mesh, [name])):
            raise DgnnError(
                f"The periodic boundary {name} does not pair with {partner or 'any other'}: {len(left)} of its faces, "
                f"such as that of {mesh.describe(left[0] // (2 * mesh.dim))}, match none under one shift. Name the "
                f"side that is its translation, with the same faces, as +boundaries.{name}.partner. "
                "Sides that meet by a rotation cannot be periodic; make them slip."
            )
    return mesh


def _with_inner_walls(mesh: UnstructuredMesh, conditions: Conditions, keys: dict[str, str]) -> UnstructuredMesh:
    """Inner faces take a condition by name alone. Of a group that has outer faces too, they take only a wall's."""
    walls = []
    for name in (name for name in mesh.faces.inner_groups if name in keys):
        condition, has_outer_faces = conditions[keys[name]], name in mesh.faces.groups
        require(
            has_outer_faces or not isinstance(condition, Periodic),
            f"{name} lies between elements, so it cannot be periodic. Make it a wall, or drop its condition.",
        )
        if not has_outer_faces or (isinstance(condition, Condition) and condition.is_wall):
            walls.append(name)
    mesh = replace(mesh, faces=mesh.faces.parted(walls)) if walls else mesh
    if passed := list(mesh.faces.inner_groups):
        log.warning(
            "The flow passes through the faces of %s that lie inside the mesh. For a two-sided wall, give the "
            "condition by name, as in +boundaries.%s.type=wall.",
            ", ".join(passed),
            re.sub(r"[^\w+-]", "_", passed[0]),
        )
    return mesh


def _on_unstructured(
    mesh: UnstructuredMesh, conditions: Conditions, keys: dict[str, str], default: str | None
) -> Boundaries:
    mesh = original = _with_inner_walls(mesh, conditions, keys)
    names = list(mesh.faces.groups)
    # The smaller of two groups that overlap is the more specific.
    keys = dict(sorted(keys.items(), key=lambda item: len(mesh.faces.groups[item[0]])))
    named = _still_open(mesh, list(keys))
    rest = [name for name in names if not np.isin(mesh.faces.groups[name], named).all()]
    keys |= dict.fromkeys(rest if default else (), str(default))
    partners = {
        name: condition.partner and matching_name(condition.partner, names)
        for name, key in keys.items()
        if isinstance(condition := conditions[key], Periodic)
    }
    mesh = _with_periodic_faces_joined(mesh, partners)
    if default is None:
        # As on a box, what the file calls periodic is so, unless it is given a condition.
        for shift in mesh.shifts:
            slots = np.setdiff1d(_still_open(mesh, rest), named)
            mesh = joined_by(mesh, slots, slots, shift)
        bare = [name for name in rest if len(np.setdiff1d(_still_open(mesh, [name]), named))]
        require(
            not bare,
            f"These boundaries have no condition: {', '.join(bare)}. Give each one, as in "
            f"+boundaries.{bare[0] if bare else ''}.type=wall, or all at once with +boundaries.default.type=farfield.",
        )
    found = Boundaries(snapped(original, mesh), {name: key for name, key in keys.items() if name in mesh.faces.groups})
    _warn_of_overruled(found, conditions)
    return found


def _warn_of_overruled(boundaries: Boundaries, conditions: Conditions) -> None:
    """Of a condition that is left with no face, unless its faces have the same one from other groups."""
    keys, groups = boundaries.keys, boundaries.table.groups
    for name in (
        name for name, slots in boundaries.slots.items() if not len(slots) and keys[name].casefold() != DEFAULT
    ):
        others = [other for other, slots in boundaries.slots.items() if np.isin(slots, groups[name]).any()]
        # Their numbers may be traced, and then cannot be compared as numbers.
        if any(repr(conditions[keys[other]]) != repr(conditions[keys[name]]) for other in others):
            log.warning("The condition on %s has no effect: its faces take that of %s.", name, ", ".join(others))


def connect_boundaries(mesh: AnyMesh, conditions: Conditions) -> Boundaries:
    keys = _keys_by_name(boundary_names(mesh), conditions)
    default = next((key for key in conditions if key.casefold() == DEFAULT), None)
    if isinstance(mesh, Mesh):
        return _on_box(mesh, conditions, keys, default)
    found = _on_unstructured(mesh, conditions, keys, default)
    # Solvers of several orders share a mesh, and one warning serves them all.
    if "file" in mesh.origin and mesh not in _looked_at and isinstance(found.mesh, UnstructuredMesh):
        _looked_at.add(mesh)
        is_wall = {key: getattr(condition, "is_wall", False) for key, condition in conditions.items()}
        warn_of_polygons(found.mesh, [name for name, key in found.keys.items() if is_wall[key]])
    return found

"""The one place that settles what a grid file means."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from dgnn.physics.fourier import Bounds, FourierSeries
from dgnn.storage.grids import plausibility
from dgnn.storage.grids.arrays import UNNAMED, Array
from dgnn.storage.grids.axes import AxisFinder, Roles, frame_index, in_standard_order, key_for, varying_axis
from dgnn.storage.grids.fields import by_meaning, flow_fields, gridded
from dgnn.storage.grids.formats import open_arrays
from dgnn.storage.grids.frame import Frame
from dgnn.storage.grids.lines import Line
from dgnn.storage.grids.names import COMPONENTS, MOMENTA, SPACE, plain
from dgnn.storage.grids.options import InputOptions
from dgnn.storage.grids.placement import Placement, Sampled, place
from dgnn.support.errors import DgnnError, require

log = logging.getLogger(__name__)


@contextmanager
def open_grid(path: Path, bounds: Bounds, options: InputOptions | None = None) -> Iterator["Grid"]:
    kind, opening = open_arrays(path)
    with opening as arrays:
        yield Grid(path, kind, arrays, bounds, options or InputOptions())


class Grid:
    """A file's flow on the box `bounds`. Its layout is judged on the frame that `options` picks."""

    def __init__(self, path: Path, kind: str, arrays: list[Array], bounds: Bounds, options: InputOptions) -> None:
        self.path, self.bounds, self._kind, self._dim = path, bounds, kind, len(bounds)
        named = by_meaning(path, arrays, options.fields or {})
        fields = flow_fields(path, arrays, named, self._dim)
        for array in fields.values():
            require(
                array.dtype.kind in "fiu", f"{path} holds {array.dtype} values. Save real numbers in physical space."
            )
        lead = next(iter(fields.values()))
        if lead.is_column or (len(lead.long_axes) == 1 < self._dim and "y" in named):
            fields, named = gridded(path, fields, named, self._dim)
            arrays = list(named.values())
        self._arrays, self._named, self._fields = arrays, named, fields

        finder = AxisFinder(path, arrays, named, self._dim, options)
        first = finder.arrangement(*next(iter(fields.items())))
        self._roles = {key: finder.arrangement(key, array, first.roles).roles for key, array in fields.items()}
        self._order_is_known = first.order_is_known
        self.samples, self.frames = (self._count(role) for role in ("sample", "time"))
        self.sample = _picked(path, "sample", options.sample, self.samples, 0)
        self.time = _picked(path, "time", options.time, self.frames, -1)

        sampled = self._sampled(self.sample, self.time, self._roles)
        placements, self.domain = place(path, list(sampled.values()), bounds, options.rescale)
        self._placements = dict(zip(sampled, placements))
        # Only its differences matter to an incompressible solver, which often centres it on zero.
        self._pressure_is_relative = "pressure" in sampled and _is_relative(sampled)
        self._check(sampled, options)

    def _count(self, role: str) -> int:
        sizes = {array.long_shape[roles.index(role)] for array, roles in self._each_field() if role in roles}
        require(len(sizes) <= 1, f"{self.path} has fields with different numbers of {role}s. Save them alike.")
        return max(sizes, default=1)

    def _each_field(self) -> Iterator[tuple[Array, Roles]]:
        return zip(self._fields.values(), self._roles.values())

    def _coordinate(self, array: Array, roles: Roles, role: str) -> Array | None:
        """That of the field's own dimension, or the field's own such as `x_u`, or else the file's."""
        names = [f"{role}{plain(array.name)}"]
        if array.dimensions:
            names.insert(0, plain(array.dimensions[array.long_axes[roles.index(role)]]))
        for name in names:
            for other in self._arrays:
                if plain(other.name) == name and len(other.long_axes) == 1:
                    return other
        shared = self._named.get(role)
        return shared if shared and shared.long_axes else None

    def _line(self, array: Array, roles: Roles, role: str, count: int) -> Line | None:
        coordinate = self._coordinate(array, roles, role)
        if coordinate is None:
            return None
        values = coordinate.whole()
        if values.ndim > 1:
            values = np.moveaxis(values, varying_axis(self.path, coordinate), 0).reshape(count, -1)[:, 0]
        if len(values) == count + 1:  # the cells' edges
            values = (values[1:] + values[:-1]) / 2
        elif len(values) == count - 1:  # the centres of the cells on whose faces this field lies
            values = np.append(values, 2 * values[-1] - values[-2]) - (values[1] - values[0]) / 2
        require(
            len(values) == count,
            f"{self.path} has {len(values)} coordinates {coordinate.name}, and {array.name} has {count} points along "
            f"{role}. Name its axes with input.axes, or the right coordinates with input.fields.",
        )
        return Line.through(values, f"The coordinates {coordinate.name} of {self.path}")

    def _offset(self, key: str, array: Array, roles: Roles) -> tuple[float, ...] | None:
        if array.offset is None or len(array.offset) != self._dim:
            return None
        in_space = [role for role in roles if role in SPACE]
        by_array = tuple(array.offset[in_space.index(role)] for role in SPACE[: self._dim])
        # A transposed array may have kept its offset in the order x, y. A component lies on its own faces.
        if key in COMPONENTS and not by_array[COMPONENTS.index(key)].is_integer():
            return tuple(array.offset)
        return by_array

    def position(self, sample: int, time: int) -> str:
        """Words for a message, as ", at sample 2, frame 7 (counted from 0)". A file of one frame needs none."""
        places = [f"sample {sample}"] * (self.samples > 1) + [f"frame {time}"] * (self.frames > 1)
        return f", at {', '.join(places)} (counted from 0)" if places else ""

    def _values(self, sample: int, time: int, all_roles: dict[str, Roles]) -> Iterator[tuple[str, str, np.ndarray]]:
        """(scalar field, the key of its array, values as (x, y, ...))"""
        for key, array in self._fields.items():
            try:
                values = np.array(array.read(frame_index(array, all_roles[key], sample, time)), float)
            except (OSError, RuntimeError) as error:
                raise DgnnError(f"{self.path} is damaged ({error}). Copy it again from its source.") from None
            require(
                np.isfinite(values).all(),
                f"{self.path} holds missing or non-finite values (NaN or inf) in {array.name}"
                f"{self.position(sample, time)}. Repair the field.",
            )
            values = in_standard_order(values, all_roles[key])
            if key in ("velocity", UNNAMED) and (len(values) > 1 or self._dim == 1):
                yield from ((name, key, part) for name, part in zip(COMPONENTS[: self._dim], values))
            else:
                yield "vorticity" if key == UNNAMED else key, key, values[0]

    def _sampled(self, sample: int, time: int, all_roles: dict[str, Roles]) -> dict[str, Sampled]:
        sampled = {}
        for name, key, values in self._values(sample, time, all_roles):
            array, roles = self._fields[key], all_roles[key]
            lines = [self._line(array, roles, role, count) for role, count in zip(SPACE, values.shape)]
            sampled[name] = Sampled(values, lines, self._offset(name, array, roles))
        return _with_faces_found(sampled, self._dim)

    def _check(self, sampled: dict[str, Sampled], options: InputOptions) -> None:
        series = {name: self._placements[name].series(field.values, self.domain) for name, field in sampled.items()}
        velocity = [series[name] for name in COMPONENTS if name in series]
        if velocity and self._dim > 1 and not options.axes:
            self._require_plausible(sampled, velocity)
        require(
            not (velocity and "vorticity" in series) or plausibility.is_curl_of(series["vorticity"], velocity),
            f"{self.path} holds more than one field, a velocity and a vorticity, and they disagree. Leave one out, "
            "as in 'input.fields={vorticity: null}', or name the axes with input.axes.",
        )
        for name, field in sampled.items():
            if plausibility.jumps_at_its_ends(field.values[np.ix_(*self._placements[name].indices)]):
                log.warning("%s does not look periodic: its %s jumps between opposite sides.", self.path, name)
                break

    def _require_plausible(self, sampled: dict[str, Sampled], velocity: list[FourierSeries]) -> None:
        ratio = plausibility.divergence_over_vorticity(velocity)
        if ratio < plausibility.NEARLY_SOLENOIDAL:
            return
        roles = next(iter(self._roles.values()))
        mirror = dict(zip(SPACE[: self._dim], SPACE[: self._dim][::-1]))
        found = (
            f"{self.path} is unclear. Read as ({', '.join(roles)}), its divergence is {ratio:.2g} times its vorticity"
        )
        if not self._order_is_known:
            turned = [
                FourierSeries.from_samples(sampled[name].values.T[None], self.domain)
                for name in COMPONENTS[: self._dim]
            ]
            other, other_roles = plausibility.divergence_over_vorticity(turned), [mirror.get(r, r) for r in roles]
            require(
                other > min(ratio / 3, 2 * plausibility.NEARLY_SOLENOIDAL),
                f"{found}; read as ({', '.join(other_roles)}), {round(other, 3):.2g} times. "
                f"Say which is meant: {key_for(other_roles)}, or else {key_for(roles)}.",
            )
        if UNNAMED in self._fields and self._dim == 2 and not self._fields[UNNAMED].dimensions:
            frames = ["time" if role == "component" else role for role in roles]
            require(
                "time" in roles or not all(plausibility.has_zero_mean(sampled[name].values) for name in "uv"),
                f"{found}, so it may be frames of a vorticity and no velocity. "
                f"Say which is meant: {key_for(frames)}, or else {key_for(roles)}.",
            )

    @property
    def times(self) -> np.ndarray | None:
        """Of the frames, in the file's units."""
        for array, roles in self._each_field():
            coordinate = self._coordinate(array, roles, "time") if "time" in roles else None
            if coordinate and len(coordinate.long_axes) == 1 and coordinate.long_shape[0] - self.frames in (0, 1):
                return coordinate.whole()[: self.frames]
        return None

    @property
    def stretch(self) -> np.ndarray:
        """Per axis, the mesh's side over the file's."""
        return np.diff(self.bounds)[:, 0] / np.diff(self.domain)[:, 0]

    def frame(self, sample: int, time: int) -> Frame:
        values = {name: part for name, _, part in self._values(sample, time, self._roles)}
        series = {name: self._placements[name].series(part, self.bounds) for name, part in values.items()}
        flow = [series[name] for name in (*COMPONENTS, *MOMENTA) if name in series]
        return Frame(
            str(self.path),
            flow or self._induced_velocity(values["vorticity"], self._placements["vorticity"]),
            conserved=MOMENTA[0] in series,
            density=series.get("density"),
            pressure=series.get("pressure"),
            pressure_is_relative=self._pressure_is_relative,
            energy=series.get("energy"),
        )

    def _induced_velocity(self, vorticity: np.ndarray, placement: Placement) -> list[FourierSeries]:
        period = vorticity[np.ix_(*placement.indices)]
        require(
            plausibility.has_zero_mean(period),
            f"{self.path} is read as a vorticity, whose mean ({period.mean():.3g}) must be zero in a periodic box. "
            "Subtract the mean, or give the velocity.",
        )
        # Found on the file's domain, so that a stretch keeps the velocity's values.
        velocity = placement.series(vorticity, self.domain).induced_velocity()
        on_mesh = placement.series(vorticity, self.bounds)
        return [replace(on_mesh, coefficients=part[None]) for part in velocity.coefficients]

    def description(self, picked: bool = True) -> str:
        """One line on what was read, and how."""
        by_velocity = "u" in self._placements or MOMENTA[0] in self._placements
        names = {UNNAMED: "velocity" if by_velocity else "vorticity"}
        fields = [
            names.get(key, key) + f" from {array.name}" * (plain(array.name) not in (plain(key), plain(UNNAMED)))
            for key, array in self._fields.items()
            if key != "vorticity" or not by_velocity
        ]
        placements = list(self._placements.values())
        places = {tuple(cells % 1 for cells in placement.cells) for placement in placements}
        where = {(0.0,) * self._dim: "points", (0.5,) * self._dim: "cell centres"}.get(min(places), "shifted points")
        counts = " × ".join(str(len(kept)) for kept in placements[0].indices)
        parts = [
            f"{', '.join(fields)} as ({', '.join(next(iter(self._roles.values())))})",
            f"{counts} {where if len(places) == 1 else 'staggered points'}",
        ]
        if not self._order_is_known and not by_velocity:
            parts.append("nothing shows which axis is x, so if it is not the first, set input.axes")
        if not np.allclose(self.stretch, 1):
            parts.append(f"stretched {' × '.join(f'{factor:.4g}' for factor in self.stretch)} times onto the mesh")
        if self._pressure_is_relative:
            parts.append("the pressure is not positive, so it is added to the equation's own")
        for role, index, count in (("sample", self.sample, self.samples), ("time", self.time, self.frames)):
            if count > 1:
                parts.append(f"input.{role}={index} of {count}" if picked else f"{count} {role}s")
        return f"Read {self.path} ({self._kind}): {'; '.join(parts)}."


def _is_relative(sampled: dict[str, Sampled]) -> bool:
    uniform_density = "density" not in sampled or np.ptp(sampled["density"].values) == 0
    pressure = sampled["pressure"].values
    return bool(uniform_density and pressure.min() <= 0 <= pressure.max())


def _with_faces_found(sampled: dict[str, Sampled], dim: int) -> dict[str, Sampled]:
    """On a marker-and-cell grid with no coordinates, each component has one more point along its own axis."""
    shapes = np.array([sampled[name].values.shape for name in COMPONENTS if name in sampled])
    if dim == 1 or len(shapes) < dim or not np.array_equal(shapes - shapes.min(axis=0), np.eye(dim)):
        return sampled
    return {
        name: field
        if any(field.lines) or field.offset
        else replace(field, offset=[0.0 if name == own else 0.5 for own in COMPONENTS[:dim]])
        for name, field in sampled.items()
    }


def _picked(path: Path, role: str, index: int | None, count: int, default: int) -> int:
    require(
        index is None or -count <= index < count,
        f"input.{role}={index} is out of range: {path} has {count} {role}{'s' * (count > 1)}. Give 0 to {count - 1}.",
    )
    return (default if index is None else index) % count

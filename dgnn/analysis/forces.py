"""Forces and probes over time: their coefficients, means and frequencies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import h5py
import numpy as np
from jaxtyping import Float

from dgnn.analysis.cycles import Signal, Window, flicker, second_half, sustained_cycles
from dgnn.analysis.directions import Direction, lift_in_xy, named, side_direction
from dgnn.storage import Store

NEGLIGIBLE = 1e-3
"""Of a wall's force. A smaller oscillation is sound or round-off."""


class Reference(NamedTuple):
    """What makes a force a coefficient, and a frequency a Strouhal number."""

    density: float
    velocity: Sequence[float]
    length: float
    area: float
    lift: Sequence[float] | None = None
    """A unit vector across the stream. None is for the plane of x and y."""

    @property
    def speed(self) -> float:
        return float(np.linalg.norm(self.velocity))

    @property
    def directions(self) -> dict[str, Direction]:
        """Of the drag `Cd`, from 2D on of the lift `Cl`, and in 3D of the side force `Cs`."""
        along = np.array(self.velocity) / self.speed
        if len(along) == 1:
            return {"Cd": along}
        lift = lift_in_xy(along) if self.lift is None else np.array(self.lift)
        return {"Cd": along, "Cl": lift} | ({"Cs": side_direction(along, lift)} if len(along) == 3 else {})

    @property
    def unit_force(self) -> float:
        """The force whose coefficient is 1."""
        return 0.5 * self.density * self.speed**2 * self.area

    def coefficients(self, force: Float[np.ndarray, "record dim"]) -> dict[str, Signal]:
        """Of `force`, along each of the `directions`."""
        return {name: force / self.unit_force @ direction for name, direction in self.directions.items()}

    def datasets(self) -> dict[str, np.ndarray]:
        """As a store holds it, and `from_datasets` takes it."""
        lift = {"lift": self.directions["Cl"]} if "Cl" in self.directions else {}
        return {"reference": np.array([self.density, self.length, self.area, *self.velocity])} | lift

    @classmethod
    def from_datasets(cls, saved: Mapping[str, np.ndarray]) -> "Reference | None":
        if "reference" not in saved:
            return None
        density, length, area, *velocity = saved["reference"].tolist()
        return cls(density, velocity, length, area, saved["lift"].tolist() if "lift" in saved else None)

    def __str__(self) -> str:
        directions = ", ".join(f"{name} along {named(direction)}" for name, direction in self.directions.items())
        return f"{directions}; reference.length={self.length:g}, reference.area={self.area:g}"


class Settled(NamedTuple):
    mean: float
    amplitude: float
    frequency: float | None


def settled(t: Signal, values: Signal, cycle_of: Signal | None = None) -> Settled:
    """Of one signal alone: over the sustained cycles of `cycle_of`, or of itself, and else over its last tenth."""
    window = sustained_cycles(t, values if cycle_of is None else cycle_of) or Window.last_tenth(t)
    return Settled(window.mean(t, values), window.amplitude(t, values), window.frequency)


def dataset_names(walls: Sequence[str]) -> list[str]:
    """HDF5 takes a slash for a group and a lone dot for this one. A name that it can hold stays as it is."""
    names: list[str] = []
    for wall in walls:
        name = "_" if wall in ("", ".") else wall.replace("/", "_").replace("\0", "_")
        while name != wall and name in (*walls, *names):
            name += "_"
        names.append(name)
    return names


@dataclass(frozen=True)
class History:
    t: Signal
    forces: Mapping[str, Float[np.ndarray, "record dim"]]
    points: Float[np.ndarray, "probe dim"]
    probes: Float[np.ndarray, "record probe variable"]
    variables: Sequence[str]
    reference: Reference | None

    def columns(self) -> dict[str, Signal]:
        columns = {"t": self.t}
        for wall, force in self.forces.items():
            columns |= {f"{wall}.force_{axis}": values for axis, values in zip("xyz", force.T)}
            if self.reference:
                columns |= {f"{wall}.{name}": values for name, values in self.reference.coefficients(force).items()}
        for index, values in enumerate(self.probes.transpose(1, 2, 0)):
            columns |= {f"probe_{index}.{name}": each for name, each in zip(self.variables, values)}
        return columns

    @cached_property
    def sizes(self) -> dict[str, float]:
        """Of each wall's force, late in the run. A wall that bears nothing is measured against the others."""
        sizes = {wall: float(np.abs(force[second_half(self.t)]).max()) for wall, force in self.forces.items()}
        return {wall: max(size, NEGLIGIBLE * max(sizes.values())) for wall, size in sizes.items()}

    def _cycles(self, wall: str, parts: Float[np.ndarray, "part record"]) -> tuple[float, Window | None]:
        """The range and the cycles of the part of a wall's force that swings most, of those that have cycles."""
        swings, size = np.ptp(parts[:, second_half(self.t)], axis=1), self.sizes[wall]
        # The area may be a default that is far too large, so a swing also counts if it is much of the force.
        unit = min(self.reference.unit_force, 20 * size) if self.reference else size
        for part in np.argsort(-swings):  # one part may drift by more than another swings
            if swings[part] > NEGLIGIBLE * max(size, unit) and (cycles := sustained_cycles(self.t, parts[part])):
                return float(swings[part]), cycles
        return float(swings.max()), None

    @cached_property
    def _shedding(self) -> dict[str, tuple[float, Window | None]]:
        """`_cycles` of each wall's force across the stream."""
        across = list(self.reference.directions.values())[1:] if self.reference else []
        return {wall: self._cycles(wall, np.array(across) @ force.T) for wall, force in self.forces.items() if across}

    @cached_property
    def window(self) -> Window:
        """That of every wall's means: the cycles of the strongest sustained oscillation, or else the last tenth."""
        along_axes = [self._cycles(wall, force.T) for wall, force in self.forces.items()]
        for found in (self._shedding.values(), along_axes):
            if sustained := [(swing, window) for swing, window in found if window]:
                return max(sustained)[1]
        return Window.last_tenth(self.t)

    def summary(self, wall: str) -> dict[str, float | None]:
        """Means over `window` and, for a body that sheds vortices, the lift's amplitude and the Strouhal number."""
        force = self.forces[wall]
        coefficients = self.reference.coefficients(force) if self.reference else {}
        signals = {f"force {axis}": values for axis, values in zip("xyz", force.T)} | coefficients
        summary: dict[str, float | None] = {name: self.window.mean(self.t, values) for name, values in signals.items()}
        if self.reference and "Cl" in coefficients:
            cycles = self._shedding[wall][1]
            frequency = cycles.frequency if cycles else None
            summary["Cl amplitude"] = frequency and self.window.amplitude(self.t, coefficients["Cl"])
            summary["St"] = frequency and frequency * self.reference.length / self.reference.speed
        return summary

    def flickers(self) -> dict[str, float]:
        """The walls whose force flips from one record to the next, and by what share of it: {"wing": 0.07}."""
        floor = 1e-6 * self.reference.unit_force if self.reference else 0.0
        flips = {wall: max(flicker(self.t, part) for part in force.T) for wall, force in self.forces.items()}
        return {
            wall: flip / self.sizes[wall]
            for wall, flip in flips.items()
            if flip > NEGLIGIBLE * max(self.sizes[wall], floor)
        }

    def warnings(self) -> list[str]:
        """What a reader of the means must know, as sentences."""
        return [
            f"The force on {wall} flips from one record to the next, by {100 * share:.2g}% of its size. That is "
            "numerical, or else faster than the records, so do not trust its mean. Compare with a run without any "
            "model, or with a smaller dt or record_every."
            for wall, share in self.flickers().items()
        ]

    def unsettled(self) -> list[str]:
        """The walls whose force has no cycles, and moves by more than 1% in the `window`: ["wing"]."""
        return [
            wall
            for wall, force in self.forces.items()
            if not self.window.cycles
            and 2 * max(self.window.amplitude(self.t, part) for part in force.T) > 0.01 * self.sizes[wall]
        ]

    def datasets(self, snapshot_times: Signal) -> dict[str, np.ndarray]:
        """As a store holds it."""
        at_snapshots = np.searchsorted(self.t, snapshot_times - 1e-12 * np.abs(self.t).max()).clip(max=len(self.t) - 1)
        names = dataset_names(list(self.forces))
        series = {f"forces/{name}": force for name, force in zip(names, self.forces.values())}
        series |= {"probes": self.probes} if len(self.points) else {}
        datasets = {name: values[at_snapshots] for name, values in series.items()}
        datasets |= {f"history/{name}": values for name, values in series.items()}
        datasets |= {
            "history/t": self.t,
            "history/points": self.points,
            "history/variables": np.array(self.variables, "S"),
        }
        if len(self.points):
            datasets["probe_variable"] = np.array(self.variables, h5py.string_dtype())
        if names != list(self.forces):
            datasets["history/walls"] = np.array([wall.encode() for wall in self.forces], "S")
        if self.reference:
            datasets |= {f"history/{name}": values for name, values in self.reference.datasets().items()}
        return datasets

    @classmethod
    def of(cls, store: Store) -> "History | None":
        saved = store.group("history")
        if not saved:
            return None
        forces = {name.removeprefix("forces/"): values for name, values in saved.items() if name.startswith("forces/")}
        if "walls" in saved:
            walls = [wall.decode() for wall in saved["walls"]]
            forces = {wall: forces[name] for wall, name in sorted(zip(walls, dataset_names(walls)))}
        variables = [name.decode() for name in saved["variables"]]
        probes = saved.get("probes", np.zeros((len(saved["t"]), 0, len(variables))))
        return cls(saved["t"], forces, saved["points"], probes, variables, Reference.from_datasets(saved))

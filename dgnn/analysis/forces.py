"""Forces and probes over time: their coefficients, means and frequencies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgnn.storage import Store

Signal = Float[np.ndarray, " record"]


class Reference(NamedTuple):
    """What makes a force a coefficient, and a frequency a Strouhal number."""

    density: float
    velocity: Sequence[float]
    length: float
    area: float

    @property
    def speed(self) -> float:
        return float(np.linalg.norm(self.velocity))

    def coefficients(self, force: Float[np.ndarray, "record dim"]) -> dict[str, Signal]:
        """Drag along the free stream, and lift across it in the plane of x and y."""
        along = np.array(self.velocity) / self.speed
        scaled = force / (0.5 * self.density * self.speed**2 * self.area)
        if len(along) == 1:
            return {"Cd": scaled @ along}
        across = np.array([-along[1], along[0]]) if along[:2].any() else np.array([0.0, 1.0])
        return {"Cd": scaled @ along, "Cl": scaled[:, :2] @ across / np.linalg.norm(across)}


class Settled(NamedTuple):
    mean: float
    amplitude: float
    frequency: float | None


def settled(t: Signal, values: Signal, cycle_of: Signal | None = None) -> Settled:
    """Over the whole cycles in the second half of a record, if `cycle_of` has two regular ones; else its last tenth."""
    wave = values if cycle_of is None else cycle_of
    late = t >= (t[0] + t[-1]) / 2
    times, wave = t[late], wave[late] - (wave[late].max() + wave[late].min()) / 2
    rising = np.flatnonzero((wave[:-1] < 0) & (wave[1:] >= 0))
    crossings = times[rising] - wave[rising] * (times[rising + 1] - times[rising]) / (wave[rising + 1] - wave[rising])
    periods = np.diff(crossings)
    regular = len(periods) >= 2 and np.ptp(periods) < 0.2 * periods.mean()
    start, end = (crossings[0], crossings[-1]) if regular else (0.1 * t[0] + 0.9 * t[-1], t[-1])
    even = np.interp(np.linspace(start, end, 4001)[1:], t, values)
    return Settled(float(even.mean()), float(np.ptp(even) / 2), float(1 / periods.mean()) if regular else None)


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

    def summary(self, wall: str) -> dict[str, float | None]:
        """Means and, for a body that sheds vortices, the lift's amplitude and the Strouhal number."""
        force = self.forces[wall]
        coefficients = self.reference.coefficients(force) if self.reference else {}
        cycle = coefficients.get("Cl", force[:, -1])
        # A lift that only rings with sound, or with round-off, is no shedding.
        late = self.t >= (self.t[0] + self.t[-1]) / 2
        sheds = np.ptp(force[late], axis=0).max() > 1e-3 * np.abs(force[late]).max() and np.ptp(cycle[late]) > 1e-3
        cycle = cycle if sheds else np.zeros_like(cycle)
        signals = {f"force {axis}": values for axis, values in zip("xyz", force.T)} | coefficients
        summary: dict[str, float | None] = {
            name: settled(self.t, values, cycle).mean for name, values in signals.items()
        }
        if self.reference and "Cl" in coefficients:
            lift = settled(self.t, coefficients["Cl"], cycle)
            summary["Cl amplitude"] = lift.frequency and lift.amplitude
            summary["St"] = lift.frequency and lift.frequency * self.reference.length / self.reference.speed
        return summary

    def datasets(self, snapshot_times: Signal) -> dict[str, np.ndarray]:
        """As a store holds it. A name may have a slash in it, which HDF5 would take for a group."""
        at_snapshots = np.searchsorted(self.t, snapshot_times - 1e-12 * np.abs(self.t).max()).clip(max=len(self.t) - 1)
        series = {f"forces/{wall.replace('/', '_')}": force for wall, force in self.forces.items()}
        series |= {"probes": self.probes} if len(self.points) else {}
        datasets = {name: values[at_snapshots] for name, values in series.items()}
        datasets |= {f"history/{name}": values for name, values in series.items()}
        datasets |= {
            "history/t": self.t,
            "history/points": self.points,
            "history/variables": np.array(self.variables, "S"),
        }
        if self.reference:
            density, velocity, length, area = self.reference
            datasets["history/reference"] = np.array([density, length, area, *velocity])
        return datasets

    @classmethod
    def of(cls, store: Store) -> "History | None":
        saved = store.group("history")
        if not saved:
            return None
        forces = {name.removeprefix("forces/"): values for name, values in saved.items() if name.startswith("forces/")}
        variables = [name.decode() for name in saved["variables"]]
        probes = saved.get("probes", np.zeros((len(saved["t"]), 0, len(variables))))
        reference = None
        if "reference" in saved:
            density, length, area, *velocity = saved["reference"].tolist()
            reference = Reference(density, velocity, length, area)
        return cls(saved["t"], forces, saved["points"], probes, variables, reference)

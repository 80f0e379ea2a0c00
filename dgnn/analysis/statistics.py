"""Running means of a turbulent gas, and the history of its energy."""

from dataclasses import dataclass, fields, replace

import numpy as np
from jaxtyping import Float

from dgnn.mesh import Geometry
from dgnn.physics import Euler, NavierStokes
from dgnn.storage import Store

Field = Float[np.ndarray, "element *node"]
_MEANS = ("density", "velocity", "pressure", "reynolds_stress")


def energy_and_dissipation(gas: Euler, q: np.ndarray, geometry: Geometry) -> Float[np.ndarray, " 2"]:
    """Summed over these elements: the kinetic energy, and what the gas's own viscosity takes from it."""
    velocity = q[1:-1] / q[0]
    gradient = np.stack([geometry.gradient(part) for part in velocity])
    strain = (gradient + gradient.swapaxes(0, 1)) / 2
    viscosity = np.asarray(gas.at(gas.primitives(tuple(q))).viscosity) if isinstance(gas, NavierStokes) else 0.0
    loss = 2 * viscosity * ((strain**2).sum(axis=(0, 1)) - np.trace(strain) ** 2 / 3)
    return np.array([(density * geometry.weights).sum() for density in (0.5 * (q[1:-1] * velocity).sum(axis=0), loss)])


@dataclass(frozen=True)
class Statistics:
    """The means are over the `duration` that has passed since `start`. The histories are per unit volume."""

    start: Float[np.ndarray, ""]
    duration: Float[np.ndarray, ""]
    viscosity: Float[np.ndarray, ""]
    density: Field
    velocity: Float[np.ndarray, "dim element *node"]
    pressure: Field
    reynolds_stress: Float[np.ndarray, "dim dim element *node"]
    """The mean of u'_i u'_j."""
    t: Float[np.ndarray, " sample"]
    kinetic_energy: Float[np.ndarray, " sample"]
    dissipation: Float[np.ndarray, " sample"]

    @classmethod
    def empty(cls, start: float, gas: Euler, shape: tuple[int, ...]) -> "Statistics":
        """For states of this shape."""
        dim, nodes = len(shape) - 2, shape[1:]
        means = np.zeros(nodes), np.zeros((dim, *nodes)), np.zeros(nodes), np.zeros((dim, dim, *nodes))
        numbers = np.array(float(start)), np.zeros(()), np.array(float(getattr(gas, "viscosity", 0.0)))
        return cls(*numbers, *means, np.zeros(0), np.zeros(0), np.zeros(0))

    @classmethod
    def from_datasets(cls, saved: dict[str, np.ndarray]) -> "Statistics | None":
        names = [field.name for field in fields(cls)]
        if not set(names) <= set(saved):
            return None
        found = {name: np.array(saved[name], float) for name in names}
        return cls(**found | {name: np.zeros_like(found[name]) for name in _MEANS if not found["duration"]})

    def datasets(self) -> dict[str, np.ndarray]:
        """As a store holds them, and `from_datasets` takes them. Means over no time at all are NaN."""
        return vars(self) | {name: np.full_like(vars(self)[name], np.nan) for name in _MEANS if not self.duration}

    @classmethod
    def of(cls, store: Store) -> "Statistics | None":
        found = cls.from_datasets(store.group("statistics"))
        return found if found and found.density.shape == store.shape[2:] and len(found.t) else None

    def weight_at(self, t: float) -> float:
        """A sample stands for the time since the one before."""
        return max(0.0, t - max(float(self.start), self.t[-1])) if len(self.t) else 0.0

    def add_to_means(self, gas: Euler, q: np.ndarray, elements: np.ndarray, weight: float) -> None:
        """In place, on these elements. Welford's update keeps the digits of small fluctuations."""
        point, share = gas.primitives(tuple(q)), weight / (self.duration + weight)
        departure = np.array(point.velocity) - self.velocity[:, elements]
        self.density[elements] += share * (point.density - self.density[elements])
        self.pressure[elements] += share * (point.pressure - self.pressure[elements])
        self.velocity[:, elements] += share * departure
        stress = self.reynolds_stress[:, :, elements] + share * departure * departure[:, None]
        self.reynolds_stress[:, :, elements] = (1 - share) * stress

    def with_sample(self, t: float, energy: float, dissipation: float) -> "Statistics":
        """Once `add_to_means` has had every element."""
        return replace(
            self,
            duration=np.asarray(self.duration + self.weight_at(t)),
            t=np.append(self.t, t),
            kinetic_energy=np.append(self.kinetic_energy, energy),
            dissipation=np.append(self.dissipation, dissipation),
        )

    @property
    def decay(self) -> Float[np.ndarray, " sample"]:
        """-dE/dt. Beside the gas's own dissipation it holds that of the scheme and of any model."""
        return -np.gradient(self.kinetic_energy, self.t)

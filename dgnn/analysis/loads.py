"""What an engineer reads off a flow's boundaries: Cp and Cf, the parts of the drag, moments and mass flows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from dgnn.analysis.forces import Reference, dataset_names
from dgnn.analysis.wall_lines import Points, lines_of, zeros_of_shear
from dgnn.basis import Basis
from dgnn.solver.walls import Surface
from dgnn.storage import Store

OnWall = Float[np.ndarray, "face *node"]
Vector = Float[np.ndarray, " dim"]
_FIXED = {"x": "positions", "normal": "normals", "weight": "weights"}
"""A store's names for what is the same in every snapshot, and a `Surface`'s."""


@dataclass(frozen=True)
class WallLoads:
    """One wall at one time.

    Attributes:
        surface: its nodes, with the pressure and the shear stress on them.
        basis: of those nodes.
        reference: what coefficients are measured against. It is None if the free stream is at rest.
        centre: the point about which moments are taken.

    Example:
        ```python
        wall = dgnn.loads(solver, q).walls["airfoil"]
        plt.plot(wall.surface.positions[0].ravel(), -wall.cp.ravel(), ".")
        ```
    """

    surface: Surface
    basis: Basis
    reference: Reference | None
    centre: Vector

    @property
    def _dynamic_pressure(self) -> float:
        return self.reference.unit_force / self.reference.area if self.reference else np.nan

    @property
    def cp(self) -> OnWall:
        """The pressure less the free stream's, over rho U^2 / 2."""
        return np.asarray(self.surface.pressure - self.surface.ambient) / self._dynamic_pressure

    @cached_property
    def _tangential_shear(self) -> Float[np.ndarray, "dim face *node"]:
        shear, normals = np.asarray(self.surface.shear_stress), np.asarray(self.surface.normals)
        return shear - (shear * normals).sum(axis=0) * normals

    @property
    def cf(self) -> OnWall:
        """The shear stress along the wall, over rho U^2 / 2. It is negative where it points upstream."""
        shear = self._tangential_shear
        downstream = np.tensordot(self.reference.velocity, shear, 1) if self.reference else 0.0
        return np.where(downstream < 0, -1, 1) * np.linalg.norm(shear, axis=0) / self._dynamic_pressure

    def _integral(self, values: Float[np.ndarray, "value face *node"]) -> Vector:
        return np.asarray(self.surface.weights * values).reshape(len(values), -1).sum(axis=1)

    @property
    def _pressure_traction(self) -> Float[np.ndarray, "dim face *node"]:
        return np.asarray((self.surface.pressure - self.surface.ambient) * self.surface.normals)

    @property
    def pressure_force(self) -> Vector:
        return self._integral(self._pressure_traction)

    @property
    def friction_force(self) -> Vector:
        return self._integral(np.asarray(self.surface.shear_stress))

    @property
    def moment(self) -> Float[np.ndarray, " 3"]:
        """About the `centre`, by the right-hand rule. In 2D it lies along z."""
        arms = (np.asarray(self.surface.positions).T - self.centre).T
        traction = self._pressure_traction + np.asarray(self.surface.shear_stress)
        return self._integral(np.cross(_in_3d(arms), _in_3d(traction), axis=0))

    @cached_property
    def _zeros(self) -> tuple[Points, Points]:
        x, shear = np.asarray(self.surface.positions), self._tangential_shear
        is_noise = np.abs(shear).max() < 100 * np.finfo(shear.dtype).eps * np.abs(self.surface.pressure).max()
        if len(x) != 2 or is_noise:
            return np.zeros((0, len(x))), np.zeros((0, len(x)))
        return zeros_of_shear(x, np.asarray(self.surface.normals), shear, self.basis)

    @property
    def separations(self) -> Points:
        """In 2D, the points at which the flow leaves the wall, but for sharp corners. They are in the order of x."""
        return self._zeros[0]

    @property
    def attachments(self) -> Points:
        """In 2D, the points at which it meets the wall: stagnation points, and the ends of bubbles."""
        return self._zeros[1]

    def coefficients(self) -> dict[str, float]:
        """Cd with its two parts, Cl, in 3D Cs, and the pitching moment Cm, which is positive with the nose up."""
        if not (reference := self.reference):
            return {}
        along, pressure, friction = reference.directions, self.pressure_force, self.friction_force
        forces = {"Cd": pressure + friction, "Cd pressure": pressure, "Cd friction": friction}
        found = {name: force @ along["Cd"] for name, force in forces.items()}
        found |= {name: forces["Cd"] @ direction for name, direction in along.items()}
        if "Cl" in along:
            found["Cm"] = self.moment @ np.cross(_in_3d(along["Cl"]), _in_3d(along["Cd"])) / reference.length
        return {name: float(value / reference.unit_force) for name, value in found.items()}

    def summary(self) -> dict[str, float]:
        """The `coefficients`, and the same with their units."""
        forces = {"pressure force": self.pressure_force, "friction force": self.friction_force}
        forces = {"force": self.pressure_force + self.friction_force} | forces
        parts = {f"{name} {axis}": value for name, force in forces.items() for axis, value in zip("xyz", force)}
        axes = {1: "", 2: "z", 3: "xyz"}[len(self.centre)]
        return self.coefficients() | parts | {f"moment {axis}": self.moment["xyz".index(axis)] for axis in axes}

    def columns(self) -> dict[str, Float[np.ndarray, " point"]]:
        """A row for each node. In 2D they run along the wall, and `line` counts its pieces between corners."""
        surface, axes = self.surface, "xyz"[: len(self.centre)]
        fields = dict(zip(axes, surface.positions)) | ({"cp": self.cp, "cf": self.cf} if self.reference else {})
        fields |= {"pressure": surface.pressure} | {f"shear_{a}": part for a, part in zip(axes, surface.shear_stress)}
        values = np.array(list(fields.values()))
        if len(axes) != 2:
            return dict(zip(fields, values.reshape(len(fields), -1)))
        lines = lines_of(np.asarray(surface.positions), np.asarray(surface.normals), self.basis)
        pieces = [line.along(values).reshape(len(fields), -1) for line in lines]
        numbers = np.repeat(np.arange(len(pieces)), [piece.shape[1] for piece in pieces])
        return {"line": numbers} | dict(zip(fields, np.concatenate(pieces, axis=1)))


def _in_3d(vectors: Float[np.ndarray, "dim ..."]) -> Float[np.ndarray, "3 ..."]:
    return np.pad(vectors, [(0, 3 - len(vectors))] + [(0, 0)] * (vectors.ndim - 1))


@dataclass(frozen=True)
class Loads:
    """A flow's boundaries at one time. `loads` gives them for a state, and `Loads.of` for a store.

    Attributes:
        walls: the `WallLoads` of each wall, by name.
        mass_flows: out of the fluid, through each other boundary and each jet. In 2D they are per unit of depth.

    Example:
        ```python
        with dgnn.Store("wing.h5") as store:
            lift = dgnn.Loads.of(store).walls["airfoil"].coefficients()["Cl"]
        ```
    """

    walls: dict[str, WallLoads]
    mass_flows: dict[str, float]

    @classmethod
    def of(cls, store: Store, snapshot: int = -1) -> "Loads | None":
        """Those of one of the store's snapshots, if it holds any."""
        if not (saved := store.group("loads")):
            return None
        walls, openings = ([name.decode() for name in saved[key]] for key in ("walls", "openings"))
        reference, found = Reference.from_datasets(saved), {}
        for wall, name in zip(walls, dataset_names(walls)):
            fixed = {own: store.dataset(f"surface/{name}/{key}") for key, own in _FIXED.items()}
            changing = {key: store.dataset(f"surface/{name}/{key}", snapshot) for key in ("pressure", "shear_stress")}
            surface = Surface(**fixed, **changing, ambient=float(saved["ambient"]))  # type: ignore[arg-type]
            found[wall] = WallLoads(surface, store.basis, reference, saved["centre"])
        flows = [float(saved[f"mass_flow/{name}"][snapshot]) for name in dataset_names(openings)]
        return cls(found, dict(zip(openings, flows)))


def _padded(points: Sequence[Points]) -> Float[np.ndarray, "snapshot point 2"]:
    most = max(map(len, points))
    return np.array([np.pad(own, ((0, most - len(own)), (0, 0)), constant_values=np.nan) for own in points])


def _wall_datasets(series: Sequence[WallLoads]) -> dict[str, np.ndarray]:
    first = series[0]
    datasets = {key: np.asarray(getattr(first.surface, own)) for key, own in _FIXED.items()}
    datasets |= {key: np.array([getattr(each.surface, key) for each in series]) for key in ("pressure", "shear_stress")}
    for key in ("pressure_force", "friction_force", "moment", *("cp", "cf") * bool(first.reference)):
        datasets[key] = np.array([getattr(each, key) for each in series])
    for key in ("separations", "attachments"):
        if (points := _padded([getattr(each, key) for each in series])).size:
            datasets[key] = points
    return datasets


def datasets_of(series: Sequence[Loads]) -> dict[str, np.ndarray]:
    """As a store holds them, with one of the `series` for each of its snapshots."""
    walls, openings = list(series[0].walls), list(series[0].mass_flows)
    datasets = {
        f"loads/{key}": np.array([name.encode() for name in names], "S")
        for key, names in (("walls", walls), ("openings", openings))
    }
    for opening, name in zip(openings, dataset_names(openings)):
        datasets[f"loads/mass_flow/{name}"] = np.array([each.mass_flows[opening] for each in series])
    for wall, name in zip(walls, dataset_names(walls)):
        own = _wall_datasets([each.walls[wall] for each in series])
        datasets |= {f"surface/{name}/{key}": values for key, values in own.items()}
    if first := next(iter(series[0].walls.values()), None):
        scales = {"centre": first.centre, "ambient": np.array(first.surface.ambient)}
        scales |= first.reference.datasets() if first.reference else {}
        datasets |= {f"loads/{key}": values for key, values in scales.items()}
    return datasets

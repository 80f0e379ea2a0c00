"""One moment of a file's flow, as functions of position, and the state that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dgnn.physics import Euler, Problem
from dgnn.physics.fourier import FourierSeries
from dgnn.support.errors import DgnnError


@dataclass(frozen=True)
class Frame:
    """Each series has one component. With `conserved`, `flow` is the momentum and not the velocity."""

    origin: str
    flow: Sequence[FourierSeries]
    conserved: bool = False
    density: FourierSeries | None = None
    pressure: FourierSeries | None = None
    pressure_is_relative: bool = False
    energy: FourierSeries | None = None

    def velocity(self, x: np.ndarray) -> np.ndarray:
        flow = np.concatenate([series(x) for series in self.flow])
        return flow / self.density(x) if self.conserved and self.density else flow

    def state(self, problem: Problem, x: np.ndarray) -> np.ndarray:
        """What the file lacks comes from the problem: for most gases, unit density and a uniform pressure."""
        gas, velocity = problem.equation, self.velocity(x)
        if isinstance(gas, Euler) and self.density and self.energy:
            density = self.density(x)
            return np.concatenate([density, density * velocity, self.energy(x)])
        if isinstance(gas, Euler) and self.density and self.pressure and not self.pressure_is_relative:
            return np.stack(gas.state(self.density(x)[0], list(velocity), self.pressure(x)[0]))
        if problem.from_velocity is None:
            raise DgnnError(
                f"{self.origin} holds a velocity, and this equation has no state to put around one. "
                "Give its density and pressure too, a store with /q, or a periodic flow such as equation=dhit2d."
            )
        state = np.asarray(problem.from_velocity(velocity))
        if not isinstance(gas, Euler) or not (self.density or self.pressure):
            return state
        around = gas.primitives(tuple(state))
        pressure = around.pressure
        if self.pressure:
            pressure = self.pressure(x)[0] + (pressure if self.pressure_is_relative else 0.0)
        return np.stack(gas.state(self.density(x)[0] if self.density else around.density, list(velocity), pressure))

"""Add an equation and a flux. Their native kernel and adjoint are printed from this code. From the command line:

dgnn simulate --config-dir examples/configs equation=shallow_water
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from dgnn import Equation, Mesh, Problem, Scheme, Solver


@dataclass(frozen=True, kw_only=True)
class ShallowWater(Equation):
    dim: int = 2
    gravity: float = 1.0

    variables = ("h", "hu", "hv")

    def flux(self, point, normal):
        h, hu, hv = point
        speed, pressure = (hu * normal[0] + hv * normal[1]) / h, self.gravity * h**2 / 2
        return [h * speed, hu * speed + pressure * normal[0], hv * speed + pressure * normal[1]]

    def wave_speed(self, point, normal):
        h, hu, hv = point
        return jnp.abs(hu * normal[0] + hv * normal[1]) / h + jnp.sqrt(self.gravity * h)

    def positive(self, q):
        return {"depth": q[0]}


def damped(equation, left, right, normal, strength=0.5):
    """A face flux: the mean flux, less `strength` times the Lax-Friedrichs dissipation."""
    speed = strength * jnp.maximum(equation.wave_speed(left, normal), equation.wave_speed(right, normal))
    parts = zip(equation.flux(left, normal), equation.flux(right, normal), left, right)
    return [(f + g - speed * (b - a)) / 2 for f, g, a, b in parts]


def ripple(gravity=1.0):
    def initial(x):
        return np.stack([1 + 0.1 * np.exp(-20 * (x**2).sum(axis=0)), 0 * x[0], 0 * x[0]])

    return Problem(equation=ShallowWater(gravity=gravity), initial=initial)


if __name__ == "__main__":
    solver = Solver(ripple(), Mesh([8, 8], [[-1, 1], [-1, 1]]), 3, Scheme("lobatto", "central", damped))
    start = solver.initial_state()
    end = solver.advance(start, t=0.0, dt=0.005, steps=100)
    print("back end:", solver.backend)
    print("change of volume:", float(((end - start)[0] * solver.geometry.weights).sum()))

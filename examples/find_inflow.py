"""Find a channel's inflow speed from the drag on its floor, by gradient descent through the simulation."""

import jax

from dgnn import Inflow, Mesh, Outflow, Solver, Wall, problems

PRESSURE = 10.0
conditions = {"x_min": Inflow(1.0, (0.3, 0.0), PRESSURE), "x_max": Outflow(PRESSURE), "default": Wall()}
channel = problems.flow(velocity=[0, 0], pressure=PRESSURE, viscosity=0.05, boundaries=conditions)
solver = Solver(channel, Mesh([4, 2], [[0, 2], [0, 1]]), order=2)


def drag(speed):
    driven = solver.with_boundaries({"x_min": Inflow(1.0, (speed, 0.0), PRESSURE)})
    end = driven.advance(solver.initial_state(), t=0.0, dt=0.005, steps=100)
    return driven.forces(end)["y_min"][0]


drag_and_slope = jax.jit(jax.value_and_grad(drag))
measured = float(drag_and_slope(0.7)[0])

speed = 0.3
for _ in range(20):
    value, slope = drag_and_slope(speed)
    speed -= 0.2 * float((value - measured) * slope) / measured**2  # down the slope of the squared relative misfit
print("The inflow speed is", round(speed, 4))

"""Differentiate through a simulation: by its initial state on the native kernel, and by the viscosity."""

import jax
import jax.numpy as jnp

from dgnn import Mesh, Solver, problems

mesh = Mesh([8, 8], problems.PERIODIC_SQUARE)


def kinetic_energy(solver, q):
    return 0.5 * jnp.sum(solver.geometry.weights * (q[1] ** 2 + q[2] ** 2) / q[0])


solver = Solver(problems.taylor_green(viscosity=0.05), mesh, order=3)
start = solver.initial_state()
by_state = jax.grad(lambda q: kinetic_energy(solver, solver.advance(q, t=0.0, dt=0.002, steps=50)))(start)
print("gradient by the initial state:", by_state.shape, "on", solver.backend)


def log_energy(viscosity):
    solver = Solver(problems.taylor_green(viscosity=viscosity), mesh, order=3, backend="xla")
    return jnp.log(kinetic_energy(solver, solver.advance(start, t=0.0, dt=0.002, steps=50)))


# The vortex's energy decays as exp(-4 nu t), so at t = 0.1 this is close to -0.4.
print("d log(energy) / d viscosity:", jax.jacfwd(log_energy)(0.05))

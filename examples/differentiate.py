"""Differentiate through a simulation: by its initial state on the native kernel, and by the viscosity."""

import jax
import jax.numpy as jnp

from dgnn import Mesh, Solver, analysis, problems, rollout

solver = Solver(problems.taylor_green(viscosity=0.05), Mesh([8, 8], problems.PERIODIC_SQUARE), order=3)
start = solver.initial_state()


def log_energy(q, viscosity):
    changed = solver.with_parameters({"viscosity": viscosity})
    return jnp.log(analysis.kinetic_energy(rollout(changed, q, dt=0.002, steps=50), changed))


by_state = jax.grad(log_energy)(start, 0.05)
print("gradient by the initial state:", by_state.shape, "on", solver.backend)

# The vortex's energy decays as exp(-4 nu t), so at t = 0.1 this is close to -0.4.
print("d log(energy) / d viscosity:", jax.grad(log_energy, argnums=1)(start, 0.05))

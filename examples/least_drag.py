"""Find the body of least drag that has the area of a circle of unit diameter, at Re 100 on that diameter."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import dgnn
from dgnn.mesh.generators import cylinder

ORDER, CHECKED_AT, TERMS = 4, 7, 6
stream = dgnn.FarField(1.0, (1.0, 0.0), 25 / 1.4)  # Mach 0.2
gas = dgnn.problems.flow(mach=0.2, viscosity=0.01, boundaries={"cylinder": dgnn.Wall(), "default": stream})
scheme = dgnn.Scheme(surface_flux="damped_roe", acoustic_dissipation=0.5)

# Joukowski's map turns a mesh about the circle into one about an ellipse with these half axes.
A, B = 1.5, 0.25 / 1.5
mesh = cylinder(around=16, layers=3, upstream=7, downstream=9, wake=3, growth=2.0)
z = mesh.nodes[0] + 1j * mesh.nodes[1]
z = (A + B) * z + (A - B) / (4 * z)
mesh = dataclasses.replace(mesh, nodes=np.stack([z.real, z.imag]))
ANGLES = np.linspace(0, 2 * np.pi, 200)


def outline(design, angles):
    """The first number stretches the ellipse. The others thicken it here and there. The area stays pi / 4."""

    def height(angles):
        return jnp.sin(angles) * jnp.exp(jnp.cos(angles[:, None] * np.arange(1, TERMS)) @ design[1:])

    half_length = A * jnp.exp(design[0])
    area = half_length * jnp.trapezoid(height(ANGLES) * np.sin(ANGLES), ANGLES)
    return jnp.stack([half_length * jnp.cos(angles), np.pi / 4 / area * height(angles)])


def drag_at(order):
    """The drag coefficient as a function of the design, in the steady flow."""
    solver = dgnn.Solver(gas, mesh, order, scheme)
    motion, start = dgnn.MeshMotion(solver, "cylinder"), dgnn.steady(solver)
    angles = np.arctan2(motion.positions[1] / B, motion.positions[0] / A)

    def drag(design):
        body = solver.with_nodes(motion(outline(design, angles) - motion.positions))
        return 2 * body.forces(dgnn.steady(body, start))["cylinder"][0]

    return drag


with_slope = jax.jit(jax.value_and_grad(drag_at(ORDER)))
bodies, design = {}, np.zeros(TERMS)
for name, reach in {"best ellipse": 0.0, "optimised body": 0.3}.items():
    bounds = [(-0.3, 0.3)] + [(-reach, reach)] * (TERMS - 1)
    result = minimize(with_slope, design, method="SLSQP", jac=True, bounds=bounds, tol=1e-5)
    bodies[name] = design = result.x
    print(f"After {result.nfev} gradients, the {name} has Cd {result.fun:.5f}")

figure, panel = plt.subplots(figsize=(9, 2.4), layout="constrained")
finer = jax.jit(drag_at(CHECKED_AT))
for name, design in bodies.items():
    print(f"At order {CHECKED_AT}, the {name} has Cd {finer(design):.5f}")
    panel.plot(*outline(design, ANGLES), label=name)
panel.set(aspect="equal", xlabel="x, with the flow from the left")
figure.legend(loc="outside upper center", ncols=2)
figure.savefig("least-drag.png")

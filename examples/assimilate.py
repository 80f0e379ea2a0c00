"""Recover a turbulent flow's first state and its viscosity from noisy probes, and forecast it."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import dgnn

VISCOSITY, NOISE = 0.01, 0.01
GAP, RECORDS, FORECAST = 0.2, 20, 3.0  # the time between records, their number, and the time to predict beyond them
problem, mesh = dgnn.problems.kolmogorov(viscosity=VISCOSITY, forcing=1.0), dgnn.Mesh([8, 8], [[0, 2 * np.pi]] * 2)
scheme = dgnn.Scheme(surface_flux="damped_roe", acoustic_dissipation=0.5, time="fitted")
nature, solver = (dgnn.Solver(problem, mesh, order, scheme) for order in (9, 6))
probes = (np.mgrid[:12, :12].reshape(2, -1).T + 0.4) * 2 * np.pi / 12


def measure(q, t, solver):
    return solver.probe(q, probes)[1:3]


truth = dgnn.solve(nature, dgnn.solve(nature, t_end=30).q[-1], t_end=RECORDS * GAP + FORECAST, save_every=GAP)
records = np.stack([measure(q, t, nature) for q, t in zip(truth.q, truth.t)][: RECORDS + 1])
records += NOISE * np.random.default_rng(0).standard_normal(records.shape)

# The unknowns are the logarithm of the viscosity, and the cosine and the sine part of each wave of the velocity.
k = np.array([(i, j) for i in range(17) for j in range(-16, 17) if (i, j) > (0, 0) and i * i + j * j <= 16**2])
length = np.hypot(*k.T)
across, typical = np.stack([k[:, 1], -k[:, 0]]) / length, 1 / (1 + (length / 4) ** 3)
waves, weights = np.exp(1j * k @ solver.geometry.x.reshape(2, -1)), solver.weights.ravel() / solver.weights.sum()


def state(unknowns):
    """A velocity with no divergence, and the pressure that balances it, so that it makes little sound."""
    cosines, sines = unknowns[1:].reshape(2, -1)
    velocity = (across * typical * (cosines + 1j * sines) @ waves).real
    stress = jnp.einsum("wi,wj,ijw->w", k, k, (velocity[:, None] * velocity * weights) @ waves.conj().T)
    pressure = 100 / 1.4 - 2 * (stress / length**2 @ waves).real
    density = (1.4 * pressure / 100) ** (1 / 1.4)
    return jnp.stack(solver.equation.state(density, list(velocity), pressure)).reshape(solver.shape)


def interpolated(record):
    """The unknowns for the waves that the grid of probes can tell apart."""
    found = 2 * (across * (record @ np.exp(-1j * probes @ k.T))).sum(axis=0) / len(probes) * (abs(k).max(axis=1) < 6)
    return np.r_[np.log(0.03), found.real / typical, found.imag / typical]


def misfit(unknowns, count):
    changed, first = solver.with_parameters({"viscosity": jnp.exp(unknowns[0])}), state(unknowns)
    _, seen = dgnn.rollout(changed, first, dt=GAP / 20, steps=20 * count, every=20, observe=measure)
    errors = jnp.concatenate([measure(first, 0, solver)[None], seen]) - records[: count + 1]
    return (errors**2).sum() + (NOISE * 10) ** 2 * (unknowns[1:] ** 2).sum()


unknowns, with_slope = interpolated(records[0]), jax.jit(jax.value_and_grad(misfit), static_argnums=1)
for count in (2, 5, 10, RECORDS):  # a short window has one minimum, which lies near that of the next
    unknowns = minimize(with_slope, unknowns, (count,), "L-BFGS-B", jac=True, options={"maxfun": 100}).x
    print(f"With {count} records, the viscosity is {np.exp(unknowns[0]):.5f}")

recovered = solver.with_parameters({"viscosity": float(np.exp(unknowns[0]))})
ends = {"Truth": dgnn.analysis.filter(truth.q[-1], nature, solver)}
ends["Assimilated"] = dgnn.solve(recovered, state(unknowns), t_end=truth.t[-1]).q[-1]
ends["Interpolated"] = dgnn.solve(solver, state(interpolated(records[-1])), t_end=FORECAST).q[-1]

figure, panels = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
for panel, (name, q) in zip(panels, ends.items()):
    error, size = (dgnn.analysis.l2_norm(each[1:3], solver) for each in (q - ends["Truth"], ends["Truth"]))
    print(f"{name}: the relative error of the momentum is {error / size:.3f}")
    vorticity = dgnn.analysis.vorticity(q, solver).ravel()
    image = panel.tripcolor(
        *solver.geometry.x.reshape(2, -1), vorticity, shading="gouraud", cmap="RdBu_r", clim=(-8, 8)
    )
    panel.set(title=name, aspect="equal")
figure.colorbar(image, label="vorticity")
figure.savefig("assimilation.png")

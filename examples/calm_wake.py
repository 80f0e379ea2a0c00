"""Train a feedback policy that calms the wake of Schäfer and Turek's cylinder at Re 100."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import dgnn
from dgnn.mesh.generators import confined_cylinder

ACTION, WINDOW, EPISODE, UPDATES = 0.25, 40, 5, 30  # the time of an action; actions a window; windows an episode
PROBES = [[x, y] for x in (0.75, 1.25, 2.0, 3.0) for y in (-0.5, 0.0, 0.5)]


def blowing(speed, x, t):
    """The upper jet blows what the lower one sucks. Each spans 30 degrees, and its speed falls to zero at its ends."""
    return speed * jnp.sign(x[1]) * jnp.cos(6 * x[0] / 0.5)


def jets(speed):
    return {"jets": dgnn.Jet(jax.tree_util.Partial(blowing, speed))}


parabola = dgnn.Formula("6 * (y + 2) * (2.1 - y) / 4.1^2")
stream = 1.0, (parabola, 0.0), 100 / 1.4  # Mach 0.1
ends = {"inflow": dgnn.Inflow(*stream), "outflow": dgnn.FarField(*stream)}
gas = dgnn.problems.flow(mach=0.1, viscosity=0.01, boundaries={**ends, **jets(0.0), "default": dgnn.Wall()})
gas = dataclasses.replace(gas, initial=lambda x, gas=gas: gas.from_velocity(np.stack([parabola(x, 0), 0 * x[0]])))
scheme = dgnn.Scheme(surface_flux="damped_roe", acoustic_dissipation=0.5, time="paired")
solver = dgnn.Solver(gas, confined_cylinder(), order=4, scheme=scheme)
shedding = dgnn.solve(solver, t_end=100).q[-1]
every = int(ACTION / (0.8 * solver.stability_limits(shedding).min())) + 1
policy = nn.Sequential([nn.Dense(32), nn.tanh, nn.Dense(1, kernel_init=nn.initializers.zeros), nn.tanh])


def run(weights, q, actions):
    """The last state, and the drag and lift coefficients and the jets' speed after each action."""

    def act(q):
        density, _, momentum_y, _ = solver.probe(q, PROBES)
        return 0.5 * policy.apply(weights, momentum_y / density)[0]

    def observe(q, t, controlled):
        return jnp.append(2 * controlled.forces(q)["cylinder"], act(q))

    steps = {"dt": ACTION / every, "steps": actions * every, "every": every}
    return dgnn.rollout(solver, q, **steps, control=lambda q, t: jets(act(q)), observe=observe)


def cost(weights, q):
    q, history = run(weights, q, WINDOW)
    drag, lift, speed = history.T
    return drag.mean() + 0.2 * (lift**2).mean() + 0.5 * (speed**2).mean(), (q, drag.mean())


weights = untrained = policy.init(jax.random.key(0), jnp.zeros(len(PROBES)))
optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.01, UPDATES), b2=0.9))
moments, gradient = optimiser.init(weights), jax.jit(jax.grad(cost, has_aux=True))
for update in range(UPDATES):
    q = shedding if update % EPISODE == 0 else q  # within an episode, each window goes on from the last
    slope, (q, drag) = gradient(weights, q)
    change, moments = optimiser.update(slope, moments)
    weights = optax.apply_updates(weights, change)
    print(f"Update {update + 1}: Cd {drag:.4f}")

figure, panels = plt.subplot_mosaic([["Cd", "No control"], ["Cd", "Policy"]], figsize=(11, 4), layout="constrained")
for name, own in {"No control": untrained, "Policy": weights}.items():
    q, history = run(own, shedding, 10 * EPISODE * WINDOW)
    print(f"{name}: after the first episode's time, the mean Cd is {history[EPISODE * WINDOW :, 0].mean():.4f}")
    panels["Cd"].semilogx(ACTION * np.arange(1, len(history) + 1), history[:, 0], linewidth=0.7)
    x, vorticity = solver.geometry.x.reshape(2, -1), dgnn.analysis.vorticity(q, solver).ravel()
    panels[name].tripcolor(*x, vorticity, shading="gouraud", cmap="RdBu_r", clim=(-4, 4))
    panels[name].set(title=name, aspect="equal", xlim=(-2, 12)), panels[name].add_patch(plt.Circle((0, 0), 0.5))
panels["Cd"].set(xlabel="t", ylabel="Cd")
figure.savefig("wake.png")

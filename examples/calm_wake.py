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

ACTION, WINDOW, UPDATES = 0.25, 40, 100  # the time between actions; the actions in one gradient, about three periods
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
optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.02, UPDATES), b2=0.9))
moments, gradient = optimiser.init(weights), jax.jit(jax.grad(cost, has_aux=True))
for update in range(UPDATES):
    q = shedding if update % 5 == 0 else q  # each window goes on from the last, in episodes of five
    slope, (q, drag) = gradient(weights, q)
    change, moments = optimiser.update(slope, moments)
    weights = optax.apply_updates(weights, change)
    print(f"Update {update + 1}: Cd {drag:.4f}")

figure, panels = plt.subplots(2, 2, figsize=(11, 4.4), layout="constrained", sharey="col")
for (left, right), (name, own) in zip(panels, {"No control": untrained, "Policy": weights}.items()):
    q, history = run(own, shedding, 50 * WINDOW)

    print(f"{name}: the mean Cd is", np.asarray(history).reshape(10,-1,3).mean(1).T, abs(history[-400:]).max(0))

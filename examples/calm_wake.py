"""Train a feedback policy that calms the wake of Schäfer and Turek's cylinder at Re 100."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import dgnn
from dgnn.mesh.generators import confined_cylinder

ACTION, WINDOW, EPISODE = 0.25, 40, 5  # an action's time, the actions in a window, and the windows in an episode
PROBES = [[x, y] for x in (0.75, 1.25, 2.0, 3.0) for y in (-0.5, 0.0, 0.5)]
policy = nn.Sequential([nn.Dense(32), nn.tanh, nn.Dense(1, kernel_init=nn.initializers.zeros), nn.tanh])


def jets(speed):
    """The upper jet blows what the lower one sucks. The profile falls to zero at their ends."""
    return {"jets": dgnn.Jet(jax.tree_util.Partial(profile, speed))}


def profile(speed, x, t):
    return speed * jnp.sign(x[1]) * jnp.cos(12 * x[0])


stream = 1.0, (dgnn.Formula("6 * (y + 2) * (2.1 - y) / 4.1^2"), 0.0), 100 / 1.4  # Mach 0.1
ends = {"inflow": dgnn.Inflow(*stream), "outflow": dgnn.FarField(*stream)}
gas = dgnn.problems.flow(mach=0.1, viscosity=0.01, boundaries={**ends, **jets(0.0), "default": dgnn.Wall()})
scheme = dgnn.Scheme(surface_flux="damped_roe", acoustic_dissipation=0.5, time="paired")
solver = dgnn.Solver(gas, confined_cylinder(), order=4, scheme=scheme)


def run(weights, q, actions, solver=solver, every=52, **of_forces):
    """The last state, and the drag and lift coefficients and the jets' speed after each action of `every` steps."""

    def act(q):
        return 0.5 * policy.apply(weights, solver.probe(q, PROBES)[2])[0]

    def observe(q, t, controlled):
        return jnp.append(2 * controlled.forces(q, t, **of_forces)["cylinder"], act(q))

    steps = {"dt": ACTION / every, "steps": actions * every, "every": every}
    return dgnn.rollout(solver, q, **steps, control=lambda q, t: jets(act(q)), observe=observe)


def training(weights, shedding, run=run, updates=30):
    def cost(weights, q):
        q, history = run(weights, q, WINDOW)
        drag, lift, speed = history.T
        return (drag + 0.2 * lift**2 + 0.5 * speed**2).mean(), q

    optimiser = optax.adam(optax.cosine_decay_schedule(0.01, updates), b2=0.9)
    moments, gradient, q = optimiser.init(weights), jax.jit(jax.grad(cost, has_aux=True)), shedding
    for update in range(updates):
        slope, q = gradient(weights, q if update % EPISODE else shedding)  # a window goes on from the last
        change, moments = optimiser.update(slope, moments)
        yield (weights := optax.apply_updates(weights, change))


if __name__ == "__main__":
    shedding, untrained = dgnn.solve(solver, t_end=100).q[-1], policy.init(jax.random.key(0), jnp.zeros(len(PROBES)))
    *_, trained = training(untrained, shedding)
    figure, panels = plt.subplot_mosaic([["Cd", "No control"], ["Cd", "Policy"]], figsize=(10, 4), layout="constrained")
    for name, weights in {"No control": untrained, "Policy": trained}.items():
        q, history = run(weights, shedding, 11 * EPISODE * WINDOW)
        print(f"{name}: over the ten episodes after the first, Cd is {history[EPISODE * WINDOW :, 0].mean():.4f}")
        panels["Cd"].semilogx(ACTION * (1 + jnp.arange(len(history))), history[:, 0], linewidth=0.7, label=name)
        x, vorticity = solver.geometry.x.reshape(2, -1), dgnn.analysis.vorticity(q, solver).ravel()
        panels[name].tripcolor(*x, vorticity, shading="gouraud", cmap="RdBu_r", clim=(-4, 4))
        panels[name].set(title=name, aspect="equal", xlim=(-2, 12), ylim=(-2, 2.1))
        panels[name].add_patch(plt.Circle((0, 0), 0.5, color="grey"))
    panels["Cd"].set(xlabel="t", ylabel="Cd")
    panels["Cd"].legend()
    figure.savefig("wake.png")

"""A swirl between two walls, on rings of several sizes: small data for `fit`, and a training that can be killed."""

import os
import signal
import sys
from functools import cache

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import optax

import dgnn
from dgnn.mesh.generators import annulus

SPACING = 0.02


def swirl(x):
    radius, angle = np.hypot(*x), np.arctan2(x[1], x[0])
    speed = np.sin(np.pi * (radius - 1) / 2) * (1 + 0.3 * np.cos(2 * angle)) / radius
    return np.stack(dgnn.NavierStokes(viscosity=0.0).state(np.ones_like(radius), [-x[1] * speed, x[0] * speed], 5.0))


@cache
def ring(around, viscosity=0.02):
    """The data have three times the solver's viscosity, which a network can make up for."""
    problem = dgnn.Problem(
        equation=dgnn.NavierStokes(viscosity=viscosity), initial=swirl, boundaries={"default": dgnn.Wall()}
    )
    solver = dgnn.Solver(problem, annulus(around, 2), 2)
    truth = dgnn.solve(solver.with_parameters({"viscosity": 3 * viscosity}), t_end=0.2, save_every=SPACING, dt=0.01)
    return dgnn.Trajectory(truth.t, np.asarray(truth.q), solver)


class Stateful(nn.Module):
    """With all that a checkpoint has to hold: dropout's keys, batch statistics and a carry."""

    outputs: int = 0

    @nn.compact
    def __call__(self, x, carry, train):
        hidden = nn.BatchNorm(use_running_average=not train, momentum=0.9)(nn.Dense(6)(x))
        hidden = nn.Dropout(0.2, deterministic=not train)(jnp.tanh(hidden if carry is None else hidden + carry))
        return nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(hidden), hidden


def stateful_fit(folder, callbacks=()):
    return dgnn.fit(
        dgnn.NeuralCorrection(Stateful(), inputs="element"),
        [ring(6), ring(6, 0.03)],
        optimizer=optax.chain(optax.add_noise(1e-8, 0.5, key=0), optax.adam(optax.linear_schedule(1e-2, 1e-3, 12))),
        n_unroll=2,
        updates=12,
        replay=2,
        folder=folder,
        callbacks=callbacks,
        recipe=dgnn.Recipe(checkpoint_seconds=0, updates_per_epoch=3, rerun=0.5, clip=None),
    )


if __name__ == "__main__":
    import conftest  # noqa: F401 (the tests' settings and caches)
    import rings

    rings.stateful_fit(sys.argv[1], lambda now: now.updates == 6 and os.kill(os.getpid(), signal.SIGKILL))

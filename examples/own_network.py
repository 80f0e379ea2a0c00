"""Train your own Flax module as the correction. From the command line:

dgnn run --config-dir examples/configs network=own
"""

import flax.linen as nn
import numpy as np

from dgnn import Flow, Mesh, Recipe, Solver, StencilCorrection, problems, project, train, trajectory


class Smooth(nn.Module):
    """Maps one row of scaled stencil values per element to `outputs` = variables x nodes."""

    outputs: int
    width: int = 32

    @nn.compact
    def __call__(self, rows):
        hidden = nn.gelu(nn.Dense(self.width)(rows))
        return nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(hidden)


if __name__ == "__main__":
    high, low = (Solver(problems.burgers1d(), Mesh([6], [[-1, 1]]), order) for order in (5, 2))
    dt, steps = 0.02, 150
    fine = trajectory(lambda q, t, dt: high.advance(q, t, dt / 10, 10), high.initial_state(), dt, steps)
    reference = project(np.asarray(fine), high.basis, low.basis, dim=1)

    correction = StencilCorrection(Smooth(outputs=3), stencil="neighbours")
    recipe = Recipe(epochs=60, batch_size=10, decay="cosine")
    trained = train(low, correction, [Flow(reference, start=dt)], dt=dt, n_unroll=3, recipe=recipe)

    for name, solver in [("plain", low), ("corrected", trained.corrected(low))]:
        states = trajectory(solver.step, reference[0], dt, steps - 1, t=dt)
        print(name, "mean error:", np.abs(states - reference[1:]).mean())

"""Train your own Flax module as the correction. From the command line:

dgnn run --config-dir examples/configs network=own
"""

import flax.linen as nn
import optax

import dgnn
from dgnn.learning.soap import soap


class Smooth(nn.Module):
    """Maps each element's row of scaled features to `outputs` values. dgnn sets that field."""

    outputs: int = 0
    width: int = 32

    @nn.compact
    def __call__(self, rows):
        hidden = nn.gelu(nn.Dense(self.width)(rows))
        return nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(hidden)


if __name__ == "__main__":
    solver = dgnn.Solver(dgnn.problems.burgers1d(), dgnn.Mesh([6], [[-1, 1]]), order=2)
    data = dgnn.reference(solver, order=5, t_end=3, save_every=0.02)

    correction = dgnn.NeuralCorrection(Smooth(), inputs="neighbours")
    optimizer = soap(optax.cosine_decay_schedule(0.03, 3000))  # so small a network bears ten times the usual rate
    model = dgnn.fit(correction, data, optimizer=optimizer, n_unroll=4, updates=3000)

    (errors,) = dgnn.evaluate(model, data)  # of the training's own flow; a fair score takes an unseen one
    print("uncorrected mean error:", errors.uncorrected.mean())
    print("corrected mean error:", errors.corrected.mean())

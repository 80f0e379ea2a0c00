"""The released way to train the blend, which is now `dgnn train experiment=blend_p3`."""

import jax.numpy as jnp
import numpy as np
import optax

from dgnn.correction import BlendCorrection
from dgnn.learning.fitting import fit
from dgnn.learning.recipe import Recipe
from dgnn.learning.synthetic.tubes import Trial, flows_of, log_density_error
from dgnn.solver.network_indicator import FEATURES, NetworkIndicator

UNITS, BATCH = 12, 8
LONGEST_GRADIENT = 0.2


def first_guess(random: np.random.Generator) -> NetworkIndicator:
    hidden, biases = random.normal(0, 0.5, (UNITS, FEATURES)), random.normal(0, 0.5, UNITS)
    output = np.zeros(UNITS)
    hidden[0], biases[0], output[0] = [0, 0, 0, 0, 1, 1], 0.0, 2.0
    return NetworkIndicator(*map(jnp.asarray, (hidden, biases, output, -3.0)))


def train_blend(training: Trial, validation: Trial, updates: int, rate: float = 0.03) -> NetworkIndicator:
    model = fit(
        BlendCorrection(),
        flows_of(training),
        validation=flows_of(validation),
        loss=log_density_error,
        optimizer=optax.adam(optax.cosine_decay_schedule(rate, updates, 0.03)),
        n_unroll=1,
        updates=updates,
        batch_size=min(BATCH, len(training.dt)),
        start=(first_guess(np.random.default_rng(0))._asdict(), {}),
        recipe=Recipe(updates_per_epoch=25, clip=None, clip_each=LONGEST_GRADIENT, remat=True),
    )
    return NetworkIndicator(**model.params)

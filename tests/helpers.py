from pathlib import Path

import h5py
import jax
import numpy as np

from dgnn import Mesh, Scheme, Solver, problems

SQUARE = problems.PERIODIC_SQUARE
SMALL_FLOW = ["equation=dhit2d", "mesh.elements=[4,4]", "equation.peak_wavenumber=1", "poly_order.high=4", "held_out=0"]
SHORT_BURGERS = ["training.optimizer=adam", "training.epochs=3", "training.duration=0.4", "t_end=0.2", "n_unroll=1"]


def relative(a, b):
    return float(np.abs(np.asarray(a) - np.asarray(b)).max() / np.abs(np.asarray(b)).max())


def rough_state(solver, seed=0, size=0.03):
    """Jumps at every face, and speeds of both signs."""
    random = np.random.default_rng(seed)
    noise = size * random.standard_normal(solver.shape)
    velocity = [random.uniform(-1, 1) + 10 * part for part in noise[1:-1]]
    return np.stack(solver.equation.state(1 + noise[0], velocity, 3 + noise[-1]))


def gas_solver(elements=(4, 4), order=3, surface_flux="llf", **options):
    problem = problems.taylor_green() if len(elements) == 2 else problems.tgv3d()
    mesh = Mesh(elements, [[0, 0.4 * count] for count in elements])
    return Solver(problem, mesh, order, Scheme(surface_flux=surface_flux), **options)


def totals(solver, q):
    return (np.asarray(q) * solver.geometry.weights).reshape(len(q), -1).sum(axis=1)


def random_correction(correction, solver, size=0.1):
    """Scalings from noise, and weights with nothing left at zero."""
    random = np.random.default_rng(1)
    samples = [(rough_state(solver, seed), 0.0, random.standard_normal(solver.shape)) for seed in range(3)]
    scalings = correction.fit_scalings(solver, samples)
    shapes = jax.eval_shape(lambda: correction.init(jax.random.key(0), solver, scalings))
    return jax.tree.map(lambda leaf: (size * random.standard_normal(leaf.shape)).astype(leaf.dtype), shapes), scalings


def only(folder, pattern):
    (path,) = Path(folder).glob(pattern)
    return path


def read(path, name="q"):
    with h5py.File(path) as file:
        return file[name][...]

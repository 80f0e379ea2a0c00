"""Train the blend, and compare it with the classical indicator on three unseen problems: study_blend.py [overrides]

The overrides are those of `dgnn train experiment=blend_p3`, whose model is reused if it is there.
"""

import dataclasses
import sys
from functools import partial
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from overrides import composed

from dgnn import Solver
from dgnn.analysis.timing import interleaved, step_timer
from dgnn.config.case import Case
from dgnn.learning.synthetic.tubes import Trial, density_error, mean_densities, random_trials, tube_errors
from dgnn.solver.blending import ModalIndicator
from dgnn.solver.network_indicator import NetworkIndicator
from dgnn.support import console
from dgnn.workflows.training import Plan, Training

GRID = list(product((1.0, 3.0, 10.0, 30.0, 100.0, 300.0), (0.03, 0.06, 0.12, 0.25, 0.5, 1.0)))
"""The classical indicator's threshold, and its alpha_max."""
UNSEEN = {  # elements along each axis, the end, the steps to it, and how much finer the reference is
    "sod": ([64], 0.2, 200, 32),
    "shu_osher": ([160], 1.8, 1000, 16),
    "riemann2d": ([25, 25], 0.4, 320, 5),
}


class Classical(NamedTuple):
    """Both numbers may be traced."""

    threshold: float
    alpha_max: float

    def sensors(self, equation, point):
        return ModalIndicator().sensors(equation, point)

    def __call__(self, shells, degree):
        return jnp.minimum(ModalIndicator(self.threshold)(shells, degree), self.alpha_max)


def best_of_grid(error):
    errors = [float(error(Classical(*knobs))) for knobs in GRID]
    return Classical(*GRID[np.nanargmin(errors)])


def solver_of(name, elements):
    keys = [f"equation={name}", f"mesh.elements={elements}", "scheme.positivity=1e-6", "threads=1"]
    return Case(composed("simulate", *keys)).solvers.at(3)


def cost_ratio(solver, q, dt, trained, tuned):
    """Of a native step with the trained blend, over one with the tuned classical one."""
    schemes = [
        dataclasses.replace(solver.scheme, indicator=trained, alpha_max=1.0),
        dataclasses.replace(solver.scheme, indicator=ModalIndicator(tuned.threshold), alpha_max=tuned.alpha_max),
    ]
    steppers = [Solver(solver.problem, solver.mesh, 3, scheme, threads=1) for scheme in schemes]
    ours, theirs = interleaved([step_timer(stepper.advance, q, 1e-6 * dt, 0.1) for stepper in steppers], 9)
    return ours / theirs


def compared(name, trained, tuned):
    elements, end, steps, finer = UNSEEN[name]
    solver, fine, dt = solver_of(name, elements), solver_of(name, [finer * count for count in elements]), end / steps
    truth = mean_densities(fine, fine.advance(fine.initial_state(), 0.0, dt / finer, steps * finer))
    error = jax.jit(partial(density_error, solver, steps, trial=Trial(solver.initial_state(), dt, truth)))
    best = best_of_grid(error)
    errors = [float(error(indicator)) for indicator in (Classical(1.0, 0.5), tuned, best, trained)]
    cost = cost_ratio(solver, solver.advance(solver.initial_state(), 0.0, dt, steps // 2), dt, trained, tuned)
    # With shocks the error falls as the elements' size, and the cost rises as that to the power of -(dim + 1).
    at_equal_cost = errors[3] * cost ** (1 / (len(elements) + 1))
    return [name, *errors, str(tuple(best)), cost, errors[1] / at_equal_cost, errors[2] / at_equal_cost]


def main():
    config = composed("train", "experiment=blend_p3", *sys.argv[1:])
    trained, errors = NetworkIndicator(**Training(Case(config), Plan.of(config)).model().params), jax.jit(tube_errors())
    some = random_trials(range(64))
    tuned = best_of_grid(lambda indicator: jnp.log(errors(indicator, some)).mean())
    ratio = np.exp(np.nanmean(np.log(errors(tuned, some) / errors(trained, some))))
    console.say(f"On the training tubes {tuned} is best, and has {ratio:.2f} times the trained blend's error.")
    columns = ["problem", "default", "tuned", "best", "trained", "best's knobs", "cost", "gain on tuned", "on best"]
    console.table("L1 errors of the density", columns, [compared(name, trained, tuned) for name in UNSEEN])


if __name__ == "__main__":
    main()

"""One steady problem with known numbers: its residual, and linear solves with that residual's Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gcrotmk
from threadpoolctl import threadpool_limits

from dgnn.integrate.steady.preconditioner import Jacobian, Preconditioner
from dgnn.integrate.steady.residual import Inputs, Lag, Residual, Scaling, State
from dgnn.integrate.steady.sparsity import Vector
from dgnn.physics import Euler
from dgnn.solver import Solver
from dgnn.support.machine import require_memory

KRYLOV_VECTORS, KEPT_VECTORS = 50, 10
"""The iterations between restarts, and the directions that a restart keeps."""
RUNAWAY = 1e4
"""A state has run away once it lies so many times its variables' sizes from the start."""
CONSERVED = 1e-11
"""A total is conserved if its rate is this small beside the rates that sum to it."""

on_one_thread = threadpool_limits.wrap(limits=1, user_api="blas")
"""BLAS gains nothing from threads on such small blocks, and while they wait they take the cores from XLA."""


class Solved(NamedTuple):
    x: Vector
    iterations: int
    left: float
    """The fraction of the linear residual that remains."""


def _krylov(
    product: Callable[[Vector], Vector], inverse: Preconditioner, b: Vector, tolerance: float, restarts: int
) -> Solved:
    """By SciPy's flexible GMRES, which keeps its best directions from one restart to the next."""
    count, shape, size = 0, (len(b), len(b)), np.linalg.norm(b)
    if size == 0:
        return Solved(b, 0, 0.0)

    def counted(x: Vector) -> Vector:
        nonlocal count
        count += 1
        return product(x)

    matrix, preconditioner = (LinearOperator(shape, each, dtype=float) for each in (counted, inverse))
    x, _ = gcrotmk(
        matrix, b / size, rtol=tolerance, maxiter=restarts, M=preconditioner, m=KRYLOV_VECTORS, k=KEPT_VECTORS
    )
    return Solved(size * x, count, float(np.linalg.norm(product(x) - b / size)))


def require_room(solver: Solver) -> None:
    """Most of the memory is each element's dense block, the Jacobian with its copies, and the Krylov vectors."""
    size, dim, variables = solver.basis.size, solver.dim, solver.shape[0]
    width, reach = variables * size**dim, (dim * size) ** 2 // 2 if solver.equation.is_viscous else dim * size
    per_element = width * (4 * width + 8 * variables * reach + 16 * (KRYLOV_VECTORS + 3 * KEPT_VECTORS))
    what = f"A steady P{solver.basis.degree} solve on {solver.mesh.size} elements"
    require_memory(solver.mesh.size * per_element, what, "Use fewer elements or a lower order, or run it in time.")


class System:
    """Its vectors are NumPy's.

    Args:
        residual: of the discretisation.
        inputs: none of them traced.
        scaling: by default it is found from the start.
        hold_energy: whether a region that keeps its mass keeps its energy too, even if work is done on it.
    """

    def __init__(
        self, residual: Residual, inputs: Inputs, scaling: Scaling | None = None, hold_energy: bool = False
    ) -> None:
        self.residual, self.solver = residual, residual.solver_for(inputs)
        self._inputs, self.start = jax.device_put(inputs), np.asarray(inputs.start)
        weights = np.asarray(self.solver.weights).reshape(self.solver.mesh.size, -1)
        self._volumes = weights.sum(axis=1)
        self._roots = np.sqrt(weights / self._volumes[:, None])
        self._set(scaling or self._scaling_of_start())
        if scaling is None:
            held = self._conserved()
            if hold_energy and isinstance(self.solver.equation, Euler):
                held[:, -1, -1] = held[:, 0, 0]
            self._set(self.scaling._replace(held=held))

    def _set(self, scaling: Scaling) -> None:
        self.scaling, self._scaling = jax.tree.map(np.asarray, scaling), jax.device_put(scaling)
        self.sizes = self.scaling.units[0, 0] * self._roots[0, 0]
        """Of each variable."""

    def _scaling_of_start(self) -> Scaling:
        sizes, steps = map(np.asarray, self.residual.sizes(self._inputs))
        if steps.min() > 1e100:  # nothing moves yet, so any unit of time serves
            steps = self._volumes ** (1 / self.solver.dim)
        held = np.zeros((self.residual.regions.max() + 1, len(sizes), len(sizes)))
        return Scaling(sizes / self._roots[..., None], np.minimum(steps, steps[steps < 1e100].max()), held)

    def _conserved(self) -> Float[np.ndarray, "region variable variable"]:
        """The totals that no disturbance changes, found by trial. Between slanting walls, one may mix variables."""
        random, regions, variables = np.random.default_rng(0), self.residual.regions, len(self.sizes)
        x, count = self.vector(self.start), regions.max() + 1
        weights = (self._roots * (self._volumes / self.scaling.steps)[:, None])[..., None]
        totals, size = np.zeros((count, variables, variables + 3)), np.zeros(count)
        for trial in range(variables + 2):
            disturbed, direction = self._roots[..., None] * random.normal(size=(2, *weights.shape[:2], variables))
            product = self.linearised(x + 1e-6 * disturbed.ravel(), self.residual.no_lag)
            rates = weights * product(direction.ravel()).reshape(direction.shape)
            np.add.at(totals[..., trial], regions, rates.sum(axis=1))
            size += np.bincount(regions, (rates**2).sum(axis=(1, 2)))
        # A source may change a total at a rate that no disturbance alters.
        np.add.at(totals[..., -1], regions, (weights * self.at(x)[0].reshape(direction.shape)).sum(axis=1))
        directions, changes, _ = np.linalg.svd(np.nan_to_num(totals), full_matrices=False)
        kept = directions * (changes < CONSERVED * np.sqrt(size)[:, None])[:, None, :]
        return self.sizes[:, None] * (kept @ kept.swapaxes(1, 2)) / self.sizes

    # States and vectors

    def vector(self, q: State) -> Vector:
        return self.residual.vector(np.asarray(q), self.scaling)

    def state(self, x: Vector) -> Float[np.ndarray, "variable element *node"]:
        return np.asarray(self.residual.state(x, self.scaling))

    def largest_change(self, step: Vector) -> float:
        """At any node, as a fraction of its variable's size."""
        return float(np.abs(step.reshape(*self._roots.shape, -1) / self._roots[..., None]).max())

    def has_run_away(self, x: Vector) -> bool:
        """Long steps take a total that grows for ever to absurd sizes, beside which any rate looks like round-off."""
        return not self.largest_change(x - self.vector(self.start)) < RUNAWAY

    # The residual

    def at(self, x: Vector, lag: Lag | None = None, t: float = 0.0) -> tuple[Vector, Float[np.ndarray, " element"]]:
        """The residual, and the blend that the indicator asks for."""
        rates, blend = self.residual.rates(x, self._inputs, self._scaling, lag or self.residual.no_lag, t)
        return np.asarray(rates), np.asarray(blend)

    def linearised(self, x: Vector, lag: Lag, is_local: bool = False) -> Callable[[Vector], Vector]:
        """The Jacobian's product with a vector. If it `is_local`, it leaves out the totals, which read every node."""
        scaling = self._scaling._replace(held=np.zeros_like(self.scaling.held)) if is_local else self._scaling
        point, fixed = jax.device_put(x), (self._inputs, scaling, lag._replace(blend=jax.device_put(lag.blend)), 0.0)
        return lambda direction: np.asarray(self.residual.forward(point, direction, *fixed))

    def round_off(self, x: Vector) -> float:
        """The residual that rounding the state leaves."""
        rounding = np.finfo(float).eps * x * np.random.default_rng(0).normal(size=len(x))
        return float(np.linalg.norm(self.linearised(x, self.residual.no_lag)(rounding)))

    # Linear solves

    def jacobian(self, x: Vector, blend: Float[np.ndarray, " element"], is_transposed: bool = False) -> Jacobian:
        """At a fixed blend, and without the totals. It serves to precondition."""
        matrix = self.residual.colouring.jacobian(self.linearised(x, Lag(blend, 0.0), is_local=True))
        return Jacobian(matrix.T if is_transposed else matrix, self.residual.neighbours)

    def _preconditioner(self, jacobian: Jacobian, shift: float, is_transposed: bool = False) -> Preconditioner:
        (elements, nodes), regions, unit = self._roots.shape, self.residual.regions, np.eye(len(self.sizes))
        blocks = (self._roots.reshape(-1, 1, 1) * unit).astype(np.float32)
        means = sparse.bsr_array((blocks, np.arange(elements).repeat(nodes), np.arange(elements * nodes + 1)))

        held = (self.scaling.held * self.sizes / self.sizes[:, None])[regions]
        shares = self._volumes / np.bincount(regions, self._volumes)[regions]
        is_held = np.flatnonzero(np.abs(self.scaling.held).sum(axis=1).ravel() > 1e-9)
        gives, takes = (
            sparse.bsr_array((each, regions, np.arange(elements + 1))).tocsr()[:, is_held]
            for each in (held, shares[:, None, None] * unit)
        )
        if is_transposed:
            gives, takes = takes, gives
        return Preconditioner(jacobian, shift, means, gives, takes)

    @on_one_thread
    def implicit_step(
        self, x: Vector, rates: Vector, lag: Lag, cfl: float, jacobian: Jacobian, tolerance: float
    ) -> Solved:
        """Backward Euler's change over `cfl` stable steps, from one linearisation."""
        product, inverse = self.linearised(x, lag), self._preconditioner(jacobian, 1 / cfl)
        return _krylov(lambda step: step / cfl - product(step), inverse, rates, tolerance, restarts=3)

    @on_one_thread
    def response(self, x: Vector, b: Vector, tolerance: float, is_transposed: bool) -> Solved:
        """How far a root `x` moves when `b` is added to the residual, or the transpose of that."""
        point = jax.device_put(x)

        def transposed(cotangent: Vector) -> Vector:
            return np.asarray(self.residual.backward(point, cotangent, self._inputs, self._scaling))

        product = transposed if is_transposed else self.linearised(x, self.residual.no_lag)
        inverse = self._preconditioner(self.jacobian(x, self.at(x)[1], is_transposed), 1e-10, is_transposed)
        return _krylov(lambda step: -product(step), inverse, b, tolerance, restarts=20)

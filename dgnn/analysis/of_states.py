"""What a loss or an objective may ask of a state, each as `function(q, solver)`.

They work under `jax.jit`, `jax.grad` and `jax.vmap`, and follow `solver.with_nodes`. Axes before a state's own,
such as a trajectory's snapshots, are kept. The formulas are those of `fields` and `norms`, which the reports use.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dgnn.analysis import fields
from dgnn.analysis.norms import NORMS, safe_root, weighted_norms
from dgnn.basis import Basis, project
from dgnn.mesh import Geometry
from dgnn.physics import Euler
from dgnn.solver import Solver
from dgnn.support.arrays import namespace
from dgnn.support.errors import require, require_count

States = Float[ArrayLike, "... variable element node"]
Field = Float[ArrayLike, "... element node"]
"""Any values at a solver's nodes, of which there is an axis for each dimension: a state, an error, a vorticity."""


class Spectrum(NamedTuple):
    """An energy spectrum. It unpacks as `k, energy`.

    Example:
        >>> plt.loglog(*dgnn.analysis.spectrum(q, solver))
    """

    k: Float[Array, " shell"]
    """The wavenumbers: multiples of 2π over the box's longest side."""
    energy: Float[Array, "... shell"]
    """E(k), the energy per unit wavenumber."""


def _checked(values: Field, last_axes: tuple[int, ...], name: str) -> np.ndarray:
    """As an array of floats, which may be traced."""
    array = namespace(*jax.tree.leaves(values)).asarray(values)
    require(
        array.shape[-len(last_axes) :] == last_axes,
        f"{name} got an array of shape {array.shape}, and on this solver its shape must end in {last_axes}. "
        "Give the solver that the array belongs to, or change its order with dgnn.analysis.filter.",
    )
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def _of_each(function: Callable[[np.ndarray], ArrayLike], q: States, solver: Solver, name: str) -> Array:
    """`function` of one state, over any axes before the state's own, in the precision of `q`."""
    states = _checked(q, solver.shape, name)
    for _ in range(states.ndim - len(solver.shape)):
        function = jax.vmap(function)
    return jnp.asarray(function(states), states.dtype)


def _require_gas(name: str, solver: Solver, least_dim: int = 1) -> None:
    require(
        isinstance(solver.equation, Euler) and solver.equation.dim >= least_dim,
        f"{name} needs a gas{' in 2D or 3D' * (least_dim > 1)}, and this solver's equation is "
        f"{type(solver.equation).__name__} in {solver.equation.dim}D. Use the state's own variables.",
    )


def velocity(q: States, solver: Solver) -> Float[Array, "... dim element node"]:
    """A gas's velocity at the nodes.

    Args:
        q: a state, or several.
        solver: the solver that it belongs to.

    Example:
        >>> u, v = dgnn.analysis.velocity(q, solver)
    """
    _require_gas("velocity", solver)
    return _of_each(fields.velocity, q, solver, "velocity")


def vorticity(q: States, solver: Solver) -> Float[Array, "... component element node"]:
    """The curl of a gas's velocity inside each element, on any mesh.

    Args:
        q: a state, or several.
        solver: the solver that it belongs to.

    Returns:
        One component in 2D, and three in 3D.

    Example:
        >>> error = dgnn.analysis.vorticity(q, solver) - dgnn.analysis.vorticity(target, solver)
    """
    _require_gas("vorticity", solver, least_dim=2)
    return _of_each(lambda state: fields.vorticity(state, solver.current_geometry), q, solver, "vorticity")


def kinetic_energy(q: States, solver: Solver) -> Float[Array, "..."]:
    """The mean of ρ|u|²/2 over the domain.

    Args:
        q: a state of a gas, or several.
        solver: the solver that it belongs to.

    Example:
        >>> history = dgnn.analysis.kinetic_energy(run.q[:], solver)
    """
    _require_gas("kinetic_energy", solver)
    return _of_each(lambda state: fields.kinetic_energy(state, solver.current_geometry), q, solver, "kinetic_energy")


def enstrophy(q: States, solver: Solver) -> Float[Array, "..."]:
    """The mean of |ω|²/2 over the domain, where ω is the vorticity.

    Args:
        q: a state of a gas, or several.
        solver: the solver that it belongs to.

    Example:
        >>> gradient = jax.grad(dgnn.analysis.enstrophy)(q, solver)
    """
    return 0.5 * mean(vorticity(q, solver) ** 2, solver).sum(axis=-1)


def has_spectrum(solver: Solver) -> bool:
    """Whether `spectrum` works on `solver`: its mesh is a periodic box of equal, straight elements.

    Example:
        >>> boxes = [solver for solver in solvers if dgnn.analysis.has_spectrum(solver)]
    """
    return solver.boundaries.is_periodic_box and not solver.current_geometry.curved


def spectrum(q: States, solver: Solver) -> Spectrum:
    """The energy spectrum on a periodic box: of a gas's velocity, or of any other equation's variables.

    The field is sampled at twice as many even points as it has nodes, and its Fourier modes are summed in shells
    that are `k[0]` wide. So `energy.sum() * k[0]` is the mean of |u|²/2, without the mean flow's part.

    Args:
        q: a state, or several.
        solver: the solver that it belongs to.

    Example:
        >>> k, energy = dgnn.analysis.spectrum(q, solver)
    """
    require(
        has_spectrum(solver),
        "A spectrum needs a periodic box of equal, straight elements, and this mesh has boundaries, is curved or is "
        "unstructured. On such a mesh, part the scales with dgnn.analysis.low_pass.",
    )
    geometry, is_gas = solver.geometry, isinstance(solver.equation, Euler)

    def energy(state: np.ndarray) -> np.ndarray:
        return fields.shell_spectrum(fields.velocity(state) if is_gas else state, geometry)[1]

    return Spectrum(jnp.asarray(fields.shell_wavenumbers(geometry)), _of_each(energy, q, solver, "spectrum"))


def filter(field: Field, solver: Solver, order: int | Solver) -> Float[Array, "... element node"]:
    """A field on the nodes of another order: the Legendre filter, which keeps each total. Going up loses nothing.

    Args:
        field: a state, or any values at the solver's nodes.
        solver: the solver that it belongs to.
        order: the other order, or a solver of that order on the same mesh.

    Example:
        >>> target = dgnn.analysis.filter(fine_state, fine_solver, order=3)
    """
    values, source = _checked(field, solver.shape[1:], "filter"), solver.current_geometry
    if isinstance(order, Solver):
        target = order.current_geometry
        require(
            (target.mesh.dim, target.mesh.size) == (source.mesh.dim, source.mesh.size)
            and (source.curved or target.curved or target.mesh == source.mesh),
            "filter changes the order on one mesh, and these two solvers have different meshes. Give just the order.",
        )
    else:
        require(
            source is solver.geometry,
            "This solver's nodes were moved, so filter needs those of the other order too. Give as `order` a solver "
            "of that order, moved alike by with_nodes. Or use low_pass, which stays on this solver's nodes.",
        )
        target = Geometry(source.mesh, Basis(order, source.basis.family))
    return jnp.asarray(source.filtered(values, target), values.dtype)


def low_pass(field: Field, solver: Solver, order: int) -> Float[Array, "... element node"]:
    """A field's large scales, on the same nodes: its Legendre modes up to `order`. Each element keeps its mean.

    Args:
        field: a state, or any values at the solver's nodes.
        solver: the solver that it belongs to.
        order: the highest degree that is kept. With 0, only each element's mean is.

    Example:
        >>> small_scales = q - dgnn.analysis.low_pass(q, solver, order=1)
    """
    require_count("order", order, 0)
    values, basis, weights = _checked(field, solver.shape[1:], "low_pass"), solver.basis, solver.weights
    dim = len(solver.shape) - 2
    coarse = Basis(min(max(order, 1), basis.degree), basis.family)
    large = project(project(values, basis, coarse, dim), coarse, basis, dim) * (order > 0)
    # On a curved element the higher modes hold a little of the mean.
    nodes = tuple(range(-dim, 0))
    lost = ((values - large) * weights).sum(nodes, keepdims=True) / weights.sum(nodes, keepdims=True)
    return jnp.asarray(large + lost, values.dtype)


def mean(field: Field, solver: Solver) -> Float[Array, "..."]:
    """The mean over the domain, of each variable.

    Args:
        field: a state, or any values at the solver's nodes.
        solver: the solver that it belongs to.

    Example:
        >>> density, *momentum, energy = dgnn.analysis.mean(q, solver)
    """
    values, weights = _checked(field, solver.shape[1:], "mean"), solver.weights
    return jnp.asarray(fields.weighted_mean(values, weights), values.dtype)


def _norm(name: str, field: Field, solver: Solver) -> Float[Array, "..."]:
    """That one of `NORMS`, with the axes that the field has before its elements."""
    nodes = solver.shape[1:]
    values = _checked(field, nodes, "A norm")
    each = weighted_norms(values.reshape(-1, *nodes), solver.weights)[NORMS.index(name)]
    return jnp.asarray(each.reshape(values.shape[: -len(nodes)]), values.dtype)


def l1_norm(field: Field, solver: Solver, *, per_variable: bool = False) -> Float[Array, "..."]:
    """The integral of |field| over the domain. The arguments are those of `l2_norm`.

    Example:
        >>> error = dgnn.analysis.l1_norm(q - target, solver)
    """
    each = _norm("l1", field, solver)
    return each if per_variable else each.sum()


def l2_norm(field: Field, solver: Solver, *, per_variable: bool = False) -> Float[Array, "..."]:
    """The root of the integral of field² over the domain. Its gradient at a field of zeros is zero.

    Args:
        field: an error, or any values at the solver's nodes.
        solver: the solver that it belongs to.
        per_variable: whether to keep the axes before the elements. Without it, the result is one number.

    Example:
        >>> def momentum_loss(q, target, solver):
        ...     return dgnn.analysis.l2_norm((q - target)[1:-1], solver)
    """
    each = _norm("l2", field, solver)
    return each if per_variable else jnp.asarray(safe_root((each**2).sum()))


def max_norm(field: Field, solver: Solver, *, per_variable: bool = False) -> Float[Array, "..."]:
    """The largest |field| at any node. The arguments are those of `l2_norm`.

    Example:
        >>> worst = dgnn.analysis.max_norm(q - target, solver, per_variable=True)
    """
    each = _norm("linf", field, solver)
    return each if per_variable else each.max()

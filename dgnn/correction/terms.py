"""From a network's outputs, as pure numbers, to a term of the equation."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.correction.frames import Frame
from dgnn.correction.mesh_context import MeshContext
from dgnn.correction.operators import Operators, times

Nodal = Float[jax.Array, "variable node element"]
VISCOSITY = 0.1
"""The unit of an eddy viscosity, over the flow's speed times the width of an element per node squared."""
LEAST_SPEED = 0.05
"""In that unit, the flow counts as at least this fraction of the fastest wave."""


def mean_rate(frame: Frame) -> Float[jax.Array, " element"]:
    return jnp.asarray(sum(frame.rates[0] + frame.rates[1])) / frame.equation.dim


def stretch(frame: Frame, operators: Operators) -> Float[jax.Array, "node element"]:
    """The element's mean Jacobian over each node's."""
    weights = operators.basis.tensor_weights(operators.dim).reshape(-1, 1) / 2**operators.dim
    return weights.astype(frame.precision) / frame.fractions


def source(frame: Frame, operators: Operators, values: Nodal) -> Nodal:
    """Values with no mean on the reference element keep the totals of a curved one too."""
    return frame.to_conserved(values * (mean_rate(frame) * stretch(frame, operators)))


def _weak_derivative(operators: Operators) -> Float[np.ndarray, "node flux"]:
    """What each node gains from the fluxes (axis, node) inside the element. The gains sum to zero."""
    weights = operators.basis.tensor_weights(operators.dim).ravel()
    return np.hstack([derivative.T * weights for derivative in operators.derivatives])


def _outflows(operators: Operators) -> Float[np.ndarray, "face face_node flux"]:
    """What the fluxes (axis, node) carry out through each node of each face."""
    dim, faces = operators.dim, np.arange(2 * operators.dim)
    along = np.eye(dim)[faces // 2] * (2 * (faces % 2) - 1)[:, None]
    areas = operators.basis.tensor_weights(dim - 1).reshape(-1, 1, 1)
    return (along[:, None, :, None] * operators.faces[:, :, None] * areas).reshape(*operators.faces.shape[:2], -1)


def _onto_nodes(operators: Operators) -> Float[np.ndarray, "node face_place"]:
    return operators.faces.reshape(-1, operators.faces.shape[-1]).T


def lone_divergence(operators: Operators) -> Float[np.ndarray, "node flux"]:
    """`divergence` on the reference element, if its neighbours give no flux."""
    outflows = _outflows(operators)
    gains = _weak_derivative(operators) - 0.5 * _onto_nodes(operators) @ outflows.reshape(-1, outflows.shape[-1])
    return gains / operators.basis.tensor_weights(operators.dim).reshape(-1, 1)


def divergence(
    frame: Frame, operators: Operators, mesh: MeshContext, values: Float[jax.Array, "axis variable node element"]
) -> Nodal:
    """Minus the divergence of fluxes along the element's own axes. The sides of a face share the mean of theirs."""
    shapes, (dim, variables, _, elements) = frame.shapes, values.shape
    sizes = (frame.rates[0] + frame.rates[1]) * (shapes.volumes.sum(axis=0) / 2**dim)
    fluxes = frame.to_conserved(values.swapaxes(0, 1) * sizes[:, None]).reshape(variables, -1, elements)
    fluxes = fluxes.astype(frame.q.dtype)  # whatever they are, the rest conserves to the state's round-off
    outflows = times(_outflows(operators), fluxes)
    # On a boundary a face meets itself, so nothing passes.
    shared = 0.5 * (outflows - mesh.site.beyond(outflows))
    lost = times(_onto_nodes(operators), shared.reshape(variables, -1, elements))
    return (times(_weak_derivative(operators), fluxes) - lost) / mesh.shapes.volumes


def eddy_viscosity(frame: Frame, values: Float[jax.Array, "node element"]) -> Float[jax.Array, "node element"]:
    """Never negative."""
    width = 1 / (1 / frame.shapes.widths).mean(axis=0)
    speed = frame.flow_speed + LEAST_SPEED * mean_rate(frame) * width
    return jax.nn.softplus(values) * (VISCOSITY / frame.size**2 * frame.density * speed * width)

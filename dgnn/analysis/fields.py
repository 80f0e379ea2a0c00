"""Quantities derived from one state of a gas, (variable, element, node_x, ...).

They take a geometry, which is all that a store has. `dgnn.analysis.of_states` offers them by a solver.
All but the pictures, the scales, the jumps and `remesh` can be traced by JAX.
"""

from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import Float, Int

from dgnn.analysis.patches import patches
from dgnn.basis import along_nodes, remesh_matrix
from dgnn.mesh import Geometry, Mesh
from dgnn.support.arrays import namespace

PICTURE_POINTS = 8


def velocity(q: np.ndarray) -> np.ndarray:
    return q[1:-1] / q[0]


def velocity_gradient(q: np.ndarray, geometry: Geometry) -> np.ndarray:
    """[i, j] is d u_i / d x_j."""
    rows = [geometry.gradient(u) for u in velocity(q)]
    return namespace(*rows).stack(rows)


def vorticity(q: np.ndarray, geometry: Geometry) -> np.ndarray:
    """(component, ...), with one component in 2D."""
    g = velocity_gradient(q, geometry)
    return namespace(g).stack([g[j, i] - g[i, j] for i, j in ([(0, 1)] if len(g) == 2 else [(1, 2), (2, 0), (0, 1)])])


def schlieren(q: np.ndarray, geometry: Geometry) -> np.ndarray:
    """One where the density is even, and near zero in the steepest hundredth of the nodes."""
    steepness = np.linalg.norm(geometry.gradient(np.log(q[0])), axis=0)
    faint = 1e-3 / np.ptp(geometry.x[0])  # below it lies round-off
    return np.exp(-5 * steepness / max(np.percentile(steepness, 99), faint))


def weighted_mean(
    field: Float[np.ndarray, "... element node"], weights: Float[np.ndarray | jax.Array, " element *node"]
) -> Float[np.ndarray, "..."]:
    return (field * weights).sum(axis=tuple(range(-weights.ndim, 0))) / weights.sum()


def mean(field: np.ndarray, geometry: Geometry) -> float:
    average = weighted_mean(field, geometry.weights).sum()
    return float(average) if namespace(average) is np else average


def kinetic_energy(q: np.ndarray, geometry: Geometry) -> float:
    return mean(0.5 * (q[1:-1] * velocity(q)).sum(axis=0), geometry)


def turbulence_scales(q: np.ndarray, geometry: Geometry, viscosity: float) -> dict[str, float]:
    speed = np.sqrt(sum(mean((u - mean(u, geometry)) ** 2, geometry) for u in velocity(q)))
    microscale = speed / np.sqrt(mean((velocity_gradient(q, geometry) ** 2).sum(axis=(0, 1)), geometry))
    reynolds = mean(q[0], geometry) * speed * microscale / viscosity if viscosity else np.inf
    return {"u_rms": speed, "Taylor microscale": microscale, "Taylor Reynolds number": reynolds}


def tile(field: np.ndarray, elements: tuple[int, ...]) -> np.ndarray:
    """(..., element, point_x, ...) as one array (..., x, y, ...) over the whole box."""
    dim, lead = len(elements), field.ndim - len(elements) - 1
    blocks = field.reshape(*field.shape[:lead], *elements, *field.shape[-dim:])
    order = [*range(lead), *(lead + axis + part for axis in range(dim) for part in (0, dim))]
    return blocks.transpose(order).reshape(*field.shape[:lead], *(count * field.shape[-1] for count in elements))


def on_even_grid(field: np.ndarray, geometry: Geometry, points: int) -> np.ndarray:
    """Values at the centres of `points` equal cells per element and axis."""
    matrix = geometry.basis.interpolation((2 * np.arange(points) + 1) / points - 1)
    return tile(along_nodes(matrix, field, geometry.mesh.dim), tuple(geometry.box.elements))


def picture(field: np.ndarray, geometry: Geometry) -> np.ndarray:
    """A field on even points, for drawing; in 3D, on the plane z = L / 8. An unstructured mesh gives `patches`."""
    if not isinstance(geometry.mesh, Mesh):
        return patches(field, geometry)
    values = on_even_grid(field, geometry, PICTURE_POINTS)
    return values[..., values.shape[-1] // 8] if geometry.mesh.dim == 3 else values


def energy_spectrum(q: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """k and E(k) in shells one fundamental wavenumber wide, on a box. E integrates to <|u|^2> / 2."""
    return shell_spectrum(velocity(q), geometry)


def shell_spectrum(
    vector: Float[np.ndarray, "component element *node"], geometry: Geometry
) -> tuple[Float[np.ndarray, " shell"], Float[np.ndarray, " shell"]]:
    """k and E(k) of any field, as `energy_spectrum` gives them of the velocity. The mean is in no shell."""
    samples = on_even_grid(vector, geometry, 2 * geometry.basis.size)
    xp = namespace(samples)
    modes = xp.fft.fftn(samples, axes=tuple(range(1, samples.ndim)), norm="forward")
    energy = 0.5 * (modes.real**2 + modes.imag**2).sum(axis=0)
    width, shells, k = _shells(geometry)
    length = {} if xp is np else {"length": int(shells.max()) + 1}  # JAX must be told the size of the result
    return k, xp.bincount(shells, energy.ravel(), **length)[1 : 1 + len(k)] / width


def _shells(geometry: Geometry) -> tuple[float, Int[np.ndarray, " mode"], Float[np.ndarray, " shell"]]:
    """The shells' width, the shell of each Fourier mode, and the wavenumbers of those shells that are whole."""
    box, points = geometry.box, 2 * geometry.basis.size
    axes = [2 * np.pi * np.fft.fftfreq(n * points, side / (n * points)) for n, side in zip(box.elements, box.lengths)]
    width = 2 * np.pi / box.lengths.max()
    shells = np.rint(np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0) / width).astype(int)
    count = int(min(axis.max() for axis in axes) / width)
    return width, shells.ravel(), width * np.arange(1, count)


def shell_wavenumbers(geometry: Geometry) -> Float[np.ndarray, " shell"]:
    """The k of every spectrum on this box."""
    return _shells(geometry)[2]


def face_jumps(q: np.ndarray, geometry: Geometry, axis: int) -> np.ndarray:
    """Upper minus lower value across each element's upper face: (variable, element, face node, ...)."""
    lower, upper = np.tensordot(geometry.basis.interpolation([-1.0, 1.0]), q, (1, 2 + axis))
    grid = lower.reshape(len(q), *geometry.box.elements, *lower.shape[2:])
    return np.roll(grid, -1, 1 + axis).reshape(lower.shape) - upper


def remesh(q: np.ndarray, source: Geometry, target: Geometry, shifts: Iterable[float] = (0.0, 0.0, 0.0)) -> np.ndarray:
    """The L2 projection onto another division of the same box, after moving by these fractions of its sides."""
    dim = source.mesh.dim
    field = tile(q, tuple(source.box.elements))
    for old, new, shift in zip(source.box.elements, target.box.elements, shifts):
        matrix = remesh_matrix(source.basis, old, target.basis, new, shift)
        field = np.tensordot(field, matrix.reshape(*matrix.shape[:2], -1), (1, 2))
    field = field.transpose(0, *range(1, 2 * dim, 2), *range(2, 2 * dim + 1, 2))
    return field.reshape(len(q), *target.x.shape[1:])

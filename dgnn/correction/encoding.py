"""From a state to a network's inputs, and from its outputs to a term, by scalings that are fitted to data.

Each element's rough features are whitened and then divided by their own size, and its outputs are multiplied by
that size again. So a network sees numbers of order one in every element, on any mesh.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.correction import terms
from dgnn.correction.base import Outputs, Samples, Scalings, State
from dgnn.correction.features import Columns, Ends, Features, as_image, from_image
from dgnn.correction.frames import Frame, fields_of, frame_of
from dgnn.correction.mesh_context import MeshContext, mesh_context
from dgnn.correction.networks import soft_bound
from dgnn.correction.operators import Operators, times
from dgnn.correction.scaling import square_root
from dgnn.physics import Equation, Scalar
from dgnn.solver import Solver
from dgnn.support.errors import require

REACH = 4.0
"""In standard deviations. Beyond it, the smooth features level off."""
QUIET = 0.2
"""Of the typical size of the rough features: the least by which an element's are divided."""
INPUT_SIZE = 0.5
"""Of the features as the network sees them."""
GAIN = 0.2
"""The term for outputs of order one, over the term that the data ask for. An untrained network then does no harm."""
MEAN_GAIN = 0.2
"""A further factor on the mean of an element's forcing, as errors in that add up and never decay."""
FAINT = 0.01
"""Columns below this fraction of the typical one are not scaled up any further, as they may be round-off."""
MOST_ELEMENTS = 40_000
"""Elements to which the scalings are fitted."""
_operators = cache(Operators)


def ends_of(solver: Solver, t: Scalar) -> Ends:
    boundary = solver.problem.boundary
    return None if boundary is None else fields_of(solver.equation, jnp.asarray(boundary(t), solver.dtype).T)


class _Data(NamedTuple):
    """What the scalings are fitted to, for some elements of the training data."""

    smooth: Float[Scalar, "feature element"]
    rough: Float[Scalar, "variable place element"]
    target: Float[Scalar, "value element"]
    rate: Float[Scalar, " element"]


@dataclass(frozen=True)
class Encoding:
    """`box` is the number of elements along each axis, if the inputs are one image."""

    features: Features
    output: str
    precision: str
    box: tuple[int, ...] | None = None

    @classmethod
    def of(cls, solver: Solver, inputs: str, output: str, precision: str) -> "Encoding":
        operators = _operators(solver.basis, solver.equation.dim)
        derivatives = {"neighbours": solver.basis.size, "graph": solver.basis.size, "grid": 1}.get(inputs, 0)
        box = tuple(map(int, solver.geometry.box.elements)) if inputs == "grid" else None
        return cls(Features(operators, derivatives, inputs == "halo"), output, precision, box)

    @property
    def _size(self) -> int:
        return self.features.operators.basis.size

    @property
    def _dim(self) -> int:
        return self.features.operators.dim

    def widths(self, variables: int) -> tuple[int, int]:
        """Of the last axis of the inputs and of the outputs."""
        channels = {"forcing": variables, "flux": self._dim * variables, "viscosity": 1}[self.output]
        if self.box:
            return variables, channels
        return self.features.width(variables), channels * self._size**self._dim

    def frame(self, equation: Equation, mesh: MeshContext, q: State, scalings: Scalings) -> Frame:
        centre, units = (jnp.asarray(scalings[name]) for name in ("centre", "units"))
        return frame_of(equation, self._size, mesh.shapes, q, centre, units, self.precision)

    def inputs(self, frame: Frame, mesh: MeshContext, ends: Ends, scalings: Scalings) -> tuple[jax.Array, Scalar]:
        """The network's `x`, and the size of each element's rough features."""
        if self.box:
            return self._image(frame, mesh, ends, scalings), 1.0
        names = ("level", "spread", "input", "largest")
        level, spread, whitening, largest = (jnp.asarray(scalings[name], self.precision) for name in names)
        smooth = (self.features.smooth(frame) - level[:, None]) / spread[:, None]
        rough = _flat(whitening @ self.features.rough(frame, mesh, ends))
        size = _sizes(rough)
        x = INPUT_SIZE * jnp.concatenate([REACH * soft_bound(smooth / REACH), rough * (1 / size)])
        # Beyond the data the term levels off, so the scheme's own dissipation stops any mode that it lets grow.
        return x.T, largest * soft_bound(size / largest)

    def _image_jumps(self, frame: Frame, mesh: MeshContext, ends: Ends) -> Float[jax.Array, "variable node element"]:
        faces = self.features.operators.faces
        jumps = self.features.jumps(frame, mesh, ends)[0].reshape(len(frame.q), -1, frame.fields.shape[-1])
        return times(faces.reshape(-1, faces.shape[-1]).T, jumps)

    def _image(self, frame: Frame, mesh: MeshContext, ends: Ends, scalings: Scalings) -> jax.Array:
        """The fields, with the nodes on either side of a face moved apart until their jump shows."""
        assert self.box
        centre, units, gains = (scalings[name][:, None, None] for name in ("centre", "units", "input"))
        values = (frame.absolute(frame.fields) - centre) / units - gains * self._image_jumps(frame, mesh, ends)
        return as_image(values.astype(self.precision), self.box, self._size)

    def outputs(self, frame: Frame, mesh: MeshContext, y: jax.Array, size: Scalar, scalings: Scalings) -> Outputs:
        """The term that the network's outputs `y` stand for. It is zero on padding."""
        operators, (variables, nodes, elements) = self.features.operators, frame.fields.shape
        columns: Columns = (from_image(y, self._size).reshape(-1, elements) if self.box else y.T).astype(self.precision)

        def by_element(values: jax.Array) -> jax.Array:
            values = jnp.where(mesh.is_real, values, 0).astype(frame.q.dtype)
            return values.swapaxes(-1, -2).reshape(*values.shape[:-2], elements, *[self._size] * self._dim)

        if self.output == "viscosity":
            return Outputs(viscosity=by_element(terms.eddy_viscosity(frame, columns)))
        values = jnp.asarray(scalings["output"], self.precision) @ columns * size
        if self.output == "forcing":
            return Outputs(by_element(terms.source(frame, operators, values.reshape(variables, nodes, elements))))
        fluxes = values.reshape(self._dim, variables, nodes, elements)
        return Outputs(by_element(terms.divergence(frame, operators, mesh, fluxes)))

    def fitted(self, groups: Sequence[Samples], floor: float) -> Scalings:
        """`floor` limits the gain on faint directions of the inputs."""
        scalings = _field_scalings(groups)
        read, random = self._reader(groups[0].solver.equation, scalings), np.random.default_rng(0)
        parts = [_group_data(read, group, -(-MOST_ELEMENTS // len(groups)), random) for group in groups]
        data = _Data(*(np.concatenate(columns, axis=-1) for columns in zip(*parts)))
        require(
            len(data.rate), "No state of the training data is finite and physical. Check the data and their solver."
        )
        if self.box:
            jumps = np.sqrt((data.rough**2).mean(axis=(1, 2)))
            scalings["input"] = 1 / np.hypot(jumps, 0.1 * FAINT * scalings["units"])
        else:
            whitening = _rough_whitening(data.rough, floor)
            largest = np.quantile(_sizes(_flat(whitening @ data.rough)), 0.99)
            scalings |= _smooth_scalings(data.smooth)
            scalings |= {"input": whitening.astype(self.precision), "largest": np.asarray(max(largest, 1.0))}
        if self.output != "viscosity":
            moments = [self._target_moment(part, scalings) for part in parts if len(part.rate)]
            scalings["output"] = self._colouring(np.mean(moments, axis=0)).astype(self.precision)
        return scalings

    def _reader(self, template: Equation, scalings: Scalings) -> Callable[..., _Data]:
        @jax.jit
        def read(parameters: dict[str, Scalar], mesh: MeshContext, q: State, ends: Ends, target: State) -> _Data:
            frame = self.frame(template.with_parameters(parameters), mesh, q, scalings)
            rough = self._image_jumps(frame, mesh, ends) if self.box else self.features.rough(frame, mesh, ends)
            nodal = target.reshape(*target.shape[:2], -1).swapaxes(1, 2)
            wanted = frame.from_conserved(nodal / terms.stretch(frame, self.features.operators))
            return _Data(self.features.smooth(frame), rough, _flat(wanted), terms.mean_rate(frame))

        return read

    def _target_moment(self, data: _Data, scalings: Scalings) -> Float[np.ndarray, "value value"]:
        sizes = 1.0 if self.box else _sizes(_flat(scalings["input"] @ data.rough))
        return data.target @ data.target.T / ((data.rate * sizes) ** 2).sum()

    def _colouring(self, moment: Float[np.ndarray, "value value"]) -> Float[np.ndarray, "output output"]:
        """Outputs of order one then give a term with the correlations of the one that the data ask for."""
        if np.trace(moment) < 1e-14 * len(moment):  # the solver's own data, for a loss that needs no targets
            moment = 1e-4 * np.eye(len(moment))
        operators, nodes = self.features.operators, self._size**self._dim
        variables = np.eye(len(moment) // nodes)
        if self.output == "forcing":
            mean = operators.basis.tensor_weights(self._dim).ravel() / 2**self._dim
            return GAIN * np.kron(variables, np.eye(nodes) - (1 - MEAN_GAIN) * mean) @ square_root(moment, 3 * FAINT)
        inverse = np.linalg.pinv(terms.lone_divergence(operators)).reshape(self._dim, nodes, nodes)
        to_fluxes = np.vstack([np.kron(variables, part) for part in inverse])
        return GAIN * square_root(to_fluxes @ moment @ to_fluxes.T, 3 * FAINT)


def _flat(values: Float[Scalar, "variable place element"]) -> Float[Scalar, "feature element"]:
    return values.reshape(values.shape[0] * values.shape[1], values.shape[2])


def _sizes(whitened: Float[Scalar, "feature element"]) -> Float[Scalar, " element"]:
    return ((whitened * whitened).sum(axis=0) / max(1, len(whitened)) + QUIET**2) ** 0.5


def _field_scalings(groups: Sequence[Samples]) -> Scalings:
    """The mean of each field, and its standard deviation."""
    means, variances = [], []
    for solver, _, samples in groups:
        # One row of nodes of one length serves every mesh, so that JAX compiles its few operations once.
        nodes = np.concatenate([np.asarray(q, float).reshape(len(q), -1) for q, _, _ in samples], axis=1)
        fields = np.asarray(
            fields_of(solver.equation, nodes[:, np.random.default_rng(0).integers(0, nodes.shape[1], 2**14)])
        )
        means.append(fields.mean(axis=1))
        variances.append(fields.var(axis=1))
    centre = np.mean(means, axis=0)
    units = np.sqrt(np.mean(variances, axis=0) + np.var(means, axis=0) + (1e-4 * centre) ** 2)
    return {"centre": centre, "units": np.where(units > 1e-9 * units.max(), units, units.max() or 1.0)}


def _group_data(read: Callable[..., _Data], group: Samples, most: int, random: np.random.Generator) -> _Data:
    """Up to `most` finite elements. The mesh is padded to a power of two, so that many meshes share one program."""
    solver, count = group.solver, group.solver.shape[1]
    size = 1 << (count - 1).bit_length()
    mesh, places = jax.device_put(mesh_context(solver).padded(size)), np.arange(size).clip(max=count - 1)
    parameters = {name: float(value) for name, value in solver.equation.parameters.items()}
    kept, parts = -(-most // len(group.samples)), []
    for q, t, target in group.samples:
        q, target = (np.asarray(field, solver.dtype)[:, places] for field in (q, target))
        picks = random.permutation(count)[:kept]
        data = read(parameters, mesh, q, ends_of(solver, t), target)
        parts.append([np.asarray(part, float)[..., picks] for part in data])
    data = _Data(*(np.concatenate(columns, axis=-1) for columns in zip(*parts)))
    is_finite = np.isfinite(np.vstack([data.smooth, _flat(data.rough), data.target, data.rate])).all(axis=0)
    return _Data(*(part[..., is_finite] for part in data))


def _smooth_scalings(smooth: Float[np.ndarray, "feature element"]) -> Scalings:
    """A feature that hardly moves in training, as at one viscosity, must not swamp the network at another."""
    level = smooth.mean(axis=1)
    spread = np.hypot(smooth.std(axis=1), 0.25 * level)
    return {"level": level, "spread": np.hypot(spread, FAINT * spread.max() + 1e-6)}


def _rough_whitening(
    rough: Float[np.ndarray, "variable place element"], floor: float
) -> Float[np.ndarray, "variable place place"]:
    """Every element counts alike, whatever its size. The typical one comes out at a size of one.

    All variables share one floor. A faint pressure would else be magnified until the network fed sound waves.
    """
    variables, places, _ = rough.shape
    norms = np.linalg.norm(_flat(rough), axis=0)
    if norms.mean() < 1e-6:  # data with nothing rough in them
        return np.stack([np.eye(places) / FAINT] * variables)
    directions = rough / np.hypot(norms, QUIET * norms.mean())
    variances, axes = np.linalg.eigh(directions @ directions.swapaxes(1, 2))
    matrices = (axes / np.sqrt(variances.clip(0) + floor**2 * variances.mean())[:, None]) @ axes.swapaxes(1, 2)
    return matrices / np.sqrt((_flat(matrices @ rough) ** 2).mean(axis=0)).mean()

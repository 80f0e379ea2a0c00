"""From a state to a network's inputs, and from its outputs to a term, by scalings that are fitted to data.

Each element's rough features are whitened and then divided by their own size, and its outputs are multiplied by
that size again. So a network sees numbers of order one in every element, on any mesh.
"""

import math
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
from dgnn.correction.features import Columns, Ends, Features, Operators, as_image, from_image, times
from dgnn.correction.frames import Frame, fields_of, frame_of
from dgnn.correction.mesh_context import MeshContext, mesh_context
from dgnn.correction.networks import soft_bound
from dgnn.correction.scaling import square_root, whitening
from dgnn.physics import Equation, Scalar
from dgnn.solver import Solver
from dgnn.support.errors import require

REACH = 4.0
"""In standard deviations. Beyond it, the smooth features level off."""
QUIET = 0.2
"""Of the typical size of the rough features: the least by which an element's are divided."""
GAIN = 0.3
"""The term for outputs of order one, over the term that the data ask for. An untrained network then does no harm."""
FAINT = 0.01
"""Columns below this fraction of the typical one are not scaled up any further, as they may be round-off."""
MOST_ROWS = 40_000
"""Elements to which the scalings are fitted."""
_operators = cache(Operators)


def ends_of(solver: Solver, t: Scalar) -> Ends:
    boundary = solver.problem.boundary
    return None if boundary is None else fields_of(solver.equation, jnp.asarray(boundary(t), solver.dtype).T)


class _Rows(NamedTuple):
    """Of the training data, with a row for each element."""

    smooth: Float[np.ndarray, "row feature"]
    rough: Float[np.ndarray, "row feature"]
    target: Float[np.ndarray, "row value"]
    rate: Float[np.ndarray, "row 1"]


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
        derivatives = {"neighbours": solver.basis.size, "graph": 2, "grid": 1}.get(inputs, 0)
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
        return frame_of(equation, self._size, mesh.shapes, q, centre, units)

    def inputs(self, frame: Frame, mesh: MeshContext, ends: Ends, scalings: Scalings) -> tuple[jax.Array, Scalar]:
        """The network's `x`, and the size of each element's rough features."""
        if self.box:
            return self._image(frame, mesh, ends, scalings), 1.0
        centre, spread, whiten = (jnp.asarray(scalings[name], self.precision) for name in ("level", "spread", "input"))
        smooth = (self.features.smooth(frame).T.astype(self.precision) - centre) / spread
        rough = self.features.rough(frame, mesh, ends).astype(self.precision).T @ whiten
        size = _sizes(rough)
        return jnp.concatenate([REACH * soft_bound(smooth / REACH), rough / size[:, None]], axis=1), size

    def _image_jumps(self, frame: Frame, mesh: MeshContext, ends: Ends) -> Float[jax.Array, "variable node element"]:
        faces = self.features.operators.faces
        jumps = self.features.jumps(frame, mesh, ends)[0].reshape(len(frame.q), -1, frame.q.shape[-1])
        return times(faces.reshape(-1, faces.shape[-1]).T, jumps)

    def _image(self, frame: Frame, mesh: MeshContext, ends: Ends, scalings: Scalings) -> jax.Array:
        """The fields, with the nodes on either side of a face moved apart until their jump shows."""
        assert self.box
        centre, units, gains = (scalings[name][:, None, None] for name in ("centre", "units", "input"))
        values = (frame.fields - centre) / units - gains * self._image_jumps(frame, mesh, ends)
        return as_image(values.astype(self.precision), self.box, self._size)

    def outputs(self, frame: Frame, mesh: MeshContext, y: jax.Array, size: Scalar, scalings: Scalings) -> Outputs:
        """The term that the network's outputs `y` stand for. It is zero on padding."""
        operators, (variables, nodes, elements) = self.features.operators, frame.q.shape
        columns: Columns = (from_image(y, self._size).reshape(-1, elements) if self.box else y.T).astype(self.precision)

        def by_element(values: jax.Array) -> jax.Array:
            values = jnp.where(mesh.is_real, values, 0).astype(frame.q.dtype)
            return values.swapaxes(-1, -2).reshape(*values.shape[:-2], elements, *[self._size] * self._dim)

        if self.output == "viscosity":
            return Outputs(viscosity=by_element(terms.eddy_viscosity(frame, columns.astype(frame.q.dtype))))
        values = (jnp.asarray(scalings["output"], self.precision) @ columns * size).astype(frame.q.dtype)
        if self.output == "forcing":
            return Outputs(by_element(terms.source(frame, operators, values.reshape(variables, nodes, elements))))
        fluxes = values.reshape(self._dim, variables, nodes, elements)
        return Outputs(by_element(terms.divergence(frame, operators, mesh, fluxes)))

    def fitted(self, groups: Sequence[Samples], floor: float) -> Scalings:
        """`floor` limits the gain on faint directions of the inputs."""
        scalings = _field_scalings(groups)
        read, random = self._reader(groups[0].solver.equation, scalings), np.random.default_rng(0)
        parts = [_group_rows(read, group, -(-MOST_ROWS // len(groups)), random) for group in groups]
        smooth, rough = (np.concatenate([getattr(part, name) for part in parts]) for name in ("smooth", "rough"))
        require(len(smooth), "No state of the training data is finite and physical. Check the data and their solver.")
        if self.box:
            jumps = np.sqrt((rough.reshape(len(rough), len(scalings["units"]), -1) ** 2).mean(axis=(0, 2)))
            scalings["input"] = 1 / np.hypot(jumps, 0.1 * FAINT * scalings["units"])
        else:
            scalings |= _smooth_scalings(smooth) | {"input": _rough_whitening(rough, floor).astype(self.precision)}
        if self.output != "viscosity":
            moments = [self._target_moment(part, scalings) for part in parts if len(part.rate)]
            scalings["output"] = self._colouring(np.mean(moments, axis=0)).astype(self.precision)
        return scalings

    def _reader(self, template: Equation, scalings: Scalings) -> Callable[..., _Rows]:
        @jax.jit
        def read(parameters: dict[str, Scalar], mesh: MeshContext, q: State, ends: Ends, target: State) -> _Rows:
            frame = self.frame(template.with_parameters(parameters), mesh, q, scalings)
            rough = self._image_jumps(frame, mesh, ends) if self.box else self.features.rough(frame, mesh, ends)
            nodal = target.reshape(*target.shape[:2], -1).swapaxes(1, 2)
            wanted = frame.from_conserved(nodal / terms.stretch(frame, self.features.operators))
            columns = self.features.smooth(frame), rough, wanted, terms.mean_rate(frame)[None]
            return _Rows(*(part.reshape(math.prod(part.shape[:-1]), q.shape[1]).T for part in columns))

        return read

    def _target_moment(self, rows: _Rows, scalings: Scalings) -> Float[np.ndarray, "value value"]:
        sizes = 1.0 if self.box else _sizes(rows.rough @ scalings["input"])
        return rows.target.T @ rows.target / ((rows.rate[:, 0] * sizes) ** 2).sum()

    def _colouring(self, moment: Float[np.ndarray, "value value"]) -> Float[np.ndarray, "output output"]:
        """Outputs of order one then give a term with the correlations of the one that the data ask for."""
        if np.trace(moment) < 1e-14 * len(moment):  # the solver's own data, for a loss that needs no targets
            moment = 1e-4 * np.eye(len(moment))
        if self.output == "flux":
            nodes = self._size**self._dim
            inverse = np.linalg.pinv(terms.lone_divergence(self.features.operators)).reshape(self._dim, nodes, nodes)
            to_fluxes = np.vstack([np.kron(np.eye(len(moment) // nodes), part) for part in inverse])
            moment = to_fluxes @ moment @ to_fluxes.T
        return GAIN * square_root(moment, 3 * FAINT)


def _sizes(whitened: Scalar) -> Scalar:
    return ((whitened * whitened).sum(axis=1) / max(1, whitened.shape[1]) + QUIET**2) ** 0.5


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


def _group_rows(read: Callable[..., _Rows], group: Samples, most: int, random: np.random.Generator) -> _Rows:
    """Up to `most` finite rows. The mesh is padded to a power of two, so that many meshes share one program."""
    solver, count = group.solver, group.solver.shape[1]
    size = 1 << (count - 1).bit_length()
    mesh, places = jax.device_put(mesh_context(solver).padded(size)), np.arange(size).clip(max=count - 1)
    parameters = {name: float(value) for name, value in solver.equation.parameters.items()}
    kept, parts = -(-most // len(group.samples)), []
    for q, t, target in group.samples:
        q, target = (np.asarray(field, solver.dtype)[:, places] for field in (q, target))
        picks = random.permutation(count)[:kept]
        parts.append([np.asarray(part, float)[picks] for part in read(parameters, mesh, q, ends_of(solver, t), target)])
    rows = [np.concatenate(part) for part in zip(*parts)]
    is_finite = np.isfinite(np.hstack(rows)).all(axis=1)
    return _Rows(*(part[is_finite] for part in rows))


def _smooth_scalings(rows: Float[np.ndarray, "row feature"]) -> Scalings:
    """A feature that hardly moves in training, as at one viscosity, must not swamp the network at another."""
    level = rows.mean(axis=0)
    spread = np.hypot(rows.std(axis=0), 0.25 * level)
    return {"level": level, "spread": np.hypot(spread, FAINT * spread.max() + 1e-6)}


def _rough_whitening(rows: Float[np.ndarray, "row feature"], floor: float) -> Float[np.ndarray, "feature feature"]:
    """Every element counts alike, whatever its size. The typical one comes out at a size of one."""
    if not rows.shape[1]:
        return np.zeros((0, 0))
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    directions = rows / np.hypot(norms, QUIET * norms.mean() + 1e-6)
    moment = directions.T @ directions / len(rows)
    matrix = whitening(moment + FAINT**2 / len(moment) * np.eye(len(moment)), floor)
    typical = np.sqrt(((rows @ matrix) ** 2).mean(axis=1)).mean()
    # Data with nothing rough in them leave the features at a hundredth of the units.
    return matrix / typical if norms.mean() > 1e-6 else np.eye(len(moment)) / FAINT

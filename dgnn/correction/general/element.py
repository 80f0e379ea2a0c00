"""What an element shows to the network, and what it makes of the answer. The kernel is printed from these functions.

A state here is (variable, node, element). The fields are the velocity and the pressure.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial import Legendre

from dgnn.basis import Basis
from dgnn.correction.general.shapes import RANGES, Range, Shapes, fade
from dgnn.correction.general.symmetry import Label, Space
from dgnn.mesh.faces import face_nodes
from dgnn.physics import Euler, Scalar
from dgnn.physics.gas_point import Gas
from dgnn.physics.gauge import GaugedEuler
from dgnn.solver import PolynomialForcing
from dgnn.solver.step_size import courant_numbers
from dgnn.solver.time import FITTED

MACH = (0.6, 0.85)
STEEPNESS = (0.015**2, 0.04**2)
LOUDNESS = (0.7, 2.0)
"""Between these values the correction fades out. `Range` has more.
Steepness is the mean square of the pressure's jumps over rho c^2, which shows where a shock is forming.
Loudness is that of the pressure's jumps over the velocity's. It stops any sound wave that the model lets grow."""
SMOOTHNESS = 3e-4
"""The correction halves where the jumps' mean square is this share of the other features'."""
FAINT = 1e-6
"""Of the speed of sound. Jumps below it may be round-off."""
CONVECTION, DIFFUSION = 2.0, 30.0
"""They make the two rates about as large as the terms that they stand for."""
COURANT, FEATURES = 4.0, 2.0
"""They make the Courant number, and the latents that the gates read, of about unit size."""
OWN_STEPS, CROSSED_NODES = 4.1, 1.5
"""An element's own interval holds at most so many of its stable steps, and the flow passes at most so many nodes."""
KINDS = ("sound", "pressure", "diffusion", "convection")

State = Float[jax.Array, "variable node element"]
Traces = Float[jax.Array, "derivative field face face_node element"]
WallVelocity = Float[jax.Array, "dim face face_node element"] | None


class Inputs(NamedTuple):
    features: Float[jax.Array, "feature element"]
    """Speeds, which vanish on a uniform flow."""
    gates: Float[jax.Array, "gate element"]
    """Pure numbers."""
    rates: Float[jax.Array, "kind axis element"]
    """The factors on the units of each of KINDS, with all fading in them."""
    in_range: Float[jax.Array, " element"]
    scale: Float[jax.Array, " element"] | None = None
    """Makes pure numbers of the features, so that gates can read their pattern. The first edition has none."""


class Answer(NamedTuple):
    """Gains of the conserved variables per unit time. Over the mesh they sum to minus what the walls take.

    The terms of a polynomial in time follow one another on each array's first axis.
    """

    own: State
    given: Float[jax.Array, "variable face face_node element"]
    """To the neighbours."""
    to_walls: Float[jax.Array, "dim face face_node element"]


def _times(matrix: np.ndarray, values: jax.Array) -> jax.Array:
    """A constant matrix (..., node) on values (field, node, element), as (field, ..., element)."""
    return jnp.einsum("rn,fne->fre", matrix.reshape(-1, matrix.shape[-1]).astype(values.dtype), values).reshape(
        len(values), *matrix.shape[:-1], -1
    )


def _mean_square(values: jax.Array) -> jax.Array:
    """Of vectors along the first axis."""
    rows = values.reshape(-1, values.shape[-1])
    return (rows * rows).sum(axis=0) * (len(values) / len(rows))


def _along(frame: Scalar, vectors: jax.Array) -> jax.Array:
    """frame (a, b, element) times vectors (b, ..., element)."""
    return (frame.reshape(*frame.shape[:2], *[1] * (vectors.ndim - 2), -1) * vectors).sum(axis=1)


@dataclass(frozen=True)
class Element:
    basis: Basis
    dim: int
    terms: int = 1
    """The Legendre polynomials in time that make up the forcing over a correction interval."""
    edition: int = 1
    """The second has gates on the Courant number, acts on sliding walls, and has a wider range."""

    @property
    def range(self) -> Range:
        return RANGES[self.edition]

    @cached_property
    def _faces(self) -> Float[np.ndarray, "face face_node node"]:
        return np.eye(self.basis.size**self.dim)[face_nodes(self.basis.size, self.dim)]

    @cached_property
    def _derivatives(self) -> Float[np.ndarray, "axis node node"]:
        eye = np.eye(self.basis.size)
        axes = range(self.dim)
        return np.array([reduce(np.kron, [self.basis.derivative if a == b else eye for b in axes]) for a in axes])

    @cached_property
    def _linear_modes(self) -> tuple[Float[np.ndarray, "mode node"], Float[np.ndarray, "node mode"]]:
        """From nodal values to the constant and the slopes, and back."""
        degrees = np.array(list(product(range(self.basis.size), repeat=self.dim))).sum(axis=1)
        to_modes = reduce(np.kron, [self.basis.to_modes] * self.dim)
        return to_modes[degrees < 2], np.linalg.inv(to_modes)[:, degrees < 2]

    def _places(self, name: str, where: str, vector: bool = False) -> list[Label]:
        """The labels of one array, in its own order."""
        size, axes = self.basis.size, range(self.dim)
        ticks = (-1, 1) if where == "corners" else range(1 - size, size, 2)
        if where in ("nodes", "corners"):
            places = list(product(ticks, repeat=self.dim))
        elif where in ("face nodes", "faces"):
            others = list(product(ticks if where == "face nodes" else (0,), repeat=self.dim - 1))
            places = [(*rest[:a], side, *rest[a:]) for a in axes for side in (-size, size) for rest in others]
        else:
            places = [(0,) * self.dim]
        tags = [(a,) for a in axes] if vector or where == "axes" else [()]
        return [Label(name, place, tag, vector) for tag in tags for place in places]

    def _fields(self, name: str, where: str) -> list[Label]:
        return self._places(f"{name} velocity", where, vector=True) + self._places(f"{name} pressure", where)

    @cached_property
    def features(self) -> Space:
        jumps = [self._fields(f"jump {order}", "face nodes") for order in range(self.basis.size)]
        return Space.of(self._fields("own", "nodes"), *jumps)

    @cached_property
    def pressure_slots(self) -> Bool[np.ndarray, " slot"]:
        return np.array([not slot.is_vector for slot in self.features.slots])

    @cached_property
    def gates(self) -> Space:
        return Space.of(
            self._places("direction", "nodes", vector=True),
            *(self._places(name, "faces") for name in ("size ratio", "boundary", "no slip")),
            *(self._places(name, "axes") for name in ("stiffness", "diffusion", "aspect")),
            self._places("skew", "corners"),
            *(
                self._places(name, "centre")
                for name in ("mach", "viscosity", "unresolved", "roughness", "noise", "one")
            ),
            self._places("courant vector", "centre", vector=True) if self.edition > 1 else (),
            *(self._places(name, "centre") for name in ("courant", "coarseness") if self.edition > 1),
        )

    @cached_property
    def acoustic_outputs(self) -> Space:
        """Sound is stiff, so it may only change the fluxes on faces. An error then stays bounded as Mach falls."""
        names = [f"{name} {term}" for term in range(self.terms) for name in ("outflow", "push")]
        return Space.of(*(self._places(name, "face nodes") for name in names))

    @cached_property
    def slow_outputs(self) -> Space:
        def of_term(term: int) -> list[Label]:
            return self._fields(f"change {term}", "nodes") + self._places(f"traction {term}", "face nodes", vector=True)

        return Space.of(*map(of_term, range(self.terms)))

    def traces(self, gas: Euler, q: State, shapes: Shapes) -> Traces:
        """The fields and their outward derivatives, each scaled so that the first mode that is lost counts as one."""
        point = gas.primitives(tuple(q))
        fields, faces = jnp.stack([*point.velocity, point.pressure]), np.arange(2 * self.dim)
        lost = Legendre.basis(self.basis.size)
        slopes = shapes.slopes * (1 / float(lost.deriv()(1)))
        by_axis = _times(self._faces @ self._derivatives[:, None], fields)
        traces = [_times(self._faces, fields), (by_axis * slopes).sum(axis=1)]
        # Higher derivatives follow the element's own lines. True ones cost more, and trained no better.
        across = jnp.stack([shapes.slopes[face // 2, face] for face in faces])
        for order in range(2, self.basis.size):
            matrix = self._faces @ np.linalg.matrix_power(self._derivatives, order)[faces // 2]
            traces.append(_times(matrix / lost.deriv(order)(1), fields) * across**order)
        return jnp.stack(traces)

    def _means(self, gas: Euler, point: Gas, shapes: Shapes) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each node's share of the volume, the mean density, and the speed of sound."""
        shares = shapes.volumes * (1 / shapes.volumes.sum(axis=0))
        density, pressure = ((shares * values).sum(axis=0) for values in (point.density, point.pressure))
        pressure = pressure + gas.ambient if isinstance(gas, GaugedEuler) else pressure
        return jnp.asarray(shares), density, jnp.sqrt(gas.gamma * pressure / density)

    def fraction_of_step(self, gas: Euler, q: State, shapes: Shapes, dt: Scalar, parts: int) -> jax.Array:
        """Each element's correction interval over `dt`: one, halved until it is short enough, down to 1 / `parts`."""
        point, courant = gas.primitives(tuple(q)), courant_numbers(self.basis, FITTED, 0.5, self.dim)
        shares, _, sound = self._means(gas, point, shapes)
        stretches = 2 / shapes.widths
        carried = _along(shapes.normals, jnp.stack(point.velocity)) * stretches[:, None]
        flow = jnp.sqrt((shares * carried * carried).sum(axis=(0, 1)))

        # The rates add as in `StepLimit`, from the element's means in place of its worst node.
        waves = (
            sound * (stretches**courant.norm).sum(axis=0) ** (1 / courant.norm) / courant.sound + flow / courant.flow
        )
        diffusivity = (shares * gas.diffusivity(point)).sum(axis=0)
        diffusion = diffusivity * (stretches * stretches).sum(axis=0) / courant.diffusion
        steps = (waves * jnp.sqrt(waves) + diffusion * jnp.sqrt(diffusion)) ** (2 / 3)
        excess = dt * jnp.maximum(steps / OWN_STEPS, flow * (self.basis.size / 2 / CROSSED_NODES))
        fraction = jnp.ones_like(excess)
        for _ in range(parts.bit_length() - 1):
            fraction = jnp.where(fraction * excess > 1, 0.5 * fraction, fraction)
        return fraction

    def _jumps(self, own: Traces, beyond: Traces, shapes: Shapes, wall: WallVelocity) -> list[jax.Array]:
        """On a wall the velocity jumps to the wall's. Nothing else jumps on a boundary."""
        jumps = [shapes.inner[:, None] * ((-1) ** order * beyond[order] - own[order]) for order in range(len(own))]
        velocity = own[0, :-1]
        through = (velocity * shapes.face_normals).sum(axis=0) * shapes.slip[:, None]
        slip = velocity if wall is None else velocity - wall
        to_wall = -2 * (slip * shapes.no_slip[:, None] + through * shapes.face_normals)
        return [jnp.concatenate([jumps[0][:-1] + to_wall, jumps[0][-1:]]), *jumps[1:]]

    def inputs(
        self, gas: Euler, q: State, own: Traces, beyond: Traces, shapes: Shapes, dt: Scalar, wall: WallVelocity = None
    ) -> Inputs:
        point = gas.primitives(tuple(q))
        shares, density, sound = self._means(gas, point, shapes)
        velocity, admittance = jnp.stack(point.velocity), 1 / (density * sound)
        floor = (FAINT * sound) ** 2
        square_speed = (shares * (velocity * velocity).sum(axis=0)).sum(axis=0) + floor
        speed = jnp.sqrt(square_speed)

        def in_frame(fields: jax.Array) -> jax.Array:
            return jnp.concatenate([_along(shapes.normals, fields[:-1]), admittance * fields[-1:]])

        nodal = in_frame(jnp.concatenate([velocity, point.pressure[None] - point.pressure[:1]]))
        to_linear, from_linear = self._linear_modes
        features = [
            nodal - _times(from_linear, _times(to_linear, nodal)),
            *map(in_frame, self._jumps(own, beyond, shapes, wall)),
        ]

        # Only the jumps of the value and of the slope vanish at the scheme's own order on every mesh.
        sizes = [_mean_square(values[:-1]) for values in features]
        jumps, others = sizes[1] + sizes[2], sum(sizes[3:], 0.01 * sizes[0])
        noise = _mean_square(features[1][-1:]) + _mean_square(features[2][-1:])
        roughness, mach = jumps / square_speed, speed / sound
        inverse_widths = 1 / shapes.widths
        stiffness = dt * (sound + speed) * inverse_widths
        in_range = shapes.trust * fade(mach, *MACH) * fade(roughness, *self.range.roughness)
        in_range *= fade(reduce(jnp.maximum, stiffness), *self.range.stiffness) * fade(noise / sound**2, *STEEPNESS)
        strength = in_range * fade(noise / (jumps + floor), *LOUDNESS) * jumps / (jumps + SMOOTHNESS * others + floor)

        diffusion = DIFFUSION * getattr(gas, "viscosity", 0.0) / density * inverse_widths
        # A held forcing that acted much faster than once in a hold would overshoot.
        viscous_rate = diffusion * inverse_widths / (1 + diffusion * inverse_widths * dt)
        rates = [
            jnp.ones_like(inverse_widths),
            sound * inverse_widths,
            viscous_rate,
            CONVECTION * speed * inverse_widths,
        ]
        mean_diffusion = diffusion.sum(axis=0) * (1 / self.dim)
        gates: list[Scalar] = [
            nodal[:-1] * (1 / speed),
            shapes.size_ratios,
            1 - shapes.inner,
            shapes.no_slip,
            stiffness - 2,
            viscous_rate * dt,
            shapes.widths * (self.dim / shapes.widths.sum(axis=0)) - 1,
            shapes.skews,
            2 * mach,
            mean_diffusion / (mean_diffusion + speed),
            jumps / (jumps + 0.3 * others + floor),
            roughness / (roughness + 0.003),
            3 * noise / (3 * noise + jumps + floor),
            jnp.ones_like(mach),
        ]
        if self.edition > 1:
            crossed = COURANT * dt * inverse_widths
            gates.append((shares * nodal[:-1]).sum(axis=1) * crossed)
            gates.append(speed * crossed.sum(axis=0) * (1 / self.dim))
            gates.append(2 * roughness / (roughness + 0.15))
        column, gate_column = (
            jnp.concatenate([part.reshape(-1, q.shape[-1]) for part in parts]) for parts in (features, gates)
        )
        scale = FEATURES / jnp.sqrt((column * column).sum(axis=0) + floor) if self.edition > 1 else None
        return Inputs(column, gate_column, strength * jnp.stack(rates), in_range, scale)

    def answer(
        self, gas: Euler, q: State, acoustic: jax.Array, slow: jax.Array, shapes: Shapes, wall: WallVelocity = None
    ) -> Answer:
        """From the network's two columns of outputs."""
        columns = zip(jnp.split(acoustic, self.terms), jnp.split(slow, self.terms))
        by_term = [self._term(gas, q, *own, shapes, wall) for own in columns]
        return Answer._make(map(jnp.concatenate, zip(*by_term)))

    def _term(
        self, gas: Euler, q: State, acoustic: jax.Array, slow: jax.Array, shapes: Shapes, wall: WallVelocity
    ) -> Answer:
        dim, count = self.dim, q.shape[-1]
        point = gas.primitives(tuple(q))
        shares, density, sound = self._means(gas, point, shapes)
        velocity, nodal_values = jnp.stack(point.velocity), (dim + 1) * q.shape[1]
        nodal = slow[:nodal_values].reshape(dim + 1, -1, count)
        duals = jnp.swapaxes(shapes.duals, 0, 1)

        # Inside: an acceleration and an isentropic compression, less their means, so that the element's totals stay.
        force, compression = point.density * _along(duals, nodal[:-1]), nodal[-1] * (density / sound)
        work = (force * velocity).sum(axis=0) + compression * point.enthalpy
        inside = jnp.concatenate([compression[None], force + compression * velocity, work[None]])
        inside = (inside - (shares * inside).sum(axis=1, keepdims=True)) * shapes.volumes

        # On faces: mass that carries its momentum and enthalpy, and a force that does work.
        on_face = _times(self._faces, jnp.concatenate([velocity, point.enthalpy[None]]))
        outflow, push = acoustic.reshape(2, *shapes.areas.shape) * (density * shapes.areas)
        lengths = jnp.stack([0.1 * density * shapes.widths[face // 2] for face in range(2 * dim)])
        traction = _along(duals, slow[nodal_values:].reshape(dim, *shapes.areas.shape)) * (
            lengths[:, None] * shapes.areas
        )
        push = push * sound * shapes.face_normals
        force = push + traction
        energy = outflow * on_face[-1] + (force * on_face[:-1]).sum(axis=0)
        given = jnp.concatenate([outflow[None], force + outflow * on_face[:-1], energy[None]]) * shapes.inner[:, None]
        to_walls = force * shapes.no_slip[:, None] + push * shapes.slip[:, None]
        work = given[-1] if wall is None else given[-1] + (force * wall).sum(axis=0) * shapes.no_slip[:, None]
        lost = jnp.concatenate([given[:1], given[1:-1] + to_walls, work[None]])
        return Answer(inside - self.onto_nodes(lost), given, to_walls)

    def first_force(self, answer: Answer) -> Float[jax.Array, "dim face element"]:
        """What the walls take as the correction interval begins."""
        terms = answer.to_walls.reshape(self.terms, self.dim, *answer.to_walls.shape[1:])
        return PolynomialForcing(terms).at(0.0).sum(axis=2)

    def onto_nodes(self, on_faces: Float[jax.Array, "variable face face_node element"]) -> State:
        flat = on_faces.reshape(len(on_faces), -1, on_faces.shape[-1])
        return _times(self._faces.reshape(flat.shape[1], -1).T, flat)

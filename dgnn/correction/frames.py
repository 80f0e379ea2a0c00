"""Each element's own units and axes, in which elements of any size, shape and orientation look alike.

A field here is (variable, ..., element).
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
from jaxtyping import Float

from dgnn.correction.general.shapes import Shapes
from dgnn.physics import Equation, Euler, Scalar, Values

Fields = Float[jax.Array, "variable *place element"]
TINY = 1e-20
"""Under a square root, it keeps the gradient finite on a flow at rest."""


def _is_gas(equation: Equation) -> bool:
    return isinstance(equation, Euler) and len(equation.variables) == equation.dim + 2


def fields_of(equation: Equation, q: Values) -> Fields:
    """What a network reads: a gas's density, velocity and pressure, or any other equation's observables."""
    if not _is_gas(equation):
        return jnp.stack(equation.observables(tuple(q)))
    gas = equation.primitives(tuple(q))
    return jnp.stack([gas.density, *gas.velocity, gas.pressure])


def _by_variable(values: jax.Array, like: Fields) -> jax.Array:
    return values.reshape(-1, *[1] * (like.ndim - 1)).astype(like.dtype)


@dataclass(frozen=True, eq=False)
class Frame:
    """For any equation. Each variable is measured from a fitted `centre`, in a fitted unit."""

    equation: Equation
    size: int
    """Nodes along one axis."""
    shapes: Shapes
    q: Float[jax.Array, "variable node element"]
    centre: Float[jax.Array, " variable"]
    units: Float[jax.Array, " variable"]

    @cached_property
    def fields(self) -> Float[jax.Array, "variable node element"]:
        return fields_of(self.equation, self.q)

    @cached_property
    def fractions(self) -> Float[jax.Array, "node element"]:
        """Of the element's volume."""
        return jnp.asarray(self.shapes.volumes / self.shapes.volumes.sum(axis=0))

    def mean(self, values: Scalar) -> jax.Array:
        return (self.fractions * values).sum(axis=-2)

    @cached_property
    def means(self) -> Float[jax.Array, "variable element"]:
        return self.mean(self.fields)

    @cached_property
    def _point(self) -> object:
        return self.equation.primitives(tuple(self.q))

    def _root_mean_square(self, values: Scalar) -> Float[jax.Array, " element"]:
        return jnp.sqrt(self.mean(values * values) + TINY)

    @cached_property
    def rates(self) -> Float[jax.Array, "2 axis element"]:
        """At which waves, and at which diffusion, cross the element along each of its axes."""
        waves = [self.equation.wave_speed(self._point, list(normal)) for normal in self.shapes.normals]
        speeds = jnp.stack([self._root_mean_square(speed) for speed in waves])
        diffusion = 0.5 * self.size**2 * self.mean(self.equation.diffusivity(self._point)) / self.shapes.widths
        return (jnp.stack([speeds, diffusion]) / self.shapes.widths).astype(self.q.dtype)

    @cached_property
    def flow_speed(self) -> Float[jax.Array, " element"]:
        speeds = [self.equation.flow_speed(self._point, list(normal)) for normal in self.shapes.normals]
        return jnp.sqrt(sum(self.mean(speed * speed) for speed in speeds) + TINY)

    @property
    def density(self) -> Scalar:
        """What turns a diffusivity into the equation's viscosity."""
        return 1.0

    def levels(self) -> Float[jax.Array, "variable element"]:
        """The element's mean state, as pure numbers."""
        return self.local(self.means - _by_variable(self.centre, self.means))

    def local(self, differences: Fields) -> Fields:
        """Differences of the fields, as pure numbers."""
        return differences / _by_variable(self.units, differences)

    def wall_jumps(self, traces: Float[jax.Array, "variable face face_node element"]) -> Scalar:
        """The jumps of the fields to their mirror images in walls."""
        return 0.0

    def to_conserved(self, change: Fields) -> Fields:
        """The change of the conserved variables, from a change in pure numbers."""
        return change * _by_variable(self.units, change)

    def from_conserved(self, change: Fields) -> Fields:
        """The inverse of `to_conserved`."""
        return self.local(change)


def _along(frame: Scalar, vectors: Fields) -> Fields:
    """frame (a, b, element) times vectors (b, ..., element)."""
    return jnp.stack([sum(entry * part for entry, part in zip(row, vectors)) for row in frame])


def _joined(density: jax.Array, vector: jax.Array, last: jax.Array) -> Fields:
    return jnp.concatenate([density[None], vector, last[None]])


@dataclass(frozen=True, eq=False)
class GasFrame(Frame):
    """The units are the element's mean density and speed of sound. A vector's components lie along its normals."""

    equation: Euler

    @property
    def density(self) -> Scalar:
        return self.means[0]

    @cached_property
    def _sound(self) -> Float[jax.Array, " element"]:
        return jnp.sqrt(self.equation.gamma * self.means[-1] / self.density).astype(self.q.dtype)

    def levels(self) -> Float[jax.Array, "variable element"]:
        """The mean density and pressure are the units, so diffusion's part and the Mach number take their places."""
        waves, diffusion = self.rates.sum(axis=1)
        velocity = _along(self.shapes.normals, self.means[1:-1])
        return _joined(diffusion / (waves + diffusion), velocity / self._sound, self.flow_speed / self._sound)

    def local(self, differences: Fields) -> Fields:
        velocity = _along(self.shapes.normals * (1 / self._sound), differences[1:-1])
        stiffness = self.density * self._sound**2
        return _joined(differences[0] * (1 / self.density), velocity, differences[-1] * (1 / stiffness))

    def wall_jumps(self, traces: Float[jax.Array, "variable face face_node element"]) -> Scalar:
        velocity, shapes = traces[1:-1], self.shapes
        through = (velocity * shapes.face_normals).sum(axis=0) * shapes.slip[:, None]
        jump = -2 * (velocity * shapes.no_slip[:, None] + through * shapes.face_normals)
        return jnp.pad(jump, ((1, 1), (0, 0), (0, 0), (0, 0)))

    def _mean_velocity(self, like: Fields) -> Fields:
        return jnp.expand_dims(self.means[1:-1], range(1, like.ndim - 1))

    def to_conserved(self, change: Fields) -> Fields:
        """Linear about the element's mean state, so that a change with no mean leaves the element's totals alone."""
        velocity, mass = self._mean_velocity(change), self.density * change[0]
        push = _along(jnp.swapaxes(self.shapes.duals, 0, 1) * (self.density * self._sound), change[1:-1])
        heat = change[-1] * (self.density * self._sound**2 / (self.equation.gamma - 1))
        work = (velocity * (push + 0.5 * velocity * mass)).sum(axis=0)
        return _joined(mass, push + velocity * mass, heat + work).astype(change.dtype)

    def from_conserved(self, change: Fields) -> Fields:
        velocity, mass = self._mean_velocity(change), change[0]
        push = change[1:-1] - velocity * mass
        heat = change[-1] - (velocity * (push + 0.5 * velocity * mass)).sum(axis=0)
        return self.local(_joined(mass, push / self.density, heat * (self.equation.gamma - 1)))


def frame_of(equation: Equation, size: int, shapes: Shapes, q: jax.Array, centre: jax.Array, units: jax.Array) -> Frame:
    """The frames of all elements, for a state (variable, element, *node)."""
    by_node = q.reshape(*q.shape[:2], -1).swapaxes(1, 2)
    return (GasFrame if _is_gas(equation) else Frame)(equation, size, shapes, by_node, centre, units)  # type: ignore[arg-type]

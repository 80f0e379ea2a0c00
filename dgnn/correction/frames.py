"""Each element's own units and axes, in which elements of any size, shape and orientation look alike.

A field here is (variable, ..., element).
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgnn.correction.general.shapes import Shapes
from dgnn.correction.operators import transposed
from dgnn.physics import Equation, Euler, Scalar, Values

Fields = Float[jax.Array, "variable *place element"]
TINY = 1e-20
"""Under a square root, it keeps the gradient finite on a flow at rest."""


def _is_gas(equation: Equation) -> bool:
    return isinstance(equation, Euler) and len(equation.variables) == equation.dim + 2


def fields_of(equation: Equation, q: Fields | np.ndarray) -> Fields:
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
    q: Float[jax.Array, "variable element node"]
    centre: Float[jax.Array, " variable"]
    units: Float[jax.Array, " variable"]
    precision: str
    """Of the fields, and of all that is made of them."""

    @cached_property
    def offsets(self) -> Float[jax.Array, " variable"]:
        """The fields at the first node. Less those, they keep their small signal in a narrower precision."""
        return jax.lax.stop_gradient(fields_of(self.equation, self.q[:, 0, 0]))

    @cached_property
    def fields(self) -> Float[jax.Array, "variable node element"]:
        """Less the `offsets`."""
        return transposed((fields_of(self.equation, self.q) - self.offsets[:, None, None]).astype(self.precision))

    def absolute(self, fields: Fields) -> Fields:
        return fields + _by_variable(self.offsets, fields)

    @cached_property
    def fractions(self) -> Float[jax.Array, "node element"]:
        """Of the element's volume."""
        return jnp.asarray(self.shapes.volumes / self.shapes.volumes.sum(axis=0))

    def mean(self, values: Scalar) -> jax.Array:
        return (self.fractions * values).sum(axis=-2)

    @cached_property
    def means(self) -> Float[jax.Array, "variable element"]:
        return self.absolute(self.mean(self.fields))

    @cached_property
    def _point(self) -> object:
        return self.equation.primitives(tuple(self.q.swapaxes(1, 2)))

    def _speeds(self) -> tuple[Values, Scalar]:
        """The root mean square of the wave speed along each axis, and the mean diffusivity."""
        waves = [self.equation.wave_speed(self._point, list(normal)) for normal in self.shapes.normals]
        speeds = [jnp.sqrt(self.mean(speed * speed) + TINY) for speed in waves]
        return speeds, self.mean(self.equation.diffusivity(self._point))

    @cached_property
    def rates(self) -> Float[jax.Array, "2 axis element"]:
        """At which waves, and at which diffusion, cross the element along each of its axes."""
        speeds, diffusivity = self._speeds()
        diffusion = 0.5 * self.size**2 * diffusivity / self.shapes.widths
        return (jnp.stack([jnp.stack(speeds), diffusion]) / self.shapes.widths).astype(self.precision)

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


def _joined(density: Scalar, vector: jax.Array, last: jax.Array) -> Fields:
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
        return jnp.sqrt(self.equation.gamma * self.means[-1] / self.density).astype(self.precision)

    @cached_property
    def _speed(self) -> Float[jax.Array, " element"]:
        """Of the mean flow. It is smooth at rest."""
        return jnp.sqrt(sum(self.means[1:-1] ** 2) + (1e-3 * self._sound) ** 2)

    def _speeds(self) -> tuple[Values, Scalar]:
        """Those of the mean state, as a gas's hardly vary within an element."""
        point = self.equation.primitives(self.equation.state(self.density, list(self.means[1:-1]), self.means[-1]))
        return [self._sound + self._speed] * self.equation.dim, self.equation.diffusivity(point)

    def levels(self) -> Float[jax.Array, "variable element"]:
        """The mean density and pressure are the units, so diffusion's part and the Mach number take their places."""
        waves, diffusion = map(sum, self.rates)
        velocity = _along(self.shapes.normals, self.means[1:-1])
        return _joined(diffusion / (waves + diffusion), velocity / self._sound, self._speed / self._sound)

    def local(self, differences: Fields) -> Fields:
        factors = 1 / self.density, self.shapes.normals / self._sound, 1 / (self.density * self._sound**2)
        by_density, by_speed, by_pressure = (factor.astype(differences.dtype) for factor in factors)
        return _joined(differences[0] * by_density, _along(by_speed, differences[1:-1]), differences[-1] * by_pressure)

    def wall_jumps(self, traces: Float[jax.Array, "variable face face_node element"]) -> Scalar:
        velocity, shapes = traces[1:-1], self.shapes
        through = sum(velocity * shapes.face_normals) * shapes.slip[:, None]
        jump = -2 * (velocity * shapes.no_slip[:, None] + through * shapes.face_normals)
        return jnp.pad(jump, ((1, 1), (0, 0), (0, 0), (0, 0)))

    def _mean_velocity(self, like: Fields) -> Fields:
        return jnp.expand_dims(self.means[1:-1], range(1, like.ndim - 1))

    def to_conserved(self, change: Fields) -> Fields:
        """Linear about the element's mean state, so that a change with no mean leaves the element's totals alone."""
        velocity, mass = self._mean_velocity(change), self.density * change[0]
        push = _along(jnp.swapaxes(self.shapes.duals, 0, 1) * (self.density * self._sound), change[1:-1])
        heat = change[-1] * (self.density * self._sound**2 / (self.equation.gamma - 1))
        work = sum(velocity * (push + 0.5 * velocity * mass))
        return _joined(mass, push + velocity * mass, heat + work).astype(change.dtype)

    def from_conserved(self, change: Fields) -> Fields:
        velocity, mass = self._mean_velocity(change), change[0]
        push = change[1:-1] - velocity * mass
        heat = change[-1] - (velocity * (push + 0.5 * velocity * mass)).sum(axis=0)
        return self.local(_joined(mass, push / self.density, heat * (self.equation.gamma - 1)))


def frame_of(
    equation: Equation, size: int, shapes: Shapes, q: jax.Array, centre: jax.Array, units: jax.Array, precision: str
) -> Frame:
    """The frames of all elements, for a state (variable, element, *node)."""
    narrow = jax.tree.map(lambda values: jnp.asarray(values, precision), shapes)
    kind = GasFrame if _is_gas(equation) else Frame
    return kind(equation, size, narrow, q.reshape(*q.shape[:2], -1), centre, units, precision)  # type: ignore[arg-type]

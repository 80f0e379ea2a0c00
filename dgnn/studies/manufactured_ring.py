"""A steady viscous flow between two cylinders, made to suit each type of boundary in turn.

The fields are chosen freely, but for what the boundary demands. A forcing then makes them an exact solution.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from dgnn.basis import Basis
from dgnn.mesh import Mesh, UnstructuredMesh
from dgnn.physics import NavierStokes, Problem, Scalar, Values
from dgnn.physics.condition import Condition, Dirichlet
from dgnn.physics.equation import dot
from dgnn.physics.gas_conditions import FarField, Inflow, Outflow, Slip, Wall

WALLS = ("adiabatic wall", "moving isothermal wall", "curved slip")
BOUNDARIES = (*WALLS, "symmetry plane", "farfield", "inflow", "outflow", "periodic")
VISCOSITY, TEMPERATURE, SPEED = 0.02, 2.0, 0.3
Field = Float[np.ndarray, "variable element *node"]


@dataclass(frozen=True)
class Ring:
    """The radius runs from 1 to 2, and in 3D the axis is periodic. The whole is turned to a slant.

    Args:
        boundary: one of BOUNDARIES. Any other sides are periodic, or are given the exact state.
        dim: 2 or 3.

    Example:
        >>> ring = Ring("outflow", 2)
        >>> solver = Solver(ring.problem(), ring.mesh(4, 3), 3)
        >>> solver.advance(solver.initial_state(), 0.0, 1e-3, 100, forcing=ring.forcing(solver.geometry.x))
    """

    boundary: str
    dim: int

    @property
    def _gas(self) -> NavierStokes:
        return NavierStokes(dim=self.dim, viscosity=VISCOSITY)

    @property
    def _slant(self) -> Float[np.ndarray, "dim dim"]:
        turn = Rotation.from_euler("zx", [0.5, 0.7 * (self.dim == 3)])
        return turn.as_matrix()[: self.dim, : self.dim]

    def mesh(self, layers: int, order: int) -> UnstructuredMesh:
        """Curved and skewed elements, in `layers` that thicken outwards. `order` is the geometry's."""
        is_half = self.boundary == "symmetry plane"
        elements = [layers, (2 if is_half else 4) * layers, layers][: self.dim]
        box = Mesh(elements, [(0.0, 1.0), (0.0, np.pi if is_half else 2 * np.pi), (0.0, 4.0)][: self.dim])
        depth, angle, *height = box.points(Basis(order).nodes)
        radius, angle = 1 + np.expm1(depth) / np.expm1(1), angle + 0.2 * depth * np.sin(angle)
        nodes = np.tensordot(self._slant, [radius * np.cos(angle), radius * np.sin(angle), *height], 1)
        table = box.face_table([axis for axis in range(self.dim) if axis > is_half])
        return UnstructuredMesh(nodes, table, np.arange(1, box.size + 1))

    def _primitives(self, x: Values) -> tuple[Scalar, list[Scalar], Scalar]:
        """Density, velocity and temperature."""
        across, up, *height = (dot(column, x) for column in self._slant.T.tolist())
        radius = jnp.sqrt(across * across + up * up)
        cosine, sine, depth = across / radius, up / radius, radius - 1
        wave = cosine * (jnp.cos(np.pi / 2 * height[0]) if height else 1.0)
        # One of these has no value at both cylinders, and the other no slope.
        nought, level = jnp.sin(np.pi * depth), jnp.cos(np.pi * depth)

        density = 1 + 0.1 * jnp.cos(2 * depth) * wave + 0.05 * depth
        temperature = TEMPERATURE * (1 + 0.1 * level * wave)
        profile = nought if self.boundary == "adiabatic wall" else level
        outward, around = nought * wave, radius * profile * sine
        axial = [profile * jnp.sin(np.pi / 2 * z) for z in height]
        if self.boundary == "moving isothermal wall":
            around, temperature = around + depth, temperature + 0.2 * depth
        elif self.boundary not in WALLS:
            # Gas flows outwards. No heat is conducted through either cylinder, and the velocity has no slope there.
            outward, around = 1.5 + 0.3 * level * (wave + 0.5), level * sine
        velocity = [outward * cosine - around * sine, outward * sine + around * cosine, *axial]
        return density, [SPEED * dot(row, velocity) for row in self._slant.tolist()], temperature

    def state(self, x: Values) -> Values:
        """The exact conserved variables at `x`."""
        density, velocity, temperature = self._primitives(x)
        return self._gas.state(density, velocity, density * temperature)

    def _conditions(self) -> dict[str, Condition]:
        def value(name: str, x: Values, t: Scalar) -> Scalar:
            density, velocity, temperature = self._primitives(x)
            return dict(zip("uvw", velocity), rho=density, T=temperature, p=density * temperature)[name]

        density, temperature, pressure = (partial(value, name) for name in ("rho", "T", "p"))
        velocity = tuple(partial(value, name) for name in "uvw"[: self.dim])
        exact = Dirichlet(tuple(lambda x, t, index=index: self.state(x)[index] for index in range(self.dim + 2)))
        conditions: dict[str, dict[str, Condition]] = {
            "adiabatic wall": {"default": Wall()},
            "moving isothermal wall": {"default": Wall(velocity, temperature)},
            "curved slip": {"default": Slip()},
            "symmetry plane": {"y_min": Slip(), "y_max": Slip(), "default": exact},
            "farfield": {"default": FarField(density, velocity, pressure)},
            "inflow": {"x_min": Inflow(density, velocity, pressure), "default": exact},
            "outflow": {"x_max": Outflow(pressure), "default": exact},
            "periodic": {"default": exact},
        }
        return conditions[self.boundary]

    def problem(self) -> Problem:
        """It starts from the exact state."""
        state = jax.jit(lambda x: jnp.stack(self.state(list(x))))
        return Problem(equation=self._gas, initial=lambda x: np.asarray(state(x)), boundaries=self._conditions())

    def forcing(self, x: Float[np.ndarray, "dim element *node"]) -> Field:
        """The divergence of the exact state's flux, by automatic differentiation."""
        gas = self._gas

        def variables(x: jax.Array) -> jax.Array:
            return jnp.stack(gas.gradient_variables(gas.primitives(self.state(list(x)))))

        def flux(x: jax.Array) -> Float[jax.Array, "axis variable"]:
            point = gas.primitives(self.state(list(x)))
            inviscid = [gas.flux(point, normal) for normal in np.eye(self.dim).tolist()]
            return jnp.array(inviscid) - jnp.array(gas.viscous_flux(point, list(jax.jacfwd(variables)(x).T)))

        divergence = jax.vmap(lambda x: jnp.trace(jax.jacfwd(flux)(x), axis1=0, axis2=2), 1, 1)
        return np.asarray(jax.jit(divergence)(x.reshape(self.dim, -1))).reshape(-1, *x.shape[1:])

"""Taking the loads on a solver's boundaries: of one state, or of every snapshot of a run."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from dgnn.analysis.forces import Reference
from dgnn.analysis.loads import Loads, WallLoads
from dgnn.integrate.history import Recording, force_reference, write_beside
from dgnn.integrate.sharding import Piece
from dgnn.mesh.partition import Elements, chunks_of
from dgnn.solver import Solver
from dgnn.solver.walls import Surface
from dgnn.support.compiling import labelled
from dgnn.support.errors import require, require_above


def moment_centre(centre: Sequence[float] | None, dim: int) -> Float[np.ndarray, " dim"]:
    """By default it is the origin."""
    point = np.zeros(dim) if centre is None else np.array(centre, float)
    require(
        point.shape == (dim,) and np.isfinite(point).all(),
        f"reference.centre={centre} must be a point with {dim} coordinates, such as {[0.25, 0, 0][:dim]}.",
    )
    return point


class LoadMeter:
    """`LoadMeter(solver, reference, centre)(q)` gives the `Loads` of a state. It compiles once."""

    def __init__(self, solver: Solver, reference: Reference | None, centre: Sequence[float] | None = None) -> None:
        self._solver, self._reference, self._centre = solver, reference, moment_centre(centre, solver.dim)
        self.elements = np.union1d(solver.walls.elements, solver.openings.elements)
        """Those that it reads."""
        self._sample = jax.jit(labelled(self._sampled, "the loads on the boundaries"))

    def _sampled(self, q: jax.Array, parameters: jax.Array, t: float) -> tuple[Surface | None, dict[str, jax.Array]]:
        """The parameters are an argument, so that the jobs of a sweep share one program."""
        solver, moved = self._solver, self._solver.moved_shape
        walls, openings, problem = solver.walls, solver.openings, solver.problem.with_parameters(list(parameters))
        at_walls, at_openings = (q[:, np.searchsorted(self.elements, own.elements)] for own in (walls, openings))
        solid = walls.solid_surface(problem, at_walls, t, moved)._replace(ambient=None) if walls.names else None
        return solid, openings.mass_flows(problem, at_openings, t, moved)

    def on_elements(self, q: Piece, t: float) -> Loads:
        """From the state on `elements` alone."""
        solver, stream = self._solver, self._solver.problem.free_stream
        if not len(self.elements):
            return Loads({}, {})
        # In float32 the pressure's round-off would hide the shear stress of a slow flow.
        wide = np.asarray(q, float), np.asarray(solver.problem.parameters, float)
        solid, flows = jax.device_get(self._sample(*wide, float(t)))
        walls = {}
        for name in solver.walls.names:
            surface = solver.walls.part_of(solid, name)._replace(ambient=stream.pressure if stream else 0.0)
            walls[name] = WallLoads(surface, solver.basis, self._reference, self._centre)
        return Loads(walls, {name: float(flows[name]) for name in solver.openings.names})

    def __call__(self, q: ArrayLike, t: float = 0.0) -> Loads:
        return self.on_elements(np.asarray(q)[:, self.elements], t)

    def of_snapshots(self, read: Callable[[int, slice], Piece], times: Sequence[float]) -> list[Loads]:
        """read(snapshot, elements) is asked for a few elements at a time, so a large state is never held whole."""
        chunks: list[Elements] = [np.intersect1d(chunk, self.elements) for chunk in chunks_of(self._solver.shape)]

        def piece(snapshot: int) -> Piece:
            parts = [read(snapshot, slice(own[0], own[-1] + 1))[:, own - own[0]] for own in chunks if len(own)]
            return np.concatenate(parts, axis=1)

        return [self.on_elements(piece(snapshot), t) for snapshot, t in enumerate(times)]


def loads(
    solver: Solver,
    q: ArrayLike,
    t: float = 0.0,
    *,
    length: float = 1.0,
    area: float | None = None,
    lift: Sequence[float] | None = None,
    centre: Sequence[float] | None = None,
) -> Loads:
    """Cp and Cf, the parts of the drag, moments, separation points and mass flows of a state, in NumPy.

    For values that can be differentiated, use the solver's own `forces`, `surface` and `mass_flows`.

    Args:
        solver: an uncorrected one, on one device.
        q: the state.
        t: the time, for conditions that change with it.
        length: the reference length, such as a chord.
        area: the reference area. By default it is that of a line or a square of `length`.
        lift: the direction of the lift in 3D. By default it is found from the walls.
        centre: the point about which moments are taken. By default it is the origin.

    Example:
        ```python
        airfoil = dgnn.loads(solver, dgnn.steady(solver), centre=(0.25, 0)).walls["airfoil"]
        print(airfoil.coefficients(), airfoil.separations)
        ```
    """
    require(
        not any(isinstance(leaf, jax.core.Tracer) for leaf in (q, t, *solver.problem.parameters, solver.moved_nodes)),
        "loads works in NumPy, so it cannot be under jax.grad or jax.jit. There, use solver.forces for the lift and "
        "the drag, solver.surface for a moment or Cp, and solver.mass_flows.",
    )
    require_above("length", length)
    require_above("area", 1.0 if area is None else area)
    reference = force_reference(solver, Recording(length=length, area=area, lift=lift))
    return LoadMeter(solver, reference, centre)(solver.as_state(q), t)


def quantities_of(found: Loads) -> Iterable[tuple[str, str, float]]:
    """Each single number of `found`, after its boundary and its name."""
    for name, wall in found.walls.items():
        yield from ((name, quantity, float(value)) for quantity, value in wall.summary().items())
        for kind, points in (("separation", wall.separations), ("attachment", wall.attachments)):
            for number, point in enumerate(points.tolist(), 1):
                yield from ((name, f"{kind} {number} {axis}", value) for axis, value in zip("xy", point))
    yield from ((name, "mass flow out", value) for name, value in found.mass_flows.items())


def _is_our_header(line: bytes) -> bool:
    return line == b"boundary,quantity,value\n" or (line.startswith(b"wall,") and b",pressure,shear_x" in line)


def write_tables(store: Path, found: Loads) -> list[Path]:
    """Beside the store: NAME.loads.csv with the single numbers, and NAME.surface.csv with a row for each wall node."""
    header = ["boundary", "quantity", "value"]
    written = [write_beside(store.with_suffix(".loads.csv"), header, quantities_of(found), _is_our_header)]
    if tables := {name: wall.columns() for name, wall in found.walls.items()}:
        rows = ((name, *row) for name, own in tables.items() for row in zip(*(each.tolist() for each in own.values())))
        header = ["wall", *next(iter(tables.values()))]
        written.append(write_beside(store.with_suffix(".surface.csv"), header, rows, _is_our_header))
    return written

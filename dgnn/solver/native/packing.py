"""How a mesh is laid out for the kernel: the Python side of cpp/box_layout.h and cpp/table_layout.h."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from dgnn.mesh import Geometry
from dgnn.mesh.bisection import pencil_order
from dgnn.mesh.faces import FaceTable, face_nodes, symmetries, turned_nodes
from dgnn.mesh.ordering import aligned_symmetries, turned_table
from dgnn.mesh.partition import chunks_of
from dgnn.solver.boundaries import Boundaries
from dgnn.solver.dgsem import Shape, axis_scales
from dgnn.solver.inset import Inset
from dgnn.solver.native.entries import Sizes
from dgnn.solver.native.tiling import tiling_tables
from dgnn.solver.paired import Pairing
from dgnn.support.arrays import namespace

BY_ROUNDINGS = Inset()
FRONT_NODES = 4096
"""In a cross-section of the pencils that the kernel goes along. A few such layers stay in the cache."""


@dataclass(frozen=True)
class Packing:
    blocks: int
    sizes: Sizes
    tables: np.ndarray
    geometry: Float[np.ndarray, " value"]
    order: Int[np.ndarray, " place"]
    """The element in each lane of each block."""
    symmetry: Int[np.ndarray, " place"]
    turned: Int[np.ndarray, "symmetry node"]
    kinds: Int[np.ndarray, "block face lane"] | None = None
    """The number of each face's condition, or -1. A periodic box has none."""

    def values_at(
        self, places: Int[np.ndarray, " row"], variables: int, lanes: int
    ) -> Int[np.ndarray, "row variable node"]:
        """Where the values of the elements at these places lie in a packed state, with nodes in the mesh's order."""
        node = np.argsort(self.turned, axis=1)[self.symmetry[places]][:, None]
        block, lane = np.divmod(places[:, None, None], lanes)
        return ((block * self.turned.shape[1] + node) * variables + np.arange(variables)[:, None]) * lanes + lane


def _parts(geometry: Geometry, order: Int[np.ndarray, " place"], lanes: int) -> Iterator[tuple[np.ndarray, Geometry]]:
    """Whole blocks at a time, so that a large mesh's metric is never held twice."""
    for blocks in chunks_of((geometry.mesh.dim**2, len(order) // lanes, lanes, geometry.basis.size**geometry.mesh.dim)):
        places = np.arange(blocks[0] * lanes, (blocks[-1] + 1) * lanes)
        yield places, geometry.part(order[places])


def _has_one_metric(part: Geometry) -> Bool[np.ndarray, " element"]:
    """To round-off, as a parallelepiped has."""
    rows = part.metric.reshape(part.mesh.dim**2, part.mesh.size, -1)
    return np.ptp(rows, axis=-1).max(axis=0) <= 1e-13 * np.abs(rows).max(axis=(0, 2))


def is_affine(geometry: Geometry) -> bool:
    """Whether each element has one metric, which the kernel then keeps in its registers."""
    if geometry.may_move:
        return False
    parts = _parts(geometry, np.arange(geometry.mesh.size), 1)
    return not geometry.curved or all(_has_one_metric(part).all() for _, part in parts)


def _by_block(fields: list[np.ndarray], lanes: int) -> np.ndarray:
    """Fields (element in packed order, node) as one run of (block, node, field, lane)."""
    if not fields:
        return np.zeros(0)
    stacked = namespace(*fields).stack(fields, axis=-1)
    return stacked.reshape(-1, lanes, fields[0].shape[1], len(fields)).transpose(0, 2, 3, 1).ravel()


def _box_runs(placed: Shape, lanes: int, with_positions: bool, inset: Inset) -> list[np.ndarray]:
    """The metrics, if there are any, and the positions. `placed` has the elements in the kernel's order."""
    metric = [] if placed.metric is None else [*(part for row in placed.metric for part in row), 1 / placed.jacobian]
    positions = list(inset(placed.x.reshape(*placed.x.shape[:2], -1))) if with_positions else []
    runs = [_by_block([field.reshape(len(field), -1) for field in fields], lanes) for fields in (metric, positions)]
    return [*runs, np.zeros(1)]


def pack_box(geometry: Geometry, lanes: int, with_positions: bool, inset: Inset = BY_ROUNDINGS) -> Packing:
    # Lane l of block b holds element (l * blocks + b) mod K along the last axis.
    elements = geometry.box.elements
    blocks = -(-elements[-1] // lanes)
    column = (np.arange(blocks)[:, None] + blocks * np.arange(lanes)) % elements[-1]
    order = np.arange(geometry.mesh.size).reshape(elements)[..., column].ravel()
    metric = (geometry.metric[:, :, order], geometry.jacobian[order]) if geometry.curved else (None, None)
    runs = _box_runs(Shape(geometry.x[:, order] if with_positions else None, *metric), lanes, with_positions, inset)
    values, unturned = np.concatenate(runs), turned_nodes(geometry.basis.size, geometry.mesh.dim)
    along = dict(zip(("along_x", "along_y", "along_z"), elements))
    sizes = Sizes(elements=geometry.mesh.size, blocks=len(order) // lanes, **along)
    return Packing(sizes.blocks, sizes, axis_scales(geometry), values, order, 0 * order, unturned)


def _grouped(
    order: Int[np.ndarray, " element"],
    table: FaceTable,
    kinds: Int[np.ndarray, "element face"],
    pairing: Pairing | None,
) -> Int[np.ndarray, " element"]:
    """Within each stretch of the `order`, elements that wake together or have the same boundaries share blocks."""
    neighbours, window = table.neighbours(), 512 if pairing else 128
    keys = list(kinds.T)
    if pairing:
        keys.append(np.minimum(pairing.wakes_at, pairing.wakes_at[neighbours].min(axis=1)))
    return order[np.lexsort([key[order] for key in keys] + [np.arange(len(order)) // window])]


def _wakings(table: FaceTable, pairing: Pairing, packed: np.ndarray, lanes: int) -> Int[np.ndarray, "block 3"]:
    """A slope needs the neighbours' fluxes, and those need their neighbours' states."""
    stages = [pairing.wakes_at]
    for _ in range(2):
        stages.append(np.minimum(stages[-1], stages[-1][table.neighbours()].min(axis=1)))
    return np.stack(stages, axis=1)[packed].reshape(-1, lanes, 3).min(axis=1)


def _turned_geometry(part: Shape, symmetry: Int[np.ndarray, " element"]) -> list[np.ndarray]:
    """The metric and 1 / J, as fields (element, node) of the turned elements."""
    dim, count, size = part.x.shape[:3]
    element, nodes = np.arange(count)[:, None], turned_nodes(size, dim)[symmetry]
    metric = part.metric.reshape(dim, dim, count, -1)
    axes, flips = (np.array(each)[symmetry] for each in zip(*symmetries(dim)))
    fields = [
        (1 - 2 * flips[:, a, None]) * metric[axes[:, a, None], d, element, nodes]
        for a in range(dim)
        for d in range(dim)
    ]
    return [*fields, 1 / part.jacobian.reshape(count, -1)[element, nodes]]


def _table_runs(
    placed: Shape,
    symmetry: Int[np.ndarray, " place"],
    kinds: Int[np.ndarray, "block face lane"],
    with_positions: bool,
    inset: Inset,
) -> list[np.ndarray]:
    """The metrics, the positions if they are wanted, and each face of a block that touches a boundary."""
    (dim, count, size), lanes = placed.x.shape[:3], kinds.shape[-1]
    x = placed.x.reshape(dim, count, -1)[:, np.arange(count)[:, None], turned_nodes(size, dim)[symmetry]]
    # An open face holds its lanes' conditions, and then its nodes' positions.
    block, face = np.nonzero(kinds.max(axis=-1) >= 0)
    points = inset(x.reshape(dim, len(kinds), lanes, -1)[:, block[:, None], :, face_nodes(size, dim)[face]], 1)
    faces = [kinds[block, face], points.reshape(len(block), size ** (dim - 1) * dim * lanes)]
    return [
        _by_block(_turned_geometry(placed, symmetry), lanes),
        _by_block(list(inset(x)) if with_positions else [], lanes),
        namespace(points).hstack(faces).ravel(),
    ]


def moved_values(packing: Packing, shape: Shape, lanes: int, with_positions: bool, inset: Inset) -> jax.Array:
    """`Packing.geometry` for moved nodes, which may be traced."""
    is_first = np.zeros(len(packing.order), bool)
    is_first[np.unique(packing.order, return_index=True)[1]] = True

    def placed(field: jax.Array) -> jax.Array:
        """The kernel gives a spare lane the cotangent of the element that it repeats, which must not count twice."""
        dim = len(shape.x)
        copies = jnp.take(field, packing.order, axis=-1 - dim, mode="clip")
        return jnp.where(is_first.reshape(-1, *[1] * dim), copies, jax.lax.stop_gradient(copies))

    own = Shape._make(map(placed, shape))
    if packing.kinds is None:
        return jnp.concatenate(_box_runs(own, lanes, with_positions, inset))
    return jnp.concatenate(_table_runs(own, packing.symmetry, packing.kinds, with_positions, inset))


def _table_geometry(
    geometry: Geometry,
    packed: Int[np.ndarray, " place"],
    symmetry: Int[np.ndarray, " place"],
    kinds: Int[np.ndarray, "block face lane"],
    with_positions: bool,
    inset: Inset,
    metrics: Int[np.ndarray, " block"],
) -> Float[np.ndarray, " value"]:
    """The three `_table_runs` of the whole mesh, with only so many `metrics` in each block."""
    dim, size, lanes = geometry.mesh.dim, geometry.basis.size, kinds.shape[-1]
    is_open = kinds.max(axis=-1) >= 0
    lengths = [
        metrics.sum() * lanes * (dim**2 + 1),
        len(packed) * dim * size**dim * with_positions,
        is_open.sum() * lanes * (1 + dim * size ** (dim - 1)),
    ]
    values, filled = np.empty(sum(lengths)), np.cumsum([0, *lengths[:2]])
    for places, part in _parts(geometry, packed, lanes):
        placed = Shape(part.x, part.metric, part.jacobian)
        blocks = places[::lanes] // lanes
        runs = _table_runs(placed, symmetry[places], kinds[blocks], with_positions, inset)
        runs[0] = runs[0].reshape(len(blocks), size**dim, -1)[np.arange(size**dim) < metrics[blocks, None]].ravel()
        for start, run in zip(filled, runs):
            values[start : start + len(run)] = run
        filled += [len(run) for run in runs]
    return values


def pack_table(
    geometry: Geometry,
    boundaries: Boundaries,
    lanes: int,
    with_positions: bool,
    pairing: Pairing | None,
    gathers: Callable[[FaceTable], list[np.ndarray]],
    inset: Inset = BY_ROUNDINGS,
    condition_keys: Sequence[str] = (),
) -> Packing:
    """Elements are renumbered so that neighbours lie close, and turned so that upper faces meet lower ones.

    `condition_keys` are in the order in which the kernel numbers the conditions.
    """
    dim, size, count = geometry.mesh.dim, geometry.basis.size, geometry.mesh.size
    normals, is_flat = np.empty((dim, dim, count)), np.zeros(count, bool)
    for own, part in _parts(geometry, np.arange(count), 1):
        normals[..., own] = part.metric.reshape(dim, dim, len(own), -1).mean(axis=-1)
        is_flat[own] = _has_one_metric(part) & (not geometry.may_move)
    symmetry = aligned_symmetries(boundaries.table, normals)
    kinds = np.full(len(boundaries.table.beyond), -1)
    for name, slots in boundaries.slots.items():
        kinds[slots] = (condition_keys or boundaries.condition_keys).index(boundaries.keys[name])
    turned, old_slots = turned_table(boundaries.table, symmetry)
    kinds = kinds[old_slots].reshape(count, -1)
    centres = geometry.mesh.points(np.zeros(1)).reshape(dim, count)
    order = pencil_order(turned, centres, lanes, front=max(FRONT_NODES // size**dim, 2 * lanes))
    # On a large mesh, compact blocks save more than fewer blocks on the boundary would.
    if pairing or count * size**dim <= 8 * FRONT_NODES:
        order = _grouped(order, turned, kinds, pairing)
    table, blocks = turned.restricted(order), -(-count // lanes)
    packed = order[np.minimum(np.arange(blocks * lanes), count - 1)]

    kinds = kinds[packed].reshape(blocks, lanes, -1).transpose(0, 2, 1)
    is_open = (kinds >= 0).any(axis=-1).ravel()
    wakings = _wakings(turned, pairing, packed, lanes) if pairing else np.zeros((blocks, 3), int)
    metrics = np.where(is_flat[packed].reshape(blocks, lanes).all(axis=1), 1, size**dim)
    tables = [
        np.cumsum([0, *metrics]),
        packed,
        symmetry[packed],
        *([pairing.levels[packed], wakings] if pairing else []),
        np.where(is_open, np.cumsum(is_open) - 1, -1),
        turned_nodes(size, dim),
        *tiling_tables(table, lanes, wakings[:, 1]),
        *gathers(table),
    ]
    return Packing(
        blocks,
        Sizes(elements=count, blocks=blocks),
        np.concatenate([np.ravel(part) for part in tables], dtype=np.int32, casting="same_kind"),
        _table_geometry(geometry, packed, symmetry[packed], kinds, with_positions, inset, metrics),
        packed,
        symmetry[packed],
        turned_nodes(size, dim),
        kinds,
    )

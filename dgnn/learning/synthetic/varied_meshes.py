"""Random meshes of 144 elements like those that users make: graded to walls and bodies, or split from triangles."""

import numpy as np
from jaxtyping import Float

from dgnn.learning.synthetic.meshes import (
    ELEMENTS,
    SHAPE,
    Domain,
    Ends,
    Points,
    Quads,
    bend,
    bilinear,
    grid,
    labelled_mesh,
    outline,
    random_domain,
)

KINDS = ("wall", "slip", "far", "moving", "inflow", "outflow")
RINGS = ((22, 6, 2, 2), (16, 8, 4, 2), (14, 8, 4, 3), (12, 8, 4, 4))
"""The columns and rows of a grid, the side of a hole in it, and the layers of the ring in that hole."""
OBSTACLES = (((12, 10), 2, 1), ((12, 9), 2, 2), ((12, 8), 2, 2), ((14, 8), 4, 2), ((14, 12), 2, 0))
"""The same, with as many holes as make 144 elements. With no layers, a hole is itself the body."""
Ticks = Float[np.ndarray, " tick"]


def _domain(nodes: Points, quads: Quads, plain: Points, ends: Ends, family: str, stretch: complex = 1j) -> Domain:
    """`plain` are the nodes before they were bent, in a rectangle with a corner at the origin."""
    nodes = nodes.copy()
    nodes[:, 1, 1] += 1e-7  # so that all meshes share the kernel of curved elements
    sides = plain.real.max(), plain.imag.max()
    periods = sides[0], sides[1] * stretch
    return Domain(labelled_mesh(nodes, quads, plain, sides, periods, ends, KINDS), periods, ends, family)


def _ticks(*gaps: Ticks) -> Ticks:
    return np.cumsum([0, *np.concatenate(gaps)])


def _on_ticks(points: Points, x: Ticks, y: Ticks) -> Points:
    """The vertices of a unit grid, moved to these lines."""
    return x[points.real.astype(int)] + 1j * y[points.imag.astype(int)]


def _growing(count: int, first: float, growth: float) -> Ticks:
    return first * growth ** np.arange(count)


def _stream_ends(random: np.random.Generator) -> Ends:
    choices: list[Ends] = [("far", "far"), (("inflow", "outflow"), "slip"), (("far", "outflow"), "far")]
    return choices[random.integers(3)]


def _first_kind(random: np.random.Generator) -> Domain:
    """One of `random_domain`'s, with the same groups as the others here."""
    return random_domain(random, KINDS)


def _box(random: np.random.Generator) -> Domain:
    points, quads = grid(12, 12)
    return _domain(bilinear(points[quads]), quads, bilinear(points[quads]), (None, None), "box")


def _stretched(random: np.random.Generator) -> Domain:
    """Periodic, with long elements whose size changes from one to the next, as in a far wake."""
    points, quads = grid(12, 12)
    distances = np.abs(np.arange(12) - 5.5)
    x, y = (_ticks(random.uniform(1, 1.6) ** np.minimum(distances, random.integers(1, 5))) for _ in range(2))
    plain = bilinear(_on_ticks(points, 12 * x / x[-1], 12 * y / y[-1])[quads])
    stretch = 1j * np.exp(random.uniform(-1.2, 0.3))
    return _domain(plain.real + stretch * plain.imag, quads, plain, (None, None), "periodic", stretch)


def _split(random: np.random.Generator) -> Domain:
    """48 triangles, each cut into three quadrilaterals."""
    points, squares = grid(6, 4)
    inside = np.bincount(squares.ravel()) == 4
    points = points + inside * random.uniform(0, 0.2) * (random.uniform(-1, 1, (len(points), 2)) @ [1, 1j])
    is_regular = random.random() < 0.6
    rises = (random.random(len(squares)) < 0.5) & (not is_regular)
    halves = np.where(rises[:, None, None], squares[:, [[0, 2, 3], [0, 3, 1]]], squares[:, [[0, 2, 1], [2, 3, 1]]])
    corner = np.sqrt(6) * points[halves.reshape(-1, 3)]
    after, before = ((corner + np.roll(corner, shift, axis=1)) / 2 for shift in (-1, 1))
    centre = np.broadcast_to(corner.mean(axis=1, keepdims=True), corner.shape)
    corners = np.stack([corner, before, after, centre], axis=-1).reshape(-1, 4)
    quads = np.unique(corners.round(9), return_inverse=True)[1].reshape(-1, 4)

    plain, has_walls = bilinear(corners), random.random() < 0.4
    stretch = np.exp(1j * random.uniform(np.pi / 3, np.pi / 2)) if is_regular else 1j  # as far as equal sides
    ends, family = ((None, "wall"), "walls") if has_walls else ((None, None), "periodic")
    return _domain(plain.real + stretch * plain.imag, quads, plain, ends, family, stretch)


def _layered(random: np.random.Generator) -> Domain:
    """Thin layers on walls, which are curved, or move, or begin at an inlet."""
    choices: list[Ends] = [
        (None, "wall"),
        (None, ("wall", "moving")),
        ("wall", ("wall", "moving")),
        (("inflow", "outflow"), ("wall", "far")),
    ]
    ends = choices[random.choice(4, p=[0.55, 0.22, 0.08, 0.15])]
    points, quads = grid(12, 12)
    crowding, height = random.uniform(0.3, 2.0), random.uniform(4, 9)
    y = height / 2 * (1 + np.tanh(crowding * np.linspace(-1, 1, 13)) / np.tanh(crowding))
    nodes = plain = bilinear(_on_ticks(points, np.arange(13.0), y)[quads])
    if ends == choices[0]:  # a conformal map, which keeps the corners square
        wave = 2 * np.pi / 12 * random.integers(1, 3)
        size = random.uniform(0, 0.6) / np.cosh(wave * height / 2)
        nodes = plain + size / wave * np.sin(wave * (plain - 0.5j * height))
    return _domain(nodes, quads, plain, ends, "body" if ends == choices[3] else "walls")


def _beside_holes(points: Points, quads: Quads, centres: list[complex], sides: complex) -> Quads:
    """Those that lie outside rectangles of these `sides`, which are given as width + i height."""
    offsets = points[quads].mean(axis=1)[:, None] - np.array(centres)
    return quads[((np.abs(offsets.real) > sides.real / 2) | (np.abs(offsets.imag) > sides.imag / 2)).all(axis=1)]


def _ring(
    points: Points, centre: complex, hole: int, layers: int, first_number: int, random: np.random.Generator
) -> tuple[Points, Quads]:
    """Graded layers between a body and a square hole in a grid. Its own vertices count from `first_number`."""
    half = hole // 2
    side = half + 1j * np.arange(-half, half)
    square = centre + np.roll(np.concatenate([side * 1j**turn for turn in range(4)]), -half)  # from angle zero
    edges, outer = len(square), np.abs(points[:, None] - square).argmin(axis=0)
    numbers = np.vstack([first_number + np.arange(layers * edges).reshape(layers, edges), outer])
    following = np.roll(numbers, -1, axis=1)
    quads = np.stack([numbers[:-1], following[:-1], numbers[1:], following[1:]], axis=-1).reshape(-1, 4)

    along = (1 + SHAPE.nodes) / 2
    body = centre + half * random.uniform(0.42, 0.68) * outline(random, edges)
    rim = square[:, None] * (1 - along) + np.roll(square, -1)[:, None] * along
    shares = _ticks(_growing(layers, 1, random.uniform(1.1, 2.2)))
    blend = ((shares[:-1, None] + np.diff(shares)[:, None] * along) / shares[-1])[:, None, :, None]
    return ((1 - blend) * body[:, None] + blend * rim[:, None]).reshape(-1, SHAPE.size, SHAPE.size), quads


def _ringed(random: np.random.Generator) -> Domain:
    """A body in a ring of graded layers, with room for its wake."""
    columns, rows, hole, layers = RINGS[random.integers(len(RINGS))]
    middle, behind = 2 + hole // 2, columns - hole - 2
    outwards = _growing(2, *random.uniform([1, 1.1], [1.4, 1.9]))
    x = _ticks(outwards[::-1], np.ones(hole), _growing(behind, 1, random.uniform(1, 1 + 1.2 / behind)))
    y = _ticks(outwards[::-1], np.ones(hole), outwards)
    points, quads = grid(columns, rows)
    kept = _beside_holes(points, quads, [middle * (1 + 1j)], hole * (1 + 1j))
    points = _on_ticks(points, x, y)
    ring_nodes, ring = _ring(points, complex(x[middle], y[middle]), hole, layers, len(points), random)
    nodes = np.concatenate([bilinear(points[kept]), ring_nodes])
    return _domain(nodes, np.concatenate([kept, ring]), nodes, _stream_ends(random), "body")


def _obstacles(random: np.random.Generator) -> Domain:
    """Periodic, with several bodies for eddies to strike. One body in a stream shows a model too few walls."""
    (columns, rows), hole, layers = OBSTACLES[random.integers(len(OBSTACLES))]
    points, quads = grid(columns, rows)
    count = (ELEMENTS - len(quads)) // (4 * hole * layers - hole**2)
    across, up = (np.arange(1 + hole // 2, side - hole // 2, hole + 1) for side in (columns, rows))
    centres = list(random.choice((across[:, None] + 1j * up).ravel(), count, replace=False))
    kept = _beside_holes(points, quads, centres, hole * (1 + 1j))
    parts = [(bilinear(points[kept]), kept)]
    for number, centre in enumerate(centres if layers else []):
        parts.append(_ring(points, centre, hole, layers, len(points) + ELEMENTS * number, random))
    plain, quads = map(np.concatenate, zip(*parts))
    bent = bend((columns, rows), (None, None), random)(plain)
    stretch = 1j * np.exp(random.uniform(-0.4, 0.4))
    return _domain(bent.real + stretch * bent.imag, quads, plain, (None, None), "obstacles", stretch)


def small_ring(random: np.random.Generator) -> Domain:
    """One body on 20 periodic elements, or on 40 in a stream: the sections of the meshes of bodies in 3D."""
    is_periodic = random.random() < 0.6
    points, quads = grid(4 if is_periodic else 9, 4)
    kept = _beside_holes(points, quads, [2 + 2j], 2 + 2j)
    ring_nodes, ring = _ring(points, 2 + 2j, 2, 1, len(points), random)
    nodes, ends = np.concatenate([bilinear(points[kept]), ring_nodes]), _stream_ends(random)
    return _domain(nodes, np.concatenate([kept, ring]), nodes, (None, None) if is_periodic else ends, "body")


def _slit(random: np.random.Generator) -> Domain:
    """A thin body with sharp edges, along a line of a grid that is graded towards it."""
    ahead, chord, behind, below, above = 3, 6, 7, 4, 5
    tip, first, growth = random.uniform(0.4, 1), np.exp(random.uniform(-2.3, -0.7)), random.uniform(1.5, 2.2)
    over = np.array([tip, (1 + tip) / 2, 1, 1, (1 + tip) / 2, tip])
    x = _ticks(_growing(ahead, tip, 1.8)[::-1], over, _growing(behind, tip, random.uniform(1.05, 1.3)))
    y = _ticks(_growing(below, first, growth)[::-1], _growing(above, first, growth))
    points, quads = grid(ahead + chord + behind, below + above)
    is_above = points[quads].mean(axis=1).imag > below
    on_slit = (points.imag == below) & (points.real > ahead) & (points.real < ahead + chord)
    plain = bilinear(_on_ticks(points, x, y)[quads])
    quads = quads + len(points) * (is_above[:, None] & on_slit[quads])

    s = ((plain.real - x[ahead]) / over.sum()).clip(0, 1)
    thickness = over.sum() * random.uniform(0, 0.3) * s * (1 - s) * (1.4 - 0.8 * s)
    reach = np.where(is_above, y[-1] - y[below], -y[below])[:, None, None]
    nodes = plain + 1j * np.sign(reach) * thickness * (1 - (plain.imag - y[below]) / reach)
    return _domain(nodes, quads, plain, ("far", "far"), "body")


def _blocked(random: np.random.Generator) -> Domain:
    """A rectangle in a grid, which is graded towards its corners."""
    (long, high), first = [(2, 3), (3, 2)][random.integers(2)], random.uniform(0.4, 1)
    outwards = np.minimum(_growing(10, first, random.uniform(1.2, 1.7)), random.uniform(1, 1.8))
    x = _ticks(outwards[2::-1], np.full(long, first), outwards[: 12 - long])
    y = _ticks(outwards[3::-1], np.full(high, first), outwards[: 6 - high])
    points, quads = grid(15, 10)
    quads = _beside_holes(points, quads, [complex(3 + long / 2, 4 + high / 2)], complex(long, high))
    nodes = bilinear(_on_ticks(points, x, y)[quads])
    return _domain(nodes, quads, nodes, _stream_ends(random), "body")


SHARES = {
    _box: 0.12,
    _first_kind: 0.28,
    _stretched: 0.06,
    _split: 0.06,
    _layered: 0.13,
    _ringed: 0.12,
    _obstacles: 0.13,
    _slit: 0.06,
    _blocked: 0.04,
}


def varied_domain(random: np.random.Generator) -> Domain:
    return list(SHARES)[random.choice(len(SHARES), p=list(SHARES.values()))](random)

"""A curved C-mesh round a NACA four-digit airfoil.

The square root of x + iy, taken about a point just inside the nose, unwraps the airfoil and its wake into a low bump.
Straight lines rise from that bump, and squaring them gives a mesh that is nearly orthogonal (Jameson, 1974).
"""

import re

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import Polynomial

from dgnn.basis import Basis
from dgnn.mesh.blocks import Marks, assembled, graded, with_nodes
from dgnn.mesh.unstructured import UnstructuredMesh, require_size
from dgnn.support.errors import choose, require, require_above, require_count
from dgnn.support.origins import with_origin

TRAILING_EDGES = {"closed": (-0.1036, 1.0), "extended": (-0.1015, 1.0089304114)}
"""The thickness law's last coefficient, and its root. The original law leaves the edge blunt, and both close it."""
Places = Float[np.ndarray, "*point"]


def naca_surface(digits: str, along: Places, trailing_edge: str = "closed") -> Complex[np.ndarray, "*point"]:
    """Points x + iy of an airfoil of unit chord.

    Args:
        digits: as in "2412": a camber of 2%, which is greatest at 40% of the chord, and a thickness of 12%.
        along: from -1 at the trailing edge, along the lower side to 0 at the nose, and back to 1. Its square is x.
        trailing_edge: as for `naca`.

    Example:
        >>> naca_surface("0012", np.array([0.0, 0.3**0.5])).round(3)
        array([0. +0.j  , 0.3+0.06j])
    """
    camber, crest, thickness = int(digits[0]) / 100, int(digits[1]) / 10, int(digits[2:]) / 100
    last, root = choose("mesh.generator.trailing_edge", trailing_edge, TRAILING_EDGES)
    law = Polynomial([0, 0.2969, -0.1260, 0, -0.3516, 0, 0.2843, 0, last])  # in the square root of x
    half = 5 * thickness * law(np.abs(along) * np.sqrt(root)) / root * (np.abs(along) < 1)
    x = along**2
    reach = np.where(x < crest, crest, 1 - crest)
    height, slope = camber * (1 - ((x - crest) / reach) ** 2), -2 * camber * (x - crest) / reach**2
    return x + 1j * height + 1j * np.sign(along) * half * np.exp(1j * np.arctan(slope))


def _four_digits(given: str | int) -> str:
    require(
        isinstance(given, str) and re.fullmatch(r"(?i)(naca)?[ _-]?\d{4}", given) or given in range(1000, 10_000),
        f"mesh.generator.digits={given} is no NACA four-digit airfoil. Give one by name, as in naca0012 or naca2412.",
    )
    digits = str(given)[-4:]
    require(digits[2:] != "00", f"NACA {digits} has no thickness. Its last two digits give that, in per cent.")
    require(
        digits[0] == "0" or digits[1] != "0",
        f"NACA {digits} has camber, so its second digit must place the crest, in tenths of the chord, as in 2412.",
    )
    return digits


def _along_a_side(count: int, at_edge: float, shock: float | None) -> Float[np.ndarray, " tick"]:
    """From the nose to the trailing edge, crowded towards both and towards any `shock`."""
    even = np.linspace(0, 1, 2001)
    gaps = np.minimum(np.minimum(0.45 + 2.5 * even, 1.0), at_edge + 4 * (1 - even))
    if shock is not None:
        gaps = np.minimum(gaps, np.maximum(0.15, 5 * np.abs(even**2 - shock)))
    counted = np.concatenate([[0], np.cumsum(2 / (gaps[1:] + gaps[:-1]))])
    return np.interp(np.linspace(0, counted[-1], count + 1), counted, even)


@with_origin
def naca(
    digits: str | int = "naca0012",
    around: int = 32,
    first_layer: float = 0.006,
    at_edge: float = 0.12,
    shock: float | None = None,
    growth: float = 1.5,
    far: float = 500.0,
    trailing_edge: str = "closed",
    order: int = 4,
) -> UnstructuredMesh:
    """A C-mesh round an airfoil whose chord runs from the origin to x = 1. Its boundaries are `airfoil` and `farfield`.

    Args:
        digits: the airfoil, as in "naca2412".
        around: the number of elements on the airfoil.
        first_layer: the height of the elements on it, at a quarter of the chord.
        at_edge: the length of the elements at the trailing edge, as a rough fraction of the longest.
        shock: an x near which the elements are several times shorter, on both sides.
        growth: the ratio of neighbouring elements' sizes, away from the airfoil and along its wake.
        far: the least distance to the far field. One at 20 chords lowers the lift by some per cent.
        trailing_edge: "closed" is the High-Order Workshop's airfoil. "extended" carries the original law on to its
            root, and scales that to unit chord, as Vassberg and Jameson (2010) do.
        order: the degree of the elements' curves.

    Example:
        ```python
        mesh = dgnn.mesh.airfoil.naca("naca2412", around=40)
        ```
    """
    digits = _four_digits(digits)
    require(around in range(8, 10**6, 2), f"mesh.generator.around={around} must be an even number, from 8 up.")
    require_count("mesh.generator.order", order)
    bounded = (("first_layer", first_layer, 0), ("at_edge", at_edge, 1e-3), ("growth", growth, 1.01), ("far", far, 2))
    for name, value, bound in bounded:
        require_above(f"mesh.generator.{name}", value, bound)
    require(shock is None or 0 < shock < 1, f"mesh.generator.shock={shock} must lie on the chord, between 0 and 1.")
    basis, side = Basis(order), _along_a_side(around // 2, at_edge, shock)

    # The mapping's centre lies midway between the nose and its centre of curvature.
    nose = naca_surface(digits, np.array([-1e-4, 1e-4]), trailing_edge)
    inwards = np.exp(1j * np.angle(nose[1] - nose[0])) / 1j
    centre = 0.55 * (int(digits[2:]) / 100) ** 2 * inwards
    along = with_nodes(np.concatenate([-side[:0:-1], side]), basis)
    surface = (naca_surface(digits, along, trailing_edge) - centre) / (1 - centre)
    turn = np.unwrap(np.angle(surface.ravel()[::-1]))[::-1].reshape(surface.shape)  # camber crosses the root's cut
    bump = np.sqrt(np.abs(surface)) * np.exp(0.5j * turn)

    reach = np.sqrt(far + 1)
    wake = with_nodes(graded(1, reach, side[-1] - side[-2], growth), basis)
    floor = np.concatenate([wake[::-1, ::-1], bump[::-1, ::-1], -wake])
    heights = with_nodes(graded(0, reach, first_layer, growth), basis)
    require_size(len(floor) * len(heights), 2 * basis.size**2, "The airfoil's mesh", "Raise mesh.generator.growth.")
    unwrapped = floor[:, None, :, None] + 1j * heights[None, :, None, :]
    points = centre + (1 - centre) * unwrapped**2

    on_airfoil, on_far_field = np.zeros((2, *points.shape), bool)
    on_airfoil[len(wake) : -len(wake), 0, :, 0] = on_airfoil[len(wake) - 1, 0, -1, 0] = True
    on_far_field[:, -1, :, -1] = on_far_field[0, :, 0, :] = on_far_field[-1, :, -1, :] = True

    def groups(places: Complex[np.ndarray, " vertex"]) -> Marks:
        return {"airfoil": np.isin(places, points[on_airfoil]), "farfield": np.isin(places, points[on_far_field])}

    return assembled(f"The mesh round NACA {digits}", points, groups)

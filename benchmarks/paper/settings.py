"""The paper's tables and its diagram of the network, beside what the presets really build."""

from functools import cache

import jax
import numpy as np
from overrides import composed

from dgnn.config.case import Case
from dgnn.correction import StencilCorrection, build_correction
from dgnn.report import Page, Panel, Series, curves
from paper.claims import Claim, is_near, shown

PRINTED_SIZES = {"2a": (144, 64), "2b": (144, 64), "2c": (100, 36)}


@cache
def _built(name: str) -> tuple[Case, StencilCorrection]:
    config = composed("train", f"experiment=paper_{name}")
    case = Case(config)
    correction = build_correction(config.network, case.solvers.at(config.poly_order.low))
    assert isinstance(correction, StencilCorrection)
    return case, correction


def steps_table(page: Page) -> list[Claim]:
    case, rows = _built("2a")[0], []
    for order, step in case.record["poly_order"]["steps"].items():
        limit = case.solvers.at(order).step_limits(case.start.state(order))[0]
        rows.append([f"P{order}", step, step / limit])
    page.table(
        "steps", "The steps, and their CFL numbers by the least gap between nodes.", ["order", "dt", "CFL"], rows
    )
    numbers = [row[2] for row in rows]
    return [Claim("The steps have a CFL number near 0.25", shown(numbers), all(is_near(cfl, 0.25) for cfl in numbers))]


def cases_table(page: Page) -> list[Claim]:
    rows, sizes = [], {}
    for name in PRINTED_SIZES:
        case, correction = _built(name)
        orders, start = case.steps.orders, case.start.time
        solver = case.solvers.at(orders.low)
        inputs = correction.features(solver, jax.numpy.asarray(solver.initial_state()), 0.0).shape[1]
        sizes[name] = inputs, correction.module.outputs
        rows.append([name, orders.high, orders.low, start, start + case.record["training"]["duration"], *sizes[name]])
    page.table(
        "cases", "The cases.", ["case", "high order", "low order", "trains from", "to", "inputs", "outputs"], rows
    )
    return [
        Claim(
            "The networks' sizes are 144 to 64 at P3, and 100 to 36 at P2",
            "; ".join(f"{a} to {b}" for a, b in sizes.values()),
            sizes == PRINTED_SIZES,
        )
    ]


def stencil_figure(page: Page) -> list[Claim]:
    """The nodes that one element's network reads are found by differentiating its inputs."""
    case, correction = _built("2a")
    solver, element = case.solvers.at(3), 8 * 16 + 8
    slopes = jax.grad(lambda q: correction.features(solver, q, 0.0)[element].sum())(solver.initial_state())
    is_read, x = np.asarray(slopes[1]) != 0, solver.geometry.x
    centres = x.mean(axis=(2, 3), keepdims=True)
    x = centres + 0.85 * (x - centres)  # so that the nodes of two elements on one face stand apart
    is_near_by = np.broadcast_to(np.abs(centres - centres[:, [element]]).max(axis=0) < 0.5, is_read.shape)
    is_own = np.zeros_like(is_read)
    is_own[element] = True
    groups = {
        "its own": (is_own, "o", "black"),
        "its halo": (is_read & ~is_own, "x", "black"),
        "not read": (is_near_by & ~is_read, "x", "0.7"),
    }
    series = [
        Series(name, x[0][mask], x[1][mask], marker, "", colour) for name, (mask, marker, colour) in groups.items()
    ]
    page.figure(
        "stencil", "The nodes that the network of one element reads.", curves([Panel("x", "y", series, log_y=False)])
    )
    module = correction.module
    here = f"{is_read.sum()} nodes, and {module.blocks} blocks of {module.layers} layers"
    holds = (is_read.sum(), module.blocks, module.layers) == (36, 4, 3)
    return [Claim("The network reads an element and a halo of one node, with 4 blocks of 3 layers", here, holds)]

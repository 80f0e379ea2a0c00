"""The two kinds of figure: panels of curves, and panels of fields on shared colour scales."""

import math
import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.tri import Triangulation

from dgnn.report.plot import Column, Plot, picture_columns

COLOURS = matplotlib.color_sequences["tab10"]
TITLE_LETTERS = 30
"""As many as fit above the narrowest picture."""
View = tuple[tuple[float, float], tuple[float, float]]
"""The ranges of x and y to show."""


def literal(text: str) -> str:
    """Matplotlib would typeset what stands between dollar signs."""
    return text.replace("$", r"\$")


@dataclass(frozen=True)
class Series:
    label: str
    x: Any
    y: Any
    """With a first axis of several runs, their median is drawn, in a band from the least to the most."""
    marker: str = ""
    line: str = "-"
    colour: Any = None


@dataclass(frozen=True)
class Panel:
    x_label: str
    y_label: str
    series: Sequence[Series]
    title: str = ""
    log_x: bool = False
    log_y: bool = True
    marks: dict[str, float] = field(default_factory=dict)
    y_range: tuple[float | None, float | None] = (None, None)
    notes: Sequence[tuple[str, float, float]] = ()
    downwards: bool = False
    """Whether y grows downwards, as Cp is drawn."""


def _curve_columns(panels: Sequence[Panel]) -> list[Column]:
    """One for each curve, and two more for its band. Unless all curves share their x, each has its own before it."""
    lines = [(panel, series) for panel in panels for series in panel.series]
    if not lines:
        return []
    x_label, x = lines[0][0].x_label, lines[0][1].x
    is_shared = all(panel.x_label == x_label and np.array_equal(series.x, x) for panel, series in lines)
    columns: list[Column] = [(x_label, x)] if is_shared else []
    for panel, series in lines:
        name = f"{series.label}: {panel.y_label}" + f" [{panel.title}]" * bool(panel.title)
        runs = np.atleast_2d(np.array(series.y, float))
        if not is_shared:
            columns.append((f"{panel.x_label} of {name}", series.x))
        columns.append((name, np.median(runs, axis=0)))
        if len(runs) > 1:
            columns += [(f"{name} (least)", runs.min(axis=0)), (f"{name} (most)", runs.max(axis=0))]
    return columns


def curves(panels: Sequence[Panel], columns: int | None = None) -> Plot:
    columns = columns or (2 if len(panels) == 4 else min(3, len(panels)))
    rows = math.ceil(len(panels) / columns)
    figure = Plot((min(4.6 * columns + 3, 13), 3.5 * rows + 0.3), layout="constrained")
    figure.numbers = _curve_columns(panels)
    legend: dict[str, Any] = {}
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        for number, series in enumerate(panel.series):
            runs = np.atleast_2d(np.array(series.y, float))
            runs[~(runs > 0) & panel.log_y] = np.nan
            colour = series.colour or COLOURS[number % len(COLOURS)]
            style: dict[str, Any] = {
                "marker": series.marker,
                "linestyle": series.line,
                "color": colour,
                "markersize": 11 if series.marker == "*" else 4,
            }
            legend[literal(series.label)] = axes.plot(series.x, np.median(runs, axis=0), linewidth=1.3, **style)[0]
            if len(runs) > 1:
                axes.fill_between(series.x, runs.min(axis=0), runs.max(axis=0), color=colour, alpha=0.18, linewidth=0)
        for (name, position), line in zip(panel.marks.items(), (":", "-.", "--")):
            legend[literal(name)] = axes.axvline(position, color="black", linestyle=line, linewidth=1)
        for text, x, y in panel.notes:
            axes.annotate(literal(text), (x, y), xytext=(3, 3), textcoords="offset points", fontsize=7)
        drawable = any(np.any(np.asarray(series.y) > 0) for series in panel.series)
        axes.set(xlabel=literal(panel.x_label), ylabel=literal(panel.y_label), title=literal(panel.title))
        axes.set(xscale="log" if panel.log_x else "linear", yscale="log" if panel.log_y and drawable else "linear")
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, panel.y_range[0] or low), min(high, panel.y_range[1] or high))
        axes.yaxis.set_inverted(panel.downwards)
        if panel.log_x:
            axes.tick_params(axis="x", which="minor", labelsize=7)
        axes.grid(alpha=0.25)
    figure.legend(legend.values(), legend.keys(), loc="outside right center", frameon=False, fontsize=9)
    return figure


def _draw(axes: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, norm: Normalize, colours: str) -> Collection:
    """A grid (x, y), or patches (patch, point, point)."""
    if x.ndim < 3:
        with warnings.catch_warnings(action="ignore"):  # it warns of any grid that is not exactly straight
            return axes.pcolormesh(x, y, values, norm=norm, cmap=colours, shading="nearest", rasterized=True)
    number = np.arange(x.size).reshape(x.shape)
    a, b, c, d = (
        corner.ravel() for corner in (number[:, :-1, :-1], number[:, 1:, :-1], number[:, 1:, 1:], number[:, :-1, 1:])
    )
    triangles = np.concatenate([np.stack([a, b, c], axis=1), np.stack([a, c, d], axis=1)])
    axes.set_facecolor("0.55")  # of what is no fluid
    axes.margins(0)
    surface = Triangulation(x.ravel(), y.ravel(), triangles)
    return axes.tripcolor(surface, values.ravel(), norm=norm, cmap=colours, shading="gouraud", rasterized=True)


def _colour_scale(scale: str, lead: np.ndarray, is_patches: bool) -> tuple[Normalize, str]:
    # At a wall or a corner, a field can be many times what it is in the rest of the picture.
    size = max(float(np.nanpercentile(np.abs(lead), 93 if is_patches and scale == "signed" else 100)), 1e-300)
    if scale == "grey":
        return Normalize(0, 1), "gray"
    if scale == "linear":
        return Normalize(np.nanmin(lead), np.nanmax(lead)), "viridis"
    return (Normalize(-size, size), "RdBu_r") if scale == "signed" else (LogNorm(size / 1e3, size), "magma_r")


def images(
    x: np.ndarray,
    y: np.ndarray,
    groups: Sequence[tuple[str, dict[str, np.ndarray]]],
    axis_names: tuple[str, str] = ("x", "y"),
    scale: str | Sequence[str] = "signed",
    per_row: int = 1,
    view: View | None = None,
    size: float = 2.75,
) -> Plot:
    """Each group is a quantity's name and its panels, which share a colour scale: signed, linear, log or grey."""
    (left, right), (bottom, top) = view or ((x.min(), x.max()), (y.min(), y.max()))
    wide = 1.0 if "t" in axis_names else float(np.clip((right - left) / (top - bottom), 1, 3))
    if wide < 1.5 and size > 4:  # large square pictures go side by side
        per_row, size = min(2, len(groups)), 4.5
    most_columns = 4 if wide < 1.5 else 2
    rows = [math.ceil(len(panels) / most_columns) for _, panels in groups]
    shapes = [(count, math.ceil(len(panels) / count)) for count, (_, panels) in zip(rows, groups)]
    width = size * min(wide, 1.7) if size < 4 or wide >= 1.5 else size
    widths = [min(width, 10) * columns + 1 for _, columns in shapes[:per_row]]
    heights = [(min(width, 10) / wide + 0.5 * (wide > 1)) * count for count, _ in shapes[::per_row]]
    figure = Plot((sum(widths), sum(heights)), layout="constrained")
    shown = [
        (f"{title}: {quantity}" if title else quantity, values)
        for quantity, panels in groups
        for title, values in panels.items()
    ]
    points = np.meshgrid(x, y) if x.ndim == 1 else (x, y)
    figure.numbers = picture_columns([*zip(axis_names, points), *shown])
    places = figure.subfigures(len(heights), len(widths), squeeze=False, width_ratios=widths, height_ratios=heights)
    scales = [scale] * len(groups) if isinstance(scale, str) else scale
    for place, shape, kind, (quantity, panels) in zip(places.ravel(), shapes, scales, groups):
        # The first panel sets the scale, so that a run on its way to diverging does not wash out the rest.
        lead = next(iter(panels.values()))
        in_view = (left <= x) & (x <= right) & (bottom <= y) & (y <= top) if view else ...
        norm, colours = _colour_scale(kind, lead[in_view], x.ndim == 3)
        made = []
        for index, (title, values) in enumerate(panels.items()):
            axes = place.add_subplot(*shape, index + 1)
            image = _draw(
                axes, x, y, np.maximum(np.abs(values), norm.vmin or 0) if kind == "log" else values, norm, colours
            )
            axes.set(xlabel=axis_names[0], ylabel=axis_names[1], aspect="auto" if "t" in axis_names else "equal")
            if view:
                axes.set(xlim=view[0], ylim=view[1])
            axes.set_title(literal(textwrap.fill(title, TITLE_LETTERS)), fontsize=9)
            made.append(axes)
        place.colorbar(image, ax=made, label=literal(quantity), shrink=0.85)
    return figure

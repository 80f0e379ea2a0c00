"""The two kinds of figure: panels of curves, and panels of fields on shared colour scales."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

COLOURS = matplotlib.color_sequences["tab10"]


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


def curves(panels: Sequence[Panel], columns: int | None = None) -> Figure:
    columns = columns or (2 if len(panels) == 4 else min(3, len(panels)))
    rows = math.ceil(len(panels) / columns)
    figure = Figure((min(4.6 * columns + 3, 13), 3.5 * rows + 0.3), layout="constrained")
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
        if panel.log_x:
            axes.tick_params(axis="x", which="minor", labelsize=7)
        axes.grid(alpha=0.25)
    figure.legend(legend.values(), legend.keys(), loc="outside right center", frameon=False, fontsize=9)
    return figure


def images(
    x: np.ndarray,
    y: np.ndarray,
    groups: Sequence[tuple[str, dict[str, np.ndarray]]],
    axis_names: tuple[str, str] = ("x", "y"),
    scale: str = "signed",
    per_row: int = 1,
) -> Figure:
    """Each group is a quantity's name and its panels, which share a colour scale: signed, linear or log."""
    counts = [len(panels) for _, panels in groups]
    shapes = [(math.ceil(count / 4), math.ceil(count / math.ceil(count / 4))) for count in counts]
    widths = [2.75 * columns + 1 for _, columns in shapes[:per_row]]
    heights = [2.75 * rows for rows, _ in shapes[::per_row]]
    figure = Figure((sum(widths), sum(heights)), layout="constrained")
    places = figure.subfigures(len(heights), len(widths), squeeze=False, width_ratios=widths, height_ratios=heights)
    for place, shape, (quantity, panels) in zip(places.ravel(), shapes, groups):
        # The first panel sets the scale, so that a run on its way to diverging does not wash out the rest.
        lead = next(iter(panels.values()))
        size = max(float(np.nanmax(np.abs(lead))), 1e-300)
        norms = {
            "signed": Normalize(-size, size),
            "linear": Normalize(np.nanmin(lead), np.nanmax(lead)),
            "log": LogNorm(size / 1e3, size),
        }
        norm, colours = norms[scale], {"signed": "RdBu_r", "linear": "viridis", "log": "magma_r"}[scale]
        made = []
        for index, (title, values) in enumerate(panels.items()):
            axes = place.add_subplot(*shape, index + 1)
            shown = np.maximum(np.abs(values), size / 1e3) if scale == "log" else values
            with warnings.catch_warnings(action="ignore"):  # it warns of any grid that is not exactly straight
                image = axes.pcolormesh(x, y, shown, norm=norm, cmap=colours, shading="nearest", rasterized=True)
            axes.set(xlabel=axis_names[0], ylabel=axis_names[1], aspect="auto" if "t" in axis_names else "equal")
            axes.set_title(literal(title), fontsize=9)
            made.append(axes)
        place.colorbar(image, ax=made, label=literal(quantity), shrink=0.85)
    return figure

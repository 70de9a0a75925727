"""The figure of `detect`: which pairs, and when."""

from collections.abc import Mapping

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stancorr.types import Array

from . import canvas
from .canvas import LITERAL

_MOST_ROWS = 20
_SHADES = (canvas.ORANGE, "#F3C9A8", "0.92")  # family-wise, alone, neither


def overview(
    terms: Mapping[str, tuple[pd.DataFrame, Array]],
    times: Array,
    channels: tuple[str, ...],
    level: float,
) -> Figure:
    """``terms`` has each term's rows of the table, the clearest first, and their strengths."""
    height = float(np.clip(1.6 + 0.3 * len(channels), 2.4, 4.4))
    figure = canvas.new_figure(6.5 + height, 0.5 + height * len(terms))
    grid = figure.subplots(len(terms), 2, squeeze=False, width_ratios=[height - 0.8, 5.5])
    for (which, when), (term, (rows, strength)) in zip(grid, terms.items(), strict=True):
        found = int(np.sum(rows["p_familywise"] <= level))
        _which(which, rows, channels, level)
        which.set_title(f"{term}: {found} of {len(rows)} pairs", fontsize=10, **LITERAL)
        mesh = _when(when, rows[:_MOST_ROWS], strength[:_MOST_ROWS], times, level)
        if len(rows) > _MOST_ROWS:
            when.set_title(f"The {_MOST_ROWS} clearest pairs", fontsize=10)
        canvas.colour_bar(figure, mesh, "Effect in standard errors", when)
    entries = [
        (Patch(color=_SHADES[0]), f"p_familywise ≤ {level:g}"),
        (Patch(color=_SHADES[1]), f"Only p ≤ {level:g}"),
        (Patch(color=_SHADES[2]), "Neither"),
        (Line2D([], [], color=_SHADES[0], linewidth=2.5), "Clearest stretch of a finding"),
    ]
    canvas.legend(figure, entries, len(entries))
    return figure


def _which(axes: Axes, rows: pd.DataFrame, channels: tuple[str, ...], level: float) -> None:
    a, b = (index[rows.index] for index in np.tril_indices(len(channels), -1))
    kinds = np.full((len(channels), len(channels)), np.nan)
    kinds[a, b] = kinds[b, a] = np.sum(rows[["p", "p_familywise"]].to_numpy() > level, axis=1)
    edges = np.arange(len(channels) + 1) - 0.5
    axes.pcolormesh(
        edges,
        edges,
        kinds,
        cmap=ListedColormap(_SHADES),
        norm=BoundaryNorm([-0.5, 0.5, 1.5, 2.5], 3),
        edgecolors="white" if len(channels) <= 32 else "none",
        linewidth=0.5,
        rasterized=True,
    )
    canvas.name_sides(axes, channels, 32)
    axes.set_aspect("equal")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


def _when(axes: Axes, rows: pd.DataFrame, strength: Array, times: Array, level: float) -> QuadMesh:
    def numbers(values: Array) -> Array:
        return mdates.date2num(values) if times.dtype.kind == "M" else values

    places = np.linspace(0, len(times) - 1, strength.shape[1] + 1)
    mesh = axes.pcolormesh(
        np.interp(places, np.arange(len(times)), numbers(times)),
        np.arange(len(rows) + 1) - 0.5,
        strength,
        cmap=ListedColormap(colormaps["Blues"](np.linspace(0, 0.8, 128))),
        vmin=0,
        vmax=max(4.0, float(strength.max())),
        rasterized=True,
    )
    stretches = numbers(rows[["start", "end"]].to_numpy())
    for row in np.flatnonzero(rows["p_familywise"] <= level):
        axes.plot(stretches[row], [row, row], "|-", color=_SHADES[0], linewidth=2.5, markersize=6)
    canvas.time_axis(axes, times, 8)
    axes.set_xlabel(canvas.time_label(times))
    canvas.row_labels(axes, [canvas.caption(pair) for pair in zip(rows.a, rows.b, strict=True)])
    return mesh

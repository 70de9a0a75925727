"""The figure of `detect`: which pairs, and when."""

from collections.abc import Sequence
from typing import NamedTuple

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


class Panel(NamedTuple):
    """One term in one band."""

    title: str
    rows: pd.DataFrame  # of the table, the clearest first
    strength: Array  # (row, part of the trial)
    times: Array


def overview(panels: Sequence[Panel], level: float) -> Figure:
    names = _names(panels[0].rows.sort_index())
    height = float(np.clip(1.6 + 0.3 * len(names), 2.4, 4.4))
    figure = canvas.new_figure(6.5 + height, 0.5 + height * len(panels))
    grid = figure.subplots(len(panels), 2, squeeze=False, width_ratios=[height - 0.8, 5.5])
    timed = False
    for (which, when), (title, rows, strength, times) in zip(grid, panels, strict=True):
        found = int(np.sum(rows["p_familywise"] <= level))
        _which(which, rows, names, level)
        which.set_title(f"{title}: {found} of {len(rows)} pairs", fontsize=10, **LITERAL)
        if len(rows) > _MOST_ROWS:
            when.set_title(f"The {_MOST_ROWS} clearest pairs", fontsize=10)
        rows = rows[:_MOST_ROWS]
        if rows["start"].isna().all():
            _how_much(when, rows, level)
        else:
            mesh, timed = _when(when, rows, strength[:_MOST_ROWS], times, level), True
            canvas.colour_bar(figure, mesh, "Effect in standard errors", when)
        canvas.row_labels(when, [canvas.caption(pair) for pair in zip(rows.a, rows.b, strict=True)])
    entries = [
        (Patch(color=_SHADES[0]), f"p_familywise ≤ {level:g}"),
        (Patch(color=_SHADES[1]), f"Only p ≤ {level:g}"),
        (Patch(color=_SHADES[2]), "Neither"),
        (Line2D([], [], color=_SHADES[0], linewidth=2.5), "Clearest stretch of a finding"),
    ][: 3 + timed]
    canvas.legend(figure, entries, len(entries))
    return figure


def _names(rows: pd.DataFrame) -> list[str]:
    """In the recording's order, if the rows are all of its pairs."""
    first = [rows["b"].iloc[0]] if rows["b"].iloc[0] not in set(rows["a"]) else []
    return list(dict.fromkeys([*first, *rows["a"], *rows["b"]]))


def _shades(rows: pd.DataFrame, level: float) -> Array:
    return np.sum(rows[["p", "p_familywise"]].to_numpy() > level, axis=1)


def _how_much(axes: Axes, rows: pd.DataFrame, level: float) -> None:
    colours = [_SHADES[shade] for shade in _shades(rows, level)]
    axes.barh(range(len(rows)), rows["effect"].fillna(0), color=colours, edgecolor="0.6", lw=0.4)
    axes.axvline(0, color="0.3", linewidth=0.8)
    levels = rows["levels"].unique()
    if len(levels) > 1:
        for place, text in enumerate(rows["levels"]):
            axes.text(0, place, f" {text}", va="center", fontsize=7.5, **LITERAL)
    axes.set_xlabel("Effect" + f": {levels[0]}" * (len(levels) == 1), **LITERAL)


def _which(axes: Axes, rows: pd.DataFrame, channels: list[str], level: float) -> None:
    a, b = (pd.Index(channels).get_indexer(rows[side]) for side in "ab")
    kinds = np.full((len(channels), len(channels)), np.nan)
    kinds[a, b] = kinds[b, a] = _shades(rows, level)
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
    return mesh

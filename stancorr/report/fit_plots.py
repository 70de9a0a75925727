"""Figures of one fit."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from stancorr.results.curves import Curves
from stancorr.types import Array

from . import canvas
from .canvas import LITERAL, Label
from .findings import moment

MAX_PANELS = 66
_SHORTLIST = 12
_MAX_MATRICES = 36
# Enough draws to rank curves, or to place a faint line.
_GLANCE = 64
_TITLES = {
    "corr": "Correlation",
    "partial": "Partial correlation",
    "cov": "Covariance",
    "mean": "Mean",
    "sd": "Standard deviation",
}


def curves(
    cells: Sequence[Curves],
    name: str,
    prob: float,
    *,
    shortlist: bool,
    behind: Sequence[Curves] = (),
) -> Figure:
    """A panel for each column, with a colour for each cell, and subjects faint ``behind``."""
    title = f"Posterior mean and {canvas.percent(prob)} credible band"
    if shortlist and len(cells[0].labels) > MAX_PANELS:
        chosen, note = clearest(cells, _SHORTLIST)
        title += f": {note}"
        cells, behind = ([each.pick(chosen) for each in part] for part in (cells, behind))
    return _panels(cells, behind, name, _TITLES[name], title, prob)


def slopes(slope: Curves, covariate: str, prob: float, *, shortlist: bool) -> Figure:
    title = f"Posterior mean and {canvas.percent(prob)} credible band"
    if shortlist and len(slope.labels) > MAX_PANELS:
        mean, sd = slope.thinned(_GLANCE).moments()
        title += f": the {_SHORTLIST} of {len(slope.labels)} pairs with the clearest slopes"
        slope = slope.pick(_best(abs(mean).max(axis=0), sd, _SHORTLIST))
    meaning = f"Change in correlation\nfor one unit of {canvas.caption((covariate,))}"
    return _panels([slope], (), "slope", meaning, title, prob)


def clearest(cells: Sequence[Curves], count: int) -> tuple[Array, str]:
    """The columns that vary most over times and cells against their uncertainty, and a caption."""
    moments = [(each.thinned(_GLANCE) if each.cost else each).moments() for each in cells]
    mean, sd = np.concatenate(moments, axis=1)
    labels = cells[0].labels
    noun = "pairs" if len(labels[0]) == 2 else "channels"
    note = f"the {count} of {len(labels)} {noun} that change most clearly"
    return _best(mean.std(axis=0), sd, count), note


def _best(signal: Array, sd: Array, count: int) -> Array:
    noise = np.maximum(sd.mean(axis=0), np.finfo(float).tiny ** 0.5)
    return np.sort(np.argsort(-signal / noise, kind="stable")[:count])


def _panels(
    cells: Sequence[Curves],
    behind: Sequence[Curves],
    name: str,
    meaning: str,
    title: str,
    prob: float,
) -> Figure:
    """In rows, or as the lower triangle of a large matrix."""
    times, labels = cells[0].times, cells[0].labels
    assert times is not None
    bands, colours = [each.band(prob) for each in cells], canvas.colours(len(cells))
    faint = np.array([(each.thinned(_GLANCE) if each.cost else each).mean() for each in behind])
    tints = []
    for unit in behind:
        owners = [k for k, cell in enumerate(cells) if cell.tags.items() <= unit.tags.items()]
        tints.append(colours[owners[0]] if owners else canvas.GREY)
    x = date2num(times) if times.dtype.kind == "M" else times

    triangle = _triangle(labels)
    if triangle:
        places, columns = triangle, triangle[-1][0] + 1
    else:
        columns = 2 if len(labels) == 4 else min(len(labels), 3 if len(labels) <= 18 else 6)
        places = [divmod(k, columns) for k in range(len(labels))]
    rows = places[-1][0] + 1
    width, height = {1: (6.0, 2.8), 2: (3.6, 2.1), 3: (2.8, 1.8)}.get(columns, (1.9, 1.25))
    if rows == 1:
        height = max(height, 2.4)
    if triangle:
        width, height = max(1.15, 8 / columns), max(0.85, 6 / columns)
    figure = canvas.new_figure(0.7 + width * columns, 0.8 + height * rows)
    grid = figure.add_gridspec(rows, columns)
    # Shared axes make a large figure slow to draw, so correlations get equal limits instead.
    common = name in ("corr", "partial", "slope")
    low, high = float(np.min(bands)), float(np.max(bands))
    low, high = faint.min(initial=low), faint.max(initial=high)
    margin = 0.05 * (high - low) or 0.05
    for k, (row, column) in enumerate(places):
        axes = figure.add_subplot(grid[row, column])
        lines = [
            canvas.draw_band(axes, times, band, k, colour)
            for band, colour in zip(bands, colours, strict=True)
        ]
        if behind:
            paths = [np.column_stack([x, unit[:, k]]) for unit in faint]
            alpha = float(np.clip(1.5 / math.sqrt(len(paths)), 0.08, 0.35))
            axes.add_collection(
                LineCollection(paths, colors=tints, lw=0.5, alpha=alpha, zorder=0.8)
            )
        canvas.time_axis(axes, times, max(2, math.ceil(1.3 * width)))
        axes.yaxis.set_major_locator(MaxNLocator(3 if height < 1.5 else 5, steps=[1, 2, 5, 10]))
        if name != "sd":
            canvas.zero_line(axes)
        if common:
            axes.set_ylim(low - margin, high + margin)
        lowest = (row + 1, column) not in places
        axes.tick_params(labelbottom=lowest, labelleft=column == 0 or not common)
        axes.xaxis.get_offset_text().set_visible(lowest)
        if not triangle:
            axes.set_title(canvas.caption(labels[k]), fontsize=9, **LITERAL)
            continue
        if column == 0:
            axes.set_ylabel(canvas.caption(labels[k][:1]), fontsize=9, **LITERAL)
        if lowest:
            axes.set_xlabel(canvas.caption(labels[k][1:]), fontsize=9, **LITERAL)
    figure.suptitle(title, fontsize=10)
    figure.supylabel(meaning, fontsize=10, **LITERAL)
    entries = [
        (line, canvas.levels(cell.tags.values())) for line, cell in zip(lines, cells, strict=True)
    ]
    entries = entries if cells[0].tags else []
    if behind:
        group = canvas.caption((next(iter(behind[0].tags)),))
        entries.append((Line2D([], [], color=canvas.GREY, linewidth=0.5), f"Each {group}"))
    if entries:
        # The legend takes the place of a label under the whole figure.
        canvas.legend(figure, entries, min(len(entries), 4 if len(entries) != 5 else 3))
        for axes, (row, column) in zip(figure.axes, places, strict=True):
            if not triangle and (row + 1, column) not in places:
                axes.set_xlabel(canvas.time_label(times), fontsize=9)
    else:
        figure.supxlabel(canvas.time_label(times), fontsize=10)
    return figure


def _triangle(labels: Sequence[Label]) -> list[tuple[int, int]]:
    """The panels' places if they are all the pairs of seven or more channels, in matrix order."""
    if len(labels) < 21 or len(labels[0]) < 2:
        return []
    names = list(dict.fromkeys(name for label in labels for name in label[::-1]))
    places = [(row, column) for row in range(len(names) - 1) for column in range(row + 1)]
    return places if list(labels) == [(names[i + 1], names[j]) for i, j in places] else []


def heatmap(cells: Sequence[Curves], name: str) -> Figure:
    note = ""
    if len(cells[0].labels) > canvas.MAX_ROWS:
        chosen, note = clearest(cells, canvas.SHORT_ROWS)
        cells = [each.pick(chosen) for each in cells]
    times, means = cells[0].times, np.array([each.mean() for each in cells])
    assert times is not None
    style = canvas.diverging_colours(means)
    if name in ("mean", "sd"):
        style = {"cmap": "viridis", "vmin": means.min(), "vmax": means.max()}
    titles = [canvas.levels(each.tags.values()) for each in cells]
    figure = canvas.colour_rows(times, means, cells[0].labels, _TITLES[name], style, titles)
    if note:
        figure.suptitle(note.capitalize(), fontsize=10)
    return figure


def matrices(means: xr.DataArray, name: str, times: Array) -> Figure:
    """A panel for each matrix of (*factors, time, a, b), or of (a, b). ``times`` is the grid."""
    names = means["a"].values.tolist()
    places = [k for k in np.ndindex(means.shape[:-2]) if not np.isnan(means.values[k]).all()]
    if len(places) > _MAX_MATRICES:
        raise ValueError(
            f"That is {len(places)} matrices, and a figure holds {_MAX_MATRICES}. Give fewer times."
        )
    columns = means.sizes.get("time", 1) if means.sizes.get("time", 1) <= 6 else 4
    rows = -(-len(places) // columns)
    side = 2.4 if len(names) <= 16 else 3.2
    figure = canvas.new_figure(1.5 + side * columns, 0.6 + side * rows)
    figure.set_layout_engine("compressed")
    # The diagonal would take up the whole range of colours.
    values = np.where(np.eye(len(names), dtype=bool), np.nan, means.values)
    style = canvas.diverging_colours(np.nan_to_num(values))
    for k, place in enumerate(places):
        axes = figure.add_subplot(rows, columns, k + 1, facecolor="0.75")
        image = axes.imshow(values[place], interpolation="nearest", **style)
        at = {dim: means[dim].values[j] for dim, j in zip(means.dims, place, strict=False)}
        title = canvas.levels(moment(x, times) if dim == "time" else x for dim, x in at.items())
        axes.set_title(title, fontsize=9, **LITERAL)
        canvas.row_labels(axes, [canvas.caption((each,)) for each in names], most=28)
        shown = [text.get_text() for text in axes.get_yticklabels()]
        axes.set_xticks(axes.get_yticks(), shown, fontsize=7.5, rotation=90, **LITERAL)
        axes.tick_params(labelleft=k % columns == 0, labelbottom=k + columns >= len(places))
    canvas.colour_bar(figure, image, _TITLES[name])
    return figure


def checks(table: pd.DataFrame, prob: float) -> Figure:
    """Each statistic of the data, against the range that the model gives it."""
    groups = table.groupby("statistic", sort=False)
    rows = min(int(groups.size().max()), 40)
    figure = canvas.new_figure(2.4 * groups.ngroups, 1.5 + 0.16 * max(rows, 5))
    for k, (statistic, part) in enumerate(groups):
        axes = figure.add_subplot(1, groups.ngroups, k + 1)
        place, size = np.arange(len(part)), min(4.0, max(1.0, 200 / len(part)))
        ranges = axes.hlines(
            place, part["lower"], part["upper"], color=canvas.BLUE, alpha=0.4, linewidth=1.3 * size
        )
        (points,) = axes.plot(part["observed"], place, "o", color="black", markersize=size)
        canvas.tidy(axes)
        canvas.row_labels(axes, [canvas.caption((name,)) for name in part["channel"]], most=40)
        axes.xaxis.set_major_locator(MaxNLocator(3))
        title = str(statistic).replace("_", " ").capitalize()
        axes.set_title(_TITLES.get(str(statistic), title), fontsize=10)
    entries = [(points, "Residuals of the data"), (ranges, f"{canvas.percent(prob)} of replicates")]
    canvas.legend(figure, entries, 2)
    return figure

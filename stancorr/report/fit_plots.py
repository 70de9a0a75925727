"""Figures of one fit."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stancorr.results.summaries import Band
from stancorr.types import Array

from . import canvas
from .canvas import LITERAL, Label

MAX_PANELS = 66
_SHORTLIST = 12
_TITLES = {"corr": "Correlation", "cov": "Covariance", "mean": "Mean", "sd": "Standard deviation"}


def curves(
    times: Array, bands: Band, labels: Sequence[Label], name: str, prob: float, *, shortlist: bool
) -> Figure:
    """A panel for each column of ``bands``: in rows, or as the lower triangle of a large matrix."""
    title = f"Posterior mean and {canvas.percent(prob)} band"
    if shortlist:
        width = np.maximum((bands.upper - bands.lower).mean(axis=0), np.finfo(float).tiny ** 0.5)
        chosen = np.sort(np.argsort(-bands.mean.std(axis=0) / width, kind="stable")[:_SHORTLIST])
        noun = "pairs" if len(labels[0]) == 2 else "channels"
        title += f": the {_SHORTLIST} of {len(labels)} {noun} that change most clearly"
        bands, labels = Band(*(part[:, chosen] for part in bands)), [labels[k] for k in chosen]

    triangle = _triangle(labels)
    if triangle:
        places, columns = triangle, triangle[-1][0] + 1
    else:
        columns = 2 if len(labels) == 4 else min(len(labels), 3 if len(labels) <= 18 else 6)
        places = [divmod(k, columns) for k in range(len(labels))]
    rows = places[-1][0] + 1
    width, height = {1: (6.0, 2.8), 2: (3.6, 2.1), 3: (2.8, 1.8)}.get(columns, (1.9, 1.25))
    if triangle:
        width, height = max(1.15, 8 / columns), max(0.85, 6 / columns)
    figure = canvas.new_figure(0.7 + width * columns, 0.8 + height * rows)
    grid = figure.add_gridspec(rows, columns)
    # Shared axes make a large figure slow to draw, so correlations get equal limits instead.
    common = name == "corr"
    low, high = bands.lower.min(), bands.upper.max()
    margin = 0.05 * (high - low) or 0.05
    for k, (row, column) in enumerate(places):
        axes = figure.add_subplot(grid[row, column])
        canvas.draw_band(axes, times, bands, k, canvas.BLUE)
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
    figure.supxlabel(canvas.time_label(times), fontsize=10)
    figure.supylabel(_TITLES[name], fontsize=10)
    return figure


def _triangle(labels: Sequence[Label]) -> list[tuple[int, int]]:
    """The panels' places if they are all the pairs of seven or more channels, in matrix order."""
    if len(labels) < 21 or len(labels[0]) < 2:
        return []
    names = list(dict.fromkeys(name for label in labels for name in label[::-1]))
    places = [(row, column) for row in range(len(names) - 1) for column in range(row + 1)]
    return places if list(labels) == [(names[i + 1], names[j]) for i, j in places] else []


def heatmap(times: Array, means: Array, labels: Sequence[Label], name: str) -> Figure:
    style = canvas.diverging_colours(means) if name in ("corr", "cov") else {"cmap": "viridis"}
    return canvas.colour_rows(times, means, labels, _TITLES[name], style)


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

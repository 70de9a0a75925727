"""Figures of one fit."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from stancorr.quantities import Label, Quantity
from stancorr.types import Array

from . import canvas
from .canvas import LITERAL


class Drawn(NamedTuple):
    """A band for each of a study's cells, and each subject's means (time, column) ``behind``."""

    quantity: Quantity
    labels: Sequence[Label]
    cells: Sequence[canvas.Cell]
    behind: Sequence[tuple[Mapping[str, Any], Array]]
    meaning: str
    title: str

    def owners(self) -> list[int | None]:
        """The cell of each of those behind."""
        held = [tags.items() for tags, _ in self.cells]
        return [
            next((k for k, levels in enumerate(held) if levels <= tags.items()), None)
            for tags, _ in self.behind
        ]

    def name(self, figure: Figure, handles: Sequence[Any], faint: Line2D) -> bool:
        """Give the figure its title, and a legend if it needs one."""
        figure.suptitle(self.title, fontsize=10)
        named = zip(handles, self.cells, strict=True)
        entries = [(line, canvas.levels(tags.values())) for line, (tags, _) in named if tags]
        if self.behind:
            entries.append((faint, f"Each {canvas.caption((next(iter(self.behind[0][0])),))}"))
        if entries:
            canvas.legend(figure, entries, min(len(entries), 4 if len(entries) != 5 else 3))
        return bool(entries)


def rows(drawn: Drawn) -> Figure:
    """A steady fit: a row of intervals for each column."""
    count, cells = len(drawn.labels), len(drawn.cells)
    figure = canvas.new_figure(7, min(1.6 + 0.1 * (1 + cells) * count, 30))
    axes, colours = figure.add_subplot(), canvas.colours(cells)
    for (_, means), owner in zip(drawn.behind, drawn.owners(), strict=True):
        places = np.arange(count) + (0 if owner is None else canvas.row_offset(owner, cells))
        colour = canvas.GREY if owner is None else colours[owner]
        axes.plot(means[0], places, "|", color=colour, alpha=0.3, markersize=4)
    points = canvas.draw_intervals(axes, [band for _, band in drawn.cells], colours)
    canvas.zero_line(axes, drawn.quantity.null, upright=True)
    canvas.row_labels(axes, [canvas.caption(label) for label in drawn.labels], most=150)
    axes.set_xlabel(drawn.meaning, fontsize=10, **LITERAL)
    drawn.name(figure, points, Line2D([], [], color=canvas.GREY, marker="|", linestyle=""))
    return figure


def panels(drawn: Drawn, times: Array) -> Figure:
    """A panel for each column: in rows, or as the lower triangle of a large matrix."""
    quantity, labels, cells, behind, meaning, _ = drawn
    bands = [canvas.unwrapped(quantity, band) for _, band in cells]
    colours, faint = canvas.colours(len(cells)), np.array([means for _, means in behind])
    if quantity.circular and behind:
        faint -= quantity.span * np.round((faint - bands[0].mean) / quantity.span)
    tints = [canvas.GREY if owner is None else colours[owner] for owner in drawn.owners()]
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
    # Shared axes make a large figure slow to draw, so the panels get equal limits instead.
    common = quantity.of != "channels" and not isinstance(quantity.diagonal, str)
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
        canvas.zero_line(axes, quantity.null)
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
    figure.supylabel(meaning, fontsize=10, **LITERAL)
    if drawn.name(figure, lines, Line2D([], [], color=canvas.GREY, linewidth=0.5)):
        # The legend takes the place of a label under the whole figure.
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
        title = {"sd": "Standard deviation"}.get(
            str(statistic), str(statistic).replace("_", " ").capitalize()
        )
        axes.set_title(title, fontsize=10)
    entries = [(points, "Residuals of the data"), (ranges, f"{canvas.percent(prob)} of replicates")]
    canvas.legend(figure, entries, 2)
    return figure

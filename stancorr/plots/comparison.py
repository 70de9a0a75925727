"""Figures of the difference between two fits, or two levels of a factor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from stancorr.quantities import Band, Label, Quantity
from stancorr.types import Array

from . import canvas
from .canvas import LITERAL

_FADED = 0.25


class Contrast(NamedTuple):
    """``bands``: each condition, then the pointwise and the simultaneous difference."""

    bands: Sequence[Band]
    labels: Sequence[Label]
    names: tuple[str, str]
    prob: float
    title: str
    quantity: Quantity


def overview(contrast: Contrast, distance: pd.DataFrame) -> Figure:
    bands, labels, names, prob, title, quantity = contrast
    first, second = (canvas.unwrapped(quantity, band) for band in bands[:2])
    pointwise, simultaneous = bands[2:]
    clear = quantity.difference().side(simultaneous) != 0
    times = distance["time"].to_numpy()
    columns = 2 if len(labels) == 4 else min(len(labels), 3)
    blocks = -(-len(labels) // columns)
    figure = canvas.new_figure(max(7.5, 3.2 * columns), 2.7 + 2.8 * blocks)
    # An empty row after each block shows which two panels belong together.
    heights = [1.25, 1, 0.08] * blocks + [1.1]
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    shared: list = [None, None]
    for k, label in enumerate(labels):
        block, column = divmod(k, columns)
        panels = [figure.add_subplot(grid[3 * block + j, column], sharey=shared[j]) for j in (0, 1)]
        top, bottom = shared = panels
        lines = [
            canvas.draw_band(top, times, first, k, canvas.BLUE),
            canvas.draw_band(top, times, second, k, canvas.ORANGE),
        ]
        lower, upper = simultaneous.lower[:, k], simultaneous.upper[:, k]
        bottom.fill_between(times, lower, upper, color="black", alpha=0.1, linewidth=0)
        canvas.draw_band(bottom, times, pointwise, k, "0.15")
        credible = np.where(clear[:, k], 0.04, np.nan)
        (marks,) = bottom.plot(
            times,
            credible,
            color=canvas.GREEN,
            linewidth=3.5,
            marker="|",  # A stretch of one time point has no length to draw.
            markersize=2.5,
            solid_capstyle="butt",
            transform=bottom.get_xaxis_transform(),
        )
        bottom.update_datalim([(0, 0)], updatex=False)
        bottom.margins(y=0.12)
        top.set_title(canvas.caption(label), fontsize=10, **LITERAL)
        for axes, meaning in zip(panels, (quantity.heading, "Difference"), strict=True):
            canvas.time_axis(axes, times, 8 if columns == 1 else 5)
            canvas.zero_line(axes, 0.0 if axes is bottom else quantity.null)
            axes.tick_params(labelbottom=axes is bottom, labelleft=column == 0)
            axes.xaxis.get_offset_text().set_visible(axes is bottom)
            if column == 0:
                axes.set_ylabel(meaning, fontsize=9)

    axes = figure.add_subplot(grid[-1, :])
    level = canvas.percent(prob)
    noise = axes.fill_between(
        times, 0, distance["noise_upper"], color=canvas.PURPLE, alpha=0.2, lw=0
    )
    axes.plot(times, distance["distance"], color="0.15", linewidth=1.2)
    canvas.time_axis(axes, times, 8)
    axes.set_ylim(bottom=0)
    axes.set_xlabel(canvas.time_label(times), fontsize=9)
    axes.set_ylabel("Distance", fontsize=9)
    axes.set_title(f"Frobenius distance between the {quantity.title} matrices", fontsize=10)
    figure.align_ylabels()
    a, b = (canvas.caption((name,)) for name in names)
    entries = [
        (lines[0], a),
        (lines[1], b),
        (Patch(color="0.7", linewidth=0), f"{a} − {b}, {level} pointwise"),
        (Patch(color="0.9", linewidth=0), f"{level} simultaneous"),
        (marks, "Simultaneous band excludes 0" + ("" if clear.any() else " (nowhere)")),
        (noise, f"Distance from noise alone ({level})"),
    ]
    canvas.legend(figure, entries, 3)
    if title:
        figure.suptitle(title, fontsize=10, **LITERAL)
    return figure


def steady(contrast: Contrast) -> Figure:
    """Like `overview`, with a row for each pair."""
    bands, labels, names, prob, title, quantity = contrast
    figure = canvas.new_figure(8, min(1.6 + 0.24 * len(labels), 30))
    left, right = figure.subplots(1, 2, sharey=True)
    points = canvas.draw_intervals(left, bands[:2], [canvas.BLUE, canvas.ORANGE])
    points += canvas.draw_intervals(right, bands[2:3], ["0.15"])
    right.update_datalim([(0, 0)], updatey=False)
    canvas.zero_line(left, quantity.null, upright=True)
    canvas.zero_line(right, upright=True)
    canvas.row_labels(left, [canvas.caption(label) for label in labels], most=120)
    left.set_xlabel(quantity.heading, fontsize=9)
    right.set_xlabel("Difference", fontsize=9)
    a, b = (canvas.caption((name,)) for name in names)
    meanings = (a, b, f"{a} − {b}, {canvas.percent(prob)} interval")
    canvas.legend(figure, list(zip(points, meanings, strict=True)), 3)
    figure.suptitle(title, fontsize=10, **LITERAL)
    return figure


def heatmap(
    times: Array | None,
    means: Array,
    credible: Array,
    labels: Sequence[Label],
    names: tuple[str, str],
    quantity: Quantity,
    ranking: Array,
) -> Figure:
    """``ranking`` lists the columns from the clearest down."""
    title = f"Difference in {quantity.title}, faded where its band includes 0"
    if len(labels) > canvas.MAX_ROWS:
        kept = np.sort(ranking[: canvas.SHORT_ROWS])
        title += f"\nThe {len(kept)} of {len(labels)} pairs that differ most clearly"
        means, credible, labels = means[:, kept], credible[:, kept], [labels[k] for k in kept]
    style = canvas.colour_scale(quantity.difference(), means) | {
        "alpha": np.where(credible.T, 1.0, _FADED)
    }
    meaning = " − ".join(canvas.caption((name,)) for name in names)
    figure = canvas.colour_rows(times, means, labels, meaning, style)
    figure.axes[0].set_title(title, fontsize=10)
    return figure

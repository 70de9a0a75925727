"""The figure of a low-rank fit's patterns."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import QhullError

from stancorr.quantities import Band, named
from stancorr.types import Array

from . import canvas
from .canvas import LITERAL
from .scalp import sensors as placed

_MAX_NAMES = 32


def overview(drawn: tuple[Any, ...], info: Any, scalp: bool | None) -> Figure:
    """``drawn`` are the first arguments of `_draw`."""
    sensors = None if scalp is False else placed(drawn[1], info, required=bool(scalp))
    if sensors is not None:
        try:
            return _draw(*drawn, sensors=sensors)
        except QhullError:  # MNE cannot interpolate between electrodes that lie on one ring.
            plt.close()
            if scalp:
                raise ValueError(
                    "MNE cannot map channels that all lie on one circle or line. Pass scalp=False."
                ) from None
    return _draw(*drawn, sensors=None)


def _draw(
    loadings: Band,
    channels: Sequence[str],
    numbers: Sequence[str],
    times: Array,
    cells: Sequence[canvas.Cell],
    prob: float,
    *,
    sensors: Any,
) -> Figure:
    """``loadings`` are (pattern, channel). All rows share their scales, so a weak one looks it."""
    widths = [4.4, 3.6] if sensors is None else [1.7, 4.4, 3.6]
    count = len(numbers)
    figure = canvas.new_figure(sum(widths) + 0.6, 1.2 + 1.7 * count)
    grid = figure.add_gridspec(count, len(widths), width_ratios=widths)
    bands, colours = [band for _, band in cells], canvas.colours(len(cells))
    style, maps, axes = canvas.colour_scale(named("correlation"), loadings.mean), [], None
    for k, name in enumerate(numbers):
        last = k == count - 1
        if sensors is not None:
            import mne

            maps.append(figure.add_subplot(grid[k, 0]))
            limits = {"cmap": style["cmap"], "vlim": (style["vmin"], style["vmax"])}
            image, _ = mne.viz.plot_topomap(
                loadings.mean[k], sensors, axes=maps[-1], contours=0, show=False, **limits
            )
        side = figure.add_subplot(grid[k, -2])
        _draw_loadings(side, Band(*(part[k] for part in loadings)), channels, last)
        side.set_ylim(np.array([-1.08, 1.08]) * np.abs(loadings).max())
        side.set_title(f"Pattern {name}", fontsize=10, loc="left")
        axes = figure.add_subplot(grid[k, -1], sharey=axes)
        lines = [
            canvas.draw_band(axes, times, b, k, c) for b, c in zip(bands, colours, strict=True)
        ]
        canvas.time_axis(axes, times, 5)
        canvas.zero_line(axes)
        axes.set_ylabel("Log variance ratio", fontsize=9)
        axes.set_xlabel(canvas.time_label(times) if last else "", fontsize=9)
    if maps:
        bar = figure.colorbar(image, ax=maps[-1], location="bottom", shrink=0.8, aspect=12)
        bar.set_label("Loading", fontsize=9)
        bar.ax.tick_params(labelsize=8)
    if cells[0][0]:
        names = [canvas.levels(tags.values()) for tags, _ in cells]
        canvas.legend(figure, list(zip(lines, names, strict=True)), min(len(cells), 4))
    figure.suptitle(f"Posterior means and {canvas.percent(prob)} credible bands", fontsize=10)
    return figure


def _draw_loadings(axes: Axes, loadings: Band, channels: Sequence[str], labelled: bool) -> None:
    places, size = np.arange(len(channels)), float(np.clip(150 / len(channels), 1.0, 4.0))
    axes.vlines(places, loadings.lower, loadings.upper, color="0.65", linewidth=0.8 * size)
    axes.plot(places, loadings.mean, "o", color="black", markersize=size)
    step = -(-len(channels) // _MAX_NAMES)
    names = [canvas.caption((name,)) for name in channels[::step]]
    canvas.tidy(axes)
    axes.set_xticks(places[::step], names, rotation=90, fontsize=7, **LITERAL)
    axes.tick_params(labelbottom=labelled)
    axes.set_ylabel("Loading", fontsize=9)
    canvas.zero_line(axes)

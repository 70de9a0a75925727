"""Coupling over frequency and time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from stancorr.quantities import Label, Quantity
from stancorr.types import Array

from . import canvas

# A band's edges, its times if it has any, and its values (cell, time, pair).
Strip = tuple[tuple[float, float], Array | None, Array]


def bands(
    strips: Sequence[Strip],
    labels: Sequence[Label],
    cells: Sequence[str],
    quantity: Quantity,
    title: str,
) -> Figure:
    """A panel for each pair and cell, with a strip for each band. Grey is what the filter took."""
    style = canvas.colour_scale(quantity, np.concatenate([strip[2].ravel() for strip in strips]))
    columns = len(cells) if len(cells) > 1 else min(len(labels), 3 - (len(labels) == 4))
    rows = -(-len(labels) * len(cells) // columns)
    figure = canvas.new_figure(2.5 + 3 * columns, 0.9 + rows * (0.7 + 0.25 * max(len(strips), 2)))
    names = [f"{low:g} to {high:g}" for (low, high), _, _ in strips]
    for k, (pair, cell) in enumerate(np.ndindex(len(labels), len(cells))):
        axes = figure.add_subplot(rows, columns, k + 1, facecolor="0.75")
        for row, (_, own, values) in enumerate(strips):
            times = np.arange(2.0) if own is None else own
            block = np.broadcast_to(values[cell, :, pair], (2, len(times)))
            mesh = axes.pcolormesh(times, [row - 0.25, row + 0.25], block, rasterized=True, **style)
        canvas.time_axis(axes, times, 5)
        axes.xaxis.set_visible(strips[0][1] is not None)
        axes.set_yticks(range(len(strips)), names)
        axes.tick_params(labelleft=k % columns == 0)
        heading = ": ".join(filter(None, (canvas.caption(labels[pair]), cells[cell])))
        axes.set_title(heading, fontsize=9, **canvas.LITERAL)
    canvas.colour_bar(figure, mesh, quantity.heading)
    figure.supylabel("Band (Hz)", fontsize=10)
    if strips[0][1] is not None:
        figure.supxlabel(canvas.time_label(times), fontsize=10)
    figure.suptitle(title, fontsize=10)
    return figure

"""What a figure of curves shows: which columns, and their summaries. `stancorr.plots` draws it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .curves import Curves, clearest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PANELS, _PANELS, _ROWS = 66, 12, 30


def bands(
    cells: Sequence[Curves],
    prob: float,
    *,
    shortlist: bool,
    behind: Sequence[Curves] = (),
    covariate: str | None = None,
) -> "Figure":
    """A colour for each cell, and subjects faint ``behind``. With a ``covariate``, slopes."""
    from stancorr.plots import canvas, fits

    first = cells[0]
    title, meaning = (
        f"Posterior mean and {canvas.percent(prob)} credible band",
        first.quantity.heading,
    )
    if covariate is not None:
        meaning = (
            f"Change in {first.quantity.title}\nfor one unit of {canvas.caption((covariate,))}"
        )
    if shortlist and len(first.labels) > _MAX_PANELS:
        count = _ROWS if first.steady else _PANELS
        chosen, note = clearest(cells, count, from_null=covariate is not None)
        title += f": {note}"
        cells, behind = ([each.pick(chosen) for each in part] for part in (cells, behind))
    drawn = fits.Drawn(
        first.quantity,
        cells[0].labels,
        [(each.tags, each.band(prob)) for each in cells],
        [(each.tags, each.glance().mean()) for each in behind],
        meaning,
        title,
    )
    return fits.rows(drawn) if first.times is None else fits.panels(drawn, first.times)


def heatmap(cells: Sequence[Curves]) -> "Figure":
    from stancorr.plots import canvas

    note = ""
    if len(cells[0].labels) > canvas.MAX_ROWS:
        chosen, note = clearest(cells, canvas.SHORT_ROWS)
        cells = [each.pick(chosen) for each in cells]
    first, means = cells[0], np.array([each.mean() for each in cells])
    style = canvas.colour_scale(first.quantity, means)
    titles = [canvas.levels(each.tags.values()) for each in cells]
    meaning = first.quantity.heading
    figure = canvas.colour_rows(first.times, means, first.labels, meaning, style, titles)
    if note:
        figure.suptitle(note.capitalize(), fontsize=10)
    return figure

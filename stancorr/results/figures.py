"""What a figure of curves shows: which columns, and their summaries. `stancorr.plots` draws it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stancorr.types import Array

from .curves import Curves, clearest
from .pairs import sides, square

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


def glance(
    cells: Sequence[Curves], channels: Sequence[str], grid: Any, prob: float | None, **kinds: Any
) -> "Figure":
    """A matrix or a network for each cell and time. With ``prob``, it shows what is clear."""
    from stancorr.plots import canvas, networks

    first, quantity, views = cells[0], cells[0].quantity, []
    if (count := len(cells) * len(first.rows)) > networks.MOST_PANELS:
        raise ValueError(
            f"That is {count} matrices, and a figure holds {networks.MOST_PANELS}. "
            "Give fewer times."
        )
    moments = [[]] if first.times is None else [[canvas.moment(t, grid)] for t in first.times]
    for each in cells:
        band = each.band(prob) if prob is not None and quantity.two_sided else None
        means = each.mean() if band is None else band.mean
        for k, moment in enumerate(moments):
            clear = None if band is None else quantity.side(band)[k]
            title = canvas.levels([*each.tags.values(), *moment])
            views.append(view(title, each, channels, means[k], clear))
    columns = min(count, 3) if first.steady else len(moments) if len(moments) <= 6 else 4
    return networks.draw(views, channels, quantity, quantity.heading, columns=columns, **kinds)


def view(
    title: str, like: Curves, channels: Sequence[str], values: Array, side: Array | None
) -> Any:
    """Values and signs of the pairs of ``like``, as `networks.draw` takes them."""
    from stancorr.plots.networks import View

    where = like.quantity, sides(like.labels, channels), len(channels)
    clear = (
        None if side is None else (square(side, *where) != 0) & ~np.eye(len(channels), dtype=bool)
    )
    return View(title, square(values, *where), clear)

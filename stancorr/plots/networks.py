"""All the pairs at a glance: as matrices, or as lines between channels on a scalp or a circle."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.patheffects import withStroke

from stancorr.quantities import Quantity
from stancorr.types import Array

from . import canvas, scalp
from .canvas import LITERAL

MOST_PANELS = 36
_MOST_LINES, _MOST_NAMES = 60, 72


class View(NamedTuple):
    """Matrices (a, b) of values and, if it is known, of which are clear."""

    title: str
    values: Array
    clear: Array | None = None


def draw(
    views: Sequence[View],
    channels: Sequence[str],
    quantity: Quantity,
    meaning: str,
    *,
    columns: int,
    matrices: bool,
    networks: bool,
    info: Any = None,
    on_scalp: bool | None = None,
) -> Figure:
    """A panel of either kind, or of both, for each view. They share one scale of colours."""
    places = scalp.positions(channels, info, on_scalp) if networks else None
    kinds = [True] * matrices + [False] * networks
    columns, count = columns * len(kinds), len(views) * len(kinds)
    rows = -(-count // columns)
    side = 4.2 if networks or count == 1 else 2.4 if len(channels) <= 16 else 3.2
    figure = canvas.new_figure(1.5 + side * columns, 0.7 + side * rows)
    figure.set_layout_engine("compressed")
    # The diagonal would take up the whole range of colours.
    hidden = np.where(np.eye(len(channels), dtype=bool), np.nan, 1.0)
    shown = np.array([view.values * hidden for view in views])
    style = canvas.colour_scale(quantity, shown if len(channels) > 1 else np.zeros(1))
    colours = ScalarMappable(Normalize(style["vmin"], style["vmax"]), style["cmap"])
    for k in range(count):
        (title, _, clear), values = views[k // len(kinds)], shown[k // len(kinds)]
        axes = figure.add_subplot(rows, columns, k + 1, facecolor="0.75")
        if kinds[k % len(kinds)]:
            note = _matrix(axes, values, clear, channels, style)
            axes.tick_params(labelleft=k % columns == 0, labelbottom=k + columns >= count)
        else:
            note = _network(axes, values, clear, channels, quantity, colours, places)
        axes.set_title("\n".join(filter(None, (title, note))), fontsize=9, **LITERAL)
    canvas.colour_bar(figure, colours, meaning)
    if quantity.directed and not matrices:  # Every arrow is positive.
        figure.axes[-1].set_ylim(bottom=0)
    return figure


def _matrix(
    axes: Axes, values: Array, clear: Array | None, channels: Sequence[str], style: dict[str, Any]
) -> str:
    axes.imshow(values, interpolation="nearest", **style)
    if clear is not None:
        size = min(3.0, 70 / len(channels))
        axes.plot(*np.nonzero(clear), "o", color="white", mec="black", mew=size / 6, ms=size)
    canvas.name_sides(axes, channels, 28)
    return "" if clear is None else "A dot marks a clear pair"


def _network(
    axes: Axes,
    values: Array,
    clear: Array | None,
    channels: Sequence[str],
    quantity: Quantity,
    colours: ScalarMappable,
    places: Array | None,
) -> str:
    """The pairs that lie farthest from the null. An arrow runs the way that makes one positive."""
    count, on_circle = len(channels), places is None
    angles = np.pi / 2 - 2 * np.pi * (np.arange(count) + 0.5) / count
    places = np.c_[np.cos(angles), np.sin(angles)] if places is None else places
    size = np.nan_to_num(abs(values - (quantity.null or 0))) * (1 if clear is None else clear)
    a, b = np.nonzero(np.tril(size, -1))
    order = np.argsort(size[a, b], kind="stable")[-_MOST_LINES:]
    for i, j in zip(a[order], b[order], strict=True):
        i, j = (j, i) if quantity.directed and values[i, j] < 0 else (i, j)
        # On a circle lines bend towards the middle. On a scalp they bend so as not to overlap.
        turn = np.linalg.det(places[[i, j]]) / max(np.sum((places[i] - places[j]) ** 2), 1e-9)
        line = FancyArrowPatch(
            places[i],
            places[j],
            connectionstyle=f"arc3,rad={-np.clip(0.5 * turn, -0.8, 0.8) if on_circle else 0.1}",
            arrowstyle="-|>" if quantity.directed else "-",
            mutation_scale=9,
            color=colours.to_rgba(values[i, j]),
            linewidth=0.5 + 1.8 * size[i, j] / size.max(),
        )
        if quantity.circular:  # The middle of its colours is nearly white.
            line.set_path_effects(
                [withStroke(linewidth=line.get_linewidth() + 1, foreground="0.6")]
            )
        axes.add_patch(line)
    axes.plot(*places.T, "o", color="0.2", markersize=min(4.0, 200 / count), zorder=3)
    # Of many channels, those with the most lines are named.
    degree = np.bincount(np.r_[a[order], b[order]], minlength=count)
    for k in np.argsort(-degree, kind="stable")[: count if count <= _MOST_NAMES else 24]:
        text: dict[str, Any] = {"xytext": (0, 4), "ha": "center", "va": "bottom"}
        text["path_effects"] = [withStroke(linewidth=2.5, foreground="white")]
        if on_circle:
            right = places[k, 0] >= 0
            text = {"xytext": 6 * places[k], "ha": "left" if right else "right", "va": "center"}
            text |= {
                "rotation": np.degrees(angles[k]) + 180 * (not right),
                "rotation_mode": "anchor",
            }
        name, font = canvas.caption((channels[k],)), 8 if count <= 32 else 6
        axes.annotate(name, places[k], textcoords="offset points", size=font, **text, **LITERAL)
    if not on_circle:
        axes.add_patch(Circle((0, 0), 1, fill=False, color="0.6", zorder=0))
        axes.plot([-0.1, 0, 0.1], [0.995, 1.1, 0.995], color="0.6", linewidth=1, zorder=0)
    reach = 0.15 + max(1.0, abs(places).max()) + 0.15 * on_circle
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()
    pairs = f"{len(a):,} {'' if clear is None else 'clear '}pair{'s' * (len(a) != 1)}"
    pairs += ", with arrows from the leader" * quantity.directed
    return pairs if len(a) == len(order) else f"The {len(order)} largest of {pairs}"

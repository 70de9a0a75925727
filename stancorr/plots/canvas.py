"""What all figures share: colours, axes, and text that is never read as markup."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from stancorr.inputs.times import format_time
from stancorr.quantities import Band, Label, Quantity
from stancorr.types import Array

# Okabe and Ito's colours, which stay distinct under colour blindness.
BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "0.45"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_MAX_NAME = 24
_MAX_ROW_LABELS = 70
# A heat map of more rows than MAX_ROWS shows only SHORT_ROWS of them.
MAX_ROWS, SHORT_ROWS = 2500, 70

# The levels of a study's factors, and a band (time, column).
Cell = tuple[Mapping[str, Any], Band]


def new_figure(width: float, height: float) -> Figure:
    return plt.figure(figsize=(width, height), layout="constrained")


def caption(label: Label) -> str:
    """A channel or a pair, with overlong names cut in the middle."""
    keep = _MAX_NAME // 2
    return " – ".join(n if len(n) <= _MAX_NAME else f"{n[:keep]}…{n[1 - keep :]}" for n in label)


def levels(values: Iterable[Any]) -> str:
    """One combination of a study's levels."""
    return ", ".join(caption((str(level),)) for level in values)


def colours(count: int) -> list[Any]:
    """A colour for each of ``count`` curves in one panel."""
    safe = [BLUE, ORANGE, GREEN, PURPLE, "#E69F00", "#56B4E9", "black"]
    if count <= len(safe):
        return list(safe[:count])
    return list(plt.get_cmap("turbo")(np.linspace(0.05, 0.95, count)))


def percent(prob: float) -> str:
    return f"{100 * prob:g}%"


def moment(time: Any, times: Array) -> str:
    """A time, with no more digits than the grid ``times`` can resolve."""
    step = np.diff(times).min() if len(times) > 1 else None
    if times.dtype.kind == "M":
        stamp = pd.Timestamp(time)
        if step is not None:
            seconds = step / np.timedelta64(1, "s")
            whole = (times == times.astype("datetime64[D]")).all()
            stamp = stamp.round("D" if whole else "s" if seconds >= 1 else "us")
        return format_time(stamp.to_datetime64())
    digits = 6 if step is None else max(0, int(np.ceil(-np.log10(step) - 1e-6)) + 1)
    return f"{round(float(time), digits) + 0.0:.12g}"


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8, length=2.5)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(8)


def time_axis(axes: Axes, times: Array, ticks: int) -> None:
    """Fit the x axis to ``times``, with at most about ``ticks`` labels."""
    tidy(axes)
    if times.dtype.kind == "M":
        locator = mdates.AutoDateLocator(minticks=1 if ticks < 4 else 2, maxticks=ticks + 1)
        # With so few ticks, each unit needs a step that is long enough to reach the next unit.
        for unit, step in ((mdates.DAILY, 31), (mdates.HOURLY, 24), (mdates.MONTHLY, 12)):
            locator.intervald[unit] = [*locator.intervald[unit], step]
        for unit in (mdates.MINUTELY, mdates.SECONDLY):
            locator.intervald[unit] = [1, 2, 5, 10, 15, 30, 60]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    axes.margins(x=0)


def time_label(times: Array) -> str:
    return "Date" if times.dtype.kind == "M" else "Time"


def draw_band(axes: Axes, times: Array, curves: Band, column: int, colour: Any) -> Artist:
    """A mean within its band. Returns the line."""
    mean, lower, upper = (part[:, column] for part in curves)
    if len(times) == 1:
        axes.vlines(times, lower, upper, color=colour, alpha=0.25, linewidth=6)
    axes.fill_between(times, lower, upper, color=colour, alpha=0.25, linewidth=0)
    return axes.plot(times, mean, "-" if len(times) > 1 else "o", color=colour, linewidth=1.2)[0]


def unwrapped(quantity: Quantity, curves: Band) -> Band:
    """Angles (time, column) go on past the ends of their range, so that a curve never jumps."""
    if not quantity.circular:
        return curves
    turns = np.unwrap(curves.mean, period=quantity.span, axis=0) - curves.mean
    turns -= np.round(np.median(turns, axis=0) / quantity.span) * quantity.span
    return Band(*(part + turns for part in curves))


def draw_intervals(axes: Axes, bands: Sequence[Band], tints: Sequence[Any]) -> list[Artist]:
    """A row for each column of bands that have one time. Returns each band's points."""
    points: list[Artist] = []
    for k, ((mean, lower, upper), colour) in enumerate(zip(bands, tints, strict=True)):
        places = np.arange(mean.size) + row_offset(k, len(bands))
        axes.hlines(places, lower[0], upper[0], color=colour, alpha=0.45, linewidth=2.5)
        points += axes.plot(mean[0], places, "o", color=colour, markersize=3.5)
    tidy(axes)
    axes.grid(axis="y", color="0.93")
    axes.set_axisbelow(True)
    return points


def row_offset(place: int, count: int) -> float:
    return 0.7 * (place - (count - 1) / 2) / count


def zero_line(axes: Axes, null: float | None = 0.0, *, upright: bool = False) -> None:
    """Mark the null value without stretching the axis to reach it."""
    style: dict[str, Any] = {"color": GREY, "linewidth": 0.6, "zorder": 0.5}
    if null is not None and upright:
        axes.add_artist(Line2D([null] * 2, [0, 1], transform=axes.get_xaxis_transform(), **style))
    elif null is not None:
        axes.add_artist(Line2D([0, 1], [null] * 2, transform=axes.get_yaxis_transform(), **style))


def legend(figure: Figure, entries: Sequence[tuple[Any, str]], columns: int) -> None:
    """A legend below the panels. Labels are set afterwards: a leading underscore would hide one."""
    handles, labels = zip(*entries, strict=True)
    box = figure.legend(
        handles, ["-"] * len(labels), loc="outside lower center", ncols=columns, frameon=False
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, fontsize=9, **LITERAL)


def row_labels(axes: Axes, labels: Sequence[str], most: int = _MAX_ROW_LABELS) -> None:
    """Name the rows from the top down: all of them, or evenly spaced ones if there are many."""
    step = 1 if len(labels) <= most else -(-len(labels) // (most // 2))
    axes.set_yticks(range(0, len(labels), step), labels[::step], fontsize=7.5, **LITERAL)
    axes.set_ylim(len(labels) - 0.5, -0.5)


def name_sides(axes: Axes, channels: Sequence[str], most: int) -> None:
    """Name the rows and columns of a matrix."""
    row_labels(axes, [caption((name,)) for name in channels], most)
    shown = [text.get_text() for text in axes.get_yticklabels()]
    axes.set_xticks(axes.get_yticks(), shown, fontsize=7.5, rotation=90, **LITERAL)


def colour_rows(
    times: Array | None,
    values: Array,
    labels: Sequence[Label],
    meaning: str,
    style: dict[str, Any],
    titles: Sequence[str] = ("",),
) -> Figure:
    """A heat map of ``values`` (time, row), or one for each title of (title, time, row).

    Cells reach half-way to the neighbouring times.
    """
    timed, times = times is not None, np.zeros(1) if times is None else times
    columns = 2 if len(titles) == 4 else min(len(titles), 3)
    blocks = -(-len(titles) // columns)
    height = float(np.clip(1.3 + 0.14 * len(labels), 2.2, 10))
    figure = new_figure(6 + 2 * columns, height * blocks)
    centres = mdates.date2num(times) if times.dtype.kind == "M" else times.astype(float)
    halves = np.diff(centres) / 2 if len(times) > 1 else np.array([0.5])
    edges = np.append(centres[0] - halves[0], centres + np.append(halves, halves[-1])[: len(times)])
    rows = np.arange(len(labels) + 1) - 0.5
    for k, panel in enumerate(values.reshape(len(titles), len(times), -1)):
        axes = figure.add_subplot(blocks, columns, k + 1)
        mesh = axes.pcolormesh(edges, rows, panel.T, rasterized=True, **style)
        time_axis(axes, times, 8 if columns == 1 else 4)
        axes.set_xlabel(time_label(times))
        axes.xaxis.set_visible(timed)
        axes.set_title(titles[k], fontsize=10, **LITERAL)
        row_labels(axes, [caption(label) for label in labels])
        axes.tick_params(labelleft=k % columns == 0)
    colour_bar(figure, mesh, meaning)
    return figure


def colour_bar(figure: Figure, colours: Any, meaning: str, axes: Any = None) -> None:
    """One bar beside ``axes``, by default all the figure's."""
    aspect = max(12, 4 * figure.get_figheight())
    bar = figure.colorbar(colours, ax=axes or figure.axes, aspect=aspect, pad=0.02)
    bar.set_label(meaning, **LITERAL)
    bar.ax.tick_params(labelsize=8)


def colour_scale(quantity: Quantity, values: Array) -> dict[str, Any]:
    """Cyclic for angles, diverging about a null with two sides, and otherwise sequential."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if quantity.circular:
        return {"cmap": "twilight_shifted", "vmin": quantity.range[0], "vmax": quantity.range[1]}
    if quantity.null is None or not quantity.two_sided:
        return {
            "cmap": "viridis",
            "vmin": low if quantity.null is None else min(low, quantity.null),
            "vmax": high,
        }
    limit = max(high - quantity.null, quantity.null - low) or 1.0
    return {"cmap": "RdBu_r", "vmin": quantity.null - limit, "vmax": quantity.null + limit}

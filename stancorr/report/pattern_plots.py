"""The figure of a low-rank fit's patterns."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import QhullError

from stancorr.inputs.recording import listing
from stancorr.results.curves import Curves
from stancorr.results.summaries import Band

from . import canvas
from .canvas import LITERAL

_MAX_NAMES = 32
# Fewer electrodes than this do not make a map.
_LEAST_ELECTRODES = 8


def overview(
    loadings: Band,
    channels: Sequence[str],
    cells: Sequence[Curves],
    prob: float,
    info: Any,
    scalp: bool | None,
) -> Figure:
    """``loadings`` are (pattern, channel). All rows share their scales, so a weak one looks it."""
    sensors = None if scalp is False else _sensors(channels, info, required=bool(scalp))
    if sensors is not None:
        try:
            return _draw(loadings, channels, cells, prob, sensors)
        except QhullError:  # MNE cannot interpolate between electrodes that lie on one ring.
            plt.close()
            if scalp:
                raise ValueError(
                    "MNE cannot map channels that all lie on one circle or line. Pass scalp=False."
                ) from None
    return _draw(loadings, channels, cells, prob, None)


def _draw(
    loadings: Band, channels: Sequence[str], cells: Sequence[Curves], prob: float, sensors: Any
) -> Figure:
    widths = [4.4, 3.6] if sensors is None else [1.7, 4.4, 3.6]
    count, times = len(loadings.mean), cells[0].times
    assert times is not None
    figure = canvas.new_figure(sum(widths) + 0.6, 1.2 + 1.7 * count)
    grid = figure.add_gridspec(count, len(widths), width_ratios=widths)
    bands, colours = [cell.band(prob) for cell in cells], canvas.colours(len(cells))
    style, maps, axes = canvas.diverging_colours(loadings.mean), [], None
    for k, (name,) in enumerate(cells[0].labels):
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
    if cells[0].tags:
        names = [canvas.levels(cell.tags.values()) for cell in cells]
        canvas.legend(figure, list(zip(lines, names, strict=True)), min(len(cells), 4))
    figure.suptitle(f"Posterior means and {canvas.percent(prob)} credible bands", fontsize=10)
    return figure


def _draw_loadings(axes: Axes, loadings: Band, channels: Sequence[str], named: bool) -> None:
    places, size = np.arange(len(channels)), float(np.clip(150 / len(channels), 1.0, 4.0))
    axes.vlines(places, loadings.lower, loadings.upper, color="0.65", linewidth=0.8 * size)
    axes.plot(places, loadings.mean, "o", color="black", markersize=size)
    step = -(-len(channels) // _MAX_NAMES)
    names = [canvas.caption((name,)) for name in channels[::step]]
    canvas.tidy(axes)
    axes.set_xticks(places[::step], names, rotation=90, fontsize=7, **LITERAL)
    axes.tick_params(labelbottom=named)
    axes.set_ylabel("Loading", fontsize=9)
    canvas.zero_line(axes)


def _sensors(channels: Sequence[str], info: Any, *, required: bool) -> Any:
    """An ``mne.Info`` of these channels, in their order, or None if they cannot be placed."""
    if find_spec("mne") is None:
        if required:
            raise ImportError("A map on the scalp needs MNE: pip install 'stancorr[mne]'.")
        return None
    import mne

    if info is not None:
        info = getattr(info, "info", info)
        if not isinstance(info, mne.Info):
            raise TypeError(
                f"info must be an mne.Info, like epochs.info, not {type(info).__name__}."
            )
        placed = [ch["ch_name"] for ch in info["chs"] if np.nan_to_num(ch["loc"][:3]).any()]
        if absent := [name for name in channels if name not in placed]:
            raise ValueError(
                f"info has no position for {listing(absent)}. Pass the info of the data that "
                "were fitted, after set_montage."
            )
        return mne.pick_info(info, [info["ch_names"].index(name) for name in channels])
    offered = mne.channels.get_builtin_montages()
    montage = mne.channels.make_standard_montage(
        "spherical_1005" if "spherical_1005" in offered else "standard_1005"
    )
    known = {name.lower(): name for name in montage.ch_names}
    # EDF files pad names with dots, and often start them with the kind of signal.
    names = [known.get(name.lower().removeprefix("eeg ").strip(". ")) for name in channels]
    if None in names or len(set(names)) < max(len(names), 3 if required else _LEAST_ELECTRODES):
        if required:
            odd = [name for name, found in zip(channels, names, strict=True) if found is None]
            raise ValueError(
                f"MNE cannot place {listing(odd or channels)} on a scalp. Pass info=epochs.info."
            )
        return None
    return mne.create_info(names, 1.0, "eeg").set_montage(montage)

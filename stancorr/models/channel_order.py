"""Order channels so that a band loses little, and notice when it loses much."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from stancorr.models.noise.residuals import has_replicates, standardised_residuals
from stancorr.models.noise.weight import serial_inflation
from stancorr.user import stacklevel

_CLEAR_CORRELATION = 0.2  # Root mean square over time, below which nothing is said.
_FALSE_ALARMS = 1e-3  # The chance of a warning when no pair outside is correlated.
_MARGIN = 1.5  # The dependence of the noise is itself only estimated.
_WINDOWS = (1, 3, 8, 20)


def order_channels(y: Any, *, band: int = 2) -> np.ndarray:
    """Find an order of the channels that puts their strongest correlations inside a band.

    A correlation that changes sign over time counts as much as a steady one.

    Parameters
    ----------
    y
        The data, in any form that ``DynamicModel`` takes.
    band
        The band that the model will use. It holds the pairs less than ``band`` places apart.

    Returns
    -------
    Channel indices, for ``y[..., order]``. The order is a local optimum of the squared
    correlation inside the band, and never worse than the order given.
    """
    from stancorr.inputs.reading import as_recording

    if isinstance(band, bool) or not isinstance(band, int | np.integer) or band < 2:
        raise ValueError(
            f"band must be a whole number of at least 2, but is {band!r}. "
            "band=2 keeps the correlations between neighbours."
        )
    recording = as_recording(y)
    residuals = standardised_residuals(recording.y, recording.elapsed, mean_known=False)
    strength = np.max([_mean_square(residuals, windows)[0] for windows in _WINDOWS], axis=0)
    np.fill_diagonal(strength, 0.0)
    return _best_order(strength.clip(0.0), int(band))


def warn_if_correlated_outside(
    y: np.ndarray, channels: Sequence[str], pairs: tuple[np.ndarray, np.ndarray], weight: float
) -> None:
    """Warn if a pair that the model holds at zero is clearly correlated, at any time scale.

    Parameters
    ----------
    y
        Shape (trials, time, channels), with NaN for missing values.
    channels
        The names of y's channels.
    pairs
        Indices (rows, columns) of the pairs that the model does estimate.
    weight
        The likelihood weight, which says how much less than independent data y is worth.
    """
    from scipy.special import chdtri

    outside = np.ones((len(channels), len(channels)), dtype=bool)
    outside[pairs[0], pairs[1]] = outside[pairs[1], pairs[0]] = False
    rows, columns = np.nonzero(np.tril(outside, -1))
    if rows.size == 0:
        return

    residuals = standardised_residuals(y, np.arange(y.shape[1], dtype=float), mean_known=False)
    serial = serial_inflation(residuals, centred=has_replicates(y), robust=False)
    # By Cauchy and Schwarz, a pair's inflation is at most the geometric mean of its channels'.
    inflation = _MARGIN * np.maximum(np.sqrt(serial[rows] * serial[columns]), 1 / weight)
    chance = _FALSE_ALARMS / (rows.size * len(_WINDOWS))
    size = np.zeros(rows.size)
    for windows in _WINDOWS:
        square, statistic = (part[rows, columns] for part in _mean_square(residuals, windows))
        clear = statistic / inflation > chdtri(windows, chance)
        size = np.maximum(size, np.sqrt(square.clip(0.0)) * clear)

    found = np.count_nonzero(size >= _CLEAR_CORRELATION)
    if found:
        named = ", ".join(
            f"{channels[rows[k]]} and {channels[columns[k]]} ({size[k]:.2f})"
            for k in np.argsort(-size)[: min(found, 3)]
        )
        warnings.warn(
            f"The data show clear correlation in {found} of the {rows.size} pairs that lie "
            f"outside the band or groups, which the model holds at zero. The largest, as root "
            f"mean square over time: {named}. This also distorts the pairs inside. Widen the "
            "band, regroup, or reorder the channels with stancorr.order_channels.",
            stacklevel=stacklevel(),
        )


def _mean_square(residuals: np.ndarray, windows: int) -> tuple[np.ndarray, np.ndarray]:
    """Correlate all channels of (channels, trials, time) within each of several time windows.

    Returns two (channels, channels) arrays: the mean squared correlation, less what chance adds
    to it, and a statistic that is χ²(windows) for uncorrelated channels of independent values.
    """
    square, statistic, total = np.zeros((3, len(residuals), len(residuals)))
    for window in np.array_split(residuals, min(windows, residuals.shape[2]), axis=2):
        values = window.reshape(len(residuals), -1)
        seen = np.isfinite(values)
        values, mask = np.where(seen, values, 0.0), seen.astype(float)
        squares = values**2
        product, noise = values @ values.T, squares @ squares.T
        power, count = squares @ mask.T, mask @ mask.T
        square += count * (product**2 - noise) / np.maximum(power * power.T - noise, 1e-12)
        statistic += product**2 / np.maximum(noise, 1e-12)
        total += count
    return np.minimum(square / np.maximum(total, 1), 1.0), statistic


def _best_order(strength: np.ndarray, band: int) -> np.ndarray:
    """Maximise the strength inside the band, from the given, a greedy and a spectral order."""
    given = np.arange(len(strength))
    if band >= len(strength):
        return given

    def inside(order: np.ndarray) -> float:
        return sum(strength[order[gap:], order[:-gap]].sum() for gap in range(1, band))

    fiedler = np.linalg.eigh(np.diag(strength.sum(axis=1)) - strength)[1][:, 1]
    starts = (given, max(_greedy_orders(strength, band), key=inside), np.argsort(fiedler))
    orders = [_reverse_stretches(start, strength, band) for start in starts]
    return max(orders, key=lambda order: round(inside(order), 9))


def _greedy_orders(strength: np.ndarray, band: int) -> np.ndarray:
    """From each channel as the first, keep adding the one most tied to the last few."""
    size = len(strength)
    starts = np.arange(size)
    orders = np.empty((size, size), dtype=int)
    orders[:, 0] = starts
    pull = np.zeros((size, size))
    for place in range(1, size):
        pull += strength[orders[:, place - 1]]
        pull[starts, orders[:, place - 1]] = -np.inf
        if place >= band:
            pull -= strength[orders[:, place - band]]
        orders[:, place] = pull.argmax(axis=1)
    return orders


def _reverse_stretches(order: np.ndarray, strength: np.ndarray, band: int) -> np.ndarray:
    """Reverse the stretch of the order that gains most, until none gains (2-opt)."""
    order = order.copy()
    first, last = np.triu_indices(len(order), 1)
    while True:
        # running[i, x] is the strength between place x and all places before i.
        running = np.pad(strength[np.ix_(order, order)].cumsum(axis=0), ((1, 0), (0, 0)))
        gain = np.zeros(first.size)
        # Only pairs across an end of the stretch change. The channel at `depth` from an end
        # reaches band - 1 - depth places beyond it, and trades places with its mirror image.
        for depth in range(band - 1):
            within = np.flatnonzero(last - first >= depth)
            start, stop, reach = first[within], last[within] + 1, band - 1 - depth
            before, after = np.maximum(start - reach, 0), np.minimum(stop + reach, len(order))
            for place, sign in ((stop - 1 - depth, 1), (start + depth, -1)):
                left = running[start, place] - running[before, place]
                right = running[after, place] - running[stop, place]
                gain[within] += sign * (left - right)
        best = gain.argmax()
        if gain[best] < 1e-9:
            return order
        stretch = slice(first[best], last[best] + 1)
        order[stretch] = order[stretch][::-1].copy()

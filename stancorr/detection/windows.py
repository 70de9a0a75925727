"""Gaussian windows of several widths, so that the user chooses none."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import convolve1d
from scipy.signal import fftconvolve

from stancorr.types import Array

from .regression import ratio

# Each window's sd as a share of the trial, and that width's weight in the evidence. The
# outermost widths get the least, since their neighbours see most of what they do.
WIDTHS = {0.015: 1, 0.03: 8, 0.06: 8, 0.12: 3, 0.24: 2}
# A statistic t gives the Bayes factor exp(SHRINKAGE t² / 2), up to a constant, if effects are
# normal with about six times the variance of their estimate.
SHRINKAGE = 0.85
NEARBY = 0.06  # the sd, as a share of the trial, over which a unit's noise is taken as steady
LEAST_PRESENT = 0.2  # A window with less of its weight on present values is missing.
MOST_EVIDENCE = 80  # in logs: single precision would overflow, and chance never gets there


class Windows(NamedTuple):
    """K windows on T samples, the narrowest first. Those of one width are one sd apart.

    One more comes after them, and is flat: the whole trial.
    """

    weights: Array  # (T, K + 1), with columns that sum to 1
    widening: Array  # (finest, K + 1): the same, as nearly as the finest windows' means come
    prior: Array  # (K,), the windows' shares of the evidence
    spans: tuple[slice, ...]  # the windows of each width
    neighbours: Array  # (K, K): a column has the shares of others in one window's variance

    @property
    def finest(self) -> slice:
        return self.spans[0]

    @property
    def short(self) -> slice:
        return self.spans[1]


def make_windows(length: int, *, thinned: bool = False) -> Windows:
    """A ``thinned`` rhythm cannot change within 1.5 samples, so narrower windows count for less."""
    sds = np.maximum(list(WIDTHS), 0.5 / length)
    counts = np.minimum(np.ceil(1 / sds), length).astype(int)
    rest = np.sqrt(np.maximum(sds**2 - sds[0] ** 2, (sds[0] / 3) ** 2))
    shares = np.array(list(WIDTHS.values()), float)
    shares *= np.minimum(sds * length / 1.5, 1) ** 2 if thinned else 1
    shares /= shares.sum()
    ends = np.cumsum([0, *counts]).tolist()
    weights = [_bells(length, count, sd) for count, sd in zip(counts, sds, strict=True)]
    widening = [_bells(counts[0], count, sd) for count, sd in zip(counts, rest, strict=True)]
    return Windows(
        np.hstack([*weights, _bells(length, 1, np.inf)]),
        np.hstack([*widening, _bells(counts[0], 1, np.inf)]),
        np.repeat(shares / counts, counts).astype(np.float32),
        tuple(map(slice, ends, ends[1:])),
        block_diag(*map(_neighbours, counts)),
    )


def _neighbours(count: int) -> Array:
    """Windows that overlap this one count for less, since they hold its effect as well."""
    steps = np.subtract.outer(np.arange(count), np.arange(count))
    shares = _bells(count, count, max(NEARBY, 1.5 / count)) * (1 - 0.7 * np.exp(-(steps**2) / 4.5))
    return (shares / shares.sum(axis=0)).astype(np.float32)


def _bells(length: int, count: int, sd: float) -> Array:
    squares = ((_centres(length)[:, np.newaxis] - _centres(count)) / sd) ** 2
    # Cutting the tails keeps out subnormal numbers, which are slow.
    bells = np.exp(-0.5 * np.minimum(squares, 25)) * (squares < 25)
    return (bells / bells.sum(axis=0)).astype(np.float32)


def _centres(count: int) -> Array:
    """The middles of equal parts of (0, 1)."""
    return (np.arange(count) + 0.5) / count


def local_mean(total: Array, count: Array, sd: float) -> Array:
    """Smooth sums and counts along their last axis, and divide. NaN where the count is 0."""
    reach = min(int(4 * sd), total.shape[-1])
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sd) ** 2)[np.newaxis]
    if reach > 256:
        smooth = [fftconvolve(part, bell, "same", axes=-1) for part in (total, 1.0 * count)]
    else:
        smooth = [convolve1d(part, bell[0], mode="constant") for part in (total, 1.0 * count)]
    return ratio(smooth[0], smooth[1] * (count > 0))


def average(values: Array, weights: Array) -> Array:
    """Weighted means, along the last axis, of the values that are present.

    A window that is mostly missing is missing, unless it is the last, the whole trial.
    """
    missing = np.isnan(values)
    if not missing.any():
        return values @ weights
    share = ~missing @ weights
    share[..., :-1] *= share[..., :-1] > LEAST_PRESENT
    return ratio(np.where(missing, 0, values) @ weights, share)


def stretch_scores(effect: Array, covariance: Array) -> Array:
    """Squared sum over variance, for each stretch of cells: entry (i, j) is cells i to j − 1.

    ``effect`` has shape (component, cell), and ``covariance`` (cell, cell).
    """
    sums = np.pad(effect.cumsum(axis=1, dtype=float), ((0, 0), (1, 0)))
    area = np.pad(covariance.cumsum(axis=0, dtype=float).cumsum(axis=1), (1, 0))
    variance = area.diagonal() + area.diagonal()[:, np.newaxis] - 2 * area
    squares = np.sum((sums[:, np.newaxis] - sums[:, :, np.newaxis]) ** 2, axis=0)
    # A centred curve sums to zero over all cells, with a variance that is only rounding.
    return np.triu(ratio(squares, variance + 1e-4 * np.trace(covariance), 0), 1)


def best_stretch(scores: Array, length: int, *, centred: bool) -> tuple[int, int]:
    """The first and last of ``length`` samples in the stretch that scores highest.

    In a centred curve an event stands out no more than all the rest, so the shorter is taken.
    """
    cells = len(scores) - 1
    if centred:
        scores = np.tril(scores, (cells + 1) // 2)
    start, stop = divmod(int(scores.argmax()), cells + 1) if scores.any() else (0, cells)
    return start * length // cells, stop * length // cells - 1

"""Rough local estimates of every curve, and how far each observation would pull them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stancorr.geometry.structure import Structure
from stancorr.types import Array

from .residuals import local_mean, local_share

FEWEST_REPLICATES = 3
_WINDOWS = 16  # A local estimate rests on at least this share of the time.
_PILOT_VALUES = 60
_ROBUST_DEGREES = 4.0


class Influence(NamedTuple):
    """One curve. ``estimate + unit * pull``, averaged over trials, is a rough view of it.

    ``pull`` (trial, time) is 0 where not ``seen``. It is white noise of variance 1 if the data are
    normal and independent. Trials differ in it as they do in the jackknife: see `left_out`.
    """

    estimate: Array
    unit: float
    pull: Array
    seen: Array


def influences(
    y: Array, structure: Structure, *, mean_known: bool, robust: bool
) -> Iterator[tuple[int, Influence]]:
    """For trials (trial, time, channel) that share their curves, in the structure's order.

    The curves are numbered: the channels' means, their log sds, and then the pairs' coordinates.
    """
    values = np.moveaxis(y, 2, 0)
    seen = ~np.isnan(values)
    values, (channels, trials, times) = np.where(seen, values, 0.0), values.shape
    stretch = max(1.0, trials * times / _WINDOWS / _PILOT_VALUES, structure.sizes.max() / 10)

    def local(x: Array, mask: Array) -> Array:
        return local_mean(x * mask, mask, stretch)

    count = seen.sum(axis=1, keepdims=True)
    if mean_known:
        centre, residuals = np.zeros((channels, 1, times)), values
    elif trials < FEWEST_REPLICATES:
        centre = local(values, seen)
        residuals = (values - centre) * seen
    else:
        centre = _bridged(values.sum(axis=1, keepdims=True) / np.maximum(count, 1), count > 0)
        seen = seen & (count > 1)
        residuals = (values - centre) * seen * np.sqrt(count / np.maximum(count - 1, 1))
    damping = np.ones((trials, times))
    for _ in range(1 + 3 * robust):
        variance = _bridged(local(damping * residuals**2, seen), local(seen, seen) > 0)
        variance = np.maximum(variance, 1e-8)
        if robust:
            distance = (residuals**2 / variance).sum(axis=0)
            damping = (_ROBUST_DEGREES + seen.sum(axis=0)) / (_ROBUST_DEGREES + distance)
    standard = residuals * np.sqrt(damping / variance)
    for i in range(channels):
        unit = float(np.sqrt(variance[i].mean()))
        pull = residuals[i] * damping / unit
        yield i, Influence(centre[i, 0], unit, pull, seen[i])
        pull = (left_out(standard[i] ** 2, seen[i], stretch) - 1) * seen[i] / np.sqrt(2)
        yield channels + i, Influence(0.5 * np.log(variance[i, 0]), np.sqrt(0.5), pull, seen[i])

    pair = 2 * channels
    for i, first in enumerate(structure.first):
        for j in range(first, i):
            both = seen[i] & seen[j]
            a, b = (x / np.sqrt(local(x**2, both) + 1e-12) * both for x in standard[[i, j]])
            r = local(a * b, both) / np.sqrt(local(a**2, both) * local(b**2, both) + 1e-12)
            r = np.clip(_bridged(r, local(both, both) > 0), -0.9999, 0.9999)
            # Fisher's z is half the log ratio of the variances of the sum and the difference.
            pull = left_out((a + b) ** 2 / (4 + 4 * r), both, stretch)
            pull -= left_out((a - b) ** 2 / (4 - 4 * r), both, stretch)
            yield pair, Influence(np.arctanh(r[0]), 1.0, pull, both)
            standard[i] = np.where(both, (a - r * b) / np.sqrt(1 - r**2), standard[i])
            pair += 1


def left_out(squares: Array, seen: Array, stretch: float) -> Array:
    """Squares (trial, time), spread out by what leaving each trial out does to a log variance.

    A trial that holds the share h of a variance moves its logarithm by -log(1 - h), not by h. A
    large trial has drawn the estimate towards itself, so its plain residual hides how far off it
    lies. The mean over trials stays as it is.
    """
    if len(squares) < FEWEST_REPLICATES:
        return squares
    own, even = (np.clip(local_share(x, seen, stretch), 1e-9, 0.99) for x in (squares, 1.0 * seen))
    more = squares * (np.log1p(-own) / own * even / np.log1p(-even) - 1)
    return squares + seen * (more - more.sum(axis=0) / np.maximum(seen.sum(axis=0), 1))


def fast_evoked(y: Array, functions: Array) -> Array:
    """The part of the trials' mean (time, channel) that ``functions`` cannot follow.

    Left in, it would count as covariance. Only what exceeds the mean's own noise is returned.
    """
    values = np.moveaxis(y, 2, 0)
    seen = ~np.isnan(values)
    count = seen.sum(axis=1, keepdims=True)
    mean = _bridged(np.nansum(values, axis=1, keepdims=True) / np.maximum(count, 1), count > 0)
    fast = mean - mean @ functions @ functions.T / len(functions)
    usable = count >= FEWEST_REPLICATES
    squares = np.nansum((values - mean) ** 2, axis=1, keepdims=True)
    signal, noise = (
        local_mean(part * usable, usable, 0.5)
        for part in (fast**2, squares / np.maximum(count * (count - 1), 1))
    )
    return (fast * usable * np.maximum(1 - np.sqrt(noise / (signal + 1e-300)), 0))[:, 0].T


def _bridged(curves: Array, known: Array) -> Array:
    """Interpolate over the time points, on the last axis, that are not ``known``."""
    if known.all():
        return curves
    result, index = curves.copy(), np.arange(curves.shape[-1])
    for where in np.ndindex(curves.shape[:-1]):
        mask = known[where]
        if mask.any():
            result[where] = np.interp(index, index[mask], curves[where][mask])
    return result

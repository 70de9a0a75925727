"""Curves as sums of smooth basis functions, slowest first, under independent normal priors.

``stan/lib/curves.stan`` holds the same formulas.
"""

import math
from typing import NamedTuple

import numpy as np

from stancorr.jit import inner
from stancorr.types import Array

FEWEST_FUNCTIONS, MOST_FUNCTIONS, POINTS_PER_FUNCTION = 64, 256, 4
# A Matérn kernel's eigenfunctions hardly depend on its length scale, so one set serves them all.
_REFERENCE_LENGTH = 0.3
_MOST_KNOTS = 2 * MOST_FUNCTIONS


class Basis(NamedTuple):
    """Functions of mean square 1 that are orthogonal over the time points. The first is constant.

    Time point n stands for the stretch from ``bins[n]`` to ``bins[n + 1]``, and ``cumulative[n]``
    is the sum of the first n rows of ``functions`` over the number of rows.
    """

    functions: Array  # (time, function)
    frequency: Array  # in radians per unit of time
    bins: Array
    cumulative: Array


def build_basis(times: Array) -> Basis:
    """The leading eigenfunctions of a Matérn 5/2 kernel at ``times``, which run from 0 to 1."""
    size = len(times)
    count = min(size, int(np.clip(size // POINTS_PER_FUNCTION, FEWEST_FUNCTIONS, MOST_FUNCTIONS)))
    knots = times[np.linspace(0, size - 1, min(size, _MOST_KNOTS)).round().astype(int)]
    rate = math.sqrt(5) / _REFERENCE_LENGTH
    distance = rate * np.abs(knots[:, None] - knots)
    covariance = (1 + distance + distance**2 / 3) * np.exp(-distance)
    covariance -= covariance.mean(axis=0)
    covariance -= covariance.mean(axis=1, keepdims=True)
    # Adding 1 makes the constant the leading eigenfunction.
    variances, vectors = np.linalg.eigh((covariance + 1) / len(knots))
    variances, vectors = variances[::-1][:count], vectors[:, ::-1][:, :count]
    if len(knots) < size:
        from scipy.interpolate import CubicSpline

        vectors = np.asarray(np.linalg.qr(CubicSpline(knots, vectors)(times))[0])
    functions = np.ascontiguousarray(vectors * np.where(vectors[0] < 0, -1, 1) * math.sqrt(size))
    # Each function gets the frequency at which the kernel's spectrum equals its eigenvalue.
    squares = np.cbrt(16 / 3 * rate**5 / np.maximum(variances, 1e-15)) - rate**2
    frequency = np.sqrt(np.r_[0, np.maximum(squares[1:], 1)])
    middles = (times[1:] + times[:-1]) / 2
    bins = np.r_[2 * times[0] - middles[0], middles, 2 * times[-1] - middles[-1]]
    cumulative = np.cumsum(np.vstack([np.zeros(count), functions]), axis=0) / size
    return Basis(functions, frequency, bins, cumulative)


@inner
def matern_sds(frequency: Array, level: float, amplitude: float, length: float, out: Array) -> None:
    """The prior sd of each coefficient of a Matérn 5/2 curve around a level of its own."""
    squared_rate = 5 / length**2
    scale = amplitude * math.sqrt(16 / 3 * squared_rate**2 * math.sqrt(squared_rate))
    for k in range(frequency.size):
        base = squared_rate + frequency[k] ** 2
        out[k] = scale / (base * math.sqrt(base))
    out[0] = level


def matern_spread(frequency: Array, amplitude: Array, length: Array) -> Array:
    """The sd of such curves around their levels, at a typical time."""
    rate = (math.sqrt(5) / length)[..., None]
    return amplitude * np.sqrt(
        (16 / 3 * rate**5 / (rate**2 + frequency[1:] ** 2) ** 3).sum(axis=-1)
    )


@inner
def episode(
    basis: Basis, height: float, centre: float, width: float, softness: float, out: Array
) -> None:
    """The coefficients of a box with blurred edges: a plateau if ``softness`` is 0, a bump if 1."""
    frequency, bins, cumulative = basis.frequency, basis.bins, basis.cumulative
    (m, before), (n, until) = _locate(bins, centre - width / 2), _locate(bins, centre + width / 2)
    # The least blur keeps the last basis functions from ringing.
    blur = (softness * width / 2) ** 2 + (2 / frequency[-1]) ** 2
    for k in range(out.size):
        box = cumulative[n, k] + until * (cumulative[n + 1, k] - cumulative[n, k])
        box -= cumulative[m, k] + before * (cumulative[m + 1, k] - cumulative[m, k])
        root = 1 + blur / 16 * frequency[k] ** 2
        out[k] = height * box / ((root * root) ** 2) ** 2


@inner
def _locate(bins: Array, time: float) -> tuple[int, float]:
    """The bin that holds ``time``, or else the nearest, and the share of it that lies before."""
    low, high = 0 * bins.size, bins.size - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if bins[middle] < time else (low, middle)
    return low, min(max((time - bins[low]) / (bins[high] - bins[low]), 0.0), 1.0)

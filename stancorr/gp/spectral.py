"""Curves as sums of smooth basis functions, slowest first, under independent normal priors.

``stan/lib/curves.stan`` holds the same formulas.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stancorr.jit import inner
from stancorr.jit.structs import Struct
from stancorr.jit.views import Vectors, padded
from stancorr.types import Array

FEWEST_FUNCTIONS, MOST_FUNCTIONS, POINTS_PER_FUNCTION = 64, 256, 4
# A Matérn kernel's eigenfunctions hardly depend on its length scale, so one set serves them all.
_REFERENCE_LENGTH = 0.3
_MOST_KNOTS = 2 * MOST_FUNCTIONS


class Basis(NamedTuple):
    """Functions of mean square 1 that are orthogonal over the time points. The first is constant.

    Time point n stands for the stretch from ``bins[n]`` to ``bins[n + 1]``.
    """

    functions: Array  # (time, function)
    frequency: Array  # in radians per unit of time
    bins: Array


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
    return Basis(functions, frequency, bins)


def matern_spread(frequency: Array, amplitude: Array, length: Array) -> Array:
    """The sd of Matérn 5/2 curves around their levels, at a typical time."""
    rate = (math.sqrt(5) / length)[..., None]
    return amplitude * np.sqrt(
        (16 / 3 * rate**5 / (rate**2 + frequency[1:] ** 2) ** 3).sum(axis=-1)
    )


@dataclass(frozen=True)
class Spectrum(Struct):
    """A `Basis` for the kernels, filled up to whole vectors with functions that are zero.

    ``cumulative[n]`` is the sum of the first n rows of the functions over the number of rows.
    """

    count: int  # of the functions that are not
    squares: Vectors  # of the frequencies
    constant: Vectors  # 1 for the first function, and 0 for the others
    bins: Array
    cumulative: Vectors
    least_blur: float  # of an episode, which keeps the last functions from ringing

    @classmethod
    def of(cls, basis: Basis) -> "Spectrum":
        size, count = basis.functions.shape
        cumulative = np.cumsum(np.vstack([np.zeros(count), basis.functions]), axis=0) / size
        return cls(
            count,
            # At this frequency a prior has no variance, and its powers do not overflow.
            padded(basis.frequency**2, 1e30),
            padded(np.arange(count) == 0),
            basis.bins,
            padded(cumulative),
            float(2 / basis.frequency[-1]) ** 2,
        )


@inner
def matern_variances(
    spectrum: Spectrum, level: float, amplitude: float, length: float, out: Vectors
) -> None:
    """The prior variance of each coefficient of a Matérn 5/2 curve around a level of its own."""
    rate = math.sqrt(5) / length
    squared = rate * rate
    scale = 16 / 3 * amplitude * amplitude * squared * squared * rate
    for k in range(len(out)):
        base, constant = spectrum.squares[k] + squared, spectrum.constant[k]
        out[k] = (scale - scale * constant) / (base * base * base) + level * level * constant


@inner
def episode(
    spectrum: Spectrum, height: float, centre: float, width: float, softness: float, out: Vectors
) -> None:
    """The coefficients of a box with blurred edges: a plateau if ``softness`` is 0, a bump if 1."""
    sums = spectrum.cumulative
    m, before = _locate(spectrum.bins, centre - width / 2)
    n, until = _locate(spectrum.bins, centre + width / 2)
    blur = (softness * softness * width * width / 4 + spectrum.least_blur) / 16
    for k in range(len(out)):
        box = sums[n, k] + until * (sums[n + 1, k] - sums[n, k])
        box -= sums[m, k] + before * (sums[m + 1, k] - sums[m, k])
        taper = 1 + blur * spectrum.squares[k]
        for _ in range(3):
            taper *= taper
        out[k] = height * box / taper


@inner
def _locate(bins: Array, time: float) -> tuple[int, float]:
    """The bin that holds ``time``, or else the nearest, and the share of it that lies before."""
    high = len(bins) - 1
    if not bins[0] < time < bins[high]:
        return (high - 1, 1.0) if time > 0.5 else (0 * high, 0.0)
    low = int((time - bins[0]) / (bins[high] - bins[0]) * high * (1 - 1e-15))
    if not bins[low] <= time <= bins[low + 1]:  # The times are uneven.
        low = 0 * high
        while high - low > 1:
            middle = (low + high) >> 1
            low, high = (middle, high) if bins[middle] < time else (low, middle)
    return low, (time - bins[low]) / (bins[low + 1] - bins[low])

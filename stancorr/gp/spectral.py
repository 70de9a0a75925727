"""Curves as sums of smooth basis functions, slowest first, under independent normal priors.

``stan/lib/curves.stan`` holds the same formulas.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stancorr.jit import inner
from stancorr.jit.functions import LARGEST_EXPONENT, exp
from stancorr.jit.structs import Struct
from stancorr.jit.views import Vectors, padded
from stancorr.spacing import spaced
from stancorr.types import Array

FEWEST_FUNCTIONS, MOST_FUNCTIONS, POINTS_PER_FUNCTION = 64, 256, 4
# A Matérn kernel's eigenfunctions hardly depend on its length scale, so one set serves them all.
_REFERENCE_LENGTH = 0.3
_MOST_KNOTS = 2 * MOST_FUNCTIONS
_MATERN_SCALES = 2, 4, 16 / 3
_LEAST_LOG, LOG_STEP = -9.0, 1 / 16
LOG_LENGTHS = np.arange(_LEAST_LOG, 6, LOG_STEP)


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
    knots = times[spaced(size, _MOST_KNOTS)]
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


class Kernel(NamedTuple):
    """The prior variance of a curve's coefficients, given an amplitude and a length scale.

    It is the spectrum of a Matérn kernel of smoothness ``power`` − ½, for a power of 1, 2 or 3.
    Any other has a ``table`` (`LOG_LENGTHS`, function) of log sds at an amplitude of 1. With
    ``level``, the constant function has an sd of its own.
    """

    power: int = 3
    table: Array | None = None
    level: bool = True

    def sds(self, frequency: Array, length: Array) -> Array:
        """At an amplitude of 1, with a new last axis for the functions. A plain `variances`."""
        if self.table is not None:
            from scipy.interpolate import CubicSpline

            within = np.clip(np.log(length), LOG_LENGTHS[1], LOG_LENGTHS[-3])
            return np.exp(CubicSpline(LOG_LENGTHS, self.table)(within))
        rate = (math.sqrt(2 * self.power - 1) / np.asarray(length))[..., None]
        scale = _MATERN_SCALES[self.power - 1] / rate
        return np.sqrt(scale / (1 + (frequency / rate) ** 2) ** self.power)


@dataclass(frozen=True)
class Spectrum(Struct):
    """A `Basis` and some kernels, filled up to whole vectors with functions that are zero.

    ``cumulative[n]`` is the sum of the first n rows of the functions over the number of rows.
    """

    count: int  # of the functions that are not
    squares: Vectors  # of the frequencies
    powers: Array  # (kernel,): 0 for one that has a table
    tables: Vectors  # (kernel, length, function)
    constant: Vectors  # (kernel, function): 1 for the function that has a level, else 0
    bins: Array
    cumulative: Vectors
    least_blur: float  # of an episode, which keeps the last functions from ringing

    @classmethod
    def of(cls, basis: Basis, kernels: Sequence[Kernel]) -> "Spectrum":
        size, count = basis.functions.shape
        cumulative = np.cumsum(np.vstack([np.zeros(count), basis.functions]), axis=0) / size
        tabled = np.array([kernel.table is not None for kernel in kernels])
        tables = np.zeros((len(kernels), len(LOG_LENGTHS) * int(tabled.any()), count))
        for k in np.flatnonzero(tabled).tolist():
            tables[k] = kernels[k].table
        return cls(
            count,
            # At this frequency a prior has no variance, and its powers do not overflow.
            padded(basis.frequency**2, 1e30),
            np.where(tabled, 0, [kernel.power for kernel in kernels]),
            padded(np.maximum(tables, -LARGEST_EXPONENT), -LARGEST_EXPONENT),
            padded(np.outer([kernel.level for kernel in kernels], np.arange(count) == 0)),
            basis.bins,
            padded(cumulative),
            float(2 / max(basis.frequency[-1], 1.0)) ** 2,
        )


@inner
def variances(
    spectrum: Spectrum, kernel: int, level: float, amplitude: float, length: float, out: Vectors
) -> None:
    """The prior variance of each coefficient of a curve, under one of the spectrum's kernels."""
    power, constant = spectrum.powers[kernel], spectrum.constant[kernel]
    scale = amplitude * amplitude
    if power:
        rate = math.sqrt(2 * power - 1) / length
        squared = rate * rate
        scale *= rate * (
            16 / 3 * squared * squared if power == 3 else 4 * squared if power > 1 else 2
        )
        for k in range(len(out)):
            base = spectrum.squares[k] + squared
            base = base * base * base if power == 3 else base * base if power > 1 else base
            out[k] = (scale - scale * constant[k]) / base + level * level * constant[k]
        return
    # The cubic through the four nearest lengths.
    table, place = spectrum.tables[kernel], (math.log(length) - _LEAST_LOG) / LOG_STEP
    place = min(place, len(table) - 3.0) if place > 1 else 1.0
    row, x = int(place), place - int(place)
    outer, middle = x * (x - 1) / 6, (x + 1) * (x - 2) / 2
    for k in range(len(out)):
        logs = outer * ((2 - x) * table[row - 1, k] + (x + 1) * table[row + 2, k])
        sd = exp(logs + middle * ((x - 1) * table[row, k] - x * table[row + 1, k]))
        out[k] = (scale - scale * constant[k]) * sd * sd + level * level * constant[k]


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

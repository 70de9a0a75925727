"""Rank-normalised split R-hat, bulk ESS and tail ESS for many quantities at once.

These are the estimators of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), equal to
ArviZ's. A fit can hold tens of thousands of quantities, so each is sorted once for all three
statistics, and its autocovariances are computed only up to the lag at which their sum stops.
The kernels are handed their scratch space, because code that allocates is slow to compile.
"""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from stancorr.jit import inner, light
from stancorr.jit.views import numbers
from stancorr.types import Array

from .summaries import cell_blocks

MIN_DRAWS = 4
# The share of the draws beyond each end of a 95% band.
TAIL = 0.025
# (largest R-hat, smallest bulk ESS, smallest tail ESS). At a tail ESS of 200, the 2.5% that lies
# beyond an end of a band is known to about one point.
STRICT = (1.02, 400, 200)
LENIENT = (1.05, 100, 50)


class Mixing(NamedTuple):
    """``ess_tail`` is the lower of the ESS of the 2.5% and of the 97.5% quantile."""

    ess_bulk: Array
    r_hat: Array
    ess_tail: Array


def mixing_of(draws: Array) -> Mixing:
    """The statistics of ``draws`` (chain, draw, ...), each of shape (...).

    All are NaN for a quantity that is not finite or never changes, and for chains of fewer
    than four draws. A single chain's R-hat compares its two halves.
    """
    chains, length, *shape = draws.shape
    result = np.full((math.prod(shape), 3), np.nan)
    if length >= MIN_DRAWS:
        half = length // 2
        size = 2 * chains * half
        scores, scratch = _rank_scores(size), (*np.empty((3, size)), np.empty(size, np.intp))
        for where, block in cell_blocks(draws):
            if length % 2:
                block = np.delete(block, half + length * np.arange(chains), axis=1)
            block = np.ascontiguousarray(block)
            _diagnose(block, np.argsort(block, axis=1), scores, half, *scratch, result[where])
    return Mixing(*(column.reshape(shape) for column in result.T))


def ess_and_r_hat(draws: Array) -> tuple[Array, Array]:
    """The bulk ESS and R-hat of `mixing_of`."""
    return mixing_of(draws)[:2]


def mean_ess(block: Array, chains: int) -> Array:
    """The ESS of the mean, without ranks, for each row of ``block`` (cell, chain × draw)."""
    length = block.shape[1] // chains
    result = np.full(len(block), np.nan)
    if length >= MIN_DRAWS:
        _mean_ess(
            np.ascontiguousarray(block, float), length, np.empty(2 * chains * (length // 2)), result
        )
    return result


@functools.lru_cache(maxsize=4)
def _rank_scores(size: int) -> Array:
    """Normal scores of the ranks 1, 1½, ..., size: tied values share their mean rank."""
    shares = (np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4)
    return np.array(list(map(NormalDist().inv_cdf, shares.tolist())))


@light
def _mean_ess(block: Array, length: int, z: Array, out: Array) -> None:
    half, block, z, out = length // 2, numbers(block), numbers(z), numbers(out)
    for cell in range(len(block)):
        for part in range(len(z) // half):
            start = part // 2 * length + part % 2 * (length - half)
            for k in range(half):
                z[part * half + k] = block[cell, start + k] - block[cell, 0]
        within, pooled = _centre_halves(z, half)
        if 0 < pooled < np.inf:
            out[cell] = _ess(z, half, within, pooled)


@light
def _diagnose(
    block: Array,
    order: Array,
    scores: Array,
    half: int,
    ascending: Array,
    distances: Array,
    z: Array,
    by_distance: Array,
    out: Array,
) -> None:
    block, order, scores, out = numbers(block), numbers(order), numbers(scores), numbers(out)
    ascending, distances, z = numbers(ascending), numbers(distances), numbers(z)
    size, by_distance = len(z), numbers(by_distance)
    for cell in range(len(block)):
        for k in range(size):
            ascending[k] = block[cell, order[cell, k]]
        if not 0 < ascending[size - 1] - ascending[0] < np.inf:
            continue
        _normal_scores(ascending, order[cell], scores, z)
        within, pooled = _centre_halves(z, half)
        out[cell, 0] = _ess(z, half, within, pooled)
        out[cell, 1] = math.sqrt(pooled / within)

        # Distances from the median ascend outwards from the middle: merge the two sides.
        low, high = size // 2 - 1, size // 2
        median = (ascending[low] + ascending[high]) / 2
        for k in range(size):
            if high == size or (low >= 0 and median - ascending[low] <= ascending[high] - median):
                distances[k], by_distance[k] = median - ascending[low], order[cell, low]
                low -= 1
            else:
                distances[k], by_distance[k] = ascending[high] - median, order[cell, high]
                high += 1
        _normal_scores(distances, by_distance, scores, z)
        within, pooled = _centre_halves(z, half)
        if within > 0 and math.sqrt(pooled / within) > out[cell, 1]:
            out[cell, 1] = math.sqrt(pooled / within)

        # A quantile's ESS is that of the indicator of lying at or below it.
        out[cell, 2] = np.inf
        for side in range(2):
            quantile = ascending[int((1 - TAIL if side else TAIL) * (size - 1))]
            for k in range(size):
                z[k] = block[cell, k] <= quantile
            within, pooled = _centre_halves(z, half)
            ess = _ess(z, half, within, pooled) if pooled > 0 else size
            if ess < out[cell, 2]:
                out[cell, 2] = ess


@inner
def _normal_scores(ascending: Array, order: Array, scores: Array, out: Array) -> None:
    first = 0
    while first < len(out):
        last = first
        while last + 1 < len(out) and ascending[last + 1] == ascending[first]:
            last += 1
        for k in range(first, last + 1):
            out[order[k]] = scores[first + last]
        first = last + 1


@inner
def _lagged_product(z: Array, half: int, lag: int) -> float:
    """The autocovariance at ``lag``, averaged over the centred half chains."""
    total = 0.0
    for start in range(0, len(z), half):
        for k in range(half - lag):
            total += z[start + k] * z[start + lag + k]
    return total / len(z)


@inner
def _centre_halves(z: Array, half: int) -> tuple[float, float]:
    """Centre each half chain in place. Return the within-chain and the pooled variance."""
    count = len(z) // half
    total = squares = variance = 0.0
    for start in range(0, len(z), half):
        mean = 0.0
        for k in range(half):
            mean += z[start + k]
        mean /= half
        for k in range(half):
            z[start + k] -= mean
            variance += z[start + k] * z[start + k]
        total += mean
        squares += mean * mean
    variance /= len(z)
    between = (squares - total * total / count) / (count - 1)
    return variance * half / (half - 1), variance + between


@inner
def _ess(z: Array, half: int, within: float, pooled: float) -> float:
    """Geyer's initial monotone sequence: add pairs of autocorrelations while they are positive."""
    total, smallest, lag = 0.0, np.inf, len(z) * 0  # Not a literal, which would be compiled apart.
    while True:
        even = 1 - (within - _lagged_product(z, half, lag)) / pooled if lag else 1.0
        odd = 1 - (within - _lagged_product(z, half, lag + 1)) / pooled
        if not (lag < half - 4 and even + odd > 0):
            break
        if even + odd < smallest:
            smallest = even + odd
        total += smallest
        lag += 2
    tau = 2 * total - 1 + (even if even > 0 or even + odd >= 0 else 0.0)
    least = 1 / math.log10(len(z))
    return len(z) / (tau if tau > least else least)

"""Rank-normalised split R-hat and bulk ESS for many quantities at once.

These are the estimators of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), equal to
ArviZ's. A fit can hold tens of thousands of quantities, so each is sorted once for both
statistics, and its autocovariances are computed only up to the lag at which their sum stops.
"""

import math

import numba
import numpy as np

from stancorr.types import Array

from .summaries import cell_blocks

MIN_DRAWS = 4


def ess_and_r_hat(draws: Array) -> tuple[Array, Array]:
    """Bulk ESS and R-hat of ``draws`` (chain, draw, ...), each of shape (...).

    Both are NaN for a quantity that is not finite or never changes, and for chains of fewer
    than four draws. A single chain's R-hat compares its two halves.
    """
    from scipy.special import ndtri

    chains, length, *shape = draws.shape
    result = np.full((2, math.prod(shape)), np.nan)
    if length >= MIN_DRAWS:
        half = length // 2
        size = 2 * chains * half
        # Tied values share their mean rank, so ranks come in steps of one half.
        scores = ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
        for where, block in cell_blocks(draws):
            if length % 2:
                block = np.delete(block, half + length * np.arange(chains), axis=1)
            order = np.argsort(block, axis=1)
            result[:, where] = _diagnose(block, order, scores, half)
    return result[0].reshape(shape), result[1].reshape(shape)


@numba.njit(cache=True, nogil=True)
def mean_ess(block: Array, chains: int) -> Array:
    """The ESS of the mean, without ranks, for each row of ``block`` (cell, chain × draw)."""
    length = block.shape[1] // chains
    half = length // 2
    result, z = np.full(len(block), np.nan), np.empty(2 * chains * half)
    for cell in range(len(block) if length >= MIN_DRAWS else 0):
        for part in range(2 * chains):
            start = part // 2 * length + part % 2 * (length - half)
            for k in range(half):
                z[part * half + k] = block[cell, start + k] - block[cell, 0]
        within, pooled = _centre_halves(z, half)
        if 0 < pooled < np.inf:
            result[cell] = _ess(z, half, within, pooled)
    return result


@numba.njit(cache=True, nogil=True)
def _diagnose(block: Array, order: Array, scores: Array, half: int) -> Array:
    cells, size = block.shape
    result = np.full((2, cells), np.nan)
    ascending, distances, z = np.empty(size), np.empty(size), np.empty(size)
    by_distance = np.empty(size, order.dtype)
    for cell in range(cells):
        for k in range(size):
            ascending[k] = block[cell, order[cell, k]]
        if not 0 < ascending[-1] - ascending[0] < np.inf:
            continue
        _normal_scores(ascending, order[cell], scores, z)
        within, pooled = _centre_halves(z, half)
        result[0, cell] = _ess(z, half, within, pooled)
        r_hat = math.sqrt(pooled / within) if within > 0 else np.inf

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
        result[1, cell] = max(r_hat, math.sqrt(pooled / within)) if within > 0 else r_hat
    return result


@numba.njit(cache=True)
def _normal_scores(ascending: Array, order: Array, scores: Array, out: Array) -> None:
    first = 0
    while first < out.size:
        last = first
        while last + 1 < out.size and ascending[last + 1] == ascending[first]:
            last += 1
        for k in range(first, last + 1):
            out[order[k]] = scores[first + last]
        first = last + 1


@numba.njit(cache=True, fastmath={"reassoc", "contract"})
def _lagged_product(z: Array, half: int, lag: int) -> float:
    """The autocovariance at ``lag``, averaged over the centred half chains."""
    total = 0.0
    for start in range(0, z.size, half):
        early, late = z[start : start + half - lag], z[start + lag : start + half]
        for k in range(half - lag):
            total += early[k] * late[k]
    return total / z.size


@numba.njit(cache=True)
def _centre_halves(z: Array, half: int) -> tuple[float, float]:
    """Centre each half chain in place. Return the within-chain and the pooled variance."""
    count = z.size // half
    total = squares = 0.0
    for start in range(0, z.size, half):
        mean = 0.0
        for k in range(start, start + half):
            mean += z[k]
        mean /= half
        for k in range(start, start + half):
            z[k] -= mean
        total += mean
        squares += mean * mean
    variance = _lagged_product(z, half, 0)
    between = (squares - total * total / count) / (count - 1)
    return variance * half / (half - 1), variance + between


@numba.njit(cache=True)
def _ess(z: Array, half: int, within: float, pooled: float) -> float:
    """Geyer's initial monotone sequence: add pairs of autocorrelations while they are positive."""
    even, odd = 1.0, 1 - (within - _lagged_product(z, half, 1)) / pooled
    total, smallest, lag = 0.0, np.inf, 1
    while lag < half - 3 and even + odd > 0:
        smallest = min(smallest, even + odd)
        total += smallest
        even = 1 - (within - _lagged_product(z, half, lag + 1)) / pooled
        odd = 1 - (within - _lagged_product(z, half, lag + 2)) / pooled
        lag += 2
    tau = 2 * total - 1 + (even if even > 0 or even + odd >= 0 else 0.0)
    return z.size / max(tau, 1 / math.log10(z.size))

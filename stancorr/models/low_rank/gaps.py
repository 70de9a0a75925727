"""What integrating out the missing entries adds to the log likelihood of the filled-in rows.

Take a row x, already divided by its sds, with the precision matrix λ P and the missing channels m.
With b = (P x)_m, the normal log density of its seen entries exceeds that of the whole row by

    λ b' P_mm⁻¹ b / 2 − log|P_mm| / 2 + Σ_m log sd,

whatever was filled in. Imputing instead would be wrong under a likelihood weight.
"""

import math
from typing import NamedTuple

import numpy as np

from stancorr.jit import kernel
from stancorr.jit.functions import sweep
from stancorr.types import Array


class GapTerms(NamedTuple):
    """The weighted sum, its gradients, and each incomplete row's unweighted b' P_mm⁻¹ b."""

    value: float
    precision: Array
    filters: Array
    excess: Array
    log_sd: Array
    reduction: Array


class Gaps:
    """The incomplete rows among ``y``. P is ``precision`` + Σ_j excess[place, j] f_j f_j'."""

    def __init__(self, y: Array, seen: Array, at: Array, weight: float) -> None:
        self.rows = np.flatnonzero(~seen.all(axis=1))
        self._y, self._at = y[self.rows], at[self.rows]
        row, self._channels = np.nonzero(~seen[self.rows])
        self._channels = np.ascontiguousarray(self._channels)
        self._bounds = np.searchsorted(row, np.arange(len(self.rows) + 1))
        self._weight = weight

    def __bool__(self) -> bool:
        return bool(self.rows.size)

    def __call__(
        self, precision: Array, filters: Array, excess: Array, log_sd: Array, factors: Array
    ) -> GapTerms:
        """``factors`` holds λ for every row. ``log_sd`` may have one column for all channels."""
        log_sd = log_sd + np.zeros(len(precision))
        *terms, reduction = _terms(
            self._y,
            self._at,
            self._channels,
            self._bounds,
            *map(np.ascontiguousarray, (precision, filters, excess, log_sd, np.exp(-log_sd))),
            factors[self.rows],
        )
        value, by_precision, *others = (self._weight * term for term in terms)
        by_filters, by_excess, by_log_sd = others
        symmetric = (by_precision + by_precision.T) / 2
        return GapTerms(value, symmetric, by_filters, by_excess, by_log_sd, reduction)


@kernel
def _invert(block: Array, size: int) -> float:
    """Invert a positive definite leading block in place by sweeps. Return its log determinant."""
    log_det = 0.0
    for k in range(size):
        log_det += math.log(block[k, k]) if block[k, k] > 0 else math.nan
        sweep(block, size, k)
    return log_det


@kernel
def _terms(
    y: Array,
    at: Array,
    channels: Array,
    bounds: Array,
    precision: Array,
    filters: Array,
    excess: Array,
    log_sd: Array,
    gain: Array,
    factors: Array,
) -> tuple[float, Array, Array, Array, Array, Array]:
    rank, width = filters.shape
    by_precision, by_filters = np.zeros_like(precision), np.zeros_like(filters)
    by_excess, by_log_sd, reduction = np.zeros_like(excess), np.zeros_like(log_sd), np.zeros(len(y))
    x, b, shift = np.empty(width), np.empty(width), np.empty(width)
    source, block, value = np.empty(rank), np.empty((width, width)), 0.0
    for r in range(len(y)):
        place, factor, first, size = at[r], factors[r], bounds[r], bounds[r + 1] - bounds[r]
        for d in range(width):
            x[d] = y[r, d] * gain[place, d]
        for j in range(rank):
            total = 0.0
            for d in range(width):
                total += filters[j, d] * x[d]
            source[j] = total
        for i in range(size):
            m, total = channels[first + i], 0.0
            for d in range(width):
                total += precision[m, d] * x[d]
            for k in range(size):
                block[i, k] = precision[m, channels[first + k]]
            for j in range(rank):
                part = excess[place, j] * filters[j, m]
                total += part * source[j]
                for k in range(size):
                    block[i, k] += part * filters[j, channels[first + k]]
            b[i] = total
        value -= 0.5 * _invert(block, size)
        # The shift takes the filled-in values to their conditional means.
        for i in range(size):
            total = 0.0
            for k in range(size):
                total -= block[i, k] * b[k]
            shift[i] = total
            reduction[r] -= total * b[i]
        value += 0.5 * factor * reduction[r]
        for i in range(size):
            m, pull = channels[first + i], factor * shift[i]
            value += log_sd[place, m]
            by_log_sd[place, m] += 1
            for d in range(width):
                by_precision[m, d] -= pull * x[d]
                by_log_sd[place, d] += pull * precision[m, d] * x[d]
            for k in range(size):
                block[i, k] += pull * shift[k]
                by_precision[m, channels[first + k]] -= 0.5 * block[i, k]
        for j in range(rank):
            moved = 0.0
            for i in range(size):
                m, total = channels[first + i], 0.0
                moved += factor * shift[i] * filters[j, m]
                for k in range(size):
                    total += block[i, k] * filters[j, channels[first + k]]
                by_filters[j, m] -= excess[place, j] * (factor * shift[i] * source[j] + total)
                by_excess[place, j] -= 0.5 * filters[j, m] * total
            by_excess[place, j] -= source[j] * moved
            moved *= excess[place, j]
            for d in range(width):
                by_filters[j, d] -= moved * x[d]
                by_log_sd[place, d] += moved * filters[j, d] * x[d]
    return value, by_precision, by_filters, by_excess, by_log_sd, reduction

"""Readers of the pairs of a low-rank fit, from the parameters that `geometry.low_rank` defines."""

from typing import NamedTuple

import numpy as np

from stancorr.geometry import low_rank
from stancorr.types import Array

from .summaries import THINNING, draw_spans, require_memory


class Steady(NamedTuple):
    """What the cells of a fit share, for each chain and draw."""

    pairs: Array
    loading: Array

    def correlations(self, curve: Array, draws: slice, rows: Array, columns: Array) -> Array:
        """A `Reader`, given ``curve``. It touches only the channels of these pairs."""
        # Pair k joins channels a > b, with k = a (a - 1) / 2 + b.
        a = ((1 + np.sqrt(1 + 8 * columns)) // 2).astype(int)
        used, (a, b) = np.unique([a, columns - a * (a - 1) // 2], return_inverse=True)
        loading, curve = self.loading[:, draws].take(used, axis=-1), curve[:, draws][:, :, rows]
        scale = 1 / np.sqrt(low_rank.variances(loading, curve))
        values = np.expm1(curve) @ (loading.take(a, axis=-1) * loading.take(b, axis=-1))
        values += self.pairs[:, draws][:, :, None, columns]
        values *= scale.take(a, axis=-1)
        values *= scale.take(b, axis=-1)
        return values


class Inverse:
    """Partial correlations, at the cost of one inversion for each draw.

    The inverse of R + Σ (exp(g) − 1) u u' is R⁻¹ + Σ (exp(−g) − 1) f f', with f = R⁻¹ u. That has
    the form of the model itself, so its correlations are read in the same way.
    """

    def __init__(self, steady: Steady) -> None:
        self._steady = steady
        self._last: tuple[slice, Steady] | None = None

    def correlations(self, curve: Array, draws: slice, rows: Array, columns: Array) -> Array:
        """A `Reader`, given ``curve``."""
        if self._last is None or self._last[0] != draws:
            self._last = draws, _inverted(*(part[:, draws] for part in self._steady))
        negated = -curve[:, draws][:, :, rows]
        return -self._last[1].correlations(negated, slice(None), np.arange(len(rows)), columns)


def _inverted(pairs: Array, loading: Array) -> Steady:
    require_memory(pairs.size, THINNING)
    size = loading.shape[-1]
    result, (a, b) = (
        Steady(np.empty(pairs.shape), np.empty(loading.shape)),
        low_rank.all_pairs(size),
    )
    for where in draw_spans((pairs.shape[0], pairs.shape[1]), size**2):
        inverse = np.linalg.inv(low_rank.steady_matrix(pairs[where], size))
        scale = np.diagonal(inverse, axis1=-2, axis2=-1) ** -0.5
        result.pairs[where] = inverse[:, a, b] * scale[:, a] * scale[:, b]
        result.loading[where] = (loading[where] @ inverse) * scale[:, None]
    return result

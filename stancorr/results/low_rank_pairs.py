"""Readers of the pairs of a low-rank fit, from the parameters that `geometry.low_rank` defines."""

from typing import NamedTuple

import numpy as np

from stancorr.geometry import low_rank
from stancorr.types import Array

from .summaries import THINNING, draw_spans, require_memory


class Parameters(NamedTuple):
    """Those of one cell, for each chain and draw."""

    steady: Array
    loading: Array
    curve: Array

    def correlations(self, draws: slice, rows: Array, columns: Array) -> Array:
        """A `Reader`."""
        steady, loading, curve = (part[:, draws] for part in self)
        return _correlations(steady, loading, loading, np.expm1(curve[:, :, rows]), columns)


class Inverse:
    """Partial correlations, at the cost of one inversion for each draw.

    With E = diag(exp(g) − 1), F = U R⁻¹ and M = F U', the inverse of R + U' E U is
    R⁻¹ − F' (I + E M)⁻¹ E F. That has the form of the model itself, so its correlations are read in
    the same way. M is the identity, unless the parameters are ``averaged`` over subjects.
    """

    def __init__(self, parameters: Parameters, averaged: bool) -> None:
        self._parameters, self._averaged = parameters, averaged
        self._last: tuple[slice, tuple[Array, Array, Array]] | None = None

    def correlations(self, draws: slice, rows: Array, columns: Array) -> Array:
        """A `Reader`."""
        steady, loading, curve = (part[:, draws] for part in self._parameters)
        if self._last is None or self._last[0] != draws:
            self._last = draws, _inverted(steady, loading)
        (steady, filters, overlap), curve = self._last[1], curve[:, :, rows]
        if not self._averaged:
            return -_correlations(steady, filters, filters, np.expm1(-curve), columns)
        excess, identity = np.expm1(curve)[..., None], np.eye(rank := curve.shape[-1])
        inner = np.linalg.solve(identity + excess * overlap[:, :, None], -excess * identity)
        sides = np.repeat(filters, rank, axis=2), np.tile(filters, (rank, 1))
        return -_correlations(steady, *sides, inner.reshape(*curve.shape[:3], -1), columns)


def _correlations(steady: Array, left: Array, right: Array, weights: Array, pairs: Array) -> Array:
    """Of R + Σ_j weight_j left_j right_j'. It touches only the channels of these pairs."""
    # Pair k joins channels a > b, with k = a (a - 1) / 2 + b.
    a = ((1 + np.sqrt(1 + 8 * pairs)) // 2).astype(int)
    used, (a, b) = np.unique([a, pairs - a * (a - 1) // 2], return_inverse=True)
    left, right = left.take(used, axis=-1), right.take(used, axis=-1)
    scale = 1 / np.sqrt(1 + weights @ (left * right))
    values = weights @ (left.take(a, axis=-1) * right.take(b, axis=-1))
    values += steady[:, :, None, pairs]
    values *= scale.take(a, axis=-1)
    values *= scale.take(b, axis=-1)
    return values


def _inverted(steady: Array, loading: Array) -> tuple[Array, Array, Array]:
    """R⁻¹ and F, scaled to the former's unit diagonal, and M."""
    require_memory(steady.size, THINNING)
    (rank, size), (a, b) = loading.shape[-2:], low_rank.all_pairs(loading.shape[-1])
    pairs, filters = np.empty(steady.shape), np.empty(loading.shape)
    overlap = np.empty((*steady.shape[:2], rank, rank))
    for where in draw_spans((steady.shape[0], steady.shape[1]), size**2):
        inverse = np.linalg.inv(low_rank.steady_matrix(steady[where], size))
        scale, found = np.diagonal(inverse, axis1=-2, axis2=-1) ** -0.5, loading[where] @ inverse
        pairs[where] = inverse[:, a, b] * scale[:, a] * scale[:, b]
        filters[where], overlap[where] = found * scale[:, None], found @ loading[where].mT
    return pairs, filters, overlap

"""What is left of a pair once all other channels are regressed out of it.

With P the inverse of the covariance and u = P y, that is u_a − (P_ab / P_bb) u_b for channel a, up
to its scale. So one inverse serves every pair. Each cell has its own, which follows the time as
closely as its samples allow: a brief change in how a third channel drives both is no finding.
"""

import warnings

import numpy as np

from stancorr.types import Array
from stancorr.user import stacklevel

from .regression import power
from .scores import Scores

SAMPLES_PER_CHANNEL = 20  # independent ones, for an inverse whose error a trial can ignore
MOST_KNOTS = 32


class Partial:
    """A sample at which any channel is missing is missing in all."""

    def __init__(self, scores: Scores, *, steady: bool) -> None:
        self._scores = scores
        channels, _, length = scores.values.shape
        seen = ~np.isnan(scores.values).any(axis=0)
        y = np.where(seen, scores.values, 0)
        self._cells = scores.partitions[-1]
        counts = np.bincount(self._cells, seen.sum(axis=1)) / _memory(y)
        if scores.evoked is not None and counts.min() < SAMPLES_PER_CHANNEL / 2 * channels:
            warnings.warn(
                f"partial correlations of {channels} channels rest on about {counts.min():.0f} "
                "independent samples in the smallest condition, so p may be too small. Select "
                "fewer channels",
                stacklevel=stacklevel(),
            )
        knots = 1 if steady else min(MOST_KNOTS, length)
        self._knot = np.arange(length) * knots // length
        steps = np.subtract.outer(np.arange(knots), np.arange(knots)) / knots
        self._inverse = np.empty((len(counts), knots, channels, channels), y.dtype)
        self._u = np.empty_like(y)
        for cell, count in enumerate(counts):
            rows = np.flatnonzero(self._cells == cell)
            places = [
                np.ix_(np.arange(channels), rows, self._knot == knot) for knot in range(knots)
            ]
            parts = [y[place].reshape(channels, -1) * np.ones(1) for place in places]
            sd = SAMPLES_PER_CHANNEL * channels / max(count, 1) / (2 * np.sqrt(np.pi))
            bells = np.exp(-0.5 * (steps / sd) ** 2) + 1e-6
            inverse = _inverse(np.tensordot(bells, [part @ part.conj().T for part in parts], 1))
            self._inverse[cell] = inverse
            for place, part, matrix in zip(places, parts, inverse, strict=True):
                self._u[place] = (matrix @ part).reshape(channels, len(rows), -1)
        self._u[:, ~seen] = np.nan

    def pair(self, a: int, b: int) -> tuple[Array, Array]:
        def rest(own: int, other: int) -> Array:
            share = self._inverse[:, :, own, other] / self._inverse[:, :, other, other]
            scale = self._inverse[:, :, own, own] - share * self._inverse[:, :, other, own]
            at = np.ix_(self._cells, self._knot)
            return self._scores.scaled((self._u[own] - share[at] * self._u[other]) / scale[at])

        return rest(a, b), rest(b, a)


def _inverse(covariance: Array) -> Array:
    size = np.einsum("kii->k", covariance).real[:, np.newaxis, np.newaxis] / covariance.shape[1]
    if not size.all() or np.linalg.eigvalsh(covariance / size).min() < 1e-9:
        raise ValueError(
            "there are no partial correlations: in some condition or subject, a channel is missing "
            "or is a sum of others, or there are fewer samples than channels. Select fewer channels"
        )
    return np.linalg.inv(covariance / size)


def _memory(y: Array) -> float:
    """How many samples tell as much of a covariance as one independent one: Σ |ρ(lag)|²."""
    spectrum = np.mean([power(np.fft.fft(each)).mean(axis=0) for each in y], axis=0)
    return float(np.mean(spectrum**2) / max(np.mean(spectrum) ** 2, 1e-30)) or 1.0

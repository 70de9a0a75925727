"""The Fisher information of the likelihood in the sampler's coordinates.

Let Σ = C C'. Every coordinate p of the sd or of the factor changes one row i of C, so that
dΣ = e_i b_p' + b_p e_i'. With Ω the inverse of the observed part of Σ, one observation gives
F_pq = Ω_ij b_p'Ω b_q + (Ω b_q)_i (Ω b_p)_j. The mean has information Ω, and none in common with
the rest. Distant channels are left uncoupled, which keeps the cost of a band linear.

A Student-t has a share a of that information, less (1 − a) (Ω b_p)_i (Ω b_q)_j.
"""

from collections.abc import Callable, Iterator

import numpy as np

from stancorr.geometry.curves import Frames
from stancorr.types import Array

from .families import Family
from .specification import Problem

_LARGEST_BLOCK = 91  # the sd and factor of 13 channels
_LARGEST_BANDED_BLOCK = 12
_LARGEST_DENSE_SYSTEM = 600  # block size times knots, for kernels without a Markov form
_MARGIN = 3  # channels on either side of a block whose effect on Ω is kept


class Sampling:
    """How many observations each time point has, and which channels the incomplete ones show."""

    def __init__(self, problem: Problem) -> None:
        data = problem.observations
        times = len(data.count)
        self.complete = problem.weight * data.count
        self.partial = problem.weight * np.bincount(data.partial_at, minlength=times)
        # One pattern stands for a time point's incomplete observations: the majority's.
        votes = np.zeros((times, len(data.partial)))
        np.add.at(votes, data.partial_at, np.where(np.isnan(data.partial.T), -1.0, 1.0))
        self.seen = votes > 0


class Fisher:
    """The information near the reference ``curves``, in the chart of ``frames``."""

    def __init__(
        self,
        problem: Problem,
        family: Family,
        sampling: Sampling,
        curves: Array,
        extras: Array,
        frames: Frames,
    ) -> None:
        self._mean_share, self._share = family.information(problem, extras)
        self._problem, self._sampling = problem, sampling
        n_mu, n_tau, structure = problem.n_mu, problem.n_tau, problem.structure
        self._factor = curves[n_mu + n_tau :]
        self._precision_scale = np.exp(-curves[n_mu : n_mu + n_tau]) if n_tau else None
        # Tangent rows of each factor row, and the factor's derivative along the k-th of each.
        free = structure.sizes - (not problem.covariance)
        self._free, self._tangent_start = free, n_mu + n_tau + np.cumsum(free) - free
        self._slopes = np.empty((free.max(), *self._factor.shape))
        for k, slope in enumerate(self._slopes):
            nudged, moved = frames.origin.copy(), np.empty_like(curves)
            nudged[self._tangent_start[free > k] + k] += 1e-7
            frames.unchart(nudged, moved)
            slope[:] = (moved[n_mu + n_tau :] - self._factor) / 1e-7
        narrow = structure.sizes.max() <= 4 and not structure.is_full
        self._largest = (
            1 if problem.per_row else _LARGEST_BANDED_BLOCK if narrow else _LARGEST_BLOCK
        )
        self._blocks = list(self._compute(self._largest))

    def diagonal(self) -> Array:
        out = np.empty((sum(len(rows) for rows, _ in self._blocks), self._factor.shape[1]))
        for rows, block in self._blocks:
            out[rows] = np.diagonal(block, axis1=1, axis2=2).T
        return out

    def cost(self) -> int:
        return sum(len(rows) ** 3 for rows, _ in self._blocks)

    def blocks(self, gather: Callable[[Array], Array], knots: int) -> list[tuple[Array, Array]]:
        blocks = self._blocks
        if not self._problem.kernels.is_markov and knots * self._largest > _LARGEST_DENSE_SYSTEM:
            blocks = list(self._compute(_LARGEST_DENSE_SYSTEM // knots))
        return [(rows, gather(block)) for rows, block in blocks]

    def _compute(self, largest: int) -> Iterator[tuple[Array, Array]]:
        first, sizes = self._problem.structure.first, self._free + (self._problem.n_tau > 0)
        lo = 0
        for hi in range(1, len(first) + 1):
            if hi == len(first) or first[hi] == hi or sizes[lo : hi + 1].sum() > largest:
                yield from self._run_of_rows(lo, hi)
                lo = hi

    def _run_of_rows(self, lo: int, hi: int) -> Iterator[tuple[Array, Array]]:
        """The mean's block and the block of sd and factor, for rows ``lo:hi``."""
        problem, first = self._problem, self._problem.structure.first
        top = max(first[lo] - _MARGIN, 0)
        bottom = min(int(np.searchsorted(first, hi)) + _MARGIN, len(first))
        left = first[top]

        def dense_row(entries: Array, i: int) -> Array:
            row = np.zeros((entries.shape[1], bottom - left))
            end = problem.structure.diagonal[i] + 1
            row[:, first[i] - left : i + 1 - left] = entries[end - (i - first[i] + 1) : end].T
            return row

        window = np.stack([dense_row(self._factor, i) for i in range(top, bottom)], axis=1)
        members, owners, directions = [], [], []
        for i in range(lo, hi):
            moves = [(problem.n_mu + i, self._factor)] if problem.n_tau else []
            moves += [(self._tangent_start[i] + k, self._slopes[k]) for k in range(self._free[i])]
            for tangent_row, slope in moves:
                members.append(tangent_row)
                owners.append(i - top)
                directions.append(dense_row(slope, i))

        own = slice(lo - top, hi - top)
        mean = np.zeros((len(window), hi - lo, hi - lo))
        spread = np.zeros((len(window), len(members), len(members)))
        b = window @ np.stack(directions, axis=2) if members else None
        for count, inverse in self._inverses(window @ window.mT, slice(top, bottom)):
            mean += self._mean_share * count * inverse[:, own, own]
            if b is not None:
                pulled = inverse @ b
                crossed = pulled[:, owners]
                informed = self._share * count
                spread += informed * (inverse[:, owners][:, :, owners] * (b.mT @ pulled))
                spread += informed * (crossed * crossed.mT)
                if self._share < 1:
                    swell = np.diagonal(crossed, axis1=1, axis2=2)
                    spread -= (count - informed) * (swell[:, :, None] * swell[:, None, :])
        if problem.n_mu:
            if self._precision_scale is not None:
                scale = self._precision_scale[lo:hi].T
                mean *= scale[:, :, None] * scale[:, None, :]
            yield np.arange(lo, hi), mean
        if members:
            # A sphere is bounded, which limits a row much as a little data would.
            yield np.array(members), spread + np.eye(len(members)) / len(window)

    def _inverses(self, covariance: Array, channels: slice) -> Iterator[tuple[Array, Array]]:
        """Counts (time, 1, 1) and Ω, for the complete observations and for the others."""
        sampling, identity = self._sampling, np.eye(covariance.shape[1])
        covariance = covariance + 1e-12 * identity
        yield sampling.complete[:, None, None], np.linalg.inv(covariance)
        if sampling.partial.any():
            both = sampling.seen[:, channels, None] & sampling.seen[:, None, channels]
            inverse = np.linalg.inv(np.where(both, covariance, identity))
            yield sampling.partial[:, None, None], inverse * both

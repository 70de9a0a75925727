"""The data of stan/models/low_rank.stan, and the map from coefficients to curves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.fft import dct, idct

from stancorr.types import Array


@dataclass(frozen=True, eq=False)
class Problem:
    """A *place* is one time step of one cell, numbered cell by cell.

    Attributes
    ----------
    y, seen, at
        Standardised residuals (row, channel), whether each was observed, and each row's place, in
        increasing order. A missing entry holds a plausible value, on which the posterior does not
        depend: it only serves the start and the samplers' metrics.
    design
        Shape (cell, effect), with the intercept first.
    """

    y: Array
    seen: Array
    at: Array
    design: Array
    steps: int
    rank: int
    weight: float
    student_t: bool
    sd_changes: bool

    @property
    def channels(self) -> int:
        return self.y.shape[1]

    @property
    def places(self) -> int:
        return len(self.design) * self.steps

    @property
    def coefficients(self) -> int:
        """How many one curve has, over all effects."""
        return self.design.shape[1] * self.steps

    @cached_property
    def count(self) -> Array:
        """Rows at each place."""
        return np.bincount(self.at, minlength=self.places).astype(float)

    @cached_property
    def n_seen(self) -> Array:
        return self.seen.sum(axis=1).astype(float)

    @cached_property
    def information(self) -> Array:
        """The weighted number of rows that inform each coefficient."""
        squares = idct(np.eye(self.steps), axis=0, norm="ortho") ** 2 * self.steps
        count = self.count.reshape(-1, self.steps)
        return self.weight * (self.design.T**2 @ count @ squares).ravel()

    @cached_property
    def unevenness(self) -> float:
        """The mean number of rows at a place, over that in the sparsest stretch of time."""
        starts = np.arange(0, self.steps, max(self.steps // 20, 2))
        local = np.add.reduceat(self.count.reshape(-1, self.steps), starts, axis=1)
        return self.count.mean() / max((local / np.diff(starts, append=self.steps)).min(), 1e-9)

    def curves(self, coefficients: Array) -> Array:
        """From (coefficient, column) to (place, column): `cell_curves` of the Stan library."""
        return self._mapped(self.design, idct, coefficients)

    def pull_back(self, gradient: Array) -> Array:
        """The transpose of `curves`."""
        return self._mapped(self.design.T, dct, gradient)

    def _mapped(self, across: Array, transform: Callable[..., Array], values: Array) -> Array:
        mixed = np.dot(across * math.sqrt(self.steps), values.reshape(across.shape[1], -1))
        mixed = mixed.reshape(len(across), self.steps, -1)
        return transform(mixed, axis=1, norm="ortho", overwrite_x=True).reshape(-1, values.shape[1])

    def stan_data(self) -> dict[str, Any]:
        return {
            "D": self.channels,
            "K": self.rank,
            "N": self.steps,
            "C": self.design.shape[0],
            "P": self.design.shape[1],
            "R": len(self.y),
            "X": self.design,
            "y": self.y * self.seen,
            "seen": self.seen,
            "at": self.at + 1,
            "weight": self.weight,
            "student_t": int(self.student_t),
            "sd_changes": int(self.sd_changes),
        }

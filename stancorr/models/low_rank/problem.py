"""The data of the low-rank Stan programs, and the map from coefficients to curves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from scipy.fft import dct, idct

from stancorr.design.cells import wide_design
from stancorr.types import Array

from .effects import Effects

_SMALL_PRODUCT = 400_000  # multiplications that cost less than a call of a fast transform


@dataclass(frozen=True, eq=False)
class Problem:
    """A *place* is one time step of one cell, numbered cell by cell.

    Attributes
    ----------
    y, seen, at
        Standardised residuals (row, channel), whether each was observed, and each row's place, in
        increasing order. A missing entry holds a plausible value, on which the posterior does not
        depend: it only serves the start and the samplers' metrics.
    pooled
        The Cholesky factor of all rows' correlations: the prior of the subjects' shared patterns.
    """

    y: Array
    seen: Array
    at: Array
    pooled: Array
    effects: Effects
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
    def subjects(self) -> int:
        return self.effects.subjects

    @cached_property
    def design(self) -> Array:
        """Shape (cell, term): the population's effects, and then each subject's."""
        return wide_design(*self.effects[:3], self.subjects)

    @cached_property
    def count(self) -> Array:
        """Rows at each place."""
        return np.bincount(self.at, minlength=self.places).astype(float)

    @cached_property
    def first_places(self) -> Array:
        """Of each subject, or of the one recording, and then the number of places."""
        subject = self.effects.subject
        return self.steps * np.searchsorted(subject, np.arange(subject[-1] + 2))

    def thinned(self, values: int) -> Self:
        """With all rows of evenly spaced places, which hold about this many values in all."""
        every = -(-self.y.size // values)
        if every == 1:
            return self
        kept = np.unique(self.at, return_inverse=True)[1] % every == 0
        return replace(self, y=self.y[kept], seen=self.seen[kept], at=self.at[kept])

    @property
    def stan_design(self) -> Array:
        """Without subjects, rows that are only reported are further cells, which have no data."""
        design, reported = self.design, self.effects.reported
        return (
            design if self.subjects or np.array_equal(design, reported) else np.r_[design, reported]
        )

    def stan_data(self) -> dict[str, Any]:
        effects, design = self.effects, self.stan_design
        data = {
            "D": self.channels,
            "K": self.rank,
            "N": self.steps,
            "C": len(design),
            "P": effects.fixed.shape[1],
            "R": len(self.y),
            "X": design,
            "y": self.y * self.seen,
            "seen": self.seen,
            "at": self.at + 1,
            "weight": self.weight,
            "student_t": int(self.student_t),
            "sd_changes": int(self.sd_changes),
        }
        if not self.subjects:
            return data
        return data | {
            "S": self.subjects,
            "Q": effects.random.shape[1],
            "G": len(effects.reported),
            "between": effects.between,
            "reported": effects.reported,
            "start": np.searchsorted(self.at, self.first_places) + 1,
            "pooled": self.pooled,
        }


def to_curves(rows: Array, coefficients: Array) -> Array:
    """From (column, term, cosine) to (place, column), for cells with these ``rows`` of terms."""
    curves = rows @ _transformed(coefficients, idct)
    return np.ascontiguousarray(curves.reshape(len(curves), -1).T)


def pull_back(rows: Array, gradient: Array) -> Array:
    """The transpose of `to_curves`."""
    by_cell = np.ascontiguousarray(gradient.T).reshape(gradient.shape[1], len(rows), -1)
    return _transformed(rows.T @ by_cell, dct)


def _transformed(values: Array, transform: Callable[..., Array]) -> Array:
    steps = values.shape[2]
    if values.size * steps > _SMALL_PRODUCT:
        return transform(values * math.sqrt(steps), norm="ortho", overwrite_x=True)
    return (values.reshape(-1, steps) @ _matrix(steps, transform)).reshape(values.shape)


@lru_cache(maxsize=8)
def _matrix(steps: int, transform: Callable[..., Array]) -> Array:
    return transform(np.eye(steps) * math.sqrt(steps), norm="ortho")

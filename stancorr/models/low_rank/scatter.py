"""The sums of x x' over the rows at each place, held in whichever form is cheaper."""

from collections.abc import Callable

import numpy as np

from stancorr.types import Array

# Multiplying by a row runs about this many times faster, per entry, than streaming a matrix.
_ROWS_PER_MATRIX = 12
_LARGEST_MATRICES = 5e7

Quadratic = Callable[[Array], Array]


class Rows:
    """The rows themselves, of shape (row, channel), sorted by their places ``at``."""

    def __init__(self, x: Array, at: Array, places: int) -> None:
        self.x, self.at, self.places = x, at, places
        self._starts = np.flatnonzero(np.diff(at, prepend=-1))

    def scaled(self, gain: Array) -> "Rows":
        """With each channel multiplied by ``gain`` (place, channel)."""
        return Rows(self.x * gain[self.at], self.at, self.places)

    def pooled(self, factors: Array) -> Array:
        """A sum over places for each column of ``factors``: (column, channel, channel)."""
        return np.array([(self.x * column[self.at, None]).T @ self.x for column in factors.T])

    def power(self, filters: Array) -> Array:
        """The sum of (f'x)² for each row f of ``filters``: (place, filter)."""
        return self._summed((self.x @ filters.T) ** 2)

    def quadratic(self, precision: Array, filters: Array, excess: Array) -> Quadratic:
        """The function from a gain to the sum of x ∘ P x, of shape (place, channel).

        x is a row times the gain, and P is ``precision`` + Σ_j excess[place, j] f_j f_j'. A sum
        over channels gives the squared Mahalanobis distances.
        """
        by_row = excess[self.at]

        def terms(gain: Array) -> Array:
            x = self.x * gain[self.at]
            product = x @ precision
            product += (x @ filters.T * by_row) @ filters
            product *= x
            return self._summed(product)

        return terms

    def matrices(self) -> "Matrices":
        sums = np.zeros((self.places, self.x.shape[1], self.x.shape[1]))
        for start, stop in zip(self._starts, [*self._starts[1:], len(self.x)], strict=True):
            block = self.x[start:stop]
            np.dot(block.T, block, out=sums[self.at[start]])
        return Matrices(sums)

    def _summed(self, values: Array) -> Array:
        sums = np.zeros((self.places, values.shape[1]))
        sums[self.at[self._starts]] = np.add.reduceat(values, self._starts)
        return sums


class Matrices:
    """The sums, of shape (place, channel, channel). Its methods are those of `Rows`."""

    def __init__(self, sums: Array) -> None:
        self.sums, self._flat = sums, sums.reshape(len(sums), -1)

    def scaled(self, gain: Array) -> "Matrices":
        sums = np.einsum("pa,pb->pab", gain, gain)
        sums *= self.sums
        return Matrices(sums)

    def pooled(self, factors: Array) -> Array:
        return (factors.T @ self._flat).reshape(-1, *self.sums.shape[1:])

    def power(self, filters: Array) -> Array:
        return self._flat @ _outer(filters).T

    def quadratic(self, precision: Array, filters: Array, excess: Array) -> Quadratic:
        parts = np.vstack([precision.ravel(), _outer(filters)])
        form = (np.column_stack([np.ones(len(excess)), excess]) @ parts).reshape(self.sums.shape)
        form *= self.sums
        return lambda gain: gain * (form @ gain[..., None])[..., 0]


Scatter = Rows | Matrices


def scatter(x: Array, at: Array, places: int) -> Scatter:
    rows = Rows(x, at, places)
    many = len(x) >= _ROWS_PER_MATRIX * places and places * x.shape[1] ** 2 <= _LARGEST_MATRICES
    return rows.matrices() if many else rows


def _outer(vectors: Array) -> Array:
    return (vectors[:, :, None] * vectors[:, None, :]).reshape(len(vectors), -1)

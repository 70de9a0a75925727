"""The sums of x x' over the rows at each place, held in whichever form is cheaper."""

import functools
from collections.abc import Callable

import numpy as np

from stancorr.jit import kernel
from stancorr.types import Array

# Multiplying by a row runs about this many times faster, per entry, than streaming a matrix.
_ROWS_PER_MATRIX = 8
_LARGEST_MATRICES = 5e7

Quadratic = Callable[[Array], Array]


class Rows:
    """The rows themselves, of shape (row, channel), sorted by their places ``at``."""

    def __init__(self, x: Array, at: Array, places: int) -> None:
        self.x, self.at, self.places = x, at, places
        self.starts = np.flatnonzero(np.diff(at, prepend=-1))

    def scaled(self, gain: Array) -> "Rows":
        """With each channel multiplied by ``gain`` (place, channel)."""
        return Rows(self.x * gain[self.at], self.at, self.places)

    def pooled(self, factors: Array) -> Array:
        """A sum over places for each column of ``factors``: (column, channel, channel)."""
        return np.array([(self.x * column[self.at, None]).T @ self.x for column in factors.T])

    def power(self, filters: Array, and_sum: Array | None = None) -> Array:
        """The sum of (f'x)² for each row f of ``filters``, and then over those of ``and_sum``."""
        squares = (self.x @ filters.T) ** 2
        if and_sum is not None:
            sources = self.x @ and_sum.T
            squares = np.column_stack([squares, np.einsum("rd,rd->r", sources, sources)])
        return self._summed(squares)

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
        size = self.x.shape[1]
        lower = np.ravel_multi_index(np.tril_indices(size), (size, size))
        sums = np.zeros((self.places, len(lower)))
        for start, stop in zip(self.starts, [*self.starts[1:], len(self.x)], strict=True):
            block = self.x[start:stop]
            np.dot(block.T, block).take(lower, out=sums[self.at[start]], mode="clip")
        return Matrices(sums, size)

    def _summed(self, values: Array) -> Array:
        sums = np.zeros((self.places, values.shape[1]))
        sums[self.at[self.starts]] = np.add.reduceat(values, self.starts)
        return sums


class Matrices:
    """The sums' lower triangles, row by row: (place, entry). Its methods are those of `Rows`."""

    def __init__(self, sums: Array, size: int) -> None:
        self.sums, self._size, (self._a, self._b, self._entry) = sums, size, _triangle(size)

    def scaled(self, gain: Array) -> "Matrices":
        return Matrices(_scaled(self.sums, gain), self._size)

    def pooled(self, factors: Array) -> Array:
        return (factors.T @ self.sums).take(self._entry, axis=1)

    def power(self, filters: Array, and_sum: Array | None = None) -> Array:
        forms = self._forms(filters, None if and_sum is None else and_sum.T @ and_sum)
        return self.sums @ (forms * np.where(self._a == self._b, 1, 2)).T

    def quadratic(self, precision: Array, filters: Array, excess: Array) -> Quadratic:
        form = np.column_stack([excess, np.ones(len(excess))]) @ self._forms(filters, precision)
        form *= self.sums
        return lambda gain: gain * _times(form, gain)

    def _forms(self, filters: Array, last: Array | None) -> Array:
        outer = filters.take(self._a, axis=1) * filters.take(self._b, axis=1)
        return outer if last is None else np.vstack([outer, last[self._a, self._b]])


Scatter = Rows | Matrices


def scatter(x: Array, at: Array, places: int) -> Scatter:
    rows = Rows(x, at, places)
    many = len(x) >= _ROWS_PER_MATRIX * max(len(rows.starts), 1)
    return rows.matrices() if many and places * x.shape[1] ** 2 <= _LARGEST_MATRICES else rows


@functools.cache
def _triangle(size: int) -> tuple[Array, Array, Array]:
    """Each entry's row and column, and the matrix of entries."""
    (a, b), entry = np.tril_indices(size), np.empty((size, size), np.int64)
    entry[a, b] = entry[b, a] = np.arange(len(a))
    return a, b, entry


@kernel
def _scaled(triangles: Array, gain: Array) -> Array:
    out = np.empty_like(triangles)
    for p in range(len(gain)):
        for a in range(gain.shape[1]):
            first, own, each = a * (a + 1) // 2, gain[p, a], gain[p]
            row, into = triangles[p, first : first + a + 1], out[p, first : first + a + 1]
            for b in range(len(row)):
                into[b] = row[b] * own * each[b]
    return out


@kernel
def _times(triangles: Array, vectors: Array) -> Array:
    """Each symmetric matrix times its vector."""
    out = np.zeros_like(vectors)
    for p in range(len(vectors)):
        vector, into = vectors[p], out[p]
        for a in range(len(vector)):
            first, own = a * (a + 1) // 2, vector[a]
            row, total = triangles[p, first : first + a], triangles[p, first + a] * own
            for b in range(len(row)):
                total += row[b] * vector[b]
                into[b] += row[b] * own
            into[a] = total
    return out

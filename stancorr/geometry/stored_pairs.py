"""Cholesky factors of many matrices at once, holding only the entries of the stored pairs.

A band or a set of groups has a factor with the same zeros as its matrix, once the channels are in
the model's order. A matrix or factor is "packed" on its first axis: the P stored pairs, then the
D diagonal entries. Every other axis is a batch, and channels stay in the user's order.
Complex values stand for Hermitian matrices.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from stancorr.types import Array


class Pattern:
    """Which entries are stored: pair p joins channels ``a[p]`` and ``b[p]``."""

    def __init__(self, a: Array, b: Array, order: Sequence[int]) -> None:
        self.a, self.b, self.order = a, b, list(order)
        self.pairs, self.channels = len(a), len(order)
        place = np.argsort(order)
        self._turned = place[a] < place[b]
        # rows[i] maps each earlier channel j, in the model's order, to the entry (i, j).
        self.rows: list[dict[int, int]] = [{} for _ in order]
        for pair in np.argsort(np.minimum(place[a], place[b])):
            earlier, later = sorted((a[pair], b[pair]), key=lambda channel: place[channel])
            self.rows[later][earlier] = pair

    def cholesky(self, corr: Array) -> Array:
        """The packed factor of correlations (P, ...)."""
        corr, kind = self._in_order(corr), np.result_type(corr, float)
        factor = np.empty((self.pairs + self.channels, *corr.shape[1:]), kind)
        for i in self.order:
            for j, entry in self.rows[i].items():
                factor[entry] = (corr[entry] - self._dot(factor, i, j)) / factor[self.pairs + j]
            # Rounding can take a nearly singular matrix just past singular.
            factor[self.pairs + i] = np.sqrt(
                np.maximum(1 - np.asarray(self._dot(factor, i, i)).real, 1e-300)
            )
        return factor

    def to_chart(self, corr: Array) -> Array:
        """Each pair's coordinate (P, ...), as `mercator` defines it. A complex pair has two."""
        factor = self.cholesky(corr)
        parts = [factor.real, factor.imag] if np.iscomplexobj(corr) else [factor]
        z = np.empty((self.pairs, len(parts), *corr.shape[1:]))
        for i, row in enumerate(self.rows):
            rest = parts[0][self.pairs + i]
            for entry, k in reversed(list(product(row.values(), range(len(parts))))):
                z[entry, k] = np.arcsinh(parts[k][entry] / rest)
                rest = np.hypot(parts[k][entry], rest)
        return z.reshape(-1, *corr.shape[1:])

    def from_chart(self, z: Array) -> Array:
        z = z.reshape(self.pairs, -1, *z.shape[1:])
        units = np.array([1.0] if z.shape[1] == 1 else [1, 1j])
        factor = np.zeros((self.pairs + self.channels, *z.shape[2:]), units.dtype)
        for i, row in enumerate(self.rows):
            rest = 1.0
            for entry, k in product(row.values(), range(len(units))):
                factor[entry] += units[k] * rest * np.tanh(z[entry, k])
                rest = rest / np.cosh(z[entry, k])
            factor[self.pairs + i] = rest
        return self.product(factor)

    def row_norms(self, factor: Array) -> Array:
        """The length of each row, (D, ...)."""
        squares = [
            self._dot(factor, i, i) + factor[self.pairs + i] ** 2 for i in range(self.channels)
        ]
        return np.sqrt(squares)

    def entry_rows(self) -> Array:
        """The channel whose row holds each packed entry."""
        owners = np.arange(-self.pairs, self.channels)
        for i, row in enumerate(self.rows):
            owners[list(row.values())] = i
        return owners

    def product(self, factor: Array) -> Array:
        """The stored pairs of L L', (P, ...), with the diagonal of L taken as positive."""
        result = np.empty((self.pairs, *factor.shape[1:]), factor.dtype)
        for i, row in enumerate(self.rows):
            for j, entry in row.items():
                result[entry] = self._dot(factor, i, j) + factor[entry] * abs(
                    factor[self.pairs + j]
                )
        return self._in_order(result)

    def multiply(self, factor: Array, vectors: Array) -> Array:
        """L z for vectors (D, ...)."""
        result = factor[self.pairs :] * vectors
        for i, row in enumerate(self.rows):
            for j, entry in row.items():
                result[i] += factor[entry] * vectors[j]
        return result

    def solve(self, factor: Array, vectors: Array) -> Array:
        """L⁻¹ x for vectors (D, ...), which are overwritten."""
        for i in self.order:
            for j, entry in self.rows[i].items():
                vectors[i] -= factor[entry] * vectors[j]
            vectors[i] /= factor[self.pairs + i]
        return vectors

    def _in_order(self, corr: Array) -> Array:
        """Between the entries (a, b) and those below the diagonal in the model's order."""
        turned = self._turned.reshape(-1, *[1] * (corr.ndim - 1))
        return np.where(turned, corr.conj(), corr) if np.iscomplexobj(corr) else corr

    def _dot(self, factor: Array, i: int, j: int) -> Array | float:
        """Rows i and j multiplied over the columns before j."""
        left, right = self.rows[i], self.rows[j]
        return sum(
            (factor[left[k]] * factor[entry].conj() for k, entry in right.items() if k in left), 0.0
        )

"""Integrating one curve's coefficients out, were its values times a gain seen with unit noise.

There are three stages (subjects and noise, smooth terms, episodes), which take time linear in the
subjects and in the basis functions. Each returns its part of the log evidence, and leaves the
factors that `weigh` needs.
"""

import math
from typing import NamedTuple

import numpy as np

from stancorr.jit import inner
from stancorr.types import Array

from .linear import Map, add_product


class Roots(NamedTuple):
    """Arrays with a row for each curve. Cholesky factors have their diagonals inverted."""

    gain: Array
    base: Array  # (curve, K): 1 over the sd of the data, given all terms
    subjects: Array  # (curve, S, Q, Q, K)
    columns: Array  # (curve, F + 1, J, K): the design and the data, whitened
    smooth: Array  # (curve, F, F, K)
    episodes: Array  # (curve, F × E, F × E, 1)

    @classmethod
    def empty(cls, linear: Map, gain: Array) -> "Roots":
        (values, count), (curves, most, functions) = linear.fixed.shape, linear.shapes.shape
        return cls(
            gain,
            1 / np.hypot(1, gain[:, None] * linear.noise),
            np.zeros((curves, *linear.random.shape, functions)),
            np.zeros((curves, count + 1, values, functions)),
            np.zeros((curves, count, count, functions)),
            np.zeros((curves, count * most, count * most, 1)),
        )


@inner
def _cholesky(matrix: Array) -> float:
    """Factor (n, n, K) in place. Returns half the log determinant."""
    size, _, count = matrix.shape
    total, product = 0.0, 1.0
    for i in range(size):
        for j in range(i + 1):
            for m in range(j):
                add_product(-1.0, matrix[i, m], matrix[j, m], matrix[i, j])
            if j < i:
                _scale(matrix[j, j], matrix[i, j])
        diagonal = matrix[i, i]
        for k in range(count):
            diagonal[k] = 1 / math.sqrt(diagonal[k])
        for k in range(count):
            product *= diagonal[k]
            if product < 1e-200:
                total, product = total - math.log(product), 1.0
    return total - math.log(product)


@inner
def _scale(factor: Array, vector: Array) -> None:
    for k in range(vector.size):
        vector[k] *= factor[k]


@inner
def _solve(root: Array, vector: Array) -> None:
    """Divide (n, K) by a factor from `_cholesky`, in place."""
    for i in range(len(root)):
        for j in range(i):
            add_product(-1.0, root[i, j], vector[j], vector[i])
        _scale(root[i, i], vector[i])


@inner
def _solve_transposed(root: Array, vector: Array) -> None:
    for i in range(len(root) - 1, -1, -1):
        for j in range(i + 1, len(root)):
            add_product(-1.0, root[j, i], vector[j], vector[i])
        _scale(root[i, i], vector[i])


@inner
def _whiten(base: Array, roots: Array, values: Array) -> None:
    """Divide (J, K) by a root of its covariance given the population's terms, in place."""
    subjects, size = roots.shape[:2]
    shared = len(values) - subjects * size
    for j in range(shared):
        _scale(base, values[j])
    for s in range(subjects):
        _solve(roots[s], values[shared + s * size :])


@inner
def copy(source: Array, into: Array) -> None:
    for k in range(source.size):
        into[k] = source[k]


@inner
def fill(value: float, into: Array) -> None:
    for k in range(into.size):
        into[k] = value


@inner
def without_subjects(linear: Map, roots: Roots, curve: int, data: Array, products: Array) -> float:
    """Leaves the inner products (F + 1, F + 1, K) of the whitened design and data."""
    fixed, random, sds = linear.fixed, linear.random, linear.sds[curve]
    (values, count), (subjects, size, _) = fixed.shape, random.shape
    gain, base, columns = roots.gain[curve], roots.base[curve], roots.columns[curve]
    log_evidence = 0.0
    for s in range(subjects):
        root = roots.subjects[curve, s]
        for a in range(size):
            for b in range(a + 1):
                for k in range(base.size):
                    root[a, b, k] = (a == b) / base[k] ** 2
                for q in range(size):
                    loading = gain**2 * random[s, a, q] * random[s, b, q]
                    add_product(loading, sds[count + q], sds[count + q], root[a, b])
        log_evidence -= _cholesky(root)
    for a in range(count + 1):
        for j in range(values):
            if a < count:
                fill(gain * fixed[j, a], columns[a, j])
            else:
                copy(data[j], columns[a, j])
        _whiten(base, roots.subjects[curve], columns[a])
        for b in range(a + 1):
            fill(0.0, products[a, b])
            for j in range(values):
                add_product(1.0, columns[a, j], columns[b, j], products[a, b])
            copy(products[a, b], products[b, a])
    return log_evidence


@inner
def without_smooth(sds: Array, root: Array, products: Array, work: Array, left: Array) -> float:
    """Leaves in ``left`` what remains of ``products``, below the diagonal and on it."""
    count, functions = len(root), products.shape[2]
    for a in range(count + 1):
        for b in range(count):
            for k in range(functions):
                work[a, b, k] = products[a, b, k] * sds[b, k]
            if b <= a < count:
                for k in range(functions):
                    root[a, b, k] = sds[a, k] * work[a, b, k] + (a == b)
    log_evidence = -_cholesky(root)
    for a in range(count + 1):
        _solve(root, work[a])
        for b in range(a + 1):
            copy(products[a, b], left[a, b])
            for f in range(count):
                add_product(-1.0, work[a, f], work[b, f], left[a, b])
    for k in range(functions):
        log_evidence -= 0.5 * left[count, count, k]
    return log_evidence


@inner
def without_episodes(shapes: Array, root: Array, left: Array) -> float:
    """``shapes`` has a row for each episode that the curve has."""
    each, count = len(shapes), len(left) - 1
    squares, product, size = 0.0, 1.0, count * each
    for a in range(size):
        term, shape = a // each, shapes[a % each]
        for b in range(a + 1):
            total, other, weights = 1.0 * (a == b), shapes[b % each], left[term, b // each]
            for k in range(shape.size):
                total += shape[k] * other[k] * weights[k]
            for m in range(b):
                total -= root[a, m, 0] * root[b, m, 0]
            root[a, b, 0] = total * root[b, b, 0] if b < a else 1 / math.sqrt(total)
        total, weights = 0.0, left[count, term]
        for k in range(shape.size):
            total += shape[k] * weights[k]
        # The data's pulls are kept above the diagonal, where the factor has nothing.
        for m in range(a):
            total -= root[a, m, 0] * root[m, size - 1, 0]
        total *= root[a, a, 0]
        if a < size - 1:
            root[a, size - 1, 0] = total
        squares, product = squares + total**2, product * root[a, a, 0]
    return 0.5 * squares + math.log(product)


@inner
def _remove_smooth(columns: Array, sds: Array, root: Array, fitted: Array, white: Array) -> None:
    """Replace whitened data (J, K) by their residual from the smooth terms' posterior mean."""
    for f in range(len(root)):
        fill(0.0, fitted[f])
        for j in range(len(white)):
            add_product(1.0, columns[f, j], white[j], fitted[f])
        _scale(sds[f], fitted[f])
    _solve(root, fitted)
    _solve_transposed(root, fitted)
    for f in range(len(root)):
        _scale(sds[f], fitted[f])
        for j in range(len(white)):
            add_product(-1.0, columns[f, j], fitted[f], white[j])


@inner
def weigh(linear: Map, roots: Roots, curve: int, data: Array, work: Array, heights: Array) -> None:
    """Divide ``data`` (J, K) by their covariance, in place. ``work`` is (F, K)."""
    columns, sds, shapes = roots.columns[curve], linear.sds[curve], linear.shapes[curve]
    subjects, most, count = roots.subjects[curve], linear.episodes[curve], len(work)
    _whiten(roots.base[curve], subjects, data)
    if most:
        left = columns[count]
        for j in range(len(data)):
            copy(data[j], left[j])
        _remove_smooth(columns, sds, roots.smooth[curve], work, left)
        for a in range(count * most):
            column, shape, total = columns[a // most], shapes[a % most], 0.0
            for j in range(len(data)):
                for k in range(data.shape[1]):
                    total += shape[k] * column[j, k] * left[j, k]
            heights[a, 0] = total
        _solve(roots.episodes[curve], heights)
        _solve_transposed(roots.episodes[curve], heights)
        for a in range(count * most):
            for j in range(len(data)):
                add_product(-heights[a, 0], shapes[a % most], columns[a // most, j], data[j])
    _remove_smooth(columns, sds, roots.smooth[curve], work, data)
    size = subjects.shape[1]
    shared = len(data) - len(subjects) * size
    for j in range(shared):
        _scale(roots.base[curve], data[j])
    for s in range(len(subjects)):
        _solve_transposed(subjects[s], data[shared + s * size :])

"""The linear map from standard normal coefficients to curves, and the regression that undoes it.

A curve has J *values* for each of K basis functions: as many as the design can tell apart. They
are the sum of F population terms (smooth, plus episodes), Q terms for each of S subjects, and
noise of known size. Its coefficients lie in one row, in that order: F × K, S × Q × K, J × K, and
last the episodes' heights.

Were the values times ``gain`` observed with unit noise, the coefficients would be normal. They are
integrated out in three stages (subjects, smooth terms, episodes), in time linear in S and in K.
"""

import math
from typing import NamedTuple

import numpy as np

from stancorr.gp.spectral import Basis, episode, matern_sds
from stancorr.jit import kernel
from stancorr.types import Array

LEVEL, AMPLITUDE, LENGTH = range(3)
SIZE, PLACE, WIDTH, SOFTNESS = range(4)


class Terms(NamedTuple):
    """What the curves are made of. Arrays that end in ``_at`` index the hyperparameters."""

    basis: Basis
    fixed: Array  # (J, F)
    random: Array  # (S, Q, Q): the last S × Q values belong to the subjects
    live: Array  # (J,): 0 for a value that only pads a subject who lacks a condition
    noise: Array  # (curve, K)
    scale_at: Array  # (curve, F + Q, 3): logarithms of level, amplitude and length
    episode_at: Array  # (curve, F × E, 4): log size, logit place, log width and logit softness
    episodes: Array  # (curve,): F × E, or 0 for a curve that has none


class Factors(NamedTuple):
    """Some curves at fixed hyperparameters. Each array has those curves on its first axis."""

    curves: Array
    gain: Array
    sds: Array
    shapes: Array
    subject_roots: Array
    design: Array
    smooth_roots: Array
    episode_roots: Array


@kernel
def prior_sds(terms: Terms, hyper: Array, curve: int) -> Array:
    at, frequency = terms.scale_at[curve], terms.basis.frequency
    sds = np.empty((len(at), frequency.size))
    for term in range(len(at)):
        level, amplitude = math.exp(hyper[at[term, LEVEL]]), math.exp(hyper[at[term, AMPLITUDE]])
        matern_sds(frequency, level, amplitude, math.exp(hyper[at[term, LENGTH]]), sds[term])
    return sds


@kernel
def episode_shape(basis: Basis, hyper: Array, at: Array, out: Array) -> None:
    centre = 1 / (1 + math.exp(-hyper[at[PLACE]]))
    softness = 1 / (1 + math.exp(-hyper[at[SOFTNESS]]))
    episode(basis, math.exp(hyper[at[SIZE]]), centre, math.exp(hyper[at[WIDTH]]), softness, out)


@kernel
def episode_shapes(terms: Terms, hyper: Array, curve: int) -> Array:
    shapes = np.empty((terms.episodes[curve], terms.basis.frequency.size))
    for e in range(len(shapes)):
        episode_shape(terms.basis, hyper, terms.episode_at[curve, e], shapes[e])
    return shapes


@kernel
def _cholesky(matrix: Array) -> float:
    """Factor (n, n, K) in place, with the diagonal inverted. Returns the log determinant's half."""
    size, _, count = matrix.shape
    total, product = 0.0, 1.0
    for i in range(size):
        for j in range(i + 1):
            for m in range(j):
                for k in range(count):
                    matrix[i, j, k] -= matrix[i, m, k] * matrix[j, m, k]
            if j < i:
                for k in range(count):
                    matrix[i, j, k] *= matrix[j, j, k]
        for k in range(count):
            matrix[i, i, k] = 1 / math.sqrt(matrix[i, i, k])
        for k in range(count):
            product *= matrix[i, i, k]
            if product < 1e-200:
                total, product = total - math.log(product), 1.0
    return total - math.log(product)


@kernel
def _solve(root: Array, vector: Array) -> None:
    """Divide (n, K) by a factor from `_cholesky`, in place."""
    for i in range(len(root)):
        for j in range(i):
            for k in range(vector.shape[1]):
                vector[i, k] -= root[i, j, k] * vector[j, k]
        for k in range(vector.shape[1]):
            vector[i, k] *= root[i, i, k]


@kernel
def _solve_transposed(root: Array, vector: Array) -> None:
    for i in range(len(root) - 1, -1, -1):
        for j in range(i + 1, len(root)):
            for k in range(vector.shape[1]):
                vector[i, k] -= root[j, i, k] * vector[j, k]
        for k in range(vector.shape[1]):
            vector[i, k] *= root[i, i, k]


@kernel
def _products(left: Array, right: Array) -> Array:
    """Sums over the middle axis: (a, n, K) and (b, n, K) give (a, b, K)."""
    out = np.zeros((len(left), len(right), left.shape[2]))
    for a in range(len(left)):
        for b in range(len(right)):
            for j in range(left.shape[1]):
                for k in range(left.shape[2]):
                    out[a, b, k] += left[a, j, k] * right[b, j, k]
    return out


@kernel
def _whiten(base: Array, roots: Array, values: Array, transposed: bool) -> None:
    """Divide (J, K) by a root of its covariance given the population's terms, in place."""
    subjects, size = roots.shape[:2]
    shared = len(values) - subjects * size
    for j in range(shared):
        for k in range(base.size):
            values[j, k] *= base[k]
    for s in range(subjects):
        own = values[shared + s * size : shared + (s + 1) * size]
        if transposed:
            _solve_transposed(roots[s], own)
        else:
            _solve(roots[s], own)


@kernel
def _base(noise: Array, gain: float) -> Array:
    base = np.empty(noise.size)
    for k in range(noise.size):
        base[k] = 1 / math.sqrt(1 + (gain * noise[k]) ** 2)
    return base


@kernel
def without_subjects(
    terms: Terms, curve: int, gain: float, sds: Array, data: Array
) -> tuple[Array, Array, Array, float]:
    """Integrate out the noise and the subjects' terms.

    Returns the subjects' factors, the whitened columns (F + 1, J, K) of the design and the data,
    their products, and the log determinant's part of the log evidence.
    """
    fixed, random, noise = terms.fixed, terms.random, terms.noise[curve]
    (values, count), (subjects, size, _), functions = fixed.shape, random.shape, noise.size
    roots, log_evidence = np.zeros((subjects, size, size, functions)), 0.0
    for s in range(subjects):
        for a in range(size):
            for k in range(functions):
                roots[s, a, a, k] = 1 + (gain * noise[k]) ** 2
            for b in range(a + 1):
                for q in range(size):
                    loading = gain**2 * random[s, a, q] * random[s, b, q]
                    for k in range(functions):
                        roots[s, a, b, k] += loading * sds[count + q, k] ** 2
        log_evidence -= _cholesky(roots[s])
    columns, base = np.empty((count + 1, values, functions)), _base(noise, gain)
    for f in range(count + 1):
        for j in range(values):
            for k in range(functions):
                columns[f, j, k] = gain * fixed[j, f] if f < count else data[j, k]
        _whiten(base, roots, columns[f], False)
    return roots, columns, _products(columns, columns), log_evidence


@kernel
def without_smooth(sds: Array, products: Array) -> tuple[Array, Array, float]:
    """Integrate out the smooth terms: their factor, the products that remain, and the evidence."""
    count, functions = len(products) - 1, products.shape[2]
    root, scaled = np.empty((count, count, functions)), np.empty((count + 1, count, functions))
    for a in range(count + 1):
        for b in range(count):
            for k in range(functions):
                scaled[a, b, k] = products[a, b, k] * sds[b, k]
            if a < count:
                for k in range(functions):
                    root[a, b, k] = sds[a, k] * scaled[a, b, k] + (a == b)
    log_evidence = -_cholesky(root)
    for a in range(count + 1):
        _solve(root, scaled[a])
    remaining = _products(scaled, scaled)
    for a in range(count + 1):
        for b in range(count + 1):
            for k in range(functions):
                remaining[a, b, k] = products[a, b, k] - remaining[a, b, k]
    for k in range(functions):
        log_evidence -= 0.5 * remaining[count, count, k]
    return root, remaining, log_evidence


@kernel
def without_episodes(shapes: Array, products: Array) -> tuple[Array, float]:
    """Integrate out the heights: their factor (episode, episode, 1), and the gain in evidence."""
    size, count = len(shapes), len(products) - 1
    root, pull, each = np.empty((size, size, 1)), np.empty((size, 1)), size // count
    for a in range(size):
        term, total = a // each, 0.0
        for k in range(shapes.shape[1]):
            total += shapes[a, k] * products[term, count, k]
        pull[a, 0] = total
        for b in range(a + 1):
            other, total = b // each, 1.0 * (a == b)
            for k in range(shapes.shape[1]):
                total += shapes[a, k] * shapes[b, k] * products[term, other, k]
            root[a, b, 0] = total
    log_evidence = -_cholesky(root)
    _solve(root, pull)
    for a in range(size):
        log_evidence += 0.5 * pull[a, 0] ** 2
    return root, log_evidence


@kernel
def _store(source: Array, into: Array) -> None:
    """Copy between flat arrays. Slice assignment takes seconds to compile."""
    for i in range(source.size):
        into[i] = source[i]


@kernel
def factorise(terms: Terms, hyper: Array, curves: Array, gain: Array) -> Factors:
    (values, count), (subjects, size, _) = terms.fixed.shape, terms.random.shape
    n, functions, most = curves.size, terms.basis.frequency.size, terms.episode_at.shape[1]
    all_sds, all_shapes = np.empty((n, count + size, functions)), np.zeros((n, most, functions))
    subject_roots = np.empty((n, subjects, size, size, functions))
    design = np.empty((n, count + 1, values, functions))
    smooth_roots, episode_roots = np.empty((n, count, count, functions)), np.zeros((n, most, most))
    no_data = np.zeros((values, functions))
    for i, curve in enumerate(curves):
        sds, shapes = prior_sds(terms, hyper, curve), episode_shapes(terms, hyper, curve)
        roots, columns, products, _ = without_subjects(terms, curve, gain[i], sds, no_data)
        root, remaining, _ = without_smooth(sds, products)
        _store(sds.ravel(), all_sds[i].ravel())
        _store(shapes.ravel(), all_shapes[i].ravel())
        _store(roots.ravel(), subject_roots[i].ravel())
        _store(columns.ravel(), design[i].ravel())
        _store(root.ravel(), smooth_roots[i].ravel())
        _store(without_episodes(shapes, remaining)[0].ravel(), episode_roots[i].ravel())
    return Factors(
        curves, gain, all_sds, all_shapes, subject_roots, design, smooth_roots, episode_roots
    )


@kernel
def population(terms: Terms, factors: Factors, coefficients: Array) -> Array:
    """The population's terms (curve, F, K), smooth parts and episodes together."""
    sds, shapes, count = factors.sds, factors.shapes, terms.fixed.shape[1]
    functions, most = sds.shape[2], shapes.shape[1]
    out = np.empty((len(sds), count, functions))
    for i in range(len(sds)):
        own = coefficients[i]
        for f in range(count):
            row = own[f * functions :]
            for k in range(functions):
                out[i, f, k] = sds[i, f, k] * row[k]
        for e in range(terms.episodes[factors.curves[i]]):
            f, height = e * count // most, own[own.size - most + e]
            for k in range(functions):
                out[i, f, k] += height * shapes[i, e, k]
    return out


@kernel
def forward(terms: Terms, factors: Factors, coefficients: Array) -> Array:
    """The values (curve, J, K) of these coefficients."""
    fixed, random, sds, noise = terms.fixed, terms.random, factors.sds, terms.noise
    (values, count), (subjects, size, _), functions = fixed.shape, random.shape, sds.shape[2]
    shared = values - subjects * size
    out, whole = np.empty((len(sds), values, functions)), population(terms, factors, coefficients)
    for i, curve in enumerate(factors.curves):
        for j in range(values):
            live, row = terms.live[j], coefficients[i, (count + subjects * size + j) * functions :]
            for k in range(functions):
                out[i, j, k] = live * noise[curve, k] * row[k]
            for f in range(count):
                loading = fixed[j, f]
                for k in range(functions):
                    out[i, j, k] += loading * whole[i, f, k]
            for q in range(size if j >= shared else 0):
                s, a = divmod(j - shared, size)
                loading, row = (
                    random[s, a, q],
                    coefficients[i, (count + s * size + q) * functions :],
                )
                for k in range(functions):
                    out[i, j, k] += loading * sds[i, count + q, k] * row[k]
    return out


@kernel
def adjoint(terms: Terms, factors: Factors, pull: Array) -> Array:
    """The transpose of `forward`."""
    fixed, random, sds, shapes = terms.fixed, terms.random, factors.sds, factors.shapes
    (values, count), (subjects, size, _), functions = fixed.shape, random.shape, sds.shape[2]
    shared, most, noise = values - subjects * size, shapes.shape[1], terms.noise
    out = np.zeros((len(sds), (count + subjects * size + values) * functions + most))
    for i, curve in enumerate(factors.curves):
        for j in range(values):
            live, row = terms.live[j], out[i, (count + subjects * size + j) * functions :]
            for k in range(functions):
                row[k] = live * noise[curve, k] * pull[i, j, k]
            for f in range(count):
                loading, row = fixed[j, f], out[i, f * functions :]
                for k in range(functions):
                    row[k] += loading * pull[i, j, k]
            for q in range(size if j >= shared else 0):
                s, a = divmod(j - shared, size)
                loading, row = random[s, a, q], out[i, (count + s * size + q) * functions :]
                for k in range(functions):
                    row[k] += loading * sds[i, count + q, k] * pull[i, j, k]
        for e in range(terms.episodes[curve]):
            row, total = out[i, e * count // most * functions :], 0.0
            for k in range(functions):
                total += shapes[i, e, k] * row[k]
            out[i, out.shape[1] - most + e] = total
        for f in range(count):
            row = out[i, f * functions :]
            for k in range(functions):
                row[k] *= sds[i, f, k]
    return out


@kernel
def _remove_smooth(design: Array, sds: Array, root: Array, white: Array) -> None:
    """Replace whitened data (J, K) by their residual from the smooth terms' posterior mean."""
    count, (values, functions) = len(root), white.shape
    fitted = np.zeros((count, functions))
    for f in range(count):
        for j in range(values):
            for k in range(functions):
                fitted[f, k] += sds[f, k] * design[f, j, k] * white[j, k]
    _solve(root, fitted)
    _solve_transposed(root, fitted)
    for f in range(count):
        for j in range(values):
            for k in range(functions):
                white[j, k] -= sds[f, k] * design[f, j, k] * fitted[f, k]


@kernel
def regress(terms: Terms, factors: Factors, data: Array) -> Array:
    """The coefficients' posterior mean, if ``data`` are the values times the gain, plus noise."""
    residual = data.copy()
    count, (_, values, functions) = terms.fixed.shape[1], data.shape
    for i, curve in enumerate(factors.curves):
        white, design, shapes = residual[i], factors.design[i], factors.shapes[i]
        gain, most = factors.gain[i], terms.episodes[curve]
        base = _base(terms.noise[curve], gain)
        _whiten(base, factors.subject_roots[i], white, False)
        if most:
            left, heights = white.copy(), np.empty((most, 1))
            _remove_smooth(design, factors.sds[i], factors.smooth_roots[i], left)
            for e in range(most):
                f, total = e * count // most, 0.0
                for j in range(values):
                    for k in range(functions):
                        total += shapes[e, k] * design[f, j, k] * left[j, k]
                heights[e, 0] = total
            root = factors.episode_roots[i].reshape(most, most, 1)
            _solve(root, heights)
            _solve_transposed(root, heights)
            for e in range(most):
                f, height = e * count // most, heights[e, 0]
                for j in range(values):
                    for k in range(functions):
                        white[j, k] -= height * shapes[e, k] * design[f, j, k]
        _remove_smooth(design, factors.sds[i], factors.smooth_roots[i], white)
        _whiten(base, factors.subject_roots[i], white, True)
        for j in range(values):
            for k in range(functions):
                white[j, k] *= gain
    return adjoint(terms, factors, residual)

"""Correlations that change along a few patterns, computed from their parameters on demand.

The steady correlation matrix is R = L L', and each row of L is a unit vector. Pattern j is a unit
vector v_j, at right angles to the others, with the loadings u_j = L v_j and the curve g_j(t):

    C(t) = R + Σ_j (exp(g_j(t)) − 1) u_j u_j' = L (I + Σ_j (exp(g_j(t)) − 1) v_j v_j') L'.

C(t) is positive definite for any curves, and the correlation matrix is C(t) scaled to a unit
diagonal. Every function takes the same three arrays, whose leading axes broadcast:

steady
    (..., pair): R below its diagonal, row by row.
loading
    (..., pattern, channel).
curve
    (..., time, pattern).

A result has a value for each draw and time, so pass as many of them as fit in memory.
"""

import numpy as np

from stancorr.types import Array


def all_pairs(channels: int) -> tuple[Array, Array]:
    """The two channels of each entry of ``steady``."""
    rows, columns = np.tril_indices(channels, -1)
    return rows, columns


def pair_index(a: Array, b: Array) -> Array:
    """Where the pairs of distinct channels ``a`` and ``b``, in either order, lie in ``steady``."""
    row, column = np.maximum(a, b), np.minimum(a, b)
    return row * (row - 1) // 2 + column


def steady_matrix(steady: Array, channels: int) -> Array:
    """R, of shape (..., channel, channel)."""
    rows, columns = all_pairs(channels)
    matrix = np.ones((*steady.shape[:-1], channels, channels))
    matrix[..., rows, columns] = matrix[..., columns, rows] = steady
    return matrix


def variances(loading: Array, curve: Array) -> Array:
    """The diagonal of C(t), of shape (..., time, channel)."""
    return 1 + np.expm1(curve) @ loading**2


def correlations(steady: Array, loading: Array, curve: Array, a: Array, b: Array) -> Array:
    """Of the pairs of channels ``a`` and ``b``: (..., time, pair)."""
    return _scaled_pairs(steady[..., pair_index(a, b)], 1.0, loading, np.expm1(curve), a, b)


def partial_correlations(steady: Array, loading: Array, curve: Array, a: Array, b: Array) -> Array:
    """Of the same pairs, given all other channels. It costs one inversion a draw, not a time."""
    inverse, filters = _inverse_parts(steady, loading)
    diagonal = np.diagonal(inverse, axis1=-2, axis2=-1)[..., None, :]
    return -_scaled_pairs(inverse[..., a, b], diagonal, filters, np.expm1(-curve), a, b)


def correlation_matrices(steady: Array, loading: Array, curve: Array) -> Array:
    """Shape (..., time, channel, channel)."""
    matrices = _updated(steady_matrix(steady, loading.shape[-1]), loading, np.expm1(curve))
    return _rescaled(matrices, variances(loading, curve) ** -0.5)


def precision_matrices(steady: Array, loading: Array, curve: Array) -> Array:
    """The inverses of `correlation_matrices`."""
    matrices = _updated(*_inverse_parts(steady, loading), np.expm1(-curve))
    return _rescaled(matrices, np.sqrt(variances(loading, curve)))


def _inverse_parts(steady: Array, loading: Array) -> tuple[Array, Array]:
    """R⁻¹ and the filters f_j = R⁻¹ u_j, for C(t)⁻¹ = R⁻¹ + Σ_j (exp(−g_j(t)) − 1) f_j f_j'."""
    inverse = np.linalg.inv(steady_matrix(steady, loading.shape[-1]))
    return inverse, loading @ inverse


def _scaled_pairs(
    base: Array, diagonal: Array | float, vectors: Array, gain: Array, a: Array, b: Array
) -> Array:
    scale = (diagonal + gain @ vectors**2) ** -0.5
    values = base[..., None, :] + gain @ (vectors[..., a] * vectors[..., b])
    values *= scale[..., a]
    values *= scale[..., b]
    return values


def _updated(base: Array, vectors: Array, gain: Array) -> Array:
    outer = vectors[..., :, None] * vectors[..., None, :]
    change = gain @ outer.reshape(*outer.shape[:-2], -1)
    return base[..., None, :, :] + change.reshape(*change.shape[:-1], *base.shape[-2:])


def _rescaled(matrices: Array, scale: Array) -> Array:
    matrices *= scale[..., :, None]
    matrices *= scale[..., None, :]
    return matrices

"""Correlations that change along a few patterns, computed from their parameters on demand.

The steady correlation matrix is R = L L', and each row of L is a unit vector. Pattern j is a unit
vector v_j, at right angles to the others, with the loadings u_j = L v_j and the curve g_j(t):

    C(t) = R + Σ_j (exp(g_j(t)) − 1) u_j u_j' = L (I + Σ_j (exp(g_j(t)) − 1) v_j v_j') L'.

C(t) is positive definite for any curves, and the correlation matrix is C(t) scaled to a unit
diagonal. A fit stores three arrays, whose leading axes broadcast:

steady
    (..., pair): R below its diagonal, row by row.
loading
    (..., pattern, channel).
curve
    (..., time, pattern).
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


def correlation_matrices(steady: Array, loading: Array, curve: Array) -> Array:
    """Shape (..., time, channel, channel), so pass only as many draws as fit in memory."""
    change = loading.mT[..., None, :, :] * np.expm1(curve)[..., None, :] @ loading[..., None, :, :]
    matrices = steady_matrix(steady, loading.shape[-1])[..., None, :, :] + change
    scale = variances(loading, curve) ** -0.5
    return matrices * scale[..., :, None] * scale[..., None, :]

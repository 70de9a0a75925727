"""Least squares on many columns at once, with missing values."""

import numpy as np

from stancorr.types import Array

TOLERANCE = 1e-7  # Regressors are of order 1.


def basis(matrix: Array) -> Array:
    """Orthonormal columns with the same span."""
    vectors, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, sizes > TOLERANCE]


def residuals(values: Array, span: Array) -> Array:
    """Each column of ``values`` less its fit on the orthonormal ``span``. NaN stays NaN."""
    missing = np.isnan(values)
    if not missing.any():
        return values - span @ (span.T @ values)
    coefficients = span.T @ np.where(missing, 0, values)
    gappy = np.flatnonzero(missing.any(axis=0))
    size = span.shape[1]
    # Columns often share their gaps, and so their normal equations.
    patterns, which = np.unique(missing[:, gappy], axis=1, return_inverse=True)
    grams = (span.T * ~patterns.T[:, np.newaxis]) @ span
    inverses = np.linalg.pinv(grams, TOLERANCE, hermitian=True) if size else grams
    coefficients[:, gappy] = np.einsum(
        "fij,jf->if", inverses[which.ravel()], coefficients[:, gappy]
    )
    return values - span @ coefficients


def indicators(index: Array) -> Array:
    """A column of zeros and ones for each distinct value."""
    return (index[:, np.newaxis] == np.unique(index)).astype(float)


def ratio(top: Array | float, bottom: Array, otherwise: float = np.nan) -> Array:
    """``top / bottom`` where ``bottom`` is positive."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(bottom > 0, top / bottom, otherwise)


def present_mean(values: Array, axis: int) -> Array:
    """The mean of the values that are not NaN, with the axis kept."""
    present = ~np.isnan(values)
    total = np.where(present, values, 0).sum(axis, keepdims=True)
    return ratio(total, present.sum(axis, keepdims=True, dtype=values.real.dtype))


def group_means(values: Array, index: Array) -> Array:
    """In place of each row, the mean of the values that are present in its group's rows."""
    inside = indicators(index).astype(np.float32)
    means = ratio(inside.T @ np.nan_to_num(values), inside.T @ ~np.isnan(values))
    return means[inside.argmax(axis=1)]


def power(values: Array) -> Array:
    """The squared modulus of real or complex values."""
    return (values * values.conj()).real

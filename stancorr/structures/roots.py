"""A steady correlation matrix as the square of its symmetric root, real or complex.

Reordering the channels only reorders the root, where a Cholesky factor changes altogether. Its rows
are unit vectors too. Unlike a logarithm it stays finite as a matrix nears singularity, which
cleaned EEG does, so a mean of roots is not ruled by directions that hold no signal.

A root is kept flat, row by row. A complex row is its real part, and then its imaginary part.
"""

import numpy as np

from stancorr.types import Array


def moments(y: Array, weights: Array) -> Array:
    """Weighted sums (weight, 3, channel, channel) over samples (sample, channel), NaN if missing.

    For the samples that hold both a and b, they are of a conj(b), of |a|², and of 1.
    """
    seen, y = 1.0 * ~np.isnan(y), np.nan_to_num(y)
    sides = (y, y.conj()), (abs(y) ** 2, seen), (seen, seen)
    return np.stack([(left.T * weights[:, None]) @ right for left, right in sides], axis=1)


def from_moments(sums: Array) -> Array:
    """The flat root of each matrix, followed by its log sds."""
    products, squares, count = sums[..., 0, :, :], sums[..., 1, :, :].real, sums[..., 2, :, :].real
    # With missing values, the pairs' own correlations may not quite make up a valid matrix.
    sizes, vectors = np.linalg.eigh(products / np.sqrt(squares * squares.mT))
    root = (vectors * np.sqrt(np.maximum(sizes, 0))[..., None, :]) @ vectors.conj().mT
    if np.iscomplexobj(root):
        root = np.concatenate([root.real, root.imag], axis=-1)
    log_sd = 0.5 * np.log(np.diagonal(squares / count, axis1=-2, axis2=-1))
    return np.concatenate([root.reshape(*root.shape[:-2], -1), log_sd], axis=-1)


def to_pairs(flat: Array, channels: int) -> dict[str, Array]:
    """The lower triangle that each root gives, once its rows have length 1: corr, and any imag."""
    root = flat.reshape(len(flat), channels, -1)
    root = root / np.sqrt(np.einsum("gij,gij->gi", root, root))[..., None]
    a, b = np.tril_indices(channels, -1)
    found = {"corr": (root @ root.mT)[:, a, b]}
    if root.shape[2] > channels:
        crossed = root[..., channels:] @ root[..., :channels].mT
        found["imag"] = crossed[:, a, b] - crossed[:, b, a]
    return found

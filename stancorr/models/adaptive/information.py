"""How much the likelihood says about each curve, on average over cells and times."""

import numpy as np

from stancorr.geometry import mercator
from stancorr.mcmc.basis_curves.target import Information
from stancorr.types import Array

from .problem import Problem

_MOST_CELLS, _MOST_POINTS = 16, 256
_LEAST_GAIN, _MOST_STRETCH = 1e-6, 3.0


def information(problem: Problem, values: Array, nu: float) -> Information:
    """The expected information at ``values``. ``nu`` is 0 for the normal likelihood.

    A pair's is that with all other curves held fixed. Means, and log sds, are rotated to the
    directions in which they are independent, since correlated channels tie them closely.
    """
    structure, channels, functions = problem.structure, problem.channels, problem.basis.functions
    mixing = problem.cells.mixing[_spaced(len(problem.cells.count), _MOST_CELLS)]
    times = _spaced(len(functions), _MOST_POINTS // len(mixing))
    curves = np.zeros((len(problem.noise), len(mixing) * len(times)))
    curves[problem.curves] = (
        mixing @ values[..., : functions.shape[1]] @ functions[times].T
    ).reshape(len(values), -1)
    log_sd, z = np.split(np.clip(curves[channels:], -6, 6), [channels])

    factor = np.zeros((z.shape[1], channels, channels))
    factor[:, *structure.entries] = mercator.to_rows(z, structure).T
    inverse = np.linalg.inv(factor)
    precision, shrink = inverse.mT @ inverse, np.exp(-log_sd.T)
    blocks = (
        (precision * shrink[:, :, None] * shrink[:, None, :]).mean(axis=0),
        (precision * (factor @ factor.mT)).mean(axis=0) + np.eye(channels),
    )
    entries = mercator.off_diagonal(structure)
    own = np.einsum("nii->in", precision)[structure.entries[0][entries]]
    pairs = (own * mercator.remainders(z, structure)[entries + 1] ** 2 + np.tanh(z) ** 2).mean(1)

    rotation = np.eye(len(values))
    sizes: list[Array] = []
    for block in (block for block, on in zip(blocks, problem.inferred, strict=True) if on):
        span = slice(len(sizes) * channels, (len(sizes) + 1) * channels)
        eigenvalues, rotation[span, span] = np.linalg.eigh(block)
        sizes.append(np.maximum(eigenvalues, 1e-6))
    scale = problem.weight * len(functions) * (1 - 2 / (nu + channels + 2) if nu else 1)
    gain = np.maximum(np.sqrt(scale * np.concatenate([*sizes, pairs])), _LEAST_GAIN)
    # With the other curves free, one observation says 1 about any pair's coordinate.
    stretch = min(float(np.sqrt(pairs.max())), _MOST_STRETCH) if problem.weight else 1.0
    return Information(gain, rotation, stretch)


def _spaced(size: int, most: int) -> Array:
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)

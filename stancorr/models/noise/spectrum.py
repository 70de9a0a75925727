"""How much noisier than independent data the trials are, at each time scale."""

from itertools import product

import numpy as np

from stancorr.types import Array

# Prior sds of a log spectrum's overall height, of its steady part, and of its walk over log scale.
_HEIGHTS, _STEADIES, _WALKS = (0.0, 2.0), (0.0, 2.0), (0.0, 0.1, 0.3, 1.0, 3.0)
_PRICE = 2.0  # in log evidence, of each of those three that is not zero


def smooth_spectra(variances: Array, degrees: float) -> tuple[Array, Array]:
    """The spectrum that some curves share, and each curve's own (curve, basis function).

    ``variances`` are the trials' sample variances, which are χ²/degrees for white noise. Their
    logarithms are smoothed as much as the evidence allows, so white noise gets exactly 1.

    What rises above the fast scales rests on one number from each trial, so it is stretched as a
    Student-t's 95% interval is.
    """
    from scipy.special import digamma, ndtri, polygamma, stdtrit

    logs = np.log(np.maximum(variances, 1e-3)) + np.log(degrees / 2) - digamma(degrees / 2)
    error, mean = float(polygamma(1, degrees / 2)), logs.mean(axis=0)
    shared = _smooth(mean[None], error / len(logs))[0]
    own = _smooth(logs - mean, error) if len(logs) > 1 else 0 * logs
    fast, doubt = np.exp(max(shared[len(shared) // 2], 0)), stdtrit(degrees, 0.975) / ndtri(0.975)
    common, each = (
        spectrum + (doubt**2 - 1) * np.maximum(spectrum - fast, 0)
        for spectrum in (np.exp(shared), np.exp(shared + own))
    )
    return common, each


def _smooth(rows: Array, error: float) -> Array:
    index = np.arange(rows.shape[1])
    scale = np.log1p(index)
    walk = np.minimum.outer(scale[-1] - scale, scale[-1] - scale)
    best, fitted = -np.inf, rows
    for sds in product(_HEIGHTS, _STEADIES, _WALKS):
        noisy = sds[0] ** 2 + sds[2] ** 2 * walk + np.diag(error + sds[1] ** 2 * (index == 0))
        solved = np.linalg.solve(noisy, rows.T).T
        evidence = -0.5 * (np.vdot(rows, solved) + len(rows) * np.linalg.slogdet(noisy)[1])
        evidence -= _PRICE * np.count_nonzero(sds)
        if evidence > best:
            best, fitted = evidence, (rows - error * solved) * any(sds)
    return fitted

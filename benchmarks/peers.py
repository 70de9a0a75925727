"""The usual estimators of a changing correlation. Each takes y (trials, time, channels).

Neither gives a band, and no package of theirs pools trials. With several trials we remove the
mean across trials at each time, then pool them in the window and average their DCC curves.
"""

import numpy as np

from stancorr.simulate.simulation import lower_pairs
from stancorr.types import Array


def sliding_window(y: Array) -> Array:
    """Correlations (time, pair) in the centred window that `best_half_width` picks."""
    y = _standardise(y)
    half = best_half_width(y)
    if len(y) > 1:
        sums = window_sums(np.einsum("mni,mnj->nij", y, y), half)
        sd = np.sqrt(np.einsum("nii->ni", sums))
        return lower_pairs(sums / sd[:, :, None] / sd[:, None, :])
    from teneto.timeseries import derive_temporalnetwork

    padded = np.pad(y[0], [(half, half), (0, 0)])
    settings = {"method": "slidingwindow", "windowsize": 2 * half + 1, "dimord": "time,node"}
    return lower_pairs(np.moveaxis(derive_temporalnetwork(padded, settings), 2, 0))


def best_half_width(y: Array) -> int:
    """The window whose covariance, with its centre left out, best predicts that centre."""
    trials, length, channels = y.shape
    scatter = np.einsum("mni,mnj->nij", y, y) / trials

    def loss(half: int) -> float:
        others = window_sums(np.ones((length, 1, 1)), half) - 1
        covariance = (window_sums(scatter, half) - scatter) / others
        misfit = np.einsum("nii->", np.linalg.solve(covariance, scatter))
        return misfit + np.linalg.slogdet(covariance)[1].sum()

    return min(range(channels // trials + 1, length // 2), key=loss)


def window_sums(values: Array, half: int) -> Array:
    """Sums along the first axis over n - half to n + half, cut short at the ends."""
    totals = np.concatenate([np.zeros_like(values[:1]), np.cumsum(values, axis=0)])
    n = np.arange(len(values))
    return totals[np.minimum(n + half + 1, len(values))] - totals[np.maximum(n - half, 0)]


def dcc_garch(y: Array) -> Array:
    """Correlations (time, pair) of pymgarch's Gaussian DCC(1, 1) on GARCH(1, 1) margins."""
    import pandas as pd
    import pymgarch

    fits = [pymgarch.DCC().fit(pd.DataFrame(trial), compute_se=False) for trial in _standardise(y)]
    return lower_pairs(np.mean([fit.conditional_correlations for fit in fits], axis=0))


def _standardise(y: Array) -> Array:
    y = y - y.mean(axis=0 if len(y) > 1 else 1, keepdims=True)
    return y / y.std((0, 1))

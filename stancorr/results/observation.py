"""The distribution of the data given a draw: its log density, replicates and checks."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from stancorr.geometry.stored_pairs import Pattern
from stancorr.types import Array

from .summaries import band, draw_spans


def trial_log_likelihood(
    posterior: xr.Dataset, y: Array, pattern: Pattern, student_t: bool
) -> Array:
    """log p(trial | draw), of shape (chain, draw, trial), with missing values integrated out."""
    samples = (posterior.sizes["chain"], posterior.sizes["draw"])
    values = np.moveaxis(y, -1, 0)
    seen = ~np.isnan(values)
    counts = seen.sum(axis=0)
    trials, times = np.nonzero((counts > 0) & (counts < pattern.channels))
    present = seen[:, None, trials, times]
    result = np.empty((*samples, len(y)))
    for where in draw_spans(samples, y.size + pattern.pairs * (y.shape[1] + len(times))):
        corr, mean, sd = (
            np.moveaxis(posterior[name].values[where], -1, 0) for name in ("corr", "mean", "sd")
        )
        # (channel, draw, trial, time)
        z = np.where(seen[:, None], (values[:, None] - mean[:, :, None]) / sd[:, :, None], 0.0)
        partial = z[:, :, trials, times]
        factor = pattern.cholesky(corr)
        distance = (pattern.solve(factor[:, :, None], z) ** 2).sum(axis=0)
        log_det = np.log(factor[pattern.pairs :] * sd).sum(axis=0)[:, None] * (counts > 0)
        if len(times):
            # An absent channel becomes an independent zero of unit variance, which adds nothing.
            factor = pattern.cholesky(corr[:, :, times] * (present[pattern.a] & present[pattern.b]))
            diagonal = factor[pattern.pairs :] * np.where(present, sd[:, :, times], 1.0)
            distance[:, trials, times] = (pattern.solve(factor, partial) ** 2).sum(axis=0)
            log_det[:, trials, times] = np.log(diagonal).sum(axis=0)
        nu = posterior["nu"].values[where] if student_t else None
        result[where] = (_log_generator(distance, counts, nu) - log_det).sum(axis=-1)
    return result


def _log_generator(distance: Array, counts: Array, nu: Array | None) -> Array:
    """The log density at a squared distance, in ``counts`` dimensions of unit covariance."""
    if nu is None:
        return -0.5 * (distance + counts * np.log(2 * np.pi))
    from scipy.special import gammaln

    nu, size = nu[:, None], np.arange(counts.max() + 1)
    constant = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log((nu - 2) * np.pi)
    nu = nu[:, :, None]
    return constant[:, counts] - (nu + counts) / 2 * np.log1p(distance / (nu - 2))


def replicates(
    posterior: xr.Dataset, y: Array, pattern: Pattern, student_t: bool, rng: np.random.Generator
) -> Iterator[tuple[Array, Array, Array]]:
    """For each draw in turn: its mean, its sd, and standardised new data with the gaps of ``y``."""
    corr, mean, sd = (posterior[name].values for name in ("corr", "mean", "sd"))
    missing = np.isnan(y)
    for where in np.ndindex(corr.shape[:2]):
        noise = rng.standard_normal((pattern.channels, *y.shape[:2]))
        if student_t:
            nu = posterior["nu"].values[where]
            noise *= np.sqrt((nu - 2) / rng.chisquare(nu, y.shape[:2]))
        z = np.moveaxis(pattern.multiply(pattern.cholesky(corr[where].T)[:, None], noise), 0, -1)
        yield mean[where], sd[where], np.where(missing, np.nan, z)


def check_table(
    posterior: xr.Dataset,
    y: Array,
    pattern: Pattern,
    student_t: bool,
    rng: np.random.Generator,
    prob: float,
) -> pd.DataFrame:
    """Statistics of the standardised residuals, in the data and in replicates, draw by draw."""
    actual, replicated = [], []
    for mean, sd, z in replicates(posterior, y, pattern, student_t, rng):
        statistics = _statistics((y - mean) / sd, pattern)
        actual.append(np.concatenate(list(statistics.values())))
        replicated.append(np.concatenate(list(_statistics(z, pattern).values())))
    interval = band(np.array(replicated)[None], prob)
    labels = [
        posterior["pair" if name == "correlation" else "channel"].values for name in statistics
    ]
    table = pd.DataFrame(
        {
            "statistic": np.repeat(list(statistics), [len(names) for names in labels]),
            "channel": np.concatenate(labels),
            "observed": np.mean(actual, axis=0),
            "replicated": interval.mean,
            "lower": interval.lower,
            "upper": interval.upper,
            "p_value": np.mean(np.greater_equal(replicated, actual), axis=0),
        }
    )
    return table.dropna(subset="observed").reset_index(drop=True)


def _statistics(z: Array, pattern: Pattern) -> dict[str, Array]:
    """Of residuals (trial, time, channel). A statistic that has no data is NaN."""
    seen = (~np.isnan(z)).astype(float)
    z = np.nan_to_num(z)

    def mean_product(left: tuple, right: tuple) -> Array:
        total, count = (np.einsum("mnk,mnk->k", x[left], x[right]) for x in (z, seen))
        return total / count

    with np.errstate(invalid="ignore", divide="ignore"):
        squares = z * z
        variance = squares.sum(axis=(0, 1)) / seen.sum(axis=(0, 1))
        lagged = mean_product(np.s_[:, 1:], np.s_[:, :-1])
        joint = mean_product(np.s_[..., pattern.a], np.s_[..., pattern.b])
        statistics = {
            "sd": np.sqrt(variance),
            "kurtosis": (squares * squares).sum(axis=(0, 1)) / seen.sum(axis=(0, 1)) / variance**2,
            "autocorrelation": lagged / variance,
            "correlation": joint / np.sqrt(variance[pattern.a] * variance[pattern.b]),
        }
        if len(z) > 1:
            trial_sd = np.sqrt(squares.sum(axis=1) / seen.sum(axis=1))
            statistics["trial_spread"] = np.nanstd(trial_sd, axis=0)
    return statistics

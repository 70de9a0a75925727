"""Trials that share their curves: their log density, replicates and statistics."""

from typing import NamedTuple

import numpy as np

from stancorr.geometry.stored_pairs import Pattern
from stancorr.types import Array


class Law(NamedTuple):
    """Some draws (pair or channel, draw, time), with ``nu`` (draw) for a Student-t.

    With a complex ``corr``, the real and the imaginary part of a channel each have its sd.
    """

    pattern: Pattern
    corr: Array
    mean: Array
    sd: Array
    nu: Array | None

    def log_density(self, y: Array) -> Array:
        """(draw, trial, time) of ``y`` (trial, time, channel), with its gaps integrated out."""
        pattern, corr, mean, sd, nu = self
        values = np.moveaxis(y, -1, 0)
        seen = ~np.isnan(values)
        counts = seen.sum(axis=0)
        trials, times = np.nonzero((counts > 0) & (counts < pattern.channels))
        present = seen[:, None, trials, times]
        # (channel, draw, trial, time)
        z = np.where(seen[:, None], (values[:, None] - mean[:, :, None]) / sd[:, :, None], 0.0)
        partial = z[:, :, trials, times]
        factor = pattern.cholesky(corr)
        distance = (abs(pattern.solve(factor[:, :, None], z)) ** 2).sum(axis=0)
        log_det = np.log(factor[pattern.pairs :].real * sd).sum(axis=0)[:, None] * (counts > 0)
        if len(times):
            # An absent channel becomes an independent zero of unit variance, which adds nothing.
            factor = pattern.cholesky(corr[:, :, times] * (present[pattern.a] & present[pattern.b]))
            diagonal = factor[pattern.pairs :].real * np.where(present, sd[:, :, times], 1.0)
            distance[:, trials, times] = (abs(pattern.solve(factor, partial)) ** 2).sum(axis=0)
            log_det[:, trials, times] = np.log(diagonal).sum(axis=0)
        parts = 1 + np.iscomplexobj(corr)
        return _log_generator(distance, parts * counts, nu) - parts * log_det

    def noise(self, draw: int, y: Array, rng: np.random.Generator) -> Array:
        """Standardised new data with the shape and the gaps of ``y``."""
        noise = rng.standard_normal((self.pattern.channels, *y.shape[:2]))
        if np.iscomplexobj(self.corr):
            noise = noise + 1j * rng.standard_normal(noise.shape)
        if self.nu is not None:
            noise *= np.sqrt((self.nu[draw] - 2) / rng.chisquare(self.nu[draw], y.shape[:2]))
        z = self.pattern.multiply(self.pattern.cholesky(self.corr[:, draw])[:, None], noise)
        return np.where(np.isnan(y), np.nan, np.moveaxis(z, 0, -1))

    def replicate(self, draw: int, y: Array, rng: np.random.Generator) -> Array:
        return self.mean[:, draw].T + self.sd[:, draw].T * self.noise(draw, y, rng)

    def residuals(self, draw: int, y: Array) -> Array:
        return (y - self.mean[:, draw].T) / self.sd[:, draw].T


def _log_generator(distance: Array, counts: Array, nu: Array | None) -> Array:
    """The log density at a squared distance, in ``counts`` dimensions of unit covariance."""
    if nu is None:
        return -0.5 * (distance + counts * np.log(2 * np.pi))
    from scipy.special import gammaln

    nu, size = nu[:, None], np.arange(counts.max() + 1)
    constant = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log((nu - 2) * np.pi)
    nu = nu[:, :, None]
    return constant[:, counts] - (nu + counts) / 2 * np.log1p(distance / (nu - 2))


def sums(z: Array, pattern: Pattern) -> Array:
    """What `statistics` needs of residuals (trial, time, channel). It adds up over trials."""
    if np.iscomplexobj(z):
        z = np.concatenate([z.real, np.where(np.isnan(z), np.nan, z.imag)])
    seen, z = (~np.isnan(z)).astype(float), np.nan_to_num(z)
    counts = seen.sum(axis=1)
    trial_sd = np.sqrt((z * z).sum(axis=1) / np.maximum(counts, 1))

    def moments(x: Array, each_trial: Array) -> Array:
        sides = (
            (x, x),
            (x * x, x * x),
            (x[:, 1:], x[:, :-1]),
            (x[..., pattern.a], x[..., pattern.b]),
        )
        products = [np.einsum("mnk,mnk->k", *pair) for pair in sides]
        return np.concatenate([each_trial.sum(axis=0), (each_trial**2).sum(axis=0), *products])

    return np.array([moments(z, trial_sd), moments(seen, counts > 0)])


def statistics(totals: Array, pattern: Pattern) -> dict[str, Array]:
    """Each (..., channel or pair), from `sums` (..., 2, moment). It is NaN if it has no data."""
    with np.errstate(invalid="ignore", divide="ignore"):
        means, edges = totals[..., 0, :] / totals[..., 1, :], pattern.channels * np.arange(1, 6)
        trial, trial_square, variance, fourth, lagged, joint = np.split(means, edges, axis=-1)
        several = totals[..., 1, : pattern.channels] > 1
        return {
            "sd": np.sqrt(variance),
            "kurtosis": fourth / variance**2,
            "autocorrelation": lagged / variance,
            "correlation": joint / np.sqrt(variance[..., pattern.a] * variance[..., pattern.b]),
            "trial_spread": np.where(several, np.sqrt(abs(trial_square - trial**2)), np.nan),
        }

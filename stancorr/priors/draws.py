"""Exact draws on spheres and of Wishart factors."""

import math

import numpy as np

from stancorr.types import Array

_LEAST_ACCEPTANCE = 1e-4
_BATCH_VALUES = 2**20


def squared_dirichlet(rng: np.random.Generator, alpha: Array, count: int) -> Array:
    # Gamma(α) is Gamma(α + 1) U^(1/α). In logarithms that survives any small α.
    shape = (count, alpha.size)
    log_gamma = np.log(rng.gamma(alpha + 1, size=shape)) - rng.exponential(size=shape) / alpha
    rows = np.exp((log_gamma - log_gamma.max(axis=1, keepdims=True)) / 2)
    return rows * rng.choice([-1, 1], shape) / np.linalg.norm(rows, axis=1, keepdims=True)


def fisher_bingham(rng: np.random.Generator, linear: Array, quadratic: Array, count: int) -> Array:
    """Unit vectors with density proportional to exp(b·x + x'Ax), by rejection.

    For any t > 0, b·x ≤ t/2 + (b·x)²/2t, which gives a Bingham envelope. That in turn lies under
    an angular central Gaussian (Kent, Ganeiber and Mardia 2018). t minimises the envelope's mass.
    """
    from scipy.optimize import brentq, minimize_scalar

    size, pull = linear.size, float(np.linalg.norm(linear))

    def envelope(share: float) -> tuple[float, Array, Array]:
        """exp(height) (Σ w y²)^(-n/2) bounds the density, with y along ``axes``."""
        t = share * pull
        values, axes = np.linalg.eigh(quadratic + (np.outer(linear, linear) / (2 * t) if t else 0))
        gaps = values[-1] - values
        b = brentq(lambda b: np.sum(1 / (b + 2 * gaps)) - 1, 0.5, size + 1)
        return (
            t / 2 + values[-1] + (b - size + size * math.log(size / b)) / 2,
            1 + 2 * gaps / b,
            axes,
        )

    def log_mass(share: float) -> float:
        height, weights, _ = envelope(share)
        return height - np.log(weights).sum() / 2

    height, weights, axes = envelope(minimize_scalar(log_mass, bounds=(1e-6, 1)).x)
    batch = min(max(4 * count, 1000), _BATCH_VALUES // size)
    kept: list[Array] = []
    accepted = 0
    while accepted < count:
        if accepted + 10 < _LEAST_ACCEPTANCE * batch * len(kept):
            raise ValueError(
                "This prior's terms pull against each other too strongly for exact draws. "
                "Sample a StaticModel with no observations instead."
            )
        y = rng.standard_normal((batch, size)) / np.sqrt(weights)
        y /= np.linalg.norm(y, axis=1, keepdims=True)
        x = y @ axes.T
        log_density = x @ linear + np.sum(x @ quadratic * x, axis=1)
        slack = height - size / 2 * np.log(y**2 @ weights) - log_density
        kept.append(x[rng.exponential(size=batch) > slack])
        accepted += len(kept[-1])
    return np.concatenate(kept)[:count]


def bartlett(rng: np.random.Generator, df: float, size: int, count: int) -> Array:
    """Cholesky factors of Wishart(df, I): row i, from 1, has χ(df - i + 1) on the diagonal."""
    factors = np.tril(rng.standard_normal((count, size, size)), -1)
    index = np.arange(size)
    factors[:, index, index] = np.sqrt(rng.chisquare(df - index, (count, size)))
    return factors


def inverse_wishart_factors(rng: np.random.Generator, df: float, scale: Array, count: int) -> Array:
    """Matrices F for which F F' is inverse-Wishart(df, scale)."""
    inverses = np.linalg.inv(bartlett(rng, df, len(scale), count))
    return np.linalg.cholesky(scale) @ inverses.swapaxes(1, 2)

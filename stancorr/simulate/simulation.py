"""Gaussian trials around known mean, sd and correlation curves."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from stancorr.types import Array


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data and the curves that generated them.

    Attributes
    ----------
    y
        Shape (trials, time, channels).
    times
        Shape (time,).
    mean, sd
        Shape (time, channels).
    corr
        Shape (time, pair), with every pair in the order of ``numpy.tril_indices(D, -1)``.
    """

    y: Array
    times: Array
    mean: Array
    sd: Array
    corr: Array

    def __repr__(self) -> str:
        trials, length, channels = self.y.shape
        return f"Simulation({trials} trials × {length} times × {channels} channels)"


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}.")


def lower_pairs(matrices: Array) -> Array:
    """Take (..., D, D) to (..., pair)."""
    rows, cols = np.tril_indices(matrices.shape[-1], -1)
    return matrices[..., rows, cols]


def from_curves(
    times: ArrayLike,
    corr: ArrayLike,
    *,
    mean: ArrayLike = 0.0,
    sd: ArrayLike = 1.0,
    trials: int = 1,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Draw y[m, n] ~ Normal(mean[n], diag(sd[n]) P[n] diag(sd[n])), all independently.

    Parameters
    ----------
    times
        Shape (time,).
    corr
        Shape (time, pair) in the order of ``numpy.tril_indices(D, -1)``, or (time,) for two
        channels. The matrix P[n] that it fills must be positive definite at every time.
    mean, sd
        Anything that broadcasts to (time, channels).
    """
    check_count("trials", trials, 1)
    times, corr = np.array(times, dtype=float), np.array(corr, dtype=float)
    if corr.ndim == 1:
        corr = corr[:, None]
    if times.ndim != 1 or corr.ndim != 2 or len(corr) != len(times):
        raise ValueError(
            f"times and corr must have shapes (time,) and (time, pair), but have {times.shape} "
            f"and {corr.shape}."
        )
    length, pairs = corr.shape
    channels = round((1 + np.sqrt(1 + 8 * pairs)) / 2)
    if pairs == 0 or channels * (channels - 1) != 2 * pairs:
        raise ValueError(f"corr has {pairs} columns, but D channels have D(D - 1)/2: 1, 3, 6, ...")
    mean, sd = (_as_curves(*named, (length, channels)) for named in [("mean", mean), ("sd", sd)])
    for name, values in [("times", times), ("corr", corr), ("mean", mean), ("sd", sd)]:
        if not np.isfinite(values).all():
            raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    if (sd <= 0).any():
        raise ValueError(f"sd must be positive, but goes down to {sd.min():g}.")

    y = np.random.default_rng(seed).standard_normal((trials, length, channels))
    rows, cols = np.tril_indices(channels, -1)
    matrix = np.eye(channels)
    for n in range(length):
        matrix[rows, cols] = matrix[cols, rows] = corr[n]
        try:
            y[:, n] = y[:, n] @ np.linalg.cholesky(matrix).T
        except np.linalg.LinAlgError:
            raise ValueError(
                f"corr is not positive definite at time {times[n]:g}; shrink it towards zero."
            ) from None
    return Simulation(mean + sd * y, times, mean, sd, corr)


def _as_curves(name: str, values: ArrayLike, shape: tuple[int, int]) -> Array:
    values = np.asarray(values, dtype=float)
    try:
        return np.broadcast_to(values, shape).copy()
    except ValueError:
        raise ValueError(
            f"{name} must broadcast to (time, channels) = {shape}, but has shape {values.shape}."
        ) from None

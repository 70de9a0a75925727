"""When a difference starts and peaks, and how large it gets, in each draw of its curve."""

import numpy as np

from stancorr.types import Array


def features(curves: Array, elapsed: Array) -> Array:
    """The onset, peak time and peak (3, ...) of curves (..., time), whose peak is their maximum.

    The onset is when a curve last rises through half its peak before that peak, interpolated
    between two times. It is -inf for a curve that is above that level from the first time on.
    """
    top = curves.argmax(axis=-1)[..., None]
    peak = np.take_along_axis(curves, top, axis=-1)
    places = np.arange(len(elapsed))
    # A curve that never turns positive does not rise before its top.
    half = np.minimum(peak / 2, peak)
    below = np.where((curves < half) & (places < top), places, -1).max(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(curves, below + k, axis=-1) for k in (0, 1))
    rose = below >= 0
    share = np.divide(half - low, high - low, out=np.zeros_like(low), where=rose)
    onset = elapsed[below] + share * (elapsed[below + 1] - elapsed[below])
    return np.array([np.where(rose, onset, -np.inf), elapsed[top], peak])[..., 0]


def median_and_interval(draws: Array, prob: float) -> Array:
    """The median, lower and upper end (3, ...) along the last axis. Each is one of the draws."""
    levels = ((0.5, "lower"), ((1 - prob) / 2, "lower"), ((1 + prob) / 2, "higher"))
    return np.array([np.quantile(draws, q, axis=-1, method=how) for q, how in levels])  # type: ignore[call-overload]

"""What each trial says of one pair's correlation, in every window.

For standardised residuals a and b with steady correlation ρ, there are three estimates.

pooled
    ρ + ab − ρ(a² + b²)/2, averaged over the window. Its mean over trials is their pooled
    correlation. It is the most precise for normal noise.
whole
    arcsin r, for the trial's own correlation r in the window.
piecewise
    arcsin r in the finest windows, averaged over the window, so that no loud moment rules it.

For normal signals with one spectrum, the mean of arcsin r is arcsin ρ however few the samples
are. Fisher's z lacks that property, and would take a change of spectrum for one of correlation.
Trials are compared on the mean of the three, which is one test where each alone would be three.
"""

from typing import NamedTuple

import numpy as np

from stancorr.types import Array

from .regression import present_mean, ratio
from .windows import Windows

LEAST_PRESENT = 0.2  # A window with less of its weight on present values is missing.
ALIKE = 0.99999  # Beyond this the channels are copies, and rounding is all that varies.
# The shares of the evidence for the curves as they are, and less each trial's own mean. The
# second shows a brief effect where the units differ much in their steady level.
SHARES = (0.8, 0.2)


class Measure(NamedTuple):
    """Curves of shape (trial, kind, window), and each kind's share of the evidence."""

    curves: Array
    shares: tuple[float, ...]


def measure(a: Array, b: Array, windows: Windows, groups: Array) -> tuple[Measure, Measure]:
    """The measures for terms that compare trials, and for terms with time.

    ``a`` and ``b`` are (trial, time). ``groups`` is (trial, group), of zeros and ones, and each
    group has its own ρ. Times are compared on the pooled estimate alone: it is linear, so
    windows that the ends of the trial cut short have the same mean as the rest.
    """
    products = np.stack([a * b, a * a, b * b])
    products[1:, np.isnan(products[0])] = np.nan
    ab, aa, bb = moments = _average(products, windows.weights)
    totals = np.nansum(moments[:, :, windows.finest], axis=2) @ groups
    rho = (groups @ ratio(totals[0], np.sqrt(totals[1] * totals[2]), 0))[:, np.newaxis]
    pooled = rho + ab - rho * (aa + bb) / 2
    whole = np.arcsin(np.clip(ratio(ab, np.sqrt(aa * bb)), -ALIKE, ALIKE))
    blend = (pooled + whole + _average(whole[:, windows.finest], windows.widening)) / 3

    def centred(curves: Array) -> Array:
        return curves - present_mean(curves[:, windows.finest], 1)

    distinct = np.any(np.abs(rho) < ALIKE)
    return (
        Measure(np.stack([blend, centred(blend)], axis=1) * distinct, SHARES),
        Measure(centred(pooled)[:, np.newaxis] * distinct, (1.0,)),
    )


def _average(values: Array, weights: Array) -> Array:
    """Weighted means, along the last axis, of the values that are present."""
    missing = np.isnan(values)
    if not missing.any():
        return values @ weights
    share = ~missing @ weights
    return ratio(np.where(missing, 0, values) @ weights, share * (share > LEAST_PRESENT))

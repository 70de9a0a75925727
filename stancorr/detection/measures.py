"""What each trial says of one pair's correlation, in every window.

No one measure sees every change best, so the evidence is averaged over four.

pooled
    ab − ρ(a² + b²)/2 for standardised residuals a and b with steady correlation ρ. Its mean
    over trials is how far their pooled correlation is from ρ.
levelled
    The same, with every trial scaled to one amplitude, so that artefacts do not rule it.
local
    arcsin r for the trial's own correlation r in the window. For normal signals its mean is
    arcsin ρ however few the samples. Fisher's z lacks that property, and would take a change
    of spectrum for a change of correlation.
transient
    ``local`` less its mean over the trial, which shows brief changes in trials that drift.
"""

from typing import NamedTuple

import numpy as np

from stancorr.types import Array

from .regression import present_mean, ratio
from .scores import Scores
from .windows import Windows

LEAST_PRESENT = 0.2  # A window with less of its weight on present values is missing.


class Measures(NamedTuple):
    """Arrays of shape (trial, measure, window). The first measure is ``levelled``."""

    levels: Array  # for the terms that compare trials
    changes: Array  # pooled and levelled, less each trial's mean, for the terms with time


def measure(scores: Scores, pair: tuple[int, int], windows: Windows, groups: Array) -> Measures:
    """``groups`` is (trial, group), of zeros and ones. Each group has its own ρ."""
    pooled = _deviation(_moments(scores.pooled, pair, windows), windows, groups)
    moments = _moments(scores.levelled, pair, windows)
    levelled = _deviation(moments, windows, groups)
    r = ratio(moments[0], np.sqrt(moments[1] * moments[2]))
    # Between copies of one channel, rounding is all that would vary.
    local = np.arcsin(np.clip(r, -0.99999, 0.99999))
    levelled_change, pooled_change, transient = (
        values - present_mean(values[:, windows.finest], 1) for values in (levelled, pooled, local)
    )
    return Measures(
        np.stack([levelled, pooled, local, transient], axis=1),
        np.stack([levelled_change, pooled_change], axis=1),
    )


def _moments(scores: Array, pair: tuple[int, int], windows: Windows) -> Array:
    """The means of ab, a² and b² where both are present: (3, trial, window)."""
    a, b = scores[pair[0]], scores[pair[1]]
    products = np.stack([a * b, a * a, b * b])
    missing = np.isnan(products[0])
    if not missing.any():
        return products @ windows.weights
    products[:, missing] = 0
    share = ~missing @ windows.weights
    return ratio(products @ windows.weights, share * (share > LEAST_PRESENT))


def _deviation(moments: Array, windows: Windows, groups: Array) -> Array:
    ab, aa, bb = np.nansum(moments[:, :, windows.finest], axis=2) @ groups
    rho = (groups @ ratio(ab, np.sqrt(aa * bb), 0))[:, np.newaxis]
    return (moments[0] - rho * (moments[1] + moments[2]) / 2) * (np.abs(rho) < 0.99999)

"""Whether the correlation of a single series changes, judged against surrogate series.

A surrogate turns each frequency by a random angle, the same in every channel. That keeps every
spectrum and cross-spectrum, and spreads any change evenly over time.

The series is cut into short blocks, and each gives the arcsine of its own correlation. Its mean
does not depend on either channel's variance, and it is bounded, so bursts of volatility and
heavy tails, which a surrogate lacks, do not pass for changes of correlation.
"""

from functools import reduce

import numpy as np
from scipy import fft

from stancorr.types import Array

from .measures import ALIKE
from .regression import present_mean, ratio
from .result import Findings
from .scores import without_slow_mean
from .windows import MOST_EVIDENCE, SHRINKAGE, best_stretch, make_windows, stretch_scores

SHORTEST_BLOCK = 5
MOST_BLOCKS = 128
PILOTS = 50  # surrogates that are spent on learning each window's variance


def series_findings(y: Array, count: int, rng: np.random.Generator) -> Findings:
    """``y`` is (time, channel). The observed series is the first of ``count``."""
    length = len(y)
    blocks = min(length // SHORTEST_BLOCK, MOST_BLOCKS)
    if blocks < 4:
        raise ValueError(
            f"a single series needs at least {4 * SHORTEST_BLOCK} times to show a change, but "
            f"has {length}. Check that y is (time, channels)"
        )
    noise = without_slow_mean(y.T)
    present = ~np.isnan(noise)
    noise = np.nan_to_num(ratio(noise, np.sqrt(present_mean(noise**2, 1))))
    spectrum = fft.rfft([_bridged(*row) for row in zip(noise, present, strict=True)])
    spectrum = spectrum.astype(np.complex64)
    # Blocks differ in length by one at most. A short one is padded with a sample of no weight.
    edges = np.arange(blocks + 1) * length // blocks
    places = edges[:-1, np.newaxis] + np.arange(np.diff(edges).max())
    inside = places < edges[1:, np.newaxis]
    places = np.minimum(places, length - 1)
    seen = (present.T[places] & inside[:, :, np.newaxis]).astype(np.float32)
    complete = present.all()
    a, b = np.tril_indices(y.shape[1], -1)
    windows = make_windows(blocks)

    def deviations(series: Array) -> Array:
        """Each block's arcsin r, with mean 0 and sd 1 over the blocks: (pair, block)."""
        cut = series.T[places].astype(np.float32) * seen
        moments = cut.mT @ cut
        if complete:
            power = np.einsum("kii->ki", moments)
            powers = power[:, a] * power[:, b]
        else:
            power = (cut**2).mT @ seen
            powers = power[:, a, b] * power[:, b, a]
        angles = np.arcsin(ratio(moments[:, a, b], np.sqrt(powers)).clip(-ALIKE, ALIKE)).T
        angles = np.nan_to_num(angles - present_mean(angles, 1))
        sd = np.sqrt(np.mean(angles**2, axis=1, keepdims=True))
        return ratio(angles, sd * (sd > 1e-5), 0)

    def surrogate() -> Array:
        return deviations(turned(spectrum, length, rng)) @ windows.weights

    variance = reduce(np.add, (surrogate() ** 2 for _ in range(PILOTS))) / PILOTS
    # The variance is that of independent blocks, times a factor for each pair and width.
    plain = np.sum((windows.weights - 1 / blocks) ** 2, axis=0)
    for span in windows.spans:
        variance[:, span] = plain[span] * np.mean(variance[:, span] / plain[span], 1, keepdims=True)
    precision = ratio(np.ones_like(variance), variance, 0)

    def evidence(means: Array) -> Array:
        return (
            np.exp(np.minimum(SHRINKAGE / 2 * means**2 * precision, MOST_EVIDENCE)) @ windows.prior
        )

    observed = deviations(noise)
    means = observed @ windows.weights
    centring = np.eye(blocks) - 1 / blocks
    return Findings(
        np.array([evidence(means), *(evidence(surrogate()) for _ in range(count - 1))]),
        np.array(
            [
                best_stretch(stretch_scores(row[None], centring), length, centred=True)
                for row in observed
            ]
        ),
        (np.abs(means) * np.sqrt(precision))[:, windows.short],
        f"1 series against {count - 1} surrogates",
    )


def turned(spectrum: Array, length: int, rng: np.random.Generator) -> Array:
    """A surrogate, (channel, time), from the real Fourier transform of each channel."""
    turn = np.exp(2j * np.pi * rng.random(spectrum.shape[1])).astype(np.complex64)
    real = [0, -1] if length % 2 == 0 else [0]  # These frequencies can only change sign.
    turn[real] = np.sign(turn[real].real)
    return fft.irfft(spectrum * turn, length)


def _bridged(values: Array, present: Array) -> Array:
    """Straight lines across the gaps: zeros there would make the spectrum look whiter."""
    places = np.flatnonzero(present)
    return np.interp(np.arange(len(values)), places, values[places]) if len(places) else values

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

from stancorr.inputs.recording import Recording
from stancorr.rhythms.measures import FORMULAS
from stancorr.rhythms.measures import coherency as whole_coherency
from stancorr.types import Array

from .links import Link
from .measures import ALIKE
from .pairwise import Question
from .regression import power, present_mean, ratio
from .result import Finding
from .scores import without_slow_mean
from .windows import MOST_EVIDENCE, SHRINKAGE, best_stretch, make_windows, stretch_scores

SHORTEST_BLOCK = 5
MOST_BLOCKS = 128
PILOTS = 50  # surrogates that are spent on learning each window's variance


def series_findings(
    y: Array,
    recording: Recording,
    links: list[Link],
    question: Question,
    count: int,
    rng: np.random.Generator,
) -> list[Finding]:
    """``y`` is (time, channel), real or complex. The observed series is the first of ``count``."""
    length, real = len(y), y.dtype != complex
    blocks = min(length // SHORTEST_BLOCK, MOST_BLOCKS)
    if blocks < 4:
        raise ValueError(
            f"a single series needs at least {4 * SHORTEST_BLOCK} times to show a change, but "
            f"has {length}. Check that y is (time, channels)"
        )
    if question.partial:
        raise ValueError("partial=True needs several trials; cut the series with its epochs method")
    noise = np.vstack([without_slow_mean(row[None], recording) for row in y.T]) if real else y.T
    present = ~np.isnan(noise)
    noise = np.nan_to_num(ratio(noise, np.sqrt(present_mean(power(noise), 1))))
    bridged = [_bridged(*row) for row in zip(noise, present, strict=True)]
    spectrum = (fft.rfft if real else fft.fft)(bridged).astype(np.complex64)
    # Blocks differ in length by one at most. A short one is padded with a sample of no weight.
    edges = np.arange(blocks + 1) * length // blocks
    places = edges[:-1, np.newaxis] + np.arange(np.diff(edges).max())
    inside = places < edges[1:, np.newaxis]
    places = np.minimum(places, length - 1)
    seen = (present.T[places] & inside[:, :, np.newaxis]).astype(np.float32)
    complete = present.all()
    a, b = np.transpose([pair for link in links for pair in link.pairs])
    sizes = np.array([len(link.pairs) for link in links])
    windows = make_windows(blocks)
    weights = windows.weights[:, :-1]

    def pooled(values: Array) -> Array:
        """Each link's mean over its pairs."""
        return np.add.reduceat(values, sizes.cumsum() - sizes) / sizes[:, np.newaxis]

    def coherency(series: Array) -> Array:
        """(pair, block)."""
        cut = series.T[places].astype(np.float32 if real else np.complex64) * seen
        moments = cut.mT @ cut.conj()
        if complete:
            own = np.einsum("kii->ki", moments).real
            return ratio(moments[:, a, b], np.sqrt(own[:, a] * own[:, b])).T
        own = power(cut).mT @ seen
        return ratio(moments[:, a, b], np.sqrt(own[:, a, b] * own[:, b, a])).T

    def measured(c: Array, steady: Array) -> Array:
        if question.form == "angle":
            return np.angle(c * steady.conj())
        values = FORMULAS.get(question.measure, np.real)(c)
        return np.abs(values) if question.form == "size" else values

    def deviations(series: Array) -> Array:
        """The arcsine of each block's measure, with mean 0 and sd 1 over them: (link, block)."""
        c = coherency(series)
        values = measured(c, present_mean(c, 1))
        values = np.sin(values) * np.abs(c) if question.form == "angle" else values
        angles = pooled(np.arcsin(values.clip(-ALIKE, ALIKE)))
        angles = np.nan_to_num(angles - present_mean(angles, 1))
        sd = np.sqrt(np.mean(angles**2, axis=1, keepdims=True))
        return ratio(angles, sd * (sd > 1e-5), 0)

    def surrogate() -> Array:
        return deviations(turned(spectrum, length, rng)) @ weights

    def effect(link: Link, start: int, end: int) -> float:
        times = np.arange(length)
        within = (start <= times) & (times <= end)
        sizes = []
        for pair in link.pairs:
            z = np.where(present[list(pair)], noise[list(pair)], np.nan).T
            c = np.array([whole_coherency(part)[0, 1] for part in (z[within], z[~within])])
            sizes.append(np.subtract(*measured(c, c[1])))
        return float(np.mean(sizes))

    variance = reduce(np.add, (surrogate() ** 2 for _ in range(PILOTS))) / PILOTS
    # The variance is that of independent blocks, times a factor for each pair and width.
    plain = np.sum((weights - 1 / blocks) ** 2, axis=0)
    for span in windows.spans:
        variance[:, span] = plain[span] * np.mean(variance[:, span] / plain[span], 1, keepdims=True)
    precision = ratio(np.ones_like(variance), variance, 0)

    def evidence(means: Array) -> Array:
        return (
            np.exp(np.minimum(SHRINKAGE / 2 * means**2 * precision, MOST_EVIDENCE)) @ windows.prior
        )

    observed = deviations(noise)
    means = observed @ weights
    centring = np.eye(blocks) - 1 / blocks
    each = np.array([evidence(means), *(evidence(surrogate()) for _ in range(count - 1))])
    strength = (np.abs(means) * np.sqrt(precision))[:, windows.short]
    findings = []
    for index, link in enumerate(links):
        scores = stretch_scores(observed[index, np.newaxis], centring)
        stretch = best_stretch(scores, length, centred=True)
        size = effect(link, *stretch)
        findings.append(Finding(each[:, index], strength[index], stretch, "stretch - rest", size))
    return findings


def turned(spectrum: Array, length: int, rng: np.random.Generator) -> Array:
    """A surrogate, (channel, time), from each channel's Fourier transform, real or complex."""
    turn = np.exp(2j * np.pi * rng.random(spectrum.shape[1])).astype(np.complex64)
    if spectrum.shape[1] == length:
        return fft.ifft(spectrum * turn)
    real = [0, -1] if length % 2 == 0 else [0]  # These frequencies can only change sign.
    turn[real] = np.sign(turn[real].real)
    return fft.irfft(spectrum * turn, length)


def _bridged(values: Array, present: Array) -> Array:
    """Straight lines across the gaps: zeros there would make the spectrum look whiter."""
    places = np.flatnonzero(present)
    return np.interp(np.arange(len(values)), places, values[places]) if len(places) else values

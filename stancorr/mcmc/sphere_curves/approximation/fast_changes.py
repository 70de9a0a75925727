"""Spot changes that are too fast for the present length scale to notice.

Smooth curves average such changes away, so no local step leads towards them, and chains would
agree on flat curves with narrow bands. They show in the spectrum of the likelihood's score.
"""

import numpy as np

from stancorr.gp.priors import prior_at, spectral_shape
from stancorr.types import Array

from .guide import Guide

_LEAST_GAIN = 8.0  # in Whittle's log likelihood
_SIGNAL_TO_NOISE = np.geomspace(0.1, 100, 7)[:, None]  # at frequency zero
_SHORTEST = 1.5  # length scale, in mean steps of the grid


def faster_hyper(guide: Guide, process: int) -> Array | None:
    """Hyperparameters under which ``process`` could follow what its curves now miss, if any."""
    target, times = guide.target, guide.target.kernels.times
    spacing, hyper = np.ptp(times) / (len(times) - 1), guide.reference[target.hyper].copy()
    amplitude, length = np.exp(hyper).reshape(2, -1)[:, process]
    lengths = _SHORTEST * spacing * 1.5 ** np.arange(30)
    lengths, rows = lengths[lengths < length / 2], target.tangent_process == process
    if not lengths.size:
        return None
    information = guide.diagonal[rows]
    scaled = score(guide)[rows] / np.sqrt(information + 1e-12)
    power = np.mean(np.abs(np.fft.rfft(scaled)[:, 1:]) ** 2, axis=0) / len(times)
    # Heavy tails raise the power at all frequencies alike, which is no sign of a change.
    power /= max(power[len(power) // 2 :].mean(), 1.0)
    frequency = 2 * np.pi * np.fft.rfftfreq(len(times), spacing)[1:]

    best, found = _LEAST_GAIN, None
    for shorter in lengths:
        order, rate, strength = spectral_shape(target.kernels, process, shorter)
        signal = _SIGNAL_TO_NOISE / (1 + (frequency / rate) ** 2) ** order
        gains = len(scaled) * np.sum(power * signal / (1 + signal) - np.log1p(signal), axis=1)
        if gains.max() > best:
            at_zero = strength / rate ** (2 * order) * information.mean() / spacing
            variance = _SIGNAL_TO_NOISE[gains.argmax(), 0] / at_zero
            best, found = gains.max(), hyper
            hyper.reshape(2, -1)[:, process] = np.log([np.sqrt(variance + amplitude**2), shorter])
    return found


def score(guide: Guide) -> Array:
    """The likelihood's gradient in the chart, at the guide's reference."""
    target, position = guide.target, guide.reference.copy()
    spacing = np.diff(target.kernels.times).mean()
    # Under a short length scale, the prior's gradient is small enough to subtract.
    position[target.hyper].reshape(2, -1)[:] = [[0.0], [np.log(spacing)]]
    prior, total = prior_at(target.kernels, position[target.hyper]), np.zeros_like(position)
    curves, pull = target.curves(position), np.zeros_like(target.curves(position))
    if target.gradient(position, prior, total):
        prior.add_gradient(target.process, target.prior_mean, curves, pull)
    return guide.frames.force(curves, target.curves(total) - pull)

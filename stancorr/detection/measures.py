"""What each trial says of one pair's coupling, at each time and in every window.

Each measure has a score at every sample, whose mean over a cell's trials is the measure. For
standardised residuals a and b with steady correlation or coherency ρ, that is

    ρ + a conj(b) − ρ (|a|² + |b|²) / 2.

The lagged coherence is the imaginary part of that, once the pair is made uncorrelated at zero lag
in each cell and at each time. No real mixing of two sources can then change it.

Two measures also have an estimate from one trial alone, whose mean does not depend on the number
of samples: arcsin r, and the trial's own lagged coherence. (Fisher's z would take a change of
spectrum for one of correlation.) Their trials are compared on the mean of three things: the score
averaged over the window, the window's own estimate, and the finest windows' own estimates averaged
over it, so that no loud moment rules.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from stancorr.types import Array

from .regression import group_means, power, present_mean, ratio
from .scores import Scores
from .windows import Windows, average

ALIKE = 0.99999  # Beyond this the channels are copies, and rounding is all that varies.
CLEAR = 9  # A cell's coherency has a phase of its own beyond this many times its variance.

# What is asked of a score's mean: itself, its modulus or its angle.
Form = Literal["signed", "size", "angle"]


class Coupling(NamedTuple):
    """One pair's scores, (trial, time), and the curves to compare trials on, (trial, window)."""

    score: Array
    curves: Array


def copies(a: Array, b: Array) -> bool:
    ab, aa, bb = np.nansum(_moments(a, b).real, axis=(1, 2), dtype=float)
    return bool(abs(ab) >= ALIKE * np.sqrt(aa * bb))


def correlation(a: Array, b: Array, scores: Scores, windows: Windows) -> Coupling:
    score, moments = _coherency(a, b, scores)
    ab, aa, bb = average(moments.real, windows.weights)
    own = np.arcsin(np.clip(ratio(ab, np.sqrt(aa * bb)), -ALIKE, ALIKE))
    return _blend(score.real, own, windows)


def lagged(a: Array, b: Array, scores: Scores, windows: Windows) -> Coupling:
    moments = average(_moments(a, b), windows.weights)
    ab, aa, bb = moments[0], moments[1].real, moments[2].real
    own = np.clip(ratio(ab.imag, np.sqrt(np.maximum(aa * bb - ab.real**2, 0))), -1, 1)
    a, b = _unmixed(a, b, scores)
    loudness = np.sqrt(present_mean(power(a) + power(b), 1))
    a, b = _unmixed(ratio(a, loudness), ratio(b, loudness), scores)
    score = _coherency(a, b, scores)[0].imag
    return _blend(score, own, windows)


def _unmixed(a: Array, b: Array, scores: Scores) -> tuple[Array, Array]:
    """The pair with variance 1 and no correlation at zero lag. Copies become missing."""
    ab, aa, bb = (scores.local(each) for each in _moments(a, b).real)
    rest = (aa * bb - ab**2) * (ab**2 < ALIKE * aa * bb)
    return ratio(a, np.sqrt(aa)), ratio(aa * b - ab * a, np.sqrt(aa * rest))


def _coherency(a: Array, b: Array, scores: Scores) -> tuple[Array, Array]:
    ab, aa, bb = moments = _moments(a, b)
    means = group_means(np.nansum(moments, axis=2).T, scores.groups).T
    rho = ratio(means[0], np.sqrt(means[1].real * means[2].real), 0)[:, np.newaxis]
    return rho + ab - rho * (aa + bb) / 2, moments


def _moments(a: Array, b: Array) -> Array:
    """a conj(b), |a|² and |b|², where both are present."""
    moments = np.stack([a * b.conj(), power(a), power(b)])
    moments[1:, np.isnan(moments[0])] = np.nan
    return moments


def _blend(score: Array, own: Array, windows: Windows) -> Coupling:
    piecewise = average(own[:, windows.finest], windows.widening)
    return Coupling(score, (average(score, windows.weights) + own + piecewise) / 3)


def _lag(a: Array, b: Array) -> Array:
    return (a * b.conj()).imag


def _wpli(a: Array, b: Array, scores: Scores) -> Array:
    lag = _lag(a, b)
    lag = ratio(lag, scores.local(np.abs(lag)))
    steady = group_means(present_mean(lag, 1), scores.groups)
    return steady + lag - steady * np.abs(lag)


def _plain(score: Callable[[Array, Array, Scores], Array]) -> Callable[..., Coupling]:
    def couple(a: Array, b: Array, scores: Scores, windows: Windows) -> Coupling:
        values = score(a, b, scores)
        return Coupling(values, average(values, windows.weights))

    return couple


_COHERENCY = _plain(lambda *pair: _coherency(*pair)[0])
MEASURES: dict[str, tuple[Callable[[Array, Array, Scores, Windows], Coupling], Form]] = {
    "correlation": (correlation, "signed"),
    "lagged": (lagged, "signed"),
    "imaginary": (_plain(lambda *pair: _coherency(*pair)[0].imag), "signed"),
    "coherence": (_COHERENCY, "size"),
    "phase": (_COHERENCY, "angle"),
    "plv": (_plain(lambda a, b, _: ratio(a * b.conj(), np.abs(a * b))), "size"),
    "pli": (_plain(lambda a, b, _: np.sign(_lag(a, b))), "signed"),
    "wpli": (_plain(_wpli), "signed"),
    "envelope": (correlation, "signed"),
}


def compared(curves: Array, form: Form, scores: Scores, *, between: bool) -> Array:
    """Real curves whose means differ only if the measure does, whatever the numbers of trials.

    A modulus from few trials is too large. So each trial is measured along the direction of the
    mean over all conditions, which does not know the labels. ``between`` subjects, who each have
    a direction of their own, the squared modulus is estimated without bias.
    """
    if form == "signed":
        return curves
    if form == "angle":
        common = _direction(curves, 0 * scores.groups if between else scores.groups)
        return (curves * common.conj()).imag
    mean = group_means(curves, scores.cells)
    rest = curves - mean
    # Removing the cell's evoked response takes one more degree of freedom.
    freedom = np.bincount(scores.cells)[scores.cells, np.newaxis] - 1 - scores.centred
    errors = ratio(power(rest), freedom, 0)
    if between:
        return power(mean) + 2 * (rest * mean.conj()).real - errors
    # Where every cell has a clear phase, a shift between them must not pass for a loss. Those
    # of the whole trial are aligned first, since they are the clearest.
    clear = (power(mean) > CLEAR * group_means(errors, scores.cells)) & (freedom > 0)
    clear = group_means(1.0 * clear, scores.groups) == 1
    turn = np.where(clear[:, -1:], _unit(mean[:, -1:]).conj(), 1)
    direction = np.where(clear, _unit(mean), _direction(curves * turn, scores.groups) / turn)
    return (curves * direction.conj()).real


def fisher_gain(coupling: Coupling, measure: str, scores: Scores) -> Array:
    """What puts small changes of each subject's curves on the scale of Fisher's z: (trial, 1).

    People's effects are more alike there. The factor is one for all of a subject's trials.
    """
    steady = group_means(present_mean(coupling.score, 1), scores.groups)
    rest = np.maximum(1 - np.nan_to_num(power(steady)), 0.02)
    if MEASURES[measure][0] is correlation:
        return 3 / (rest + 2 * np.sqrt(rest))  # Two thirds of its curves are arcsines.
    return 1 / rest


def along_steady(score: Array, form: Form, scores: Scores) -> Array:
    """Real scores that follow the measure's changes within a trial."""
    if form == "signed":
        return score
    steady = group_means(present_mean(score, 1), scores.cells)
    if form == "size":
        return (score * _unit(steady).conj()).real
    return (score * ratio(steady.conj(), power(steady))).imag


def in_units(means: Array, form: Form, scores: Scores) -> Array:
    """Real values whose mean in each cell is the measure itself, from the scores' ``means``."""
    if form == "signed":
        return means
    own = group_means(means, scores.cells)
    if form == "size":
        return (means * _unit(own).conj()).real
    centre = np.nansum(_unit(own))
    return np.angle(own * centre.conj()) + ratio(means * own.conj(), power(own)).imag


def slope_scores(score: Array, regressors: Array, cells: Array) -> Array:
    """Scores whose mean in a cell is the slope within trials on the first of the regressors."""
    seen = ~np.isnan(score)
    x = np.where(seen, regressors, np.nan)
    x = np.nan_to_num(x - present_mean(x, 2)).transpose(1, 2, 0)
    own = (x[..., :1] - x[..., 1:] @ (np.linalg.pinv(x[..., 1:], 1e-6) @ x[..., :1]))[..., 0]
    variance = group_means(present_mean(np.where(seen, own**2, np.nan), 1), cells)
    variance *= variance > 1e-9 * np.var(regressors[0])
    return ratio(own * (score - present_mean(score, 1)), variance)


def _direction(curves: Array, groups: Array) -> Array:
    """Of each group's mean, weighted so that it is independent of the trials' differences."""
    noise = present_mean(power(curves - curves[:, -1:]), 1)
    return _unit(group_means(ratio(curves, noise + 1e-12), groups))


def _unit(values: Array) -> Array:
    return ratio(values, np.abs(values), 0)

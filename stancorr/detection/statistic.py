"""The evidence for an effect in every arrangement, where units differ in their noise.

If unit i has variance u_i, the effect β = W'R has variance N = Σ W_i² u_i. With S the sum of the
squared residuals, each over its u_i, T = β² / (N S) then has one Beta distribution in every
arrangement. Welch's t has not: where one group is noisy, the observed t has that group's few
degrees of freedom, and the permuted ones have more.

A unit's u is measured within it, from how its curve varies about its own level near each time.
That does not look at the labels, so the test stays exact for exchangeable units. Levels may also
spread more than that noise explains, as people's do. That part is measured among the units, in
each arrangement, as Welch would.
"""

from typing import Literal, NamedTuple

import numpy as np

from stancorr.types import Array

from .permutations import Arrangements
from .regression import ratio
from .windows import MOST_EVIDENCE, SHRINKAGE, Windows, best_stretch, stretch_scores

# What is compared: the units' curves, their departures from their own level, or that level.
View = Literal["curve", "change", "level"]
# Where units differ much in their steady level, a brief effect shows better without it. So in a
# test of curves, their changes get up to this share of the evidence, as the levels spread.
CHANGE_SHARE = 0.3
TOWERING = 3  # Noise seldom has one pattern with this many times the variance of the next.
_CHUNK = 128  # arrangements at a time, so that their statistics stay in the cache


class Noise(NamedTuple):
    """The units' variances."""

    change: Array  # (unit, window), about the unit's own level
    overall: Array  # the same, with one factor for each unit and one for each window
    level: Array  # (unit,), of that level
    spread: float  # the part of ``level`` that is not noise


class Outcome(NamedTuple):
    evidence: Array  # (arrangement,)
    strength: Array  # the observed effect in standard errors, on equal parts of the trial
    stretch: tuple[int, int]  # the first and last sample of the clearest stretch


def judge(estimates: Array, arranged: Arrangements, windows: Windows, view: View) -> Outcome:
    """The mean over windows of the Bayes factor for an effect, from (estimate, unit, window).

    Averaging, unlike taking the largest, lets windows that agree add up, and needs no threshold.
    """
    length = len(windows.weights)
    shown = slice(1) if view == "level" else windows.short
    present = ~np.isnan(estimates.sum(axis=0))
    estimates = np.where(present, estimates, 0)
    if arranged.same.all() or not estimates.any():
        return Outcome(np.ones(len(arranged.same)), 0 * windows.prior[shown], (0, length - 1))
    noise = measure_noise(estimates, present, arranged.nuisance, windows)
    shares: dict[View, float] = {view: 1.0}
    if view == "curve" and (share := CHANGE_SHARE * noise.spread / noise.level.mean()) > 1e-3:
        shares = {"curve": 1 - share, "change": share}
    level, curve, own = estimates[:, :, -1:], estimates[:, :, :-1], noise.level[:, np.newaxis]
    views = {
        "curve": (curve, noise.change + own, noise.overall + own, present[:, :-1]),
        "change": ((curve - level) * present[:, :-1], noise.change, noise.overall, present[:, :-1]),
        "level": (level, own, own, present[:, -1:]),
    }
    values, variance, overall, seen = (
        np.concatenate(parts, axis=-1) for parts in zip(*map(views.get, shares), strict=True)
    )
    typical = noise.change[:, windows.spans[2]].mean(axis=1) + noise.level
    weights = _whitened(arranged.weights, typical)
    leverage = np.einsum("bku,bku->bu", weights, weights) / weights.shape[1]
    excess = _excess(level[:, :, 0], noise, leverage, arranged)[:, np.newaxis].astype(np.float32)
    with_level = slice({"curve": curve.shape[2], "change": 0, "level": 1}[view])

    # A unit's variance near one time is too rough to divide by, so S takes its overall one.
    precision = seen / (overall + 1e-3 * overall.mean(axis=0) + 1e-20)
    total = _sum_of_squares(values, precision, arranged.nuisance)
    total *= ratio(seen.sum(axis=0), np.sum(variance * precision, axis=0), 0)
    size = arranged.nuisance.shape[1] + weights.shape[1]
    freedom = (len(values) * np.maximum(seen.sum(axis=0) - size, 0)).astype(np.float32)
    scaled = (values * ratio(1.0, np.sqrt(total), 0)).astype(np.float32)
    variance = (variance * seen + 1e-4 * variance.mean(axis=0)).astype(np.float32)
    plain = ratio(total, np.sum(values**2, axis=(0, 1)), 0).astype(np.float32)
    widening = arranged.widening[:, np.newaxis].astype(np.float32)

    def unexplained(rows: slice) -> Array:
        """1 − T: (arrangement, feature)."""
        expected = leverage[rows] @ variance
        more = np.maximum(1 + excess[rows] / (expected[:, with_level] + 1e-30), 0.05)
        expected *= widening[rows]
        effects = weights[rows].reshape(-1, len(seen)) @ scaled
        effects = effects.reshape(len(scaled), len(expected), -1, scaled.shape[2])
        share = np.einsum("ebkf,ebkf->bf", effects, effects)
        # With few units the noises are rough, and T can pass 1 where plain least squares leaves
        # much unexplained.
        least = np.maximum((1 - share * plain) / 3, 1e-4)
        rest = np.maximum(1 - share / (expected + 1e-30), least)
        # The excess divides t² = T / (1 − T). In T itself, it could carry that past 1.
        rest[:, with_level] = 1 / (1 + (1 / rest[:, with_level] - 1) / more)
        return rest

    prior = np.concatenate([share * windows.prior for share in shares.values()])
    prior = np.ones(1) if view == "level" else prior
    parts = []
    for start in range(0, len(weights), _CHUNK):
        value = np.log(unexplained(slice(start, start + _CHUNK)))
        value *= -SHRINKAGE / 2 * freedom
        parts.append(np.exp(np.minimum(value, MOST_EVIDENCE, out=value), out=value) @ prior)
    evidence = np.concatenate(parts)
    squared = (1 / unexplained(slice(1))[0] - 1) * freedom / (weights.shape[1] * len(values))
    stretch = (0, length - 1)
    if view != "level":
        each = [_stretches(views[name][0][:, :, windows.finest], arranged) for name in shares]
        scores = np.tensordot(list(shares.values()), each, 1)
        stretch = best_stretch(scores, length, centred=view == "change")
    return Outcome(np.where(arranged.same, evidence[0], evidence), np.sqrt(squared[shown]), stretch)


def measure_noise(estimates: Array, present: Array, nuisance: Array, windows: Windows) -> Noise:
    """``estimates`` is (estimate, unit, window), and zero where it is not ``present``."""
    seen, there = present[:, :-1], present[:, -1]

    def changes(rest: Array) -> Array:
        curves = (rest[:, :, :-1] - rest[:, :, -1:]) * seen
        return np.mean([_without_pattern(each, windows) ** 2 for each in curves], axis=0) * seen

    def over(span: slice) -> Array:
        """Each unit's variance at one width. A unit that is missing gets the others' mean."""
        own = ratio(squares[:, span].sum(axis=1), seen[:, span].sum(axis=1), 0)
        usual = own.sum() / max(np.count_nonzero(own), 1)
        return np.where(own > 0, own, usual) + 1e-2 * usual + 1e-20

    # The nuisance is fitted by weight, or noisy units would leave their noise in quiet ones.
    squares = changes(estimates)
    for _ in range(2):
        weighted = nuisance / over(windows.short)[:, np.newaxis]
        solver = np.linalg.solve(weighted.T @ nuisance, weighted.T)
        left = np.maximum(1 - np.sum(nuisance * solver.T, axis=1), 0.01)
        rest = (estimates - nuisance @ (solver @ estimates)) / np.sqrt(left)[:, np.newaxis]
        squares = changes(rest)
    change = ratio(squares @ windows.neighbours, seen @ windows.neighbours, 0)

    # The squared levels are fitted as spread + slope × noise. The wide windows vary about as
    # much as the level would in white noise, and slow noise makes it up to three times that.
    levels = np.mean(rest[:, :, -1] ** 2, axis=0)
    noise = over(windows.spans[2]) / np.maximum(seen.mean(axis=1), 0.05)
    noise /= noise[there].mean()
    weight = there / (1 + noise) ** 2
    mean_noise, mean_level = np.average([noise, levels], axis=1, weights=weight)
    centred = weight * (noise - mean_noise)
    white, most = 0.7 * over(windows.spans[3]).mean(), mean_level / mean_noise
    slope = min(np.clip(ratio(centred @ levels, centred @ noise, 0), white, 3 * white), most)
    spread = mean_level - slope * mean_noise
    overall = np.outer(over(windows.short) / over(windows.short).mean(), change.mean(axis=0))
    return Noise(change, overall, spread + slope * noise + 1e-20, spread)


def _without_pattern(curves: Array, windows: Windows) -> Array:
    """(unit, window) curves with a pattern that towers over all others cut down to their size.

    A strong effect is one shape, of some size in each unit. Taken for noise, it would hide itself.
    """
    values, shapes = np.linalg.eigh(curves[:, windows.short].T @ curves[:, windows.short])
    if len(values) < 2 or not 0 < TOWERING * values[-2] < values[-1]:
        return curves
    lead = values[-1] / values[-2]
    sizes = curves[:, windows.short] @ shapes[:, -1] / np.sqrt(values[-1])
    kept = np.sqrt(max(TOWERING**2 / lead, 1) / lead)
    return curves - (1 - kept) * np.outer(sizes, sizes @ curves)


def _whitened(weights: Array, variance: Array) -> Array:
    """Rows with the same span whose effects are independent and equally precise."""
    size = weights.shape[1]
    if size == 1:
        return weights
    covariance = weights * (variance / variance.mean()).astype(np.float32) @ weights.mT
    root = np.linalg.cholesky(covariance + 1e-6 * np.eye(size))
    return np.linalg.inv(root).astype(np.float32) @ weights


def _excess(levels: Array, noise: Noise, leverage: Array, arranged: Arrangements) -> Array:
    """What each arrangement's N gains if the levels spread more where its weights are large."""
    weights, levels = arranged.weights, levels.astype(np.float32)
    if noise.spread < 1e-6 * noise.level.mean():
        return np.zeros(len(weights))
    errors = levels - levels @ weights.mT @ weights
    squares = np.einsum("beu,beu->bu", errors, errors) / (len(levels) * arranged.left)
    level = (noise.level / noise.level.mean()).astype(np.float32)
    usual = squares @ (1 / level) / len(level) * (leverage @ level)
    relative = ratio(np.einsum("bu,bu->b", leverage, squares), usual, 1)
    return noise.spread * leverage.sum(axis=1) * (relative - 1)


def _sum_of_squares(values: Array, precision: Array, nuisance: Array) -> Array:
    """Each feature's weighted squares, after its weighted fit on the nuisance."""
    total = np.sum(values**2 * precision, axis=(0, 1))
    size = nuisance.shape[1]
    if not size:
        return total
    products = (nuisance[:, :, np.newaxis] * nuisance[:, np.newaxis]).reshape(len(nuisance), -1)
    gram = (precision.T @ products).reshape(-1, size, size)
    gram += np.eye(size) * (1e-9 * precision.mean(axis=0) + 1e-30)[:, np.newaxis, np.newaxis]
    fitted = (nuisance.T @ (values * precision)).transpose(2, 1, 0)
    return np.maximum(total - np.sum(fitted * np.linalg.solve(gram, fitted), axis=(1, 2)), 0)


def _stretches(estimates: Array, arranged: Arrangements) -> Array:
    """The observed statistic for every run of neighbouring features."""
    weights, cells = arranged.weights[0], estimates.shape[2]
    effect = weights @ estimates
    errors = (estimates - weights.T @ effect) * np.sqrt(np.mean(weights**2, axis=0))[:, np.newaxis]
    errors = errors.reshape(-1, cells)
    return stretch_scores(effect.reshape(-1, cells), errors.T @ errors)

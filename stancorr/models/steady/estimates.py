"""From trials to a few estimates for each cell, with their errors by the jackknife.

A *cell* holds the trials of one subject at one combination of the factors' levels. Its first
estimate is its own matrix. The others are that matrix's slopes along whatever else in the design
varies within the cell. Leaving out whole trials, or long blocks of time, makes the errors allow for
autocorrelation, heavy tails and differences between trials alike.
"""

from typing import Literal, NamedTuple

import numpy as np

from stancorr.design import Design
from stancorr.models.adaptive.subjects import replicates
from stancorr.rhythms.signal import without_evoked
from stancorr.structures.roots import from_moments, moments
from stancorr.types import Array

FEWEST_TRIALS = 5  # for a cell to have a mean over time of its own, and trials as its parts
_BLOCKS, _MOST_PARTS, _FEWEST_SAMPLES, _SHIFTS = 10, 40, 2, 16


class Estimates(NamedTuple):
    """Each has a row for each estimate, whose expected value is linear in its row of the design."""

    values: Array  # a flat root and the log sds, or their slopes
    fixed: Array
    random: Array
    subject: Array
    precision: Array  # against the others', about 1
    deviations: list[Array]  # (part, value), whose squares sum to its variance


def sharing_a_mean(design: Design) -> Array:
    """A number for each trial: its cell's if that has a mean over time, or else one of its own."""
    cells = replicates(design)
    alone = (np.bincount(cells)[cells] < FEWEST_TRIALS) | bool(design.regressors)
    return np.unique(np.where(alone, -1 - np.arange(len(cells)), cells), return_inverse=True)[1]


def estimate(
    y: Array,
    design: Design,
    channels: tuple[str, ...],
    mean: Literal["to remove", "removed", "zero"],
    regressed: Array | None = None,
) -> Estimates:
    """``y`` is (trial, time, channel), real or complex. Its mean is as in `sharing_a_mean`.

    ``regressed`` (trial, time, column) is what has been taken out of each trial by least squares.
    """
    cells = replicates(design)
    fixed, random = design.sample_rows()
    rows = np.concatenate([fixed, random], axis=2)
    found: list[tuple[Array, Array, Array, int, int, bool]] = []
    for cell in np.unique(cells):
        trials = np.flatnonzero((cells == cell) & ~np.isnan(y).all(axis=(1, 2)))
        own, where = y[trials], _describe(design, int((cells == cell).argmax()))
        # The mean over trials takes one of them away, and mixes the rest.
        kept, many = 1.0, len(trials) >= FEWEST_TRIALS
        if mean != "zero" and many:
            kept = (len(trials) - 2) / (len(trials) - 1)
        if mean == "to remove" and many:
            own = without_evoked(own)
        elif mean == "to remove":
            count = np.maximum((~np.isnan(own)).sum(axis=1, keepdims=True), 1)
            own = own - np.nansum(own, axis=1, keepdims=True) / count
        trial, time = np.nonzero(~np.isnan(own).all(axis=2))
        x = rows[trials[trial], time % rows.shape[1]]
        order = trial if many else np.unique(time, return_inverse=True)[1]
        parts = min(order.max(initial=0) + 1, _MOST_PARTS if many else _BLOCKS)
        part = np.unique(order * parts // (order.max(initial=0) + 1), return_inverse=True)[1]
        if parts < FEWEST_TRIALS:
            raise ValueError(
                f"A steady model needs {FEWEST_TRIALS} trials or {FEWEST_TRIALS} time points with "
                f"data{where}. Drop those trials, or give the formula fewer levels."
            )
        weights = _weights(x)
        sums = np.array(
            [moments(own[trial, time][part == k], weights[:, part == k]) for k in np.unique(part)]
        )
        if regressed is not None:
            for k in np.unique(trial):
                at = trials[k], time[trial == k]
                sums[:, 1:] += _lost(y[at], regressed[at], weights[1:, trial == k]) / len(sums)
        # The whole cell comes first, and then the cell without each part.
        sums = sums.sum(axis=0) - np.concatenate([0 * sums[:1], sums])
        _check_enough(sums[:, 0].real, channels, where)
        for j, weight in enumerate(weights):
            if j:
                step = 0.5 / abs(weight).max()
                low, high = (from_moments(sums[:, 0] + s * sums[:, j]) for s in (-step, step))
                values = (high - low) / (2 * step * kept)
            else:
                values = from_moments(sums[:, 0])
            left, size = values[1:].mean(axis=0), len(values) - 1
            # A short cell's root is a little off, which averaging over subjects would not cure.
            bias = (size - 1) * (left - values[0]) * (design.group is not None)
            deviations = (values[1:] - left) * np.sqrt((size - 1) / size / kept)
            subject = design.group_index[trials[0]]
            found.append(
                (values[0] - bias, weight @ x / len(x), deviations, subject, len(x), j > 0)
            )
    values, means, spreads, subjects, samples, is_slope = zip(*found, strict=True)
    count = _counts(spreads, np.array(samples), np.array(is_slope), len(channels))
    sides = np.split(np.array(means), [fixed.shape[2]], axis=1)
    return Estimates(np.array(values), sides[0], sides[1], np.array(subjects), count, list(spreads))


def _weights(x: Array) -> Array:
    """1, and then orthogonal columns of mean square 1 that span what varies in ``x``."""
    left, sizes, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    root = np.sqrt(len(x))
    return np.r_[np.ones((1, len(x))), root * left.T[sizes > 1e-6 * root]]


def _lost(y: Array, columns: Array, weights: Array) -> Array:
    """What regressing out ``columns`` takes from a trial's `moments`, by chance.

    It takes slow noise along, most where a regressor is far from its mean, and so would pass for a
    slope. Doing the same to the residuals at other alignments in time shows most of that.
    """
    basis = _weights(columns / (abs(columns).max(axis=0) + 1e-300)).T / np.sqrt(len(y))
    total = np.zeros((len(weights), 3, y.shape[1], y.shape[1]))
    for shift in len(y) * (2 * np.arange(_SHIFTS) + 1) // (2 * _SHIFTS):
        moved = np.roll(y, shift, axis=0)
        left = moved - basis @ (basis.T @ np.nan_to_num(moved))
        total += moments(moved, weights) - moments(left, weights)
    return total / _SHIFTS


def _counts(deviations: tuple[Array, ...], samples: Array, is_slope: Array, sds: int) -> Array:
    """Each estimate's own precision, shrunk to its kind's as far as chance explains the difference.

    Weights that followed chance would make the whole look more precise than it is.
    """
    from scipy.special import polygamma

    logs = np.log([np.sum(each[:, :-sds] ** 2) + 1e-300 for each in deviations] * samples)
    chance = polygamma(1, np.array([len(each) - 1 for each in deviations]) / 2)
    for kind in (is_slope, ~is_slope):
        if kind.sum() > 1:
            real = max(logs[kind].var(ddof=1) - chance[kind].mean(), 0)
            logs[kind] -= (logs[kind] - logs[kind].mean()) * chance[kind] / (chance[kind] + real)
    logs = np.log(samples) - logs
    return np.exp(logs - logs.mean())


def _check_enough(sums: Array, channels: tuple[str, ...], where: str) -> None:
    """Every pair needs samples, and some scatter, whichever part is left out."""
    squares, count = sums[:, 1], sums[:, 2]
    lacking = ((count < _FEWEST_SAMPLES) | (squares <= 1e-14 * squares[0] + 1e-300)).any(axis=0)
    if lacking.diagonal().any():
        name = channels[lacking.diagonal().argmax()]
        problem = f"Channel {name!r} is flat or missing almost throughout"
    elif lacking.any():
        a, b = (channels[i] for i in np.argwhere(lacking)[0])
        problem = f"Channels {a!r} and {b!r} are hardly ever present together"
    else:
        return
    raise ValueError(
        f"{problem}{where}. Drop a channel, or those trials, with recording.drop(channels=...) or "
        "recording.drop(trials=...)."
    )


def _describe(design: Design, trial: int) -> str:
    names = dict.fromkeys(name for name in (design.group, *design.factors) if name is not None)
    levels = ", ".join(f"{name} {design.variables[name].iloc[trial]!r}" for name in names)
    return f" for {levels}" if levels else ""

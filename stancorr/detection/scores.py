"""Standardised residuals: the signals less their evoked response, over their sd.

Trials of two conditions can be exchanged only once their means and variances are alike, so
both are estimated in each cell of the design: each combination of subject and factor levels.
"""

from typing import NamedTuple

import numpy as np

from stancorr.design import Design
from stancorr.design.estimable import within_groups
from stancorr.inputs.recording import Recording
from stancorr.types import Array

from .regression import basis, indicators, present_mean, ratio, residuals
from .windows import local_mean

FEWEST_TRIALS = 3  # that show a cell's evoked response
SAMPLES_FOR_SD = 100  # A cell's variance is smoothed over time until this many values fix it.
SLOW_MEAN = 0.05  # the sd, as a share of a run, of the window that follows the run's mean


class Scores(NamedTuple):
    """What the tests start from."""

    values: Array  # (channel, trial, time), with NaN for missing
    cells: Array  # (trial,), the cell of each
    evoked: Array | None  # (trial, rank): what was fitted to all trials at once, if anything


def standardise(recording: Recording, design: Design) -> Scores:
    """Remove the evoked responses and scale the rest. Cells of few trials lose a slow mean."""
    trials, length, channels = recording.y.shape
    cells, filled = _cells(recording, design)
    numeric = [p for ps in design.products.values() for p in ps if design.numbers.keys() & set(p)]
    covariates = within_groups(design.coded(numeric), cells)
    groups = [np.flatnonzero(design.group_index == k) for k in np.unique(design.group_index)]
    partitions = [cells]
    if filled:
        spans = [_evoked_span(cells[rows], covariates[rows]) for rows in groups]
    elif design.group is None:
        spans = [basis(design.fixed)]
        partitions = [0 * cells, *(_combine([design.variables[name]]) for name in design.factors)]
    else:
        spans = []

    values = np.empty((channels, trials, length), np.float32)
    for channel in range(channels):
        y = recording.y[:, :, channel]
        noise = np.empty_like(y) if spans else without_slow_mean(y)
        for rows, span in zip(groups, spans, strict=False):
            noise[rows] = _without_evoked(y[rows] - present_mean(y[rows].reshape(-1, 1), 0), span)
            # Padding, and a trial that is alone at its time, leave only rounding.
            noise[rows] = np.where(np.abs(noise[rows]) > _rounding(y[rows]), noise[rows], np.nan)
        noise = _scale(noise, partitions)
        # Every trial gets one amplitude, so that a few loud ones cannot rule the rest.
        values[channel] = _scale(ratio(noise, np.sqrt(present_mean(noise**2, 1))), partitions)
    return Scores(values, cells, spans[0] if design.group is None else None)


def without_slow_mean(y: Array) -> Array:
    """Rows of ``y`` less their local mean. A flat stretch becomes missing."""
    centred = y - present_mean(y, 1)
    sd = max(SLOW_MEAN * y.shape[1], 10)
    noise = centred - local_mean(np.nan_to_num(centred), ~np.isnan(y), sd)
    return np.where(np.abs(noise) > _rounding(y), noise, np.nan)


def _without_evoked(y: Array, span: Array) -> Array:
    """Least squares with each trial weighted by its precision.

    In a plain mean, loud trials would leave their noise in all the quiet ones of their cell,
    and that shared part would pass for an effect.
    """
    noise = residuals(y, span)
    sd = np.sqrt(np.nan_to_num(present_mean(noise**2, 1)))
    if not sd.any():
        return noise
    sd = np.where(sd > 1e-6 * sd.max(), sd / sd.max(), 1)
    return sd * residuals(noise / sd, basis(span / sd))


def _rounding(y: Array) -> Array:
    return 1e-12 * np.fmax.reduce(np.abs(y), axis=None)


def _cells(recording: Recording, design: Design) -> tuple[Array, bool]:
    """Each trial's cell, and whether most cells have trials enough for an evoked response.

    The conditions divide the cells, if they can, even where the formula leaves them out.
    """
    keys = [design.group_index, *(design.variables[name] for name in design.factors)]
    for extra in ([] if recording.conditions is None else [recording.conditions], []):
        cells = _combine(keys + extra)
        if np.mean(np.bincount(cells) >= FEWEST_TRIALS) > 0.5:
            return cells, True
    return cells, False


def _combine(keys: list[Array]) -> Array:
    codes = [np.unique(key, return_inverse=True)[1] for key in keys]
    return np.unique(codes, axis=1, return_inverse=True)[1].ravel()


def _evoked_span(cells: Array, covariates: Array) -> Array:
    """A mean for each cell, and slopes too where they leave at least half of the data."""
    means = indicators(cells)
    both = basis(np.hstack([means, covariates]))
    return both if 2 * both.shape[1] <= len(cells) else basis(means)


def _scale(noise: Array, partitions: list[Array]) -> Array:
    """Divide by the sd at each time within the parts of each partition, in turn."""
    noise = noise.copy()
    for partition in partitions:
        for part in np.unique(partition):
            rows = noise[partition == part]
            total, count = np.nansum(rows**2, axis=0), np.sum(~np.isnan(rows), axis=0)
            # A Gaussian window averages as well as 2√π sd samples would.
            sd = SAMPLES_FOR_SD / (2 * np.sqrt(np.pi) * len(rows))
            variance = local_mean(total[np.newaxis], count[np.newaxis], sd)
            noise[partition == part] = ratio(rows, np.sqrt(variance))
    return noise

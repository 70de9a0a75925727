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

from .regression import basis, indicators, power, present_mean, ratio, residuals
from .windows import local_mean

FEWEST_TRIALS = 3  # that show a cell's evoked response
SAMPLES_FOR_SD = 100  # A cell's variance is smoothed over time until this many values fix it.
SLOW_MEAN = 0.05  # the sd, as a share of a run, of the window that follows the run's mean


class Scores(NamedTuple):
    """What the tests start from."""

    values: Array  # (channel, trial, time), real or complex, with NaN for missing
    cells: Array  # (trial,), the cell of each
    groups: Array  # (trial,), the subject of each, or zeros
    partitions: list[Array]  # of the trials: within their parts, variances are made 1
    evoked: Array | None  # (trial, rank): what was fitted to all trials at once, if anything
    centred: bool  # whether each cell lost its mean over trials

    def local(self, values: Array) -> Array:
        """The mean of (trial, time) values in each trial's cell, near each time."""
        return _local(values, self.partitions[-1])

    def scaled(self, values: Array) -> Array:
        """(trial, time) values over their sd at each time, within each partition in turn."""
        for partition in self.partitions:
            values = ratio(values, np.sqrt(_local(power(values), partition)))
        return values


def standardise(y: Array, recording: Recording, design: Design, *, level: bool = True) -> Scores:
    """Remove the evoked responses and scale the rest. Cells of few trials lose a slow mean.

    ``y`` is the recording's values or a signal made from them. With ``level``, each channel gets
    one amplitude in every trial, so that a few loud trials cannot rule the rest.
    """
    cells, filled = cells_of(recording, design)
    numeric = [p for ps in design.products.values() for p in ps if design.numbers.keys() & set(p)]
    covariates = within_groups(design.coded(numeric), cells)
    groups = [np.flatnonzero(design.group_index == k) for k in np.unique(design.group_index)]
    partitions = [cells]
    if filled:
        spans = [_evoked_span(cells[rows], covariates[rows]) for rows in groups]
    elif design.group is None:
        spans = [basis(design.fixed)]
        partitions = [0 * cells, *(combine([design.variables[name]]) for name in design.factors)]
    else:
        spans = []

    values = np.empty((y.shape[2], *y.shape[:2]), np.complex64 if y.dtype == complex else "f")
    evoked = spans[0] if design.group is None else None
    scores = Scores(values, cells, design.group_index, partitions, evoked, filled)
    for channel, signal in enumerate(np.moveaxis(y, 2, 0)):
        noise = signal.copy()
        if not spans and y.dtype != complex:  # A rhythm has no slow mean.
            noise = without_slow_mean(signal, recording)
        for rows, span in zip(groups, spans, strict=False):
            own = signal[rows]
            rest = _without_evoked(own - present_mean(own.reshape(-1, 1), 0), span)
            # Padding, and a trial that is alone at its time, leave only rounding.
            noise[rows] = np.where(np.abs(rest) > _rounding(own), rest, np.nan)
        noise = scores.scaled(noise)
        if level:
            noise = scores.scaled(ratio(noise, np.sqrt(present_mean(power(noise), 1))))
        values[channel] = noise
    return scores


def without_slow_mean(y: Array, recording: Recording) -> Array:
    """(trial, time) values less their local mean between splices. A flat stretch is missing."""
    noise = _less_local_mean(y, recording)
    return np.where(np.abs(noise) > _rounding(y), noise, np.nan)


def without_response(recording: Recording, regressors: Array) -> Array:
    """The values less each trial's fit on (regressor, trial, time), with slow drift ignored."""
    y = recording.y.copy()
    for signal in np.moveaxis(y, 2, 0):
        present = np.where(np.isnan(signal), np.nan, [signal, *regressors])
        fast = np.nan_to_num([_less_local_mean(each, recording) for each in present])
        slopes = np.linalg.pinv(fast[1:].transpose(1, 2, 0), 1e-6) @ fast[0, :, :, np.newaxis]
        signal -= np.einsum("rmt,mr->mt", regressors, slopes[:, :, 0])
    return y


def _less_local_mean(y: Array, recording: Recording) -> Array:
    def less(part: Array) -> Array:
        part = part - present_mean(part, 1)
        sd = max(SLOW_MEAN * y.shape[1], 10)
        return part - local_mean(np.nan_to_num(part), ~np.isnan(part), sd)

    noise = less(y)
    # A signal that was thinned has gaps at the splices already.
    for trial in np.flatnonzero(recording.splices.any(axis=1) & (y.shape == recording.y.shape[:2])):
        for stretch in recording.stretches(int(trial)):
            noise[trial, stretch] = less(y[trial, np.newaxis, stretch])
    return noise


def _without_evoked(y: Array, span: Array) -> Array:
    """Least squares with each trial weighted by its precision.

    In a plain mean, loud trials would leave their noise in all the quiet ones of their cell,
    and that shared part would pass for an effect.
    """
    noise = residuals(y, span)
    sd = np.sqrt(np.nan_to_num(present_mean(power(noise), 1)))
    if not sd.any():
        return noise
    sd = np.where(sd > 1e-6 * sd.max(), sd / sd.max(), 1)
    return sd * residuals(noise / sd, basis(span / sd))


def _rounding(y: Array) -> Array:
    return 1e-12 * np.fmax.reduce(np.abs(y), axis=None)


def cells_of(recording: Recording, design: Design) -> tuple[Array, bool]:
    """Each trial's cell, and whether most cells have trials enough for an evoked response.

    The conditions divide the cells, if they can, even where the formula leaves them out.
    """
    keys = [design.group_index, *(design.variables[name] for name in design.factors)]
    for extra in ([] if recording.conditions is None else [recording.conditions], []):
        cells = combine(keys + extra)
        if np.mean(np.bincount(cells) >= FEWEST_TRIALS) > 0.5:
            return cells, True
    return cells, False


def combine(keys: list[Array]) -> Array:
    codes = [np.unique(key, return_inverse=True)[1] for key in keys]
    return np.unique(codes, axis=1, return_inverse=True)[1].ravel()


def _evoked_span(cells: Array, covariates: Array) -> Array:
    """A mean for each cell, and slopes too where they leave at least half of the data."""
    means = indicators(cells)
    both = basis(np.hstack([means, covariates]))
    return both if 2 * both.shape[1] <= len(cells) else basis(means)


def _local(values: Array, partition: Array) -> Array:
    """Means over the rows of each part, smoothed over time. Parts are numbered from 0."""
    inside = indicators(partition).astype(np.float32).T
    total, count = inside @ np.nan_to_num(values), inside @ ~np.isnan(values)
    sizes = np.bincount(partition)
    for size in np.unique(sizes):
        # A Gaussian window averages as well as 2√π sd samples would.
        sd = SAMPLES_FOR_SD / (2 * np.sqrt(np.pi) * size)
        total[sizes == size] = local_mean(total[sizes == size], count[sizes == size], sd)
    return total[partition]

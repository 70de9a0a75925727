"""Warnings of what would pass for coupling or hide it: stray samples, jumps and flipped signs."""

import warnings

import numpy as np

from stancorr.user import stacklevel

from .metadata import subject_columns
from .names import listing
from .recording import Recording
from .times import format_time

_FAR = 6  # robust sds, which normal noise passes twice in a billion samples
_SHORTEST = 50  # samples that it takes to know a trial's usual scatter


def _scores(values: np.ndarray) -> np.ndarray:
    """A trial's values in robust sds from their medians. Zero if missing or without a scale."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        median = np.nanmedian if np.isnan(values).any() else np.median
        centred = values - median(values, axis=0)
        scores = centred / (1.48 * median(np.abs(centred), axis=0))
    return np.where(np.isfinite(scores), scores, 0)


def _correlations(values: np.ndarray) -> np.ndarray:
    """Of each pair of columns, with missing values at their mean."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        centred = np.nan_to_num(values - np.nanmean(values, axis=0))
        centred = np.nan_to_num(centred / np.linalg.norm(centred, axis=0))
    return (centred.T @ centred)[np.triu_indices(values.shape[1], 1)]


def warn_of_bright_starts(recording: Recording) -> None:
    """A scanner's first volumes are brighter everywhere, until it reaches its steady state."""
    counts = []
    for values in recording.y if recording.y.shape[1] >= _SHORTEST else ():
        far = np.mean(_scores(values) > _FAR, axis=1) > 0.5
        leading = int(np.argmin(far))
        counts.append(leading if leading > far[leading:].sum() else 0)
    if np.count_nonzero(counts) > len(counts) / 10:
        most = max(counts)
        warnings.warn(
            f"the first {most} sample(s) of {np.count_nonzero(counts)} trial(s) lie far beyond the "
            "others in most channels, as a scan's do before its steady state, and can make up a "
            "correlation on their own. Leave them out with "
            f"recording.window({format_time(recording.times[most])})",
            stacklevel=stacklevel(),
        )


def warn_of_jumps(recording: Recording) -> None:
    """Several channels that move to new levels at once show a splice that nothing marks."""
    side, least = _SHORTEST // 2, max(1, len(recording.channels) // 4)
    for trial, values in enumerate(recording.y if recording.y.shape[1] >= 2 * _SHORTEST else ()):
        steps = np.abs(_scores(np.diff(values, axis=0))[side - 1 : -side])
        for place in np.argsort(-np.sort(steps, axis=1)[:, -2])[:3]:
            sudden = steps[place] > 2 * _FAR
            before, after = values[place : place + 2 * side, sudden].reshape(2, side, -1)
            gap = np.abs(after.mean(axis=0) - before.mean(axis=0))
            if np.sum(gap > _FAR * np.maximum(before.std(axis=0), after.std(axis=0))) > least:
                warnings.warn(
                    f"several channels jump to a new level at time "
                    f"{format_time(recording.times[place + side])} of trial {trial}, which would "
                    "pass for coupling. If recordings were joined there, give them as separate "
                    "trials, or mark the splice with an event labelled 'boundary'",
                    stacklevel=stacklevel(),
                )
                return


def warn_of_outlying_samples(recording: Recording) -> None:
    """With too few trials to compare, look for a few samples that decide a correlation."""
    if len(recording.y) >= 5 or recording.y.shape[1] < _SHORTEST:
        return
    for trial, values in enumerate(recording.y):
        far = np.sum(np.abs(_scores(values)) > _FAR, axis=1) > 1
        if 0 < far.mean() < 0.05 and not far[0]:
            change = np.abs(_correlations(values) - _correlations(values[~far])).max()
            if change > 0.2:
                warnings.warn(
                    f"{far.sum()} sample(s) of trial {trial}, the first at time "
                    f"{format_time(recording.times[far.argmax()])}, lie far beyond the others in "
                    f"several channels, and move a correlation by {change:.2f}. If they are "
                    "artefacts, mark them with NaN; otherwise use likelihood='student-t', "
                    "or corr='steady', whose errors allow for them",
                    stacklevel=stacklevel(),
                )
                return


def warn_of_signs(recording: Recording) -> None:
    """Correlations that are alike in size in all subjects, but not in sign, cancel in the mean.

    Let t be the mean size of a pair's n Fisher z's, over their root mean square. If they scatter
    normally around zero, their direction is uniform, and t is its cosine with the nearest of the
    2ⁿ diagonals. The caps around those bound the chance of so large a t.
    """
    from scipy.special import betainc

    table = recording.metadata
    if table is None or not (names := subject_columns(table)):
        return
    subjects = table[names[0]].factorize()[0]
    if (count := subjects.max() + 1) < 5:
        return
    width = len(recording.channels)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        own = (recording.y[subjects == k] for k in range(count))
        centred = ((y - np.nanmean(y, axis=1, keepdims=True)).reshape(-1, width) for y in own)
        z = np.arctanh(np.clip([_correlations(y) for y in centred], -0.999, 0.999))
        t = np.abs(z).mean(axis=0) / np.sqrt(np.mean(z**2, axis=0))
        log_p = (count - 1) * np.log(2) + np.log(betainc((count - 1) / 2, 0.5, (1 - t**2).clip(0)))
        sizes = [np.nanmedian(np.where(side, np.abs(z), np.nan), axis=0) for side in (z > 0, z < 0)]
    mixed = (np.minimum(*sizes) > np.maximum(*sizes) / 2) & np.isfinite(t)
    mixed &= np.abs(z).mean(axis=0) > 0.15
    mixed &= np.abs(z.sum(axis=0)) < 0.7 * np.abs(z).sum(axis=0)  # An odd subject cancels little.
    # Groups may truly differ in sign.
    for _, column in table.assign(condition=recording.conditions).items():
        labels = column.astype(str).factorize()[0]
        groups = labels[np.unique(subjects, return_index=True)[1][-count:]]
        if len(set(groups)) <= count / 2 and np.array_equal(groups[subjects], labels):
            mixed &= ~np.all(
                [np.ptp(np.sign(z[groups == g]), axis=0) == 0 for g in set(groups)], axis=0
            )
    order = np.argsort(np.where(mixed, log_p, np.inf))[: mixed.sum()]
    # Simes' test: a flipped channel shows in many pairs.
    if np.any(log_p[order] < np.log(0.01 * np.arange(1, len(order) + 1) / len(t))):
        pair = [recording.channels[each[order[0]]] for each in np.triu_indices(width, 1)]
        warnings.warn(
            f"the correlation of {listing(pair)} is about as strong in every subject, but negative "
            f"in {np.sum(z[:, order[0]] < 0)} of {count}, so it cancels in their mean. Parcels, "
            "sources and components have arbitrary signs: give them one polarity in all subjects, "
            "or fit their envelopes",
            stacklevel=stacklevel(),
        )

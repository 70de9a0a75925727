"""Refuse, before sampling, data that no correlation model can describe.

No check depends on the data's units or offset.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from stancorr.user import stacklevel

from . import artefacts, hints
from .names import default_channels, listing
from .recording import Recording
from .times import format_time

# Channels count as dependent when their correlation matrix has an eigenvalue below this.
# Single precision leaves about 1e-14; a correlation of 0.999999 gives 1e-6.
SINGULAR = 1e-7


def check_recording(
    recording: Recording,
    *,
    mean_known: bool,
    coupled: Sequence[Sequence[int]] | None = None,
    robust: bool = False,
) -> None:
    """Raise ValueError for data that cannot be fitted, and warn of data that looks damaged.

    Parameters
    ----------
    mean_known
        Whether the mean is plugged in, not inferred.
    coupled
        The sets of channels that share a row of the Cholesky factor. None means all of them.
    robust
        Whether the likelihood allows for outliers.
    """
    width = len(recording.channels)
    sets = [list(range(width))] if coupled is None else [list(group) for group in coupled]
    _check_shape(recording, max(map(len, sets), default=1))
    check_dependence(recording, sets)
    _check_scatter(recording, mean_known)
    _warn_of_order(recording)
    _warn_of_damage(recording)
    _warn_of_steps(recording, hints.warn_of_triggers(recording))
    _warn_of_strangers(recording, sets)
    hints.warn_of_missing_codes(recording)
    hints.warn_of_levels(recording)
    if not robust:
        hints.warn_of_outlying_trials(recording)
        artefacts.warn_of_outlying_samples(recording)


def _check_shape(recording: Recording, most_coupled: int) -> None:
    trials, length, width = shape = recording.y.shape
    read_as = f"y was read as (trials, time, channels) = {shape}"
    if width < 2:
        raise ValueError(f"a correlation needs at least 2 channels, but there is one: {read_as}")
    # Whoever named the channels has said which axis they are on.
    unnamed = recording.channels == default_channels(width)
    # With a band or groups, many channels are usual. Without, so are a few more than the times.
    most = 20 * length if most_coupled < width else min(2 * length, max(length, 40))
    if unnamed and width > most:
        fix = "y.T" if trials == 1 else "y.transpose(0, 2, 1)"
        raise ValueError(
            f"the axes look swapped: {read_as}, with more channels than times. Try {fix}, "
            "or name the channels if this order is right"
        )
    if length < 2:
        raise ValueError(f"a change over time needs at least 2 time points: {read_as}")
    if trials * length <= most_coupled:
        raise ValueError(
            f"{trials * length} observations cannot determine the correlations of {most_coupled} "
            f"channels: {read_as}. Check that the axes are not swapped, or select fewer channels"
        )


def _check_values(recording: Recording) -> None:
    y, names = recording.y, recording.channels
    infinite = np.isinf(y)
    if infinite.any():
        trial, time, channel = np.unravel_index(infinite.argmax(), y.shape)
        raise ValueError(
            f"y has {infinite.sum()} infinite value(s), the first in channel {names[channel]!r} "
            f"at time {format_time(recording.times[time])} of trial {trial}. Mark bad samples "
            "with NaN"
        )
    empty = [names[i] for i in np.flatnonzero(np.isnan(y).all(axis=(0, 1)))]
    if empty:
        raise ValueError(f"channel {listing(empty)} has only missing values (NaN); leave it out")
    flat = _range(y, (0, 1)) <= 8 * np.spacing(np.nanmax(np.abs(y), axis=(0, 1)))
    if flat.any():
        raise ValueError(
            f"channel {listing([names[i] for i in np.flatnonzero(flat)])} is constant, so it has "
            "no correlation; leave it out"
        )


def _range(y: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Largest minus smallest of the values present, and NaN where there are none."""
    return np.fmax.reduce(y, axis=axis) - np.fmin.reduce(y, axis=axis)


def _check_scatter(recording: Recording, mean_known: bool) -> None:
    """Trials that all agree at some time would drive the sd there to zero."""
    y = recording.y
    count = np.sum(~np.isnan(y), axis=0)
    tolerance = 1e-12 * _range(y, (0, 1))
    agree = (count > 1) & (_range(y, 0) <= tolerance)
    if mean_known:
        agree &= np.fmax.reduce(np.abs(y), axis=0) <= tolerance
    for channel in np.flatnonzero(agree.any(axis=0)):
        name, repeats = recording.channels[channel], count[:, channel] - 1
        if agree[repeats > 0, channel].all() and np.sum(repeats > 0) > len(repeats) / 2:
            raise ValueError(
                f"channel {name!r} is identical in every trial, so it has no scatter around its "
                "mean. Leave it out or, if the trials are copies, give one of them"
            )
        # Counts and coarsely rounded values agree by chance, the more so with few trials.
        steps = np.abs(np.diff(y[:, ~agree[:, channel], channel], axis=0))
        tie = (np.sum(steps <= tolerance[channel]) + 1) / (np.sum(~np.isnan(steps)) + 1)
        suspect = np.flatnonzero(agree[:, channel] & (len(repeats) * tie**repeats < 1e-6))
        if suspect.size:
            raise ValueError(
                f"channel {name!r} has the same value in every trial at time "
                f"{format_time(recording.times[suspect[0]])} ({suspect.size} such time(s)), so its "
                "sd there would be zero. Padding, blanking and a baseline of one sample do this. "
                "Cut those times with a window, or mark them with NaN"
            )


def check_dependence(recording: Recording, sets: list[list[int]] | None = None) -> None:
    """Raise ValueError if the channels of a set, by default all, are linearly dependent.

    That includes a channel that is constant, infinite or wholly missing.
    """
    _check_values(recording)
    sets = sets or [list(range(len(recording.channels)))]
    y = recording.y - np.nanmedian(recording.y, axis=(0, 1))
    scale = np.nanmax(np.abs(y), axis=(0, 1))
    y /= scale
    # Pairs go first: they make the clearer message, and gaps in other channels do not hide them.
    twins = [pair for pair in _close_pairs(y) if any({*pair} <= {*group} for group in sets)]
    for group in twins + [group for group in sets if len(group) > 1]:
        residuals = _residuals(y[:, :, group])
        if residuals is None:
            continue
        sd = np.sqrt(np.mean(residuals**2, axis=0))
        if not np.all(sd > 1e-12):
            continue
        values, vectors = np.linalg.eigh((residuals / sd).T @ (residuals / sd) / len(residuals))
        least, direction = values[0], vectors[:, 0]
        if least > 0.01:
            continue
        # Rounding to a step q adds variance q²/12, which is all that an exact dependence keeps.
        steps = np.array([_rounding_step(recording.y[:, :, i]) / scale[i] for i in group])
        rounding = 2 * (steps / sd) ** 2 @ vectors**2 / 12
        null = (values <= np.maximum(SINGULAR, rounding)) & (values <= 0.01)
        if not null[0]:
            continue
        involved = np.abs(direction) > 0.02 * np.abs(direction).max()
        names = [recording.channels[i] for i in np.array(group)[involved]]
        spare = [recording.channels[group[i]] for i in _redundant(vectors[:, null])]
        fix = f"recording.drop(channels={spare})"
        if len(names) == 2:
            raise ValueError(
                f"channels {names[0]!r} and {names[1]!r} are duplicates, up to scale and offset "
                f"(linearly dependent); leave one out: {fix}"
            )
        raise ValueError(
            f"channels {listing(names)} are linearly dependent, so their correlation matrix is "
            "singular. An average reference, a projection, an interpolated channel and removed ICA "
            f"components each do this. Leave out at least {len(spare)} of them: {fix}"
        )


def _redundant(null: np.ndarray) -> list[int]:
    """A channel for each null vector, without which the others are furthest from dependent."""
    from scipy.linalg import qr

    return sorted(qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]].tolist())


def _close_pairs(y: np.ndarray) -> list[list[int]]:
    """Pairs of channels that correlate beyond ±0.99 where both are present."""
    rows = y.reshape(-1, y.shape[2])
    seen = (~np.isnan(rows)).astype(float)
    rows = np.nan_to_num(rows)
    count = np.maximum(seen.T @ seen, 1)
    total = rows.T @ seen
    spread = (rows**2).T @ seen - total**2 / count
    product = rows.T @ rows - total * total.T / count
    return np.argwhere(np.triu(product**2 > 0.98 * spread * spread.T, 1)).tolist()


def _residuals(y: np.ndarray) -> np.ndarray | None:
    """Complete observations around their mean, or None if too few remain to judge by."""
    size = np.max(np.abs(y), axis=2)
    usable = ~np.isnan(size)
    if not np.any(size > 0):
        return None
    # One huge artefact in all channels would make them look like copies of each other.
    usable &= size <= 100 * np.median(size[size > 0])
    if np.sum(usable.sum(axis=0) > 1) <= usable.any(axis=0).sum() / 2:
        y, usable = y.reshape(-1, 1, y.shape[2]), usable.reshape(-1, 1)
    count = usable.sum(axis=0)
    if np.maximum(count - 1, 0).sum() < y.shape[2] + 3:
        return None
    y = np.where(usable[:, :, np.newaxis], y, 0)
    return (y - y.sum(axis=0) / np.maximum(count, 1)[:, np.newaxis])[usable]


def _rounding_step(values: np.ndarray) -> float:
    """The step to which a channel's larger values were rounded, or 0 if none shows."""
    distinct = np.unique(values[~np.isnan(values)])
    # Rounding to significant digits is coarsest for the largest values.
    by_size = distinct[np.argsort(np.abs(distinct))]
    for count in (max(30, len(distinct) // 10), len(distinct)):
        gaps = np.sort(np.diff(np.sort(by_size[-count:])))[:10]
        if len(gaps) > 4 and np.all(np.abs(gaps / gaps[0] - np.rint(gaps / gaps[0])) < 0.05):
            return float(gaps[0])
    return 0.0


def _warn_of_damage(recording: Recording) -> None:
    y = recording.y
    if len(y) < 2 or y.shape[1] < 10:
        return
    first: dict[bytes, int] = {}
    copies = [
        (earlier, index)
        for index, trial in enumerate(y)
        if not np.isnan(trial).all()
        and (earlier := first.setdefault(trial.tobytes(), index)) != index
    ]
    if copies:
        shown = ", ".join(f"{earlier} and {index}" for earlier, index in copies[:5])
        more = f", as are {len(copies) - 5} more pairs" * (len(copies) > 5)
        call = f" with recording.drop(trials={[index for _, index in copies]})"
        warnings.warn(
            f"trials {shown} are identical (counting from 0){more}; a copy counts as new "
            f"evidence, so leave it out{call * (len(copies) <= 200)}",
            stacklevel=stacklevel(),
        )
    flat = (_range(y, 1) == 0) & (np.sum(~np.isnan(y), axis=1) >= 10)
    if flat.any():
        names = [recording.channels[i] for i in np.flatnonzero(flat.any(axis=0))]
        trials = np.flatnonzero(flat.any(axis=1))
        warnings.warn(
            f"channel {listing(names)} is flat in {len(trials)} trial(s), the first being "
            f"{trials[0]}; if it was not recording, mark those values with NaN",
            stacklevel=stacklevel(),
        )


def _warn_of_order(recording: Recording) -> None:
    """Neighbours in time resemble each other. Neighbouring trials should not, or far less."""
    y = recording.y
    if len(y) < max(30, 2 * y.shape[1]):
        return
    if _roughness(y, 0) < 0.5 and _roughness(y, 1) > 0.9:
        warnings.warn(
            f"the axes may be swapped: y was read as (trials, time, channels) = {y.shape}, but it "
            "changes smoothly from trial to trial, and not over time. If time is the first axis, "
            "try y.transpose(1, 0, 2)",
            stacklevel=stacklevel(),
        )


def _roughness(y: np.ndarray, axis: int) -> float:
    """The usual step between neighbours on an axis, as a share of that between distant places."""
    y = np.moveaxis(y, axis, 0)
    lag = len(y) // 2
    near, far = (np.abs(y[k:] - y[:-k]) for k in (1, lag))
    near, far = near[~np.isnan(near)], far[~np.isnan(far)]
    return float(near.mean() / far.mean()) if near.size and far.any() else np.nan


def _warn_of_steps(recording: Recording, triggers: list[str]) -> None:
    """Where a channel holds one value, its sd shrinks without limit and the chains stall."""
    for name, values in zip(recording.channels, np.moveaxis(recording.y, 2, 0), strict=True):
        if name in triggers:
            continue
        seen = values[~np.isnan(values)]
        if seen.size >= 20 and np.all((seen == seen.min()) | (seen == seen.max())):
            warnings.warn(
                f"channel {name!r} has only two values, which the model cannot describe; if it "
                "is a trigger or a marker, leave it out",
                stacklevel=stacklevel(),
            )
        elif len(values) == 1:  # Otherwise, the other trials keep the sd up.
            edges = np.flatnonzero(np.r_[True, np.diff(seen) != 0, True])
            longest = np.diff(edges).argmax()
            start, run = edges[longest], np.diff(edges)[longest]
            # Counts and coarsely rounded values repeat by chance.
            tie = (seen.size - run - len(edges) + 3) / (seen.size - run + 2)
            if run >= 10 and seen.size * tie ** (run - 1) < 1e-6:
                times = recording.times[~np.isnan(values[0])]
                warnings.warn(
                    f"channel {name!r} is flat from time {format_time(times[start])} to "
                    f"{format_time(times[start + run - 1])}, so its sd there would be zero; if it "
                    "was not recording, mark those values with NaN",
                    stacklevel=stacklevel(),
                )


def _warn_of_strangers(recording: Recording, sets: list[list[int]]) -> None:
    seen = ~np.isnan(recording.y).reshape(-1, len(recording.channels))
    if seen.all(axis=1).any():
        return
    for a, b in np.argwhere(np.triu(seen.T.astype(float) @ seen == 0)):
        if any(a in group and b in group for group in sets):
            warnings.warn(
                f"channels {recording.channels[a]!r} and {recording.channels[b]!r} are never "
                "present at the same time of a trial, so the data do not determine their "
                "correlation. Check that they are on one clock, or leave one out",
                stacklevel=stacklevel(),
            )
            return

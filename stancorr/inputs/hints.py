"""Warnings about data that can be fitted, but whose fit would mislead."""

import re
import warnings

import numpy as np

from stancorr.user import stacklevel

from .names import listing
from .recording import Recording

_TRIGGER = re.compile(r"(sti|stim|status|trig|trigger|marker|event)s?[ _-]?\d*", re.IGNORECASE)
_OF_THE_BODY = r"([lr][ _-]?)?([hv]?eog|ecg|ekg|emg)([ _-].*|\d*[hvlr]?)"
_CONFOUND = r"csf|white_matter|global_signal|(trans|rot)_[xyz]|framewise_displacement|(std_)?dvars"
_USUAL_CODE = re.compile(r"-?99+(\.9+)?")


def warn_of_missing_codes(recording: Recording) -> None:
    """A value far beyond all the others, which is repeated or is all nines, is no measurement."""
    for name, values in zip(recording.channels, np.moveaxis(recording.y, 2, 0), strict=True):
        seen = values[np.isfinite(values)]
        for extreme in (seen.min(), seen.max()) if seen.size else ():
            rest = seen[seen != extreme]
            if not rest.size or not np.abs(rest - extreme).min() > np.ptp(rest) > 0:
                continue
            samples = np.any(recording.y == extreme, axis=2).sum()
            repeated = samples > 1 and len(np.unique(rest)) >= 10
            if repeated or _USUAL_CODE.fullmatch(f"{extreme:.7g}"):
                # From one place, so that Python shows it once for the file and the model.
                warnings.warn(
                    f"the value {extreme:.7g} occurs {np.sum(recording.y == extreme)} time(s), "
                    f"far beyond the others of channel {name!r}. If it stands for a missing "
                    f"value, read the file with missing={extreme:.7g}, or put NaN in its place",
                    stacklevel=1,
                )
                return


def warn_of_auxiliary(recording: Recording, *, from_lab: bool) -> None:
    """Many amplifiers call every channel EEG, and tables of regions may hold the confounds too."""
    pattern = _OF_THE_BODY if from_lab else _CONFOUND
    found = [name for name in recording.channels if re.fullmatch(pattern, name, re.IGNORECASE)]
    if 0 < len(found) < len(recording.channels) - 1:
        warnings.warn(
            f"channel {listing(found)} is named like an auxiliary one, but the file does not say "
            f"so, and it is kept. Leave it out with recording.drop(channels={found})",
            stacklevel=stacklevel(),
        )


def warn_of_triggers(recording: Recording) -> list[str]:
    """Warn of channels that hold event codes, and return their names."""
    series = np.moveaxis(recording.y, 2, 0).reshape(len(recording.channels), -1)
    varied = [len(np.unique(row[:: max(1, row.size // 500)])) > 20 for row in series]
    found = []
    for name, row, measured in zip(recording.channels, series, varied, strict=True):
        named = bool(_TRIGGER.fullmatch(name))
        if row.size < 20 or (measured and not named):
            continue
        seen = row[np.isfinite(row)]
        counts = np.unique(seen, return_counts=True)[1]
        if len(counts) < 2:
            continue
        resting = len(counts) <= 20 and counts.max() > 0.9 * seen.size and any(varied)
        if resting or (named and not np.any(seen % 1) and np.mean(np.diff(seen) == 0) > 0.5):
            found.append(name)
    if found:
        warnings.warn(
            f"channel {listing(found)} looks like a trigger, not a signal: it rests at one value "
            f"between a few codes. Leave it out with recording.drop(channels={found})",
            stacklevel=1,
        )
    return found


def warn_of_levels(recording: Recording) -> None:
    """Random walks correlate strongly over any stretch, even when their steps are independent.

    A walk's steps are uncorrelated, unlike those of a filtered signal, and with ρ its lag-one
    autocorrelation, n (1 − ρ) is below about 20 whatever its length n.
    """
    if len(recording.y) > 1:
        return
    walks = []
    for name, values in zip(recording.channels, recording.y[0].T, strict=True):
        seen = values[~np.isnan(values)]
        steps = np.diff(seen)
        if len(seen) < 30 or not steps[1:].std() > 0 or not steps[:-1].std() > 0:
            continue
        # A short stationary series can pass for a walk, so one without dates needs more evidence.
        most = min(20, len(seen) / (3 if recording.times.dtype.kind == "M" else 12))
        wanders = len(seen) * steps.var() / (2 * seen.var()) < most
        if wanders and abs(np.corrcoef(steps[1:], steps[:-1])[0, 1]) < 0.3:
            walks.append(name)
    if len(walks) >= len(recording.channels) / 2:
        warnings.warn(
            f"channels {listing(walks)} look like levels, such as prices, which wander together "
            "or apart by chance. Fit their changes: recording.returns(), or "
            "recording.returns('difference')",
            stacklevel=stacklevel(),
        )


def warn_of_outlying_trials(recording: Recording) -> None:
    """A few trials with an artefact in several channels can make up a whole correlation."""
    y, metadata = recording.y, recording.metadata
    if len(y) < 5 or y.shape[1] < 10:
        return
    # Each subject has an amplitude of their own.
    subjects = np.zeros(len(y))
    if metadata is not None and "subject" in metadata:
        subjects = metadata["subject"].factorize()[0]
    ratios = np.full((len(y), y.shape[2]), np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all-NaN slices
        for subject in np.unique(subjects):
            own = y[subjects == subject]
            if len(own) >= 5:
                peaks = np.nanmax(np.abs(own - np.nanmedian(own, axis=0)), axis=1)
                ratios[subjects == subject] = peaks / np.nanmedian(peaks, axis=0)
        ratios[~np.isfinite(ratios)] = np.nan
        # Where peaks vary widely as a matter of course, a high one is no exception.
        spread = 1.48 * np.nanmedian(np.abs(np.log(ratios)), axis=0)
        outlying = np.flatnonzero(np.any(ratios > np.maximum(4, np.exp(5 * spread)), axis=1))
    if outlying.size:
        listed = ", ".join(map(str, outlying))
        few = outlying.size <= 60
        warnings.warn(
            (f"trials {listed} (counting from 0)" if few else f"{outlying.size} trials")
            + f" reach up to {np.nanmax(ratios):.0f} times the usual peak, as blinks and other "
            "artefacts do, and can make up a correlation on their own. Leave them out"
            + f" with recording.drop(trials=[{listed}])" * few
            + ", or use likelihood='student-t'",
            stacklevel=stacklevel(),
        )

"""Task regressors from events, and fMRIPrep's confounds, both by nilearn."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from . import bids, epochs, marks
from .filtering import clock
from .metadata import among
from .names import find_name, label, listing, several

if TYPE_CHECKING:
    from .recording import Recording

_USUAL = ("motion", "high_pass", "wm_csf")


def responses(
    events: Any, seconds: np.ndarray, trials: int, wanted: Any, hrf: str | None
) -> dict[str, np.ndarray]:
    """The response to each type of event, of shape (trials, time). See `with_regressors`."""
    _require_nilearn("building regressors")
    from nilearn.glm.first_level import compute_regressor

    if hrf not in ("spm", "glover", None):
        raise ValueError(f"hrf must be 'spm', 'glover' or None, but is {hrf!r}")
    tables = [events] * trials if epochs.is_table(events) else several(events)
    if len(tables) != trials or not all(map(epochs.is_table, tables)):
        raise ValueError(
            f"events must be a DataFrame or a .tsv file, or a list with one for each of the "
            f"{trials} trials"
        )
    each = [_timings(epochs.as_table(table)) for table in tables]
    known = list(dict.fromkeys(name for own in each for name in own))
    wanted = wanted if isinstance(wanted, Mapping) else dict.fromkeys(several(wanted or known))
    names = {known[find_name(label(old), known, "event")]: new for old, new in wanted.items()}
    ticks, step = clock(seconds, "a regressor")
    scans = seconds[0] + step * np.arange(ticks[-1] + 1)
    found = {new or old: np.zeros((trials, len(seconds))) for old, new in names.items()}
    late = 0
    for trial, own in enumerate(each):
        for old in own.keys() & names.keys():
            late += np.sum(own[old][0] > scans[-1] + step)
            found[names[old] or old][trial] += compute_regressor(own[old], hrf, scans)[0][ticks, 0]
    if late:
        warnings.warn(
            f"{late} event(s) begin after the last sample, at {scans[-1]:g} s; check the sampling "
            "rate, and that the onsets are in seconds",
            stacklevel=2,
        )
    return found


def _timings(table: Any) -> dict[str, np.ndarray]:
    """For each type of event, the rows onset, duration and amplitude."""
    import pandas as pd

    if "duration" not in table:
        raise ValueError(f"the events need a column 'duration', but have {listing(list(table))}")
    events = epochs.as_events(table, 1)
    if events is None:
        return {}
    events = events.assign(
        duration=epochs.durations(events),
        modulation=pd.to_numeric(events.get("modulation", 1), errors="coerce"),
    )
    events = events[~np.logical_or(*marks.sort_out(events["label"].tolist()))]
    if np.any(events["duration"] < 0) or not np.isfinite(events["modulation"]).all():
        raise ValueError("each event needs a duration from 0, and a modulation that is a number")
    return {
        str(name): own[["time", "duration", "modulation"]].to_numpy(dtype=float).T
        for name, own in events.groupby("label", sort=False)
    }


def are_files(confounds: Any) -> bool:
    items = confounds if isinstance(confounds, list | tuple) else [confounds]
    return bool(items) and all(
        isinstance(item, os.PathLike) or (isinstance(item, str) and item.endswith(".tsv"))
        for item in items
    )


def read_confounds(path: Any, strategy: Any, series: np.ndarray) -> np.ndarray:
    """The chosen columns of fMRIPrep's table, with NaN for the volumes that it rules out."""
    _require_nilearn("reading fMRIPrep's confounds")
    from nilearn.interfaces.fmriprep import load_confounds

    file = Path(path).expanduser()
    run, confounds, _ = file.name.partition("_desc-confounds_")
    if not confounds:
        raise ValueError(
            f"{file.name} is not named like fMRIPrep's '_desc-confounds_timeseries.tsv'; give any "
            "other confounds as a DataFrame"
        )
    file.stat()
    try:
        # nilearn finds the table by the name of its image, which it does not open.
        table, kept = load_confounds(
            str(file.with_name(f"{run}_desc-preproc_bold.nii.gz")), **_options(strategy)
        )
    except (TypeError, ValueError, KeyError) as error:
        raise ValueError(f"{file.name}: nilearn cannot choose its confounds: {error}") from None
    values = np.array(table, dtype=float)
    length = len(values)
    if length > len(series) or not np.isnan(series[length:]).all():
        raise ValueError(
            f"{file.name} has {length} volumes, but the series has {len(series)}; regress before "
            "leaving any out"
        )
    if kept is not None:
        values[np.setdiff1d(np.arange(length), kept)] = np.nan
        warnings.warn(
            f"{length - len(kept)} volume(s) are before the steady state or are scrubbed, by "
            "fMRIPrep's confounds, and are now missing",
            stacklevel=2,
        )
    return values


def _options(strategy: Any) -> dict[str, Any]:
    if isinstance(strategy, Mapping):
        return {"strategy": _USUAL, **strategy}
    return {"strategy": _USUAL if strategy in (None, True) else tuple(several(strategy))}


def describe(strategy: Any) -> str:
    options = _options(strategy)
    return ", ".join([*options.pop("strategy"), *(f"{k}={v}" for k, v in options.items())])


def confounds_of(path: Path) -> Path:
    """The table that fMRIPrep wrote for the run of a file."""
    for place in bids.relatives(path, pipelines=True):
        for ending in ("timeseries", "regressors"):
            if file := next(bids.applicable(place, f"desc-confounds_{ending}.tsv"), None):
                return file
    raise ValueError(
        "no '_desc-confounds_timeseries.tsv' of its run lies beside it or under derivatives; read "
        "it without the confounds option, and give the table to recording.regress"
    )


def _timing_of(path: Path) -> tuple[float | None, float]:
    """The seconds between a run's volumes if a JSON file gives them, and the time of the first."""
    given = bids.settings(path, bids.suffix(path), "bold")
    step, rate, start = map(given.get, ("RepetitionTime", "SamplingFrequency", "StartTime"))
    if step is None and isinstance(rate, int | float) and rate > 0:
        step = 1 / rate
    if not (step is None or (isinstance(step, int | float) and step > 0)):
        raise ValueError(f"its RepetitionTime must be a positive number, but is {step!r}")
    return step, start if isinstance(start, int | float) else 0.0


def _require_nilearn(purpose: str) -> None:
    if find_spec("nilearn") is None:
        raise ValueError(f"{purpose} needs nilearn: pip install nilearn")


def with_regressors(recording: Recording, file: Path, wanted: Any, *, lenient: bool) -> Recording:
    """Build them from the run's events. With ``lenient``, it may lack some of those wanted."""
    if (found := bids.events(file, derived=True)) is None:
        raise ValueError(
            "no events.tsv applies to it; read it without the regressors option, and give the "
            "events to recording.with_regressors"
        )
    step, start = _timing_of(file)
    if np.array_equal(recording.times, np.arange(len(recording.times))):
        if step is None:
            raise ValueError(
                "its times are unknown; give it a column 'time' in seconds, or a BIDS name and a "
                "JSON file with its RepetitionTime"
            )
        recording = recording._retimed(step * recording.times)
    else:
        start = 0.0
    names = _wanted(wanted)
    if lenient and names:
        own = getattr(epochs.as_events(found, 1), "label", ())
        if not (names := {old: new for old, new in names.items() if among(old, set(own))}):
            return recording
    table = found.assign(onset=found["onset"] - start) if start else found
    return recording.with_regressors(table, names, rate=None if step is None else 1 / step)


def _wanted(regressors: Any) -> dict[str, str] | None:
    if regressors is True:
        return None
    if isinstance(regressors, Mapping):
        return {label(old): new for old, new in regressors.items()}
    return dict.fromkeys(map(label, several(regressors)), "")


def with_all_regressors(parts: list[Recording], wanted: Any) -> list[Recording]:
    """Give each run zeros for the types of event that only others have."""
    names = dict.fromkeys(name for part in parts for name in part.regressors)
    for old, new in (_wanted(wanted) or {}).items():
        if not (among(new or old, names) or among(f"{new or old}_events", names)):
            raise ValueError(f"no run has the event {old!r}")
    if lacking := [name for name in names if not all(name in p.regressors for p in parts)]:
        warnings.warn(
            f"some runs have no event {listing(lacking)}, so its regressor is zero there",
            stacklevel=2,
        )
    return [
        replace(part, regressors=dict.fromkeys(names, np.zeros(len(part.times))) | part.regressors)
        for part in parts
    ]

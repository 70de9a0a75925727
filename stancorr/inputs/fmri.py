"""Task regressors from events, and fMRIPrep's confounds, both by nilearn."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from . import bids, epochs, marks
from .filtering import clock
from .names import find_name, label, listing, several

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


def timing_of(path: Path) -> tuple[float | None, float]:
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
        raise ValueError(f"{purpose} needs nilearn: pip install 'stancorr[fmri]'")

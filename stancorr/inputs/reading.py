"""Turn what a user has, be it files or an object, into a Recording."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from . import artefacts, hints, study
from .combining import combine
from .files import mark_missing, read_file
from .folders import read_study
from .formats import eeglab
from .formats.mne_data import from_mne
from .formats.table.frames import from_pandas
from .formats.variables import flatten, from_variables
from .formats.xarray_data import from_xarray
from .metadata import among
from .names import label
from .notes import noting
from .recording import Recording

_LEVELLED = "moved the stretches between splices to one level"


def read(
    path: str | os.PathLike[str] | Sequence[Any],
    *,
    channels: Sequence[str] | None = None,
    time: str | None = None,
    trial: str | None = None,
    condition: str | None = None,
    channel: str | None = None,
    missing: float | Sequence[float] | None = None,
    header: int | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    regressors: bool | Sequence[str] | Mapping[str, str] = False,
    confounds: bool | Sequence[str] | Mapping[str, Any] = False,
) -> Recording:
    """Read a file, or the files of a study.

    The formats are delimited text, xlsx, Parquet, npy, npz, MATLAB, FieldTrip, EEGLAB, HDF5,
    netCDF, EDF, BDF, BrainVision and FIF.

    A table has a column for each channel, and optionally time, trial and condition columns.
    Most files need no option; where one is ambiguous, the error names the option to set.

    Parameters
    ----------
    path
        A file. Or a folder, a pattern such as "data/*.edf", or a list of files or Recordings,
        which are the subjects of one study: channels are matched by name, and BIDS names and
        ``participants.tsv`` become metadata.
    channels
        The channels to keep, in this order.
    time, trial, condition
        The columns or variables that hold these, where they have unusual names.
    channel
        In a table with a row for each channel and time, the column that names the channel.
    missing
        Numbers that stand for a missing value, such as -999.
    header
        The row of column names, counting from 1, or 0 if there is none.
    decimal
        "." or ",".
    dayfirst
        True if 01/02/2024 is in February, False if it is in January.
    encoding, delimiter
        Of a text file, such as "cp1251" and ";".
    sheet
        The name of a workbook's sheet.
    variable
        The array that holds the data, such as "lfp" or "session.lfp"; or, with ``channel``, the
        column that holds the values.
    axes
        That array's axis order, such as "channel,time,trial".
    regressors
        For fMRI in BIDS: build a regressor from each run's ``events.tsv`` for these types of event,
        or with True for all, as `Recording.with_regressors` does. The times become seconds.
    confounds
        Take each run's fMRIPrep confounds out, as `Recording.regress` does with this ``strategy``.
    """
    if isinstance(channels, str):
        channels = [channels]
    options: dict[str, Any] = {"channels": channels, "missing": missing, "time": time}
    options |= {"trial": trial, "condition": condition, "channel": channel, "header": header}
    options |= {"decimal": decimal, "dayfirst": dayfirst, "encoding": encoding, "sheet": sheet}
    options |= {"delimiter": delimiter, "variable": variable, "axes": axes}
    options |= {"regressors": regressors, "confounds": confounds}
    source: Any = list(path) if isinstance(path, Iterator) else path
    if isinstance(source, list | tuple) and not all(map(_is_path, source)):
        if regressors or confounds:
            raise ValueError(
                "the regressors and confounds options need files; for recordings in memory, use "
                "their methods with_regressors and regress"
            )
        parts = [
            read(item, **options)
            if _is_path(item)
            else mark_missing(_from_object(item, channels, condition), missing)
            for item in source
        ]
        return _join(parts, subjects=True)
    joined = read_study(source, **options)
    return read_file(source, **options) if joined is None else joined[0]


def _from_object(item: Any, channels: Any, condition: str | None) -> Recording:
    if "mne" in _families(item):
        return study.with_condition(_from_mne(item, channels, condition), condition)
    recording = as_recording(item).select(channels=channels)
    named = among(condition, recording.metadata) or among(condition, recording.events)
    return study.with_condition(recording, condition) if named else recording


def _from_mne(data: Any, channels: Any, condition: str | None = None) -> Recording:
    recording = from_mne(data, channels, condition)
    if channels is None:
        hints.warn_of_auxiliary(recording, from_lab=True)
    return recording


def for_analysis(y: Any, times: Any = None, channels: Any = None) -> Recording:
    """Like `as_recording`, for a model or a test, to which a jump at a splice would be coupling."""
    recording = as_recording(y, times, channels)
    if len(recording.channels) < 2 or np.isinf(recording.y).any():
        return recording  # It will be refused.
    spliced = np.any(recording.splices[:, :, np.newaxis], axis=1, keepdims=True)
    if spliced.any() and _LEVELLED not in recording.steps:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Empty channels
            level = np.nanmean(recording.y, axis=1, keepdims=True)
        values = np.where(spliced, recording.demean().y + level, recording.y)
        recording = replace(recording, y=values, steps=(*recording.steps, _LEVELLED))
    artefacts.warn_of_bright_starts(recording)
    artefacts.warn_of_jumps(recording)
    artefacts.warn_of_signs(recording)
    return recording


def as_recording(y: Any, times: Any = None, channels: Any = None) -> Recording:
    """Make a Recording of an array, a pandas, xarray or MNE object, a path, or a list of them.

    ``times`` replaces the times that ``y`` carries. ``channels`` selects among its channels if
    it has all those names, and otherwise names them.
    """
    families = _families(y)
    listed = y if isinstance(y, list | tuple) else ()
    if isinstance(channels, Iterator):
        channels = list(channels)
    wanted = [label(name) for name in channels] if np.ndim(channels) == 1 else None

    def among(names: Any) -> list[str] | None:
        return wanted if wanted and set(wanted) <= set(map(label, names)) else None

    if isinstance(y, Recording):
        recording = y
    elif _is_path(y) or (listed and _is_path(listed[0])):
        recording = read(y)
    elif any(map(_is_labelled, listed)):
        # A table is a trial, as an array is. A whole recording is a subject's.
        whole = all(isinstance(item, Recording) or "mne" in _families(item) for item in y)
        recording = _join([_list_item(item, wanted) for item in y], subjects=whole)
    elif "pandas" in families:
        # Times that belong to the rows must be sorted with them.
        by_row, times = (times, None) if np.shape(times) == (len(y),) else (None, times)
        recording = from_pandas(y, among(getattr(y, "columns", ())), by_row)
    elif "xarray" in families:
        recording, times = from_xarray(y, times=times), None
    elif "mne" in families:
        recording = _from_mne(y, among(getattr(y, "ch_names", ())))
    elif isinstance(y, Mapping):
        variables = {name: np.asarray(value) for name, value in y.items()}
        eeg = eeglab.find(flatten(variables), None)
        recording = from_variables(variables) if eeg is None else eeglab.from_fields(eeg, None)
    else:
        return Recording(y, times, channels)
    if among(recording.channels):
        recording = recording.select(channels=wanted)
    elif channels is not None:
        if wanted and set(wanted) & set(recording.channels):
            recording.select(channels=wanted)  # raises, naming the one that is misspelled
        recording = replace(recording, channels=channels)
    return recording if times is None else recording._retimed(times)


def _is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def _families(item: Any) -> set[str]:
    return {base.__module__.partition(".")[0] for base in type(item).__mro__}


def _is_labelled(item: Any) -> bool:
    """Whether an element of a list is a table or recording with names, and not a bare array."""
    if "pandas" in _families(item):
        return item.ndim == 2 and list(item.columns) != list(range(item.shape[1]))
    named = "xarray" in _families(item) and item.coords and len(item.dims) > 1
    return bool(named or isinstance(item, Recording) or "mne" in _families(item))


def _list_item(item: Any, channels: list[str] | None) -> Recording:
    if "pandas" in _families(item):
        if not _is_labelled(item):
            return Recording(item)
        if item.index.dtype.kind in "iu" and item.index.name is None:
            item = item.reset_index(drop=True)  # The row numbers of the table that it came from.
        if channels and set(channels) <= set(map(label, item.columns)):
            return from_pandas(item, channels)
    elif "mne" in _families(item) and channels and set(channels) <= set(item.ch_names):
        return from_mne(item, channels)
    return as_recording(item)


def _join(parts: list[Recording], *, subjects: bool) -> Recording:
    notes: list[str] = []
    if subjects:
        parts = [study.described(part, {"subject": n}) for n, part in enumerate(parts, 1)]
        # One person's recordings are listed one by one, and whole groups may be numbered alike.
        if any(
            part.metadata is not None and part.metadata["subject"].nunique() > 1 for part in parts
        ):
            with noting() as notes:
                parts = study.tell_apart(parts, [*map(str, range(len(parts)))], "the list's items")
    recording = combine(parts, [f"item {index} of the list" for index in range(len(parts))])
    return replace(recording, notes=(*recording.notes, *notes)) if notes else recording

"""Make a Recording of the named arrays in a NumPy, MATLAB or HDF5 file."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stancorr.inputs.names import find_name, label, listing
from stancorr.inputs.recording import Recording

from . import eeglab
from .axes import AXES, arrange, match_axes, parse_axes
from .table.roles import role

_NAMES = {
    "data": "y|data|trials?|avg|individual",
    "time": "times?|t|timestamps|dates?",
    "channel": "channels?|chans?|(ch|chan|channel)_?(names|labels)|label|labels|names",
    "condition": "conditions?|cond|trialinfo",
    "rate": "fs|srate|sfreq|fsample|rate|sampl(e|ing)_?rate",
    "lengths": "t|(trial_?)?lengths",
}
# FieldTrip's names for the axes.
_DIMORD = {"rpt": "trial", "subj": "trial", "chan": "channel", "time": "time"}


def from_variables(
    variables: dict[str, Any],
    *,
    variable: str | None = None,
    time: str | None = None,
    condition: str | None = None,
    axes: str | Sequence[str] | None = None,
    path: Path | None = None,
) -> Recording:
    """Find the data and its labels among a file's variables. See `stancorr.read`."""
    flat = _flatten(variables)
    if (scope := eeglab.find(flat, variable)) is not None:
        fields = {key[len(scope) :]: item for key, item in flat.items() if key.startswith(scope)}
        return eeglab.from_fields(fields, path, axes=axes, time=time, condition=condition)
    name = _data_name(flat, variable)
    scope = name[: name.rfind(".") + 1]
    y, used = flat.pop(name), {}

    def companion(purpose: str, given: str | None = None) -> Any:
        if given is not None:
            given = scope + given if scope + given in flat else given.replace("/", ".")
            keys = [list(flat)[find_name(given, list(flat), "variable")]]
        else:
            pattern = f"({re.escape(scope)})?({_NAMES[purpose]})"
            keys = [key for key in flat if re.fullmatch(pattern, key, re.IGNORECASE)]
        for key in sorted(keys, key=lambda key: (not key.startswith(scope), "label" in key)):
            if flat[key] is None:
                raise ValueError(_unreadable(key))
            if len(np.atleast_1d(flat[key]) if isinstance(flat[key], np.ndarray) else flat[key]):
                used[purpose] = key
                return flat.pop(key)
        return None

    columns: dict[str, Any] = {}
    for key in [key for key in flat if re.fullmatch(_NAMES["lengths"], key[len(scope) :].lower())]:
        if key != time and (split := _split_trials(y, flat[key], axes)):
            (y, columns), axes = split, None
            del flat[key]
            break
    times, rate = companion("time", time), companion("rate")
    channels, conditions = companion("channel"), companion("condition", condition)
    fieldtrip = used.get("channel") == f"{scope}label"
    if isinstance(y, list):
        by_rows = fieldtrip and name.endswith("trial")
        order = parse_axes(axes or (AXES[:0:-1] if by_rows else AXES[1:]), 2)
        y = [arrange(trial, order) for trial in y]
        if isinstance(times, list):
            times = _longest_times(times)
    elif isinstance(dimord := flat.get(f"{scope}dimord"), str):
        axes = axes or _from_dimord(dimord, y.ndim)
    if isinstance(conditions, np.ndarray) and conditions.ndim == 2:
        # FieldTrip's trialinfo has a row for each trial: a code, and then whatever else.
        single = isinstance(y, list) and len(y) == 1
        if min(conditions.shape) > 1 or (single and len(conditions) == 1):
            stem = used["condition"].rpartition(".")[2]
            columns |= {f"{stem}{n}": values for n, values in enumerate(conditions.T[1:], 2)}
            conditions = conditions[:, 0]
    times, channels, conditions = map(_vector, (times, channels, conditions))
    if condition is None and _are_measurements(conditions):
        columns[used["condition"].rpartition(".")[2] + "1"], conditions = conditions, None
    if not isinstance(y, list):
        # "labels" is as often one for each trial as one for each channel.
        if (
            conditions is None
            and channels is not None
            and len({*map(str, channels)}) < len(channels)
        ):
            channels, conditions = None, channels
        y = arrange(
            y, parse_axes(axes, y.ndim) if axes else match_axes(y, conditions, times, channels)
        )

    recording = Recording(y, times, channels, conditions)
    if times is None and rate is not None:
        if (
            isinstance(rate, np.ndarray)
            and rate.size == 1
            and rate.dtype.kind in "fiu"
            and rate > 0
        ):
            recording = replace(recording, times=recording.times / float(rate.item()))
        else:
            warnings.warn(f"{used['rate']!r} is no sampling rate, and is not used", stacklevel=2)
    columns |= _per_trial(flat, scope, len(recording.y))
    if "condition" in columns and conditions is not None:  # Another variable was chosen.
        columns["metadata_condition"] = columns.pop("condition")
    return replace(recording, metadata=columns) if columns else recording


def _per_trial(flat: dict[str, Any], scope: str, trials: int) -> dict[str, Any]:
    """The other variables that have a value for each trial, or name the subject or session."""
    columns = {}
    for key, value in flat.items():
        name = key.removeprefix(scope).removeprefix("metadata.")
        if "." in name or value is None:
            continue
        values = _vector(value)[: trials + 1]
        if not all(np.isscalar(item) for item in values):
            continue
        if len(values) == trials > 1 or (len(values) == 1 and role(name) == "block"):
            values = np.resize(values, trials)
            if values.dtype.kind in "fiubUSM":
                text = values.dtype.kind == "S"
                columns[name] = [label(item) for item in values] if text else values
    return columns


def _are_measurements(values: Any) -> bool:
    """Whether supposed labels are numbers like reaction times, which no two trials share."""
    numeric = isinstance(values, np.ndarray) and values.dtype.kind == "f" and len(values) > 4
    return numeric and bool(np.any(values % 1)) and len(np.unique(values)) == values.size


def _split_trials(y: Any, lengths: Any, axes: Any) -> tuple[list[Any], dict[str, Any]] | None:
    """Trials that follow each other in a matrix, or in one for each subject, by their lengths."""
    subjects = isinstance(y, list)
    if subjects and isinstance(lengths, np.ndarray):
        lengths = list(lengths.ravel())
    matrices, each = (y, lengths) if subjects else ([y], [lengths])
    if not isinstance(each, list) or len(each) != len(matrices):
        return None
    trials, owners = [], []
    for number, (matrix, own) in enumerate(zip(matrices, each, strict=True), 1):
        counts = np.ravel(own) if isinstance(own, np.ndarray | np.number) else np.array([])
        if matrix.ndim != 2 or counts.dtype.kind not in "fiu" or not np.all(counts > 1):
            return None
        if axes:
            matrix = arrange(matrix, parse_axes(axes, 2))
        elif counts.sum(dtype=float) == matrix.shape[1] != matrix.shape[0]:
            matrix = matrix.T
        if counts.sum(dtype=float) != len(matrix) or np.any(counts % 1):
            return None
        trials += np.split(matrix, np.cumsum(counts.astype(int))[:-1])
        owners += [number] * len(counts)
    return trials, {"subject": owners} if subjects else {}


def _from_dimord(dimord: str, rank: int) -> list[str]:
    parts = dimord.split("_")
    if not set(parts) <= set(_DIMORD) or "time" not in parts:
        raise ValueError(
            f"its axes are {dimord!r}, so it is no time series of channels; save the data from "
            "ft_preprocessing or ft_timelockanalysis"
        )
    return [_DIMORD[part] for part in parts[-rank:]]


def _flatten(variables: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for name, value in variables.items():
        nested = isinstance(value, dict)
        flat.update(_flatten(value, f"{prefix}{name}.") if nested else {prefix + name: value})
    return flat


def _unreadable(name: str) -> str:
    return (
        f"variable {name!r} holds objects, which are not loaded. Save plain numbers or text: "
        "astype(float) or astype(str) in NumPy; table2array or cellstr in MATLAB"
    )


def _is_matrix(value: Any) -> bool:
    if isinstance(value, list):
        return bool(value) and all(
            _is_matrix(item) and getattr(item, "ndim", 0) == 2 for item in value
        )
    numeric = isinstance(value, np.ndarray) and value.dtype.kind in "fiuc"
    return numeric and sum(size > 1 for size in value.shape) > 1


def _data_name(flat: dict[str, Any], wanted: str | None) -> str:
    names = [name for name, value in flat.items() if _is_matrix(value)]
    if wanted is not None:
        wanted = wanted.strip("/").replace("/", ".")
        inside = [name for name in names if name.startswith(f"{wanted}.")]
        if not inside:
            return names[find_name(wanted, names, "data variable")]
        names = inside
    for name, value in flat.items():
        # Another matrix must not stand in for data that is there but cannot be read.
        if wanted is None and name.split(".")[-1] in ("y", "data"):
            if value is None:
                raise ValueError(_unreadable(name))
            if isinstance(value, str):
                raise ValueError(f"the data is kept apart, in {value!r}; save it in one file")
    usual = [name for name in names if re.fullmatch(_NAMES["data"], name.split(".")[-1].lower())]
    # Beside the trials, FieldTrip keeps their average.
    usual = [name for name in usual if name.split(".")[-1] != "avg"] or usual
    if len(usual or names) == 1:
        return (usual or names)[0]
    if names:
        raise ValueError(f"any of {listing(names)} could be the data; set the variable option")
    for name, value in flat.items():
        if value is None:
            raise ValueError(_unreadable(name))
    shapes = ", ".join(f"{k} {v.shape}" for k, v in flat.items() if isinstance(v, np.ndarray))
    raise ValueError(
        "no variable is an array of numbers with 3 dimensions (trials, time, channels) or "
        f"2 (time, channels); found {shapes or 'none'}"
    )


def _vector(value: Any) -> Any:
    if isinstance(value, list):
        return [
            item.item() if isinstance(item, np.ndarray) and item.size == 1 else item
            for item in value
        ]
    return None if value is None else np.atleast_1d(np.squeeze(value))


def _longest_times(each: list[Any]) -> np.ndarray:
    if not all(isinstance(times, np.ndarray) and times.dtype.kind in "fiu" for times in each):
        raise ValueError("the times must be a vector of numbers for each trial")
    grids = [np.ravel(times) for times in each]
    longest = max(grids, key=len)
    if not all(np.allclose(times, longest[: len(times)], rtol=0, atol=1e-6) for times in grids):
        raise ValueError("the trials start at different times; cut them to a common start")
    return longest

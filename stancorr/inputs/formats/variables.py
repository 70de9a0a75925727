"""Make a Recording of the named arrays in a NumPy, MATLAB or HDF5 file."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stancorr.inputs.epochs import borne_out
from stancorr.inputs.metadata import among
from stancorr.inputs.names import find_name, label, listing
from stancorr.inputs.recording import Recording

from . import ragged
from .axes import AXES, arrange, match_axes, parse_axes
from .table.roles import role

_NAMES = {
    "data": "y|data|trials?|avg|individual",
    "time": "times?|t|timestamps|dates?",
    "channel": "channels?|chans?|(ch|chan|channel)_?(names|labels)|label|labels|names",
    "condition": "conditions?|cond|trialinfo",
    "rate": "fs|srate|sfreq|fsample|rate|sampl(e|ing)_?rate",
    "pieces": "t|(trial_?|session_?|run_?)?lengths|n_?samples|ind(ices|exes)|idx(_data)?|sampleinfo"
    "|(trial|epoch|session|run|block|subject)s?(_?(ids?|idx|index|labels?))?",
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
) -> Recording:
    """Find the data and its labels among a file's variables. See `stancorr.read`."""
    flat = flatten(variables)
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
    notes: list[str] = []
    onsets = None
    for key in [key for key in flat if re.fullmatch(_NAMES["pieces"], key[len(scope) :].lower())]:
        if key != time and (split := ragged.split(y, flat[key], key[len(scope) :], axes)):
            (y, columns), axes = split, None
            notes.append(f"{name!r} is cut into {len(y)} trials, as {key!r} says")
            del flat[key]
            break
    times, rate = companion("time", time), companion("rate")
    # A condition such as "trialinfo2" is no variable, but a column of one.
    table = re.fullmatch(r"(.*\D)(\d+)", condition or "")
    table = None if among(condition, [key.removeprefix(scope) for key in flat]) else table
    if table and not among(table[1], [key.removeprefix(scope) for key in flat]):
        table = None
    channels = companion("channel")
    conditions = companion("condition", table[1] if table else condition)
    fieldtrip = used.get("channel") == f"{scope}label"
    if isinstance(y, list):
        by_rows = fieldtrip and name.endswith("trial") and not notes
        order = parse_axes(axes or (AXES[:0:-1] if by_rows else AXES[1:]), 2)
        y = [arrange(trial, order) for trial in y]
        if isinstance(times, list):
            y, times, onsets = ragged.align(y, times)
    elif isinstance(dimord := flat.get(f"{scope}dimord"), str):
        axes = axes or _from_dimord(dimord, y.ndim)
    if isinstance(conditions, np.ndarray) and conditions.ndim == 2:
        # FieldTrip's trialinfo has a row for each trial: a code, and then whatever else.
        single = isinstance(y, list) and len(y) == 1
        if min(conditions.shape) > 1 or (single and len(conditions) == 1):
            stem = used["condition"].rpartition(".")[2]
            each = {f"{stem}{n}": values for n, values in enumerate(conditions.T, 1)}
            chosen = find_name(str(condition), list(each), "column") if table else 0
            conditions, table = each.pop(list(each)[chosen]), None
            columns |= each
    if table and table[2] != "1":
        raise ValueError(f"there is no column {condition!r}: {table[1]!r} has only one")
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
    sampled: Any = flat.get(f"{scope}sampleinfo")
    if (
        fieldtrip
        and getattr(sampled, "shape", ()) == (len(recording.y), 2)
        and len(recording.times) > 1
    ):
        first = np.argmin(np.isnan(recording.y).all(axis=2), axis=1)
        # Resampling leaves the old numbers in some versions, which the trials' lengths show.
        if np.all(np.diff(sampled).ravel() < len(recording.times)):
            onsets = (sampled[:, 0] - 1) * np.median(np.diff(recording.times)) - recording.times[
                first
            ]
    regressors = _per_sample(flat, scope, recording.y.shape[:2]) if not fieldtrip else {}
    origins = None if onsets is None else borne_out(recording.y, recording.times, onsets)
    spare = [
        key for key in flat if key.removeprefix(scope).removeprefix("metadata.") not in columns
    ]
    spare = (
        [key for key in spare if getattr(flat[key], "size", 0) > 1]
        if not (fieldtrip or scope)
        else []
    )
    if spare:
        notes.append(f"the data is {name!r}, and variable {listing(spare)} is not used")
    return replace(
        recording,
        metadata=columns or None,
        regressors={n: x for n, x in regressors.items() if n not in (*columns, "condition")},
        origins=origins,
        notes=(*notes,),
    )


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


def _per_sample(flat: dict[str, Any], scope: str, shape: tuple[int, ...]) -> dict[str, Any]:
    """Take out the regressors: each of shape (trials, time), or stacked and named."""
    found = {}
    stacked, names = flat.get(f"{scope}regressors"), _vector(flat.get(f"{scope}regressor_names"))
    if names is not None and getattr(stacked, "shape", ()) == (*shape, len(names)):
        del flat[f"{scope}regressors"], flat[f"{scope}regressor_names"]
        flat |= {scope + label(name): np.asarray(stacked)[..., k] for k, name in enumerate(names)}
    for key, value in list(flat.items()):
        fits = key.startswith(scope) and getattr(value, "shape", ()) == shape and shape[0] > 1
        if fits and value.dtype.kind in "fiub" and not np.isinf(value).any():
            found[key.removeprefix(scope)] = flat.pop(key)
    return found


def _are_measurements(values: Any) -> bool:
    """Whether supposed labels are numbers like reaction times, which no two trials share."""
    numeric = isinstance(values, np.ndarray) and values.dtype.kind == "f" and len(values) > 4
    return numeric and bool(np.any(values % 1)) and len(np.unique(values)) == values.size


def _from_dimord(dimord: str, rank: int) -> list[str]:
    parts = dimord.split("_")
    if not set(parts) <= set(_DIMORD) or "time" not in parts:
        raise ValueError(
            f"its axes are {dimord!r}, so it is no time series of channels; save the data from "
            "ft_preprocessing or ft_timelockanalysis"
        )
    return [_DIMORD[part] for part in parts[-rank:]]


def flatten(variables: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for name, value in variables.items():
        nested = isinstance(value, dict)
        flat.update(flatten(value, f"{prefix}{name}.") if nested else {prefix + name: value})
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

"""Make a Recording of the named arrays in a NumPy or MATLAB file."""

import math
import re
import warnings
import zipfile
from collections.abc import Sequence
from itertools import permutations
from pathlib import Path
from typing import IO, Any

import numpy as np

from . import limits
from .recording import Recording, find_name, listing

AXES = ("trial", "time", "channel")
_NAMES = {
    "data": "y|data|trials?",
    "time": "times?|t|timestamps|dates?",
    "channel": "channels?|chans?|(ch|chan|channel)_?(names|labels)|label|labels|names",
    "condition": "conditions?|cond|trialinfo",
    "rate": "fs|srate|sfreq|fsample|rate|sampl(e|ing)_?rate",
}


def axis_of(name: Any) -> str | None:
    """Which of ``AXES`` a dimension's name stands for."""
    patterns = (
        "trial|epoch|repeat|repetition|run|subject",
        "time|t|date|datetime|timestamp|sample",
        "channel|chan|ch|ch_name|sensor|electrode|region|roi|variable|asset",
    )
    text = str(name).strip().casefold()
    found = (a for a, p in zip(AXES, patterns, strict=True) if re.fullmatch(f"({p})s?", text))
    return next(found, None)


def arrange(values: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    """Transpose an array whose axes are ``axes`` to the order of ``AXES``."""
    return values.transpose([axes.index(axis) for axis in AXES if axis in axes])


def load_numpy(path: Path) -> dict[str, Any]:
    """The arrays of an npy or npz file. One that needs pickle is not loaded, and is None."""
    if not zipfile.is_zipfile(path):
        with path.open("rb") as file:
            return {"y": _load_array(file)}
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.check_size(size, 8 * limits.ARRAY_VALUES, "bytes unpacked")
        return {
            name.removesuffix(".npy"): _load_array(archive.open(name))
            for name in archive.namelist()
            if name.endswith(".npy")
        }


def _load_array(file: IO[bytes]) -> np.ndarray | None:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    limits.check_size(math.prod(shape), limits.ARRAY_VALUES, "values")
    file.seek(0)
    return None if dtype.hasobject else npy.read_array(file, allow_pickle=False)


def from_variables(
    variables: dict[str, Any],
    *,
    variable: str | None = None,
    time: str | None = None,
    condition: str | None = None,
    axes: str | Sequence[str] | None = None,
) -> Recording:
    """Find the data and its labels among a file's variables. See `stancorr.read`."""
    flat = _flatten(variables)
    name = _data_name(flat, variable)
    scope = name[: name.rfind(".") + 1]
    y = flat.pop(name)

    def companion(purpose: str, given: str | None = None) -> Any:
        if given is not None:
            keys = [list(flat)[find_name(given, list(flat), "variable")]]
        else:
            pattern = f"({re.escape(scope)})?({_NAMES[purpose]})"
            keys = [key for key in flat if re.fullmatch(pattern, key, re.IGNORECASE)]
        for key in sorted(keys, key=lambda key: (not key.startswith(scope), "label" in key)):
            if flat[key] is None:
                raise ValueError(_unreadable(key))
            if len(np.atleast_1d(flat[key]) if isinstance(flat[key], np.ndarray) else flat[key]):
                return flat[key]
        return None

    times, rate = companion("time", time), companion("rate")
    channels, conditions = companion("channel"), companion("condition", condition)
    if f"{scope}srate" in flat and f"{scope}pnts" in flat:  # EEGLAB
        axes = axes or ("channel", "time", "trial")[: np.ndim(y)]
        channels = flat.get(f"{scope}chanlocs.labels")
        times = None if times is None else times / 1000
    if isinstance(y, list):
        fieldtrip = name.endswith("trial") and f"{scope}label" in flat
        order = _parse_axes(axes or (AXES[:0:-1] if fieldtrip else AXES[1:]), 2)
        y = [arrange(trial, order) for trial in y]
        if isinstance(times, list):
            times = _longest_times(times)
        if fieldtrip and np.ndim(conditions) == 2 and len(conditions) == len(y):
            conditions = conditions[:, 0]
    times, channels, conditions = map(_vector, (times, channels, conditions))
    if not isinstance(y, list):
        # "labels" is as often one for each trial as one for each channel.
        if conditions is None and channels is not None and len(set(channels)) < len(channels):
            channels, conditions = None, channels
        order = _parse_axes(axes, y.ndim) if axes else _match_axes(y, conditions, times, channels)
        y = arrange(y, order)
    recording = Recording(y, times, channels, conditions)
    if times is None and rate is not None and np.size(rate) == 1 and np.ravel(rate)[0] > 0:
        times = recording.times / float(np.ravel(rate)[0])
        return Recording(recording.y, times, channels, conditions)
    return recording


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
        return bool(value) and all(_is_matrix(item) and np.ndim(item) == 2 for item in value)
    numeric = isinstance(value, np.ndarray) and value.dtype.kind in "fiuc"
    return numeric and sum(size > 1 for size in value.shape) > 1


def _data_name(flat: dict[str, Any], wanted: str | None) -> str:
    names = [name for name, value in flat.items() if _is_matrix(value)]
    if wanted is not None:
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
        return [np.ravel(item)[0] if np.size(item) == 1 else item for item in value]
    return None if value is None else np.atleast_1d(np.squeeze(value))


def _longest_times(each: list[Any]) -> np.ndarray:
    grids = [np.ravel(times) for times in each]
    longest = max(grids, key=len)
    if not all(np.allclose(times, longest[: len(times)], rtol=0, atol=1e-6) for times in grids):
        raise ValueError("the trials start at different times; cut them to a common start")
    return longest


def _parse_axes(axes: str | Sequence[str], rank: int) -> Sequence[str]:
    given = re.split(r"[\s,]+", axes.strip()) if isinstance(axes, str) else axes
    order = [axis_of(name) or "" for name in given]
    if sorted(order) != sorted(AXES[-rank:]) or rank > 3:
        raise ValueError(
            f"axes must name each of the array's {rank} axes once, like "
            f"{','.join(AXES[-rank:])!r}, but is {axes!r}"
        )
    return order


def _match_axes(y: np.ndarray, *labels: Any) -> Sequence[str]:
    """The axis order that fits the labels' lengths: the usual one, or else the only one."""
    if y.ndim > 3:
        raise ValueError(f"the data must have 2 or 3 dimensions, but has shape {y.shape}")
    sizes = {axis: len(v) for axis, v in zip(AXES, labels, strict=True) if v is not None}
    usual = AXES[-y.ndim :]
    fitting = [
        order
        for order in permutations(usual)
        if all(sizes.get(axis, size) == size for axis, size in zip(order, y.shape, strict=True))
    ]
    if not fitting or usual in fitting:
        return usual
    if len(fitting) > 1:
        options = " or ".join(repr(",".join(order)) for order in fitting)
        raise ValueError(f"the axes of shape {y.shape} could be {options}; set the axes option")
    warnings.warn(f"by their labels, the axes are ({', '.join(fitting[0])})", stacklevel=2)
    return fitting[0]

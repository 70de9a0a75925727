"""EEGLAB's EEG structure, from a .set or a .mat file, with its values in its own unit."""

from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from stancorr.inputs import limits
from stancorr.inputs.metadata import reconcile
from stancorr.inputs.names import find_name, label, listing
from stancorr.inputs.recording import Recording

from .axes import arrange, parse_axes

_BOOKKEEPING = {"type", "latency", "epoch", "urevent", "duration"}
# What describes the whole data set, and its name as metadata.
_ABOUT = {"subject": "subject", "group": "group", "session": "session", "condition": "dataset"}


def find(flat: dict[str, Any], variable: str | None) -> str | None:
    """The prefix of the EEG structure's fields, unless there is none or other data is wanted."""
    scopes = [key[:-4] for key in flat if key.rpartition(".")[2] == "pnts"]
    scopes = [scope for scope in scopes if f"{scope}srate" in flat and f"{scope}data" in flat]
    if variable is not None:
        scopes = [scope for scope in scopes if variable in (scope[:-1], f"{scope}data")]
    # ALLEEG holds several data sets, so each of its fields is a list.
    single = [scope for scope in scopes if not isinstance(flat[f"{scope}pnts"], list)]
    if len(single) > 1:
        raise ValueError(
            f"any of {listing([scope[:-1] for scope in single])} could be the data; set the "
            "variable option"
        )
    if scopes and not single:
        raise ValueError("it holds several EEGLAB data sets; save each as a file of one folder")
    return single[0] if single else None


def from_fields(
    eeg: dict[str, Any],
    path: Path | None,
    *,
    axes: str | Sequence[str] | None,
    time: str | None,
    condition: str | None,
) -> Recording:
    """Epochs are labelled by the event at their time zero. Continuous data keep their events."""
    rate = _number(eeg["srate"])
    if not 0 < rate < np.inf:
        raise ValueError("its EEGLAB field srate is no sampling rate")
    y = _load_fdt(eeg, path) if isinstance(eeg["data"], str) else eeg["data"]
    if not isinstance(y, np.ndarray) or y.ndim not in (2, 3) or not y.size:
        raise ValueError("its EEGLAB field data is no array of channels, times and trials")
    y = arrange(y, parse_axes(axes or ("channel", "time", "trial")[: y.ndim], y.ndim))
    trials, length = len(y) if y.ndim == 3 else 1, y.shape[-2]

    start = _number(eeg.get("xmin"))
    own = eeg[list(eeg)[find_name(time, list(eeg), "field")]] if time else eeg.get("times")
    if (
        isinstance(own, np.ndarray)
        and own.dtype.kind in "fiu"
        and (time or np.isnan(start))
        and own.size
    ):
        times = own.ravel() / 1000
    else:
        times = np.nan_to_num(start) + np.arange(length) / rate

    fields = _struct(eeg, "event")
    conditions, columns, events = None, {}, None
    if {"type", "latency"} <= set(fields):
        labels = ["n/a" if kind is None else label(kind) for kind in fields["type"]]
        samples = np.array([_number(latency) for latency in fields["latency"]]) - 1
        others = {name: values for name, values in fields.items() if name not in _BOOKKEEPING}
        if trials > 1 or times[0] < 0:
            locking = _locking_events(samples, fields.get("epoch"), trials, times, rate)
            if any(index is not None for index in locking):
                conditions = ["n/a" if i is None else labels[i] for i in locking]
                columns = {
                    n: [None if i is None else v[i] for i in locking] for n, v in others.items()
                }
        else:
            table = others | {"time": times[0] + samples / rate, "label": labels}
            timed = np.flatnonzero(np.isfinite(samples))
            events = {name: [values[i] for i in timed] for name, values in table.items()}
    for field, name in _ABOUT.items():
        if (value := _scalar(eeg.get(field))) is not None:
            columns[name] = [value] * trials
    for name, value in eeg.items():
        if name == condition and isinstance(value, list | np.ndarray) and name not in columns:
            columns[name] = [
                _scalar(item) for item in (value if isinstance(value, list) else value.ravel())
            ]
    names = eeg.get("chanlocs.labels")
    names = [names] if isinstance(names, str) else names if isinstance(names, list) else None
    return Recording(y, times, names, *reconcile(conditions, columns, condition), events=events)


def _locking_events(
    samples: np.ndarray, epochs: list[Any] | None, trials: int, times: np.ndarray, rate: float
) -> list[int | None]:
    """The index of each epoch's event nearest time zero. Latencies run through the epochs."""
    owners = samples // len(times) if epochs is None else np.array([*map(_number, epochs)]) - 1
    distance = np.abs(times[0] + (samples - owners * len(times)) / rate)
    own = [np.flatnonzero((owners == trial) & np.isfinite(distance)) for trial in range(trials)]
    return [int(each[distance[each].argmin()]) if each.size else None for each in own]


def _load_fdt(eeg: dict[str, Any], path: Path | None) -> np.ndarray:
    """The samples that EEGLAB keeps beside the .set file, as single-precision numbers."""
    name = PureWindowsPath(eeg["data"]).name
    # Renaming a pair of files leaves the old name inside, which may now be another subject's.
    places = [path.with_suffix(".fdt"), path.parent / name] if path else []
    file = next((place for place in places if place.suffix == ".fdt" and place.is_file()), None)
    if file is None:
        raise ValueError(
            f"the data is kept apart, in {name!r}; put that .fdt file in the same folder"
        )
    sizes = [_number(eeg.get(field, 1)) for field in ("nbchan", "pnts", "trials")]
    if (
        not all(size >= 1 and size % 1 == 0 for size in sizes)
        or 4 * np.prod(sizes) != file.stat().st_size
    ):
        raise ValueError(
            f"{file.name} is damaged or belongs to another data set: it has "
            f"{file.stat().st_size:,} bytes, where {4 * np.prod(sizes):,.0f} are expected"
        )
    limits.check_values(int(np.prod(sizes)))
    return np.fromfile(file, "<f4").reshape([int(size) for size in sizes], order="F")


def _struct(eeg: dict[str, Any], name: str) -> dict[str, list[Any]]:
    """The fields of a struct array, each with a number, text or None for every element."""
    fields = {
        key.removeprefix(f"{name}."): [*map(_scalar, item if isinstance(item, list) else [item])]
        for key, item in eeg.items()
        if key.startswith(f"{name}.")
    }
    count = len(fields.get("latency", ()))
    return {
        key: values
        for key, values in fields.items()
        if len(values) == count and any(value is not None for value in values)
    }


def _scalar(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value if isinstance(value, str | int | float) and value != "" else None


def _number(value: Any) -> float:
    value = _scalar(value)
    return float(value) if isinstance(value, int | float) else np.nan

"""EEGLAB's EEG structure, from a .set or a .mat file, with its values in its own unit."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from stancorr.inputs import limits, marks
from stancorr.inputs.channels import Channel, choose, is_auxiliary, overruled
from stancorr.inputs.epochs import as_events, borne_out
from stancorr.inputs.metadata import among, reconcile
from stancorr.inputs.names import find_name, label, listing
from stancorr.inputs.recording import Recording

from .axes import arrange, parse_axes

_BOOKKEEPING = {"type", "latency", "epoch", "urevent", "duration"}
_REJECTED = re.compile(r"reject\.(ica)?rej(manual|jp|kurt|thresh|const|freq|global)")
# What describes the whole data set, and its name as metadata.
_ABOUT = {"subject": "subject", "group": "group", "session": "session", "condition": "dataset"}


def find(flat: dict[str, Any], variable: str | None) -> dict[str, Any] | None:
    """The EEG structure's fields, unless there is none or other data is wanted."""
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
    if not single:
        return None
    return {key[len(single[0]) :]: item for key, item in flat.items() if key.startswith(single[0])}


def from_fields(
    eeg: dict[str, Any],
    path: Path | None,
    *,
    axes: str | Sequence[str] | None = None,
    time: str | None = None,
    condition: str | None = None,
    channels: Any = None,
    table: Mapping[str, Channel] | None = None,
) -> Recording:
    """Epochs are labelled by the event at their time zero. Continuous data keep their events.

    ``table`` overrules the file on which channels are bad or auxiliary.
    """
    rate = _number(eeg["srate"])
    if not 0 < rate < np.inf:
        raise ValueError("its EEGLAB field srate is no sampling rate")
    y = _load_fdt(eeg, path) if isinstance(eeg["data"], str) else eeg["data"]
    if not isinstance(y, np.ndarray) or y.ndim not in (2, 3) or not y.size:
        raise ValueError("its EEGLAB field data is no array of channels, times and trials")
    y = arrange(y, parse_axes(axes or ("channel", "time", "trial")[: y.ndim], y.ndim))
    points = _number(eeg["pnts"])
    if y.ndim == 2 and 1 < points < len(y) and len(y) % points == 0:  # EEGLAB allows either shape.
        y = y.reshape(-1, int(points), y.shape[1])
    elif y.shape[-2] != points and not axes:
        warnings.warn(
            f"it has {y.shape[-2]} times, but its field pnts says {points:g}", stacklevel=2
        )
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

    fields = _struct(eeg, "event", "latency")
    fields = fields if {"type", "latency"} <= set(fields) else {"type": [], "latency": []}
    labels = ["n/a" if kind is None else label(kind) for kind in fields["type"]]
    samples = np.array([_number(latency) for latency in fields["latency"]]) - 1
    others = {name: values for name, values in fields.items() if name not in _BOOKKEEPING}
    spliced = np.array([marks.is_splice(text) for text in labels], dtype=bool)
    epoched = trials > 1 or (times[0] < 0 and not spliced.any())
    conditions, columns, origins = None, {}, None
    if epoched:
        owners = samples // length if "epoch" not in fields else _numbers(fields["epoch"]) - 1
        moments = np.where(spliced, np.nan, times[0] * rate + samples - owners * length)
        locking = _locking_events(moments, owners, labels, trials)
        if any(locking):
            conditions = [
                "/".join(dict.fromkeys(labels[i] for i in own)) or "n/a" for own in locking
            ]
            for name, values in others.items():
                found = ([values[i] for i in own if values[i] is not None] for own in locking)
                columns[name] = [each[0] if each else None for each in found]
        if all(locking) and "urevent" in fields:
            first = [own[0] for own in locking]
            latencies = dict(enumerate(_struct(eeg, "urevent", "latency").get("latency", ()), 1))
            onsets = _numbers([latencies.get(fields["urevent"][i]) for i in first]) - 1
            origins = borne_out(
                y.reshape(trials, length, -1), times, (onsets - moments[first]) / rate
            )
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
    recording = Recording(
        y, times, names, *reconcile(conditions, columns, among(condition, columns)), origins=origins
    )
    kinds = [str(kind or "").lower() for kind in _struct(eeg, "chanlocs", "labels").get("type", ())]
    own = dict.fromkeys(recording.channels, Channel())
    own |= {n: Channel(k) for n, k in zip(own, kinds, strict=False) if is_auxiliary(k)}
    picks, notes = choose(overruled(own, table or {}), channels)
    recording = replace(recording.select(channels=picks), notes=notes)
    if epoched:
        inside = spliced & (samples % length > 0) & (samples % length <= length - 1)
        return _without_rejected(recording, eeg, samples[inside] // length)
    events = others | {"time": times[0] + samples / rate, "label": labels}
    events["_seconds"] = _numbers(fields.get("duration", [0] * len(labels))) / rate
    timed = np.flatnonzero(np.isfinite(samples))
    listed = as_events({name: [values[i] for i in timed] for name, values in events.items()}, 1)
    if listed is None:
        return recording
    seconds = listed.pop("_seconds").to_numpy() if "_seconds" in listed else 0
    return marks.apply(recording, listed, seconds)


def _locking_events(
    moments: np.ndarray, owners: np.ndarray, labels: list[str], trials: int
) -> list[list[int]]:
    """Each epoch's events nearest time zero. ``moments`` count samples from there."""
    locking = []
    for trial in range(trials):
        own = np.flatnonzero((owners == trial) & np.isfinite(moments))
        distance = np.abs(moments[own])
        locking.append(own[distance < distance.min(initial=np.inf) + 0.5].tolist())
    if far := sum(abs(moments[own[0]]) > 1.5 for own in locking if own):
        warnings.warn(
            f"{far} epoch(s) have no event at time zero, and are labelled by the nearest",
            stacklevel=2,
        )
    # A label that every epoch has there, such as "trial", tells none apart.
    common = set.intersection(*({labels[i] for i in own} for own in locking))
    return [[i for i in own if labels[i] not in common] or own for own in locking]


def _without_rejected(recording: Recording, eeg: dict[str, Any], spliced: np.ndarray) -> Recording:
    trials = len(recording.y)
    flags = [item for key, item in eeg.items() if _REJECTED.fullmatch(key)]
    flags = [np.ravel(item) > 0 for item in flags if getattr(item, "size", 0) == trials]
    rejected = np.any([np.isin(np.arange(trials), spliced), *flags], axis=0)
    if rejected.all():
        raise ValueError("all its epochs are marked for rejection; clear the marks in EEGLAB")
    if rejected.any():
        warnings.warn(
            f"{rejected.sum()} of {trials} epochs are marked for rejection"
            f"{' or hold a splice' * bool(spliced.size)}, and are left out",
            stacklevel=2,
        )
    return recording.select(trials=~rejected)


def _numbers(values: Sequence[Any]) -> np.ndarray:
    return np.array([_number(value) for value in values])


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


def _struct(eeg: dict[str, Any], name: str, first: str) -> dict[str, list[Any]]:
    """The fields of a struct array, each with a number, text or None for every element."""
    fields = {
        key.removeprefix(f"{name}."): [*map(_scalar, item if isinstance(item, list) else [item])]
        for key, item in eeg.items()
        if key.startswith(f"{name}.")
    }
    count = len(fields.get(first, ()))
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

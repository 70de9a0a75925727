"""Events in a continuous recording, and the trials that are cut around them."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from . import limits, triggers
from .filtering import clock
from .metadata import as_text
from .names import find_name, label, listing, several
from .sidecars import EVENT_LABELS, read_events
from .splices import BOUNDARY
from .times import as_times, format_time

if TYPE_CHECKING:
    import pandas as pd

    from .recording import Recording


class Cut(NamedTuple):
    """Where the trials lie, and the events that gave one."""

    events: pd.DataFrame
    onsets: np.ndarray  # of each trial's time zero, on the recording's clock
    times: np.ndarray
    places: np.ndarray  # (trials, time): the sample of its series, or -1 where the clock skips

    def take(self, series: np.ndarray) -> np.ndarray:
        """The trials of an array whose first axes are the recording's trials and times."""
        trials = series[self.events["trial"].to_numpy()[:, np.newaxis], self.places]
        trials[self.places < 0] = np.nan
        return trials


def as_events(table: Any, trials: int) -> pd.DataFrame | None:
    """A table of events in order, that begins with the columns trial, time and label."""
    if table is None:
        return None
    import pandas as pd

    table = pd.DataFrame(table).rename(columns=str).reset_index(drop=True)
    if not len(table):
        return None
    if list(table)[:3] != ["trial", "time", "label"]:
        # In BIDS, any column but onset and trial_type is the experiment's own, whatever its name.
        bids = "onset" in table and ("label" not in table or "trial_type" in table)
        own = ["time"] * bids + ["label"] * (bids and "trial_type" in table)
        own += ["trial"] * bool(trials == 1 and np.any(table.get("trial", 0) != 0))
        table = table.rename(columns={name: f"event_{name}" for name in own})
    time = next((name for name in ("time", "onset", "date") if name in table), None)
    if time is None:
        raise ValueError(
            f"the events need a column 'time' or 'onset', but have {listing(list(table))}"
        )
    if trials == 1:
        table["trial"] = 0
    elif "trial" not in table or not table["trial"].isin(range(trials)).all():
        raise ValueError(
            f"the recording has {trials} series, so the events need a column 'trial' that says "
            f"which one each is in, from 0 to {trials - 1}"
        )
    names = [name for name in EVENT_LABELS if name in table and table[name].notna().any()][:1]
    labels = as_text(table[names[0]]) if names else "event"
    for name in set(EVENT_LABELS) & set(table):  # EEGLAB puts its splices under "value".
        spliced = table[name].isin([BOUNDARY, "BAD boundary", "EDGE boundary"])
        labels = pd.Series(labels, table.index).mask(spliced, BOUNDARY)
    first = {"trial": table["trial"].astype(int), "time": as_times(table[time]), "label": labels}
    others = table.drop(columns=["trial", time, "label", *names], errors="ignore")
    table = pd.DataFrame(first).join(others.dropna(axis="columns", how="all"))
    return table.sort_values(["trial", "time"], kind="stable", ignore_index=True)


def of_trials(events: pd.DataFrame | None, rows: np.ndarray) -> pd.DataFrame | None:
    """The events of the selected trials, which are numbered anew."""
    if events is None:
        return None
    import pandas as pd

    return pd.concat(events[events["trial"] == old].assign(trial=n) for n, old in enumerate(rows))


def is_table(events: Any) -> bool:
    """Whether events are given as a DataFrame, or as the file of one."""
    named = isinstance(events, str) and events.lower().endswith((".tsv", ".csv"))
    return named or isinstance(events, os.PathLike) or hasattr(events, "columns")


def as_table(events: Any) -> pd.DataFrame:
    return events if hasattr(events, "columns") else read_events(Path(events).expanduser())


def durations(events: pd.DataFrame) -> Any:
    import pandas as pd

    given = pd.to_numeric(events.get("duration", 0), errors="coerce")
    return np.nan_to_num(np.asarray(given, dtype=float))


def choose(own: pd.DataFrame | None, wanted: Any, trials: int) -> pd.DataFrame | None:
    """The events that ``wanted`` stands for. See `Recording.epochs`."""
    import pandas as pd

    known = [] if own is None else list(dict.fromkeys(own["label"]))
    if wanted is None:
        return own
    if is_table(wanted):
        return as_events(as_table(wanted), trials)
    if isinstance(wanted, Mapping) and not all(isinstance(new, str) for new in wanted.values()):
        rows = [(time, name) for name, times in wanted.items() for time in several(times)]
        return as_events(pd.DataFrame(rows, columns=["time", "label"]), trials)
    if not isinstance(wanted, Mapping):
        if np.ndim(wanted) > 1:
            raise ValueError(
                f"events has shape {np.shape(wanted)}. For MNE's array of events, give the "
                "mne.Epochs that it makes; otherwise give a DataFrame with 'time' and 'label'"
            )
        items = several(wanted)
        if not all(isinstance(item, str) for item in items):
            if own is not None and items and all(label(item) in known for item in items):
                raise ValueError(
                    f"{listing(items)} could be labels or times. Give labels as text, or times "
                    "in a dict such as {'cue': times}"
                )
            return as_events({"time": items}, trials)
        wanted = dict.fromkeys(items)
    if own is None:
        return None
    names = {known[find_name(label(old), known, "event")]: new for old, new in wanted.items()}
    names = {BOUNDARY: BOUNDARY} | {old: new or old for old, new in names.items()}
    kept = own[own["label"].isin(names)]
    return kept.assign(label=kept["label"].map(names))


def from_trigger(values: np.ndarray, times: np.ndarray, name: str) -> pd.DataFrame | None:
    """An event wherever a channel of shape (trials, time) takes a new code."""
    if np.any(np.nan_to_num(values) % 1):
        raise ValueError(
            f"channel {name!r} has fractions, so it is no trigger; if it was filtered, cut first"
        )
    # A code lasts through missing samples.
    known = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(times))), axis=1)
    found = [triggers.decode(row[at], name) for row, at in zip(values, known, strict=True)]
    places, codes = map(np.concatenate, zip(*found, strict=True))
    trial = np.repeat(np.arange(len(found)), [len(own) for own, _ in found])
    return as_events({"trial": trial, "time": times[places], "label": codes}, len(found))


def borne_out(y: np.ndarray, times: np.ndarray, onsets: np.ndarray) -> dict[str, Any] | None:
    """The origins of a file's trials, unless they make trials overlap whose samples differ.

    Programs that build trials from arrays make their onsets up.
    """
    order, agree = np.argsort(onsets), []
    if len(times) < 4 or not np.isfinite(onsets).any():
        return None
    shifts = np.rint(np.diff(onsets[order]) / np.median(np.diff(times)))
    for k in np.flatnonzero(shifts < len(times) - 8)[:20]:
        shift = int(shifts[k])
        a, b = y[order[k], shift:], y[order[k + 1], : len(times) - shift]
        a, b = (np.nan_to_num(np.diff(each, axis=0)) for each in (a, b))
        agree.append(np.sum(a * b) > 0.5 * np.sqrt(np.sum(a * a) * np.sum(b * b)))
    made_up = np.mean(agree) < 0.5 if agree else np.all(shifts == 1) and len(shifts)
    return None if made_up else {"onset": onsets}


def cut(recording: Recording, start: float, stop: float) -> Cut:
    """The trials around the events that fit between a series' ends, splices and bad stretches."""
    y, times, events = recording.y, recording.times, recording.events
    if events is None or (events["label"] == BOUNDARY).all():
        raise ValueError(
            "the recording has no events to cut at; give a table of them, or name a trigger "
            "channel, with the events option"
        )
    if not -np.inf < start < stop < np.inf:
        raise ValueError(f"a trial must start before it stops, but runs from {start} to {stop}")
    moments = events["time"].to_numpy()
    if (moments.dtype.kind == "M") != (times.dtype.kind == "M"):
        raise ValueError("the events' times and the recording's must both be numbers or both dates")
    unit: Any = np.timedelta64(1, "D") if times.dtype.kind == "M" else 1
    elapsed, moments = (times - times[0]) / unit, (moments - times[0]) / unit
    ticks, step = clock(elapsed, "cutting at events")
    first, last = round(start / step), round(stop / step)
    centres = np.rint(np.interp(moments, elapsed, ticks, left=-np.inf, right=np.inf))

    trials, spliced = events["trial"].to_numpy(), (events["label"] == BOUNDARY).to_numpy()
    # A series that is shorter than the others ends in missing values.
    ends = ticks[y.shape[1] - 1 - np.argmin(np.isnan(y).all(axis=2)[:, ::-1], axis=1)]
    whole = ~spliced & (centres + first >= 0) & (centres + last <= ends[trials])
    for trial, place in zip(*np.nonzero(recording.splices), strict=True):
        before = centres + last < ticks[place]
        whole &= (trials != trial) | before | (centres + first > ticks[place - 1])
    if not whole.any():
        raise ValueError(
            f"no trial from {start:g} to {stop:g} around an event fits in the recording, which "
            f"runs from {format_time(times[0])} to {format_time(times[-1])}. Check that all are "
            "in the same unit"
        )
    clean = np.ones(len(events), dtype=bool)
    for trial, *edges in () if recording.bad_stretches is None else recording.bad_stretches.values:
        low, high = np.interp((np.array(edges) - times[0]) / unit, elapsed, ticks, -np.inf, np.inf)
        clean &= (trials != trial) | (centres + last < low - 0.01) | (centres + first > high + 0.01)
    if not np.any(whole & clean):
        raise ValueError(
            "every trial reaches into a stretch that is marked as bad; cut shorter ones"
        )
    where = events[["trial"]].assign(centre=centres)
    repeated = where.assign(label=events["label"]).duplicated().to_numpy()
    for lost, why in [
        (~whole & ~spliced, "are too near an end or a splice of the recording for a whole trial"),
        (whole & ~clean, "have a stretch in their trial that is marked as bad"),
        (whole & clean & repeated, "repeat another at the same sample"),
    ]:
        if lost.any():
            text = f"{lost.sum()} of {np.sum(~spliced)} events {why}, and are left out"
            warnings.warn(text, stacklevel=3)
    whole &= clean & ~repeated
    if bare := sorted(set(range(len(y))) - set(trials[whole].tolist())):
        table = recording.metadata
        names = bare if table is None or "subject" not in table else table["subject"][bare].tolist()
        warnings.warn(
            f"{len(bare)} of {len(y)} series have no event that gives a trial, and are left out: "
            f"{listing(names)}",
            stacklevel=3,
        )
    if twins := where[whole].duplicated().sum():
        warnings.warn(
            f"{twins} event(s) lie at the same sample as another, so their trials are copies; "
            "choose among the labels with the events option",
            stacklevel=3,
        )
    size = int(whole.sum()) * (last - first + 1) * y.shape[2]
    limits.check_values(size)
    offsets = np.arange(first, last + 1)
    wanted = centres[whole].astype(np.int64)[:, np.newaxis] + offsets
    places = np.searchsorted(ticks, wanted)
    places[ticks[places] != wanted] = -1
    onsets = np.interp(centres[whole], ticks, elapsed) + (
        0 if times.dtype.kind == "M" else times[0]
    )
    # Rounding gives files of one rate the same times, whatever their lengths.
    grid = offsets / float(f"{1 / step:.10g}")
    return Cut(events[whole].reset_index(drop=True), onsets, grid, places)

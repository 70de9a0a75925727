"""A labelled multichannel recording, and the steps that prepare it for a fit."""

from __future__ import annotations

import html
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from . import epochs, filtering
from .metadata import as_metadata, reconcile
from .names import default_channels, find_name, label, listing, several
from .times import as_bound, as_times, format_time

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Recording:
    """Trials of a multichannel time series on one time grid. Methods return new recordings.

    Parameters
    ----------
    y
        Shape (trials, time, channels) or (time, channels). NaN marks a missing value.
    times
        Numbers or dates, without repeats. They are sorted, and ``y`` with them.
        The default is 0, 1, 2, ...
    channels
        Distinct names. The default is ch0, ch1, ...
    conditions
        A label for each trial.
    metadata
        A DataFrame, or a dict of columns, with a row for each trial in the order of ``y``: its
        subject, group, age and so on. A column named ``condition`` gives the conditions.
    events
        What happened during a continuous recording, for `epochs`: a DataFrame with the columns
        ``time`` and ``label``, and ``trial`` if there are several.
    steps
        How the recording was prepared, in words. The methods add to it.
    """

    y: np.ndarray
    times: np.ndarray
    channels: tuple[str, ...]
    conditions: np.ndarray | None
    metadata: pd.DataFrame | None = None
    events: pd.DataFrame | None = None
    steps: tuple[str, ...] = ()

    def __init__(
        self,
        y: ArrayLike,
        times: ArrayLike | None = None,
        channels: Sequence[Any] | np.ndarray | None = None,
        conditions: ArrayLike | None = None,
        metadata: Any = None,
        *,
        events: Any = None,
        steps: Sequence[str] = (),
    ) -> None:
        y, channels = _match_columns(y, channels)
        values = _as_values(y)
        trials, length, width = values.shape
        grid = np.arange(length, dtype=float) if times is None else as_times(times)
        names = default_channels(width) if channels is None else _labels(channels, "channels")
        _check_length("times", len(grid), values.shape, 1)
        _check_length("channels", len(names), values.shape, 2)
        repeated = [name for name, count in Counter(names).items() if count > 1]
        if repeated:
            raise ValueError(f"channel names must differ, but {listing(repeated)} is repeated")
        groups = None if conditions is None else np.array(_labels(conditions, "conditions"))
        if groups is not None and len(groups) != trials:
            raise ValueError(f"conditions has {len(groups)} labels, but y has {trials} trials")
        table = as_metadata(metadata, trials)
        if table is not None and "condition" in table:
            groups = _conditions_of(table["condition"], groups)

        if np.any(grid[1:] <= grid[:-1]):
            order = np.argsort(grid, kind="stable")
            grid, values = grid[order], values[:, order]
            ties = np.flatnonzero(grid[1:] == grid[:-1])
            if ties.size:
                raise ValueError(
                    f"times has repeated values: {grid[ties[0]]} is at positions "
                    f"{order[ties[0]]} and {order[ties[0] + 1]}. Give each time once, and put "
                    "repeated measurements on the trial axis: (trials, time, channels)"
                )
        values.flags.writeable = grid.flags.writeable = False
        fields = {"y": values, "times": grid, "channels": names, "conditions": groups}
        more = {"metadata": table, "events": epochs.as_events(events, trials), "steps": (*steps,)}
        for name, value in (fields | more).items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return "\n  ".join(f"{name}: {text}" for name, text in self._facts().items())

    def _repr_html_(self) -> str:
        rows = (
            f'<tr><th style="text-align:left">{name}</th>'
            f'<td style="text-align:left">{html.escape(text).replace("$", "<span>$</span>")}'
            "</td></tr>"
            for name, text in self._facts().items()
        )
        return f"<table>{''.join(rows)}</table>"

    def _facts(self) -> dict[str, str]:
        def counted(labels: Any) -> str:
            counts = [f"{name} ({n})" for name, n in Counter(labels.tolist()).items()]
            return ", ".join(counts[:20]) + f" and {len(counts) - 20} more" * (len(counts) > 20)

        sizes = zip(self.y.shape, ("trial", "time", "channel"), strict=True)
        facts = {
            "Recording": " × ".join(f"{n} {unit}{'s' * (n != 1)}" for n, unit in sizes),
            "times": " to ".join(format_time(time) for time in self.times[[0, -1]]),
            "channels": listing(self.channels),
        }
        if self.conditions is not None:
            facts["conditions"] = counted(self.conditions)
        if self.metadata is not None:
            facts["metadata"] = listing(list(self.metadata.columns))
        if self.events is not None:
            facts["events"] = counted(self.events["label"])
        if self.steps:
            facts["prepared"] = "; ".join(self.steps)
        if missing := np.isnan(self.y).sum():
            facts["missing"] = f"{missing} of {self.y.size} values"
        return facts

    @property
    def elapsed(self) -> np.ndarray:
        """The times as floats: themselves, or for dates the days since the first one."""
        if self.times.dtype.kind == "M":
            return (self.times - self.times[0]) / np.timedelta64(1, "D")
        return self.times

    def select(
        self,
        *,
        channels: Any = None,
        trials: Any = None,
        condition: Any = None,
    ) -> Recording:
        """Keep some channels, trials or conditions.

        Parameters
        ----------
        channels
            Names or indices, in the order wanted, or a slice. A name may differ in case.
        trials
            Indices, a slice or a boolean mask. With ``condition``, they count within it.
        condition
            One label, or a list of them.
        """
        rows = np.arange(len(self.y))
        if condition is not None:
            if self.conditions is None:
                raise ValueError(f"cannot select {condition!r}: the recording has no conditions")
            known = list(dict.fromkeys(self.conditions.tolist()))
            wanted = [known[find_name(label(c), known, "condition")] for c in several(condition)]
            rows = rows[np.isin(self.conditions, wanted)]
        if trials is not None:
            rows = rows[_positions(trials, len(rows), "trials")]
        columns = self._columns(slice(None) if channels is None else channels)
        if not (rows.size and columns.size):
            raise ValueError(f"the selection has no {'channels' if rows.size else 'trials'}")
        return Recording(
            self.y[:, :, columns][rows],
            self.times,
            [self.channels[column] for column in columns],
            None if self.conditions is None else self.conditions[rows],
            None if self.metadata is None else self.metadata.iloc[rows],
            events=epochs.of_trials(self.events, rows),
            steps=self.steps,
        )

    def drop(self, *, channels: Any = None, trials: Any = None) -> Recording:
        """Leave out some channels or trials, given as for `select`."""
        columns, rows = np.arange(len(self.channels)), np.arange(len(self.y))
        if channels is not None:
            columns = np.delete(columns, self._columns(channels))
        if trials is not None:
            rows = np.delete(rows, _positions(trials, len(rows), "trials"))
        return self.select(channels=columns, trials=rows)

    def _columns(self, channels: Any) -> np.ndarray:
        if not isinstance(channels, slice):
            channels = [
                find_name(item, self.channels, "channel") if isinstance(item, str) else item
                for item in several(channels)
            ]
        return _positions(channels, len(self.channels), "channels")

    def by_condition(self) -> dict[str, Recording]:
        """One recording for each condition, in order of first appearance."""
        if self.conditions is None:
            raise ValueError("the recording has no conditions")
        names = dict.fromkeys(self.conditions.tolist())
        return {name: self.select(condition=name) for name in names}

    def window(self, start: Any = None, stop: Any = None) -> Recording:
        """Keep the times from ``start`` to ``stop``, both included.

        Filter first: a filter is least accurate at the ends of what it is given.
        A ``stop`` such as "2008" or "2008-09-15" includes that whole year or day.
        """
        keep = np.ones(len(self.times), dtype=bool)
        dated = self.times.dtype.kind == "M"
        # A bound of 0.3 must keep a time that was computed as 0.30000000000000004.
        slack = 0 if dated or len(keep) < 2 else 1e-4 * np.diff(self.times).min()
        if start is not None:
            keep &= self.times >= as_bound(start, dated, end=False) - slack
        if stop is not None:
            keep &= self.times <= as_bound(stop, dated, end=True) + slack
        if not keep.any():
            raise ValueError(
                f"no time lies in the window from {start} to {stop}: the recording runs from "
                f"{format_time(self.times[0])} to {format_time(self.times[-1])}"
            )
        return replace(self, y=self.y[:, keep], times=self.times[keep])

    def bandpass(
        self, band: str | tuple[float, float], *, rate: float | None = None, order: int = 4
    ) -> Recording:
        """Filter each trial with a zero-phase Butterworth band-pass. Missing values stay missing.

        Parameters
        ----------
        band
            (low, high) in Hz, or "delta" (1 to 4 Hz), "theta" (4 to 12), "alpha" (8 to 13),
            "beta" (20 to 40) or "gamma" (30 to 80). Theta and beta are those of rat LFP.
        rate
            Samples per second. Needed only where the times are neither seconds nor dates.
        order
            Of the filter, which runs once in each direction.
        """
        seconds = self.elapsed * (86400 if self.times.dtype.kind == "M" else 1)
        y = filtering.bandpass(self.y, seconds, band, rate=rate, order=order)
        return replace(self, y=y, steps=(*self.steps, f"filtered to {filtering.describe(band)}"))

    def decimate(self, factor: int) -> Recording:
        """Keep every ``factor``-th time, after a zero-phase low-pass that prevents aliasing."""
        y, keep = filtering.decimate(self.y, self.elapsed, factor)
        steps = (*self.steps, f"decimated by {factor}") if factor > 1 else self.steps
        return replace(self, y=y, times=self.times[keep], steps=steps)

    def epochs(self, start: float, stop: float, events: Any = None) -> Recording:
        """Cut a continuous recording into a trial for each event. Filter first.

        The events' labels become the conditions, and their other columns metadata.

        Parameters
        ----------
        start, stop
            The ends of a trial, both included, counted from its event: in the unit of the times,
            or in days for dates.
        events
            By default, all of the recording's `events`. Otherwise one of:

            - the labels of those to use, or a dict that also renames them: ``{"T1": "fists"}``;
            - the name of a trigger channel, which is then left out of the channels;
            - their times, or a dict of each label's times;
            - a DataFrame or a file with the columns ``time`` and ``label``, or ``onset`` and
              ``trial_type`` as in BIDS.
        """
        marked = self._with_events(events)
        y, times, used = epochs.cut(marked.y, marked.times, marked.events, start, stop)
        metadata = used.drop(columns=["trial", "time", "label"])
        if self.metadata is not None:
            inherited = self.metadata.iloc[used["trial"]].reset_index(drop=True)
            inherited = inherited.drop(columns=[*metadata], errors="ignore")
            metadata = inherited.join(metadata)
        conditions, metadata = reconcile(used["label"], metadata)
        steps = (*self.steps, f"cut from {start:g} to {stop:g} around events")
        return Recording(y, times, marked.channels, conditions, metadata, steps=steps)

    def _with_events(self, events: Any) -> Recording:
        """The recording with just the events that `epochs` would cut at."""
        names = [] if isinstance(events, Mapping) or np.ndim(events) > 1 else several(events)
        own = () if self.events is None else set(self.events["label"])
        if len(names) == 1 and names[0] in self.channels and names[0] not in own:
            values = self.y[:, :, self.channels.index(names[0])]
            found = epochs.from_trigger(values, self.times, names[0])
            return replace(self.drop(channels=names), events=found)
        return replace(self, events=epochs.choose(self.events, events, len(self.y)))

    def returns(self, kind: Literal["log", "simple", "difference"] = "log") -> Recording:
        """The change from each time to the next, for prices and other levels.

        ``kind`` is "log" for log(b / a), "simple" for b / a − 1, or "difference" for b − a. A
        change is dated by its end, and is missing if either of its levels is.
        """
        if kind not in ("log", "simple", "difference"):
            raise ValueError(f"kind must be 'log', 'simple' or 'difference', but is {kind!r}")
        if len(self.times) < 2:
            raise ValueError("returns need at least 2 time points")
        y = np.diff(self.y, axis=1)
        if kind != "difference":
            if np.any(self.y <= 0):
                trial, time, channel = np.argwhere(self.y <= 0)[0]
                raise ValueError(
                    f"returns need positive prices, but channel {self.channels[channel]!r} is "
                    f"{self.y[trial, time, channel]:g} at {format_time(self.times[time])}. If that "
                    "means missing, set the missing option; for levels that can be negative, "
                    "use recording.returns('difference')"
                )
            y /= self.y[:, :-1]
        step = "differences" if kind == "difference" else f"{kind} returns"
        y = np.log1p(y) if kind == "log" else y
        return replace(self, y=y, times=self.times[1:], steps=(*self.steps, step))


def _match_columns(y: Any, channels: Any) -> tuple[Any, Any]:
    """Put a list of DataFrames in one order of columns, and give those columns' names."""
    if not (isinstance(y, list | tuple) and y and all(hasattr(trial, "columns") for trial in y)):
        return y, channels
    each = [[label(name) for name in trial.columns] for trial in y]
    names = each[0]
    wanted = None if channels is None else _labels(channels, "channels")
    if wanted and set(wanted) & set(names):
        names = list(wanted)
    elif all(own == [str(index) for index in range(len(own))] for own in each):
        return y, wanted
    elif odd := next((own for own in each if sorted(own) != sorted(names)), None):
        raise ValueError(
            f"the DataFrames must have the same columns, but one has {listing(names)} and another "
            f"{listing(odd)}; rename them, or give the shared ones as channels"
        )
    y = [
        trial.iloc[:, [find_name(name, own, "column") for name in names]]
        for trial, own in zip(y, each, strict=True)
    ]
    return y, wanted or names


def _as_values(y: Any) -> np.ndarray:
    if isinstance(y, list | tuple) and y and all(np.ndim(trial) == 2 for trial in y):
        y = _stack_trials([_as_values(trial)[0] for trial in y])
    if np.iscomplexobj(y):
        raise ValueError("y is complex; give its real part or its magnitude")
    try:
        if np.asarray(y).dtype.kind in "Mm":
            raise TypeError("it holds dates")
        values = np.array(y, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"y must be an array of numbers, with NaN for missing: {error}") from None
    if np.ma.isMaskedArray(y):
        values[np.ma.getmaskarray(y)] = np.nan
    if values.ndim not in (2, 3):
        raise ValueError(
            "y must have 3 dimensions (trials, time, channels) or 2 (time, channels), but has "
            f"{values.ndim}, with shape {values.shape}"
        )
    if values.size == 0:
        raise ValueError(f"y is empty: its shape is {values.shape}")
    return values if values.ndim == 3 else values[np.newaxis]


def _stack_trials(trials: list[np.ndarray]) -> np.ndarray:
    """Align trials of unequal length at their starts; what a short one lacks is missing."""
    widths = sorted({trial.shape[1] for trial in trials})
    if len(widths) > 1:
        raise ValueError(
            f"each trial must have shape (time, channels) with the same channels, but the trials "
            f"have from {widths[0]} to {widths[-1]} columns"
        )
    values = np.full((len(trials), max(map(len, trials)), widths[0]), np.nan)
    for row, trial in zip(values, trials, strict=True):
        row[: len(trial)] = trial
    return values


def _labels(names: Any, what: str) -> tuple[str, ...]:
    if isinstance(names, str | bytes | set) or not hasattr(names, "__iter__"):
        raise ValueError(f"{what} must be a list of names, but is {names!r}")
    if isinstance(names, np.ndarray) and names.ndim != 1:
        if names.size != max(names.shape, default=1):
            raise ValueError(f"{what} must be a vector of names, but has shape {names.shape}")
        names = names.ravel()
    return tuple(label(name) for name in names)


def _conditions_of(column: pd.Series, given: np.ndarray | None) -> np.ndarray:
    """The labels in the metadata's ``condition`` column, which must agree with any given."""
    if column.isna().any():
        raise ValueError(
            f"metadata's column 'condition' is empty for trial {column.isna().argmax()}; fill it "
            "in or leave the trial out"
        )
    labels = np.array(_labels(column, "conditions"))
    if given is not None and np.any(labels != given):
        trial = np.argmax(labels != given)
        raise ValueError(
            f"conditions calls trial {trial} {str(given[trial])!r}, but metadata's column "
            f"'condition' calls it {str(labels[trial])!r}; rename that column, or give only one"
        )
    return labels


def _check_length(what: str, length: int, shape: tuple[int, ...], axis: int) -> None:
    if length == shape[axis]:
        return
    unit = ("", "time points", "channels")[axis]
    message = f"{what} has {length} entries, but y has {shape[axis]} {unit}"
    if length in shape and length > 1:
        message += ". The axes look swapped"
    raise ValueError(f"{message}: y was read as (trials, time, channels) = {shape}")


def _positions(index: Any, count: int, what: str) -> np.ndarray:
    try:
        chosen = np.arange(count)[index if isinstance(index, slice) else several(index)]
    except IndexError:
        raise ValueError(
            f"{what} must be indices from 0 to {count - 1}, or a mask of length {count}, "
            f"but is {index!r}"
        ) from None
    return chosen

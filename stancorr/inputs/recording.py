"""A labelled multichannel recording, and the steps that prepare it for a fit."""

from __future__ import annotations

import datetime
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import filtering
from .metadata import as_metadata

if TYPE_CHECKING:
    import pandas as pd


def default_channels(count: int) -> tuple[str, ...]:
    """Names for unnamed channels; the number is the channel's index."""
    return tuple(f"ch{index}" for index in range(count))


def listing(names: Sequence[object], most: int = 12) -> str:
    """Names for a message, cut short when there are many."""
    shown = ", ".join(repr(str(name)) for name in names[:most]) or "none"
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def label(value: object) -> str:
    """A name as text. Whole numbers lose their ".0", which only a file format added."""
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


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
    """

    y: np.ndarray
    times: np.ndarray
    channels: tuple[str, ...]
    conditions: np.ndarray | None
    metadata: pd.DataFrame | None = None

    def __init__(
        self,
        y: ArrayLike,
        times: ArrayLike | None = None,
        channels: Sequence[Any] | np.ndarray | None = None,
        conditions: ArrayLike | None = None,
        metadata: Any = None,
    ) -> None:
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
        for name, value in (fields | {"metadata": table}).items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        sizes = zip(self.y.shape, ("trial", "time", "channel"), strict=True)
        first, last = (format_time(time) for time in self.times[[0, -1]])
        lines = [
            "Recording: " + " × ".join(f"{n} {unit}{'s' * (n != 1)}" for n, unit in sizes),
            f"  times: {first} to {last}",
            f"  channels: {listing(self.channels)}",
        ]
        if self.conditions is not None:
            counts = Counter(self.conditions.tolist())
            lines.append("  conditions: " + ", ".join(f"{k} ({n})" for k, n in counts.items()))
        if self.metadata is not None:
            lines.append(f"  metadata: {listing(list(self.metadata.columns))}")
        if missing := np.isnan(self.y).sum():
            lines.append(f"  missing: {missing} of {self.y.size} values")
        return "\n".join(lines)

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
            wanted = [known[find_name(label(c), known, "condition")] for c in _several(condition)]
            rows = rows[np.isin(self.conditions, wanted)]
        if trials is not None:
            rows = rows[_positions(trials, len(rows), "trials")]
        if channels is not None and not isinstance(channels, slice):
            channels = [
                find_name(item, self.channels, "channel") if isinstance(item, str) else item
                for item in _several(channels)
            ]
        columns = _positions(
            slice(None) if channels is None else channels, len(self.channels), "channels"
        )
        return Recording(
            self.y[:, :, columns][rows],
            self.times,
            [self.channels[column] for column in columns],
            None if self.conditions is None else self.conditions[rows],
            None if self.metadata is None else self.metadata.iloc[rows],
        )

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
            keep &= self.times >= _bound(start, dated, end=False) - slack
        if stop is not None:
            keep &= self.times <= _bound(stop, dated, end=True) + slack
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
            "theta" (4 to 12 Hz), "beta" (20 to 40 Hz), or (low, high) in Hz.
        rate
            Samples per second. Needed only where the times are neither seconds nor dates.
        order
            Of the filter, which runs once in each direction.
        """
        seconds = self.elapsed * (86400 if self.times.dtype.kind == "M" else 1)
        return replace(self, y=filtering.bandpass(self.y, seconds, band, rate=rate, order=order))

    def decimate(self, factor: int) -> Recording:
        """Keep every ``factor``-th time, after a zero-phase low-pass that prevents aliasing."""
        y, keep = filtering.decimate(self.y, self.elapsed, factor)
        return replace(self, y=y, times=self.times[keep])


def format_time(time: Any) -> str:
    """A time for a message."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    return f"{time:.10g}"


def as_times(times: Any) -> np.ndarray:
    """A new vector of floats or datetime64[ns]. Durations become seconds, zoned dates UTC."""
    grid = np.array(times)
    if grid.ndim == 2 and 1 in grid.shape:
        grid = grid.ravel()
    if grid.ndim != 1:
        raise ValueError(f"times must be a vector, but has shape {grid.shape}")
    if grid.dtype.kind in "OUS":
        grid = _times_from_objects(grid)
    if grid.dtype.kind == "m":
        grid = grid / np.timedelta64(1, "s")
    if grid.dtype.kind == "M":
        dates = grid.astype("datetime64[ns]")
        if np.any((dates.astype(grid.dtype) != grid) & ~np.isnat(grid)):
            raise ValueError("dates must lie between the years 1678 and 2261; use numbers instead")
        grid = dates
    else:
        grid = grid.astype(float)
    bad = np.flatnonzero(~np.isfinite(grid))
    if bad.size:
        raise ValueError(f"times must be finite, but position {bad[0]} is {grid[bad[0]]}")
    return grid


def _times_from_objects(grid: np.ndarray) -> np.ndarray:
    import pandas as pd

    try:
        return grid.astype(float)
    except (TypeError, ValueError):
        pass
    if isinstance(grid[0], datetime.timedelta):
        return pd.to_timedelta(grid).to_numpy()
    if isinstance(grid[0], pd.Period):
        return pd.PeriodIndex(grid).to_timestamp().to_numpy()
    try:
        return pd.to_datetime(grid, format="ISO8601", utc=True).tz_localize(None).to_numpy()
    except (TypeError, ValueError):
        raise ValueError(
            f"times must be numbers or dates (as text, like 2024-01-31), but begins with "
            f"{listing(grid[:3].tolist())}"
        ) from None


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


def _several(items: Any) -> list[Any]:
    return [items] if isinstance(items, str) or not hasattr(items, "__iter__") else list(items)


def find_name(name: str, known: Sequence[str], what: str) -> int:
    """The position of a name, in another case if need be."""
    if name in known:
        return known.index(name)
    close = [i for i, other in enumerate(known) if other.casefold() == name.strip().casefold()]
    if len(close) != 1:
        raise ValueError(f"there is no {what} {name!r}; the {what}s are {listing(known, 70)}")
    return close[0]


def _positions(index: Any, count: int, what: str) -> np.ndarray:
    try:
        chosen = np.arange(count)[index if isinstance(index, slice) else _several(index)]
    except IndexError:
        raise ValueError(
            f"{what} must be indices from 0 to {count - 1}, or a mask of length {count}, "
            f"but is {index!r}"
        ) from None
    if chosen.size == 0:
        raise ValueError(f"the selection has no {what}")
    return chosen


def _bound(value: Any, dated: bool, *, end: bool) -> Any:
    try:
        if not dated:
            return float(value)
        if isinstance(value, str | datetime.date) and not isinstance(value, datetime.datetime):
            period = np.datetime64(value)
            if end and np.datetime_data(period.dtype)[0] in ("Y", "M", "D"):
                return (period + 1).astype("datetime64[ns]") - np.timedelta64(1, "ns")
            value = period
        moment = as_times([value])[0]
        if isinstance(moment, np.datetime64):
            return moment
    except (TypeError, ValueError):
        pass
    wanted = "dates, such as '2024-01-31'" if dated else "numbers"
    raise ValueError(f"the window's ends must be {wanted}, like the times, but one is {value!r}")

"""A labelled multichannel recording, and the steps that prepare it for a fit."""

from __future__ import annotations

import html
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from . import epochs, filtering, fmri, marks, splices
from .arrays import (
    as_labels,
    as_origins,
    as_stretches,
    as_values,
    check_length,
    conditions_of,
    match_columns,
    positions,
)
from .metadata import as_metadata, reconcile
from .names import default_channels, find_name, label, listing, several
from .notes import noting
from .regressors import as_confounds, as_regressors, regress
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
        ``time`` and ``label``, and ``trial`` if there are several. The label "boundary" marks a
        splice: a place where the recording was paused, or where two were joined.
    regressors
        Values that are known for each sample, which a formula can name: a dict of arrays of shape
        (trials, time), or (time,) if all trials share one.
    origins
        Where each trial was cut: a DataFrame with the columns ``source``, which tells continuous
        recordings apart, and ``onset``. A trial's samples lay at ``onset + times`` on its source's
        clock, and NaN means unknown. `epochs` and the readers fill it in.
    bad_stretches
        What a file marks as bad: a DataFrame with the columns ``trial``, ``start`` and ``stop``.
        `epochs` cuts no trial that reaches into one.
    passband
        What filters have left, as (low, high, sampling rate) in Hz. The methods keep it.
    steps
        How the recording was prepared, in words. The methods add to it.
    notes
        What was read, and what was left out or assumed, and why.
    """

    y: np.ndarray
    times: np.ndarray
    channels: tuple[str, ...]
    conditions: np.ndarray | None
    metadata: pd.DataFrame | None = None
    events: pd.DataFrame | None = None
    steps: tuple[str, ...] = ()
    regressors: dict[str, np.ndarray] = field(default_factory=dict)
    origins: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    bad_stretches: pd.DataFrame | None = None
    passband: filtering.Passband | None = None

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
        regressors: Any = None,
        origins: Any = None,
        notes: Sequence[str] = (),
        bad_stretches: Any = None,
        passband: tuple[float, float, float] | None = None,
    ) -> None:
        y, channels = match_columns(y, channels)
        values = as_values(y)
        trials, length, width = values.shape
        grid = np.arange(length, dtype=float) if times is None else as_times(times)
        names = default_channels(width) if channels is None else as_labels(channels, "channels")
        check_length("times", len(grid), values.shape, 1)
        check_length("channels", len(names), values.shape, 2)
        repeated = [name for name, count in Counter(names).items() if count > 1]
        if repeated:
            raise ValueError(f"channel names must differ, but {listing(repeated)} is repeated")
        groups = None if conditions is None else np.array(as_labels(conditions, "conditions"))
        if groups is not None and len(groups) != trials:
            raise ValueError(f"conditions has {len(groups)} labels, but y has {trials} trials")
        table = as_metadata(metadata, trials)
        if table is not None and "condition" in table:
            groups = conditions_of(table["condition"], groups)
        series = as_regressors(regressors, trials, length)
        if twice := [n for n in series if n == "condition" or (table is not None and n in table)]:
            raise ValueError(
                f"{twice[0]!r} names a regressor and a column of the trials; rename one"
            )

        if np.any(grid[1:] <= grid[:-1]):
            order = np.argsort(grid, kind="stable")
            grid, values = grid[order], values[:, order]
            series = {name: x[:, order] for name, x in series.items()}
            ties = np.flatnonzero(grid[1:] == grid[:-1])
            if ties.size:
                raise ValueError(
                    f"times has repeated values: {grid[ties[0]]} is at positions "
                    f"{order[ties[0]]} and {order[ties[0] + 1]}. Give each time once, and put "
                    "repeated measurements on the trial axis: (trials, time, channels)"
                )
        for array in (values, grid, *series.values()):
            array.flags.writeable = False
        fields = {"y": values, "times": grid, "channels": names, "conditions": groups}
        more = {"metadata": table, "events": epochs.as_events(events, trials), "steps": (*steps,)}
        more |= {"regressors": series, "origins": as_origins(origins, trials)}
        more |= {"notes": tuple(dict.fromkeys(several(notes)))}
        more |= {"bad_stretches": as_stretches(bad_stretches)}
        more |= {"passband": None if passband is None else filtering.Passband(*passband)}
        for name, value in (fields | more).items():
            object.__setattr__(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"regressors": {}} | state)  # Older pickles have none.

    def __repr__(self) -> str:
        return "\n  ".join(f"{name}: {text}" for name, text in self._lines())

    def _repr_html_(self) -> str:
        rows = (
            f'<tr><th style="text-align:left">{name}</th>'
            f'<td style="text-align:left">{html.escape(text).replace("$", "<span>$</span>")}'
            "</td></tr>"
            for name, text in self._lines()
        )
        return f"<table>{''.join(rows)}</table>"

    def _lines(self) -> list[tuple[str, str]]:
        notes = list(self.notes[:20])
        if len(self.notes) > len(notes):
            notes.append(f"recording.notes has {len(self.notes) - len(notes)} more")
        return [*self._facts().items(), *(("note", note) for note in notes)]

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
        if self.regressors:
            facts["regressors"] = listing(list(self.regressors))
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

    @property
    def _seconds(self) -> np.ndarray:
        return self.elapsed * (86400 if self.times.dtype.kind == "M" else 1)

    @property
    def splices(self) -> np.ndarray:
        """Shape (trials, time): True at the first sample after each pause or join."""
        return splices.find(self.events, self.times, len(self.y))

    def stretches(self, trial: int = 0) -> list[slice]:
        """The times of a trial that lie between its splices, as slices."""
        return splices.stretches(self.splices[trial])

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
            rows = rows[positions(trials, len(rows), "trials")]
        columns = self._columns(slice(None) if channels is None else channels)
        if not (rows.size and columns.size):
            raise ValueError(f"the selection has no {'channels' if rows.size else 'trials'}")
        return replace(
            self,
            y=self.y[:, :, columns][rows],
            channels=tuple(self.channels[column] for column in columns),
            conditions=None if self.conditions is None else self.conditions[rows],
            metadata=None if self.metadata is None else self.metadata.iloc[rows],
            events=epochs.of_trials(self.events, rows),
            bad_stretches=epochs.of_trials(self.bad_stretches, rows),
            regressors={name: x[rows] for name, x in self.regressors.items()},
            origins=None if self.origins is None else self.origins.iloc[rows],
        )

    def drop(self, *, channels: Any = None, trials: Any = None) -> Recording:
        """Leave out some channels or trials, given as for `select`."""
        columns, rows = np.arange(len(self.channels)), np.arange(len(self.y))
        if channels is not None:
            columns = np.delete(columns, self._columns(channels))
        if trials is not None:
            rows = np.delete(rows, positions(trials, len(rows), "trials"))
        return self.select(channels=columns, trials=rows)

    def _columns(self, channels: Any) -> np.ndarray:
        if not isinstance(channels, slice):
            channels = [
                find_name(item, self.channels, "channel") if isinstance(item, str) else item
                for item in several(channels)
            ]
        return positions(channels, len(self.channels), "channels")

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
        return self._at(keep, self.y[:, keep])

    def _at(self, keep: np.ndarray, y: np.ndarray, *steps: str, notes: Any = ()) -> Recording:
        """The recording at the kept times, where its values become ``y``."""
        times = self.times[keep]
        return replace(
            self,
            y=y,
            times=times,
            events=splices.marked(self.events, splices.among(self.splices, keep), times),
            regressors={name: x[:, keep] for name, x in self.regressors.items()},
            steps=(*self.steps, *steps),
            notes=(*self.notes, *notes),
        )

    def _retimed(self, times: Any) -> Recording:
        """The recording on another clock. Of its events, only the splices can follow."""
        times = as_times(times)
        check_length("times", len(times), self.y.shape, 1)
        events = splices.marked(None, self.splices, times)
        return replace(
            self, times=times, events=events, origins=None, bad_stretches=None, passband=None
        )

    def bandpass(
        self, band: str | tuple[float, float], *, rate: float | None = None, order: int = 4
    ) -> Recording:
        """Filter each trial with a zero-phase Butterworth band-pass. Missing values stay missing.

        The filter starts afresh after each splice.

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
        with noting() as notes:
            y, left = filtering.bandpass(
                self.y, self._seconds, self.splices, band, rate=rate, order=order
            )
            left = left.within(self.passband)
        steps = (*self.steps, f"filtered to {filtering.describe(band)}")
        return replace(self, y=y, passband=left, steps=steps, notes=(*self.notes, *notes))

    def decimate(self, factor: int) -> Recording:
        """Keep every ``factor``-th time, after a zero-phase low-pass that prevents aliasing."""
        with noting() as notes:
            y, keep = filtering.decimate(self.y, self.elapsed, self.splices, factor)
            if factor == 1:
                return self
            rate = 1 / filtering.clock(self._seconds)[1]
            left = (self.passband or filtering.Passband(0, rate / 2, rate)).decimated(factor)
        return replace(self._at(keep, y, f"decimated by {factor}", notes=notes), passband=left)

    def with_regressors(
        self, events: Any, types: Any = None, *, rate: float | None = None, hrf: str | None = "spm"
    ) -> Recording:
        """Add a regressor for each type of event: the haemodynamic response to it, by nilearn.

        A long block rises to 1, so a slope is the change from rest to task.

        Parameters
        ----------
        events
            A BIDS table, as a DataFrame or a file, or a list with one for each trial. Its columns
            are ``onset`` and ``duration`` in seconds, ``trial_type``, and perhaps ``modulation``.
        types
            Those to use, or a dict that also renames or joins them. The default is all.
        rate
            Samples per second, which is 1 / TR. Needed where the times only count the samples.
        hrf
            "spm" or "glover", or None for the blocks themselves.
        """
        seconds = self._seconds
        if np.all(np.diff(seconds) == 1):
            if rate is None or not 0 < rate < np.inf:
                raise ValueError("the times only count the samples, so give their rate: 1 / TR")
            seconds = seconds / rate
        with noting() as notes:
            found = fmri.responses(events, seconds, len(self.y), types, hrf)
            taken = ["condition", *getattr(self.metadata, "columns", ())]
            for name in [name for name in found if name in taken]:
                found[f"{name}_events"] = found.pop(name)
                text = f"{name!r} is a column of the trials, so its regressor is '{name}_events'"
                warnings.warn(text, stacklevel=1)
        return replace(self, regressors=self.regressors | found, notes=(*self.notes, *notes))

    def regress(self, confounds: Any, *, strategy: Any = None) -> Recording:
        """Take confounds out of each trial's channels by least squares, and with them its mean.

        The recording's `regressors` are fitted along with them, and their part is left in.

        Parameters
        ----------
        confounds
            An array of shape (trials, time, columns), a list with a table of (time, columns) for
            each trial, one such table for all, or names of the recording's regressors. A sample
            whose confounds are missing becomes missing. Or fMRIPrep's
            ``_desc-confounds_timeseries.tsv``, or a list with that of each trial.
        strategy
            Which of fMRIPrep's confounds: the ``strategy`` of nilearn's ``load_confounds``, or a
            dict of its arguments. Its default is ``("motion", "high_pass", "wm_csf")``.
        """
        kept = dict(self.regressors)
        names: list[Any] = (
            several(confounds) if isinstance(confounds, str | list | tuple) else [None]
        )
        warned: list[str] = []
        if scanned := fmri.are_files(confounds):
            files = several(confounds)
            if len(files) != len(self.y):
                raise ValueError(
                    f"give a file for each of the {len(self.y)} trials, not {len(files)}"
                )
            with noting() as warned:
                confounds = [
                    fmri.read_confounds(file, strategy, own)
                    for file, own in zip(files, self.y, strict=True)
                ]
        elif strategy is not None:
            raise ValueError("strategy chooses among the confounds of fMRIPrep's files only")
        elif all(isinstance(name, str) for name in names):
            names = [list(kept)[find_name(name, list(kept), "regressor")] for name in names]
            confounds = {name: kept[name] for name in names}
            kept = {name: x for name, x in kept.items() if name not in names}
        tables = as_confounds(confounds, *self.y.shape[:2])
        y = regress(self.y, tables, list(kept.values()), self.splices)
        with noting() as notes:
            if not scanned and (lost := np.sum((np.isnan(y) & ~np.isnan(self.y)).any(axis=2))):
                warnings.warn(f"{lost} samples lack a confound, and are now missing", stacklevel=1)
        count = max(table.shape[1] for table in tables)
        what = (
            listing(list(confounds)) if isinstance(confounds, Mapping) else f"{count} confound(s)"
        )
        what = f"fMRIPrep's {fmri.describe(strategy)}" if scanned else what
        step = f"regressed out {what}" if count else "took out each trial's mean"
        return replace(self, y=y, steps=(*self.steps, step), notes=(*self.notes, *warned, *notes))

    def demean(self) -> Recording:
        """Take each trial's own mean out of each channel, or each stretch's if it has splices."""
        return self.regress(())

    def epochs(self, start: float, stop: float, events: Any = None) -> Recording:
        """Cut a continuous recording into a trial for each event. Filter first.

        The events' labels become the conditions, and their other columns metadata. A trial that
        would reach past an end, across a splice or into a bad stretch is left out.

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
        with noting() as notes:
            cut = epochs.cut(marked, start, stop)
        used = cut.events
        metadata = used.drop(columns=["trial", "time", "label"])
        if self.metadata is not None:
            inherited = self.metadata.iloc[used["trial"]].reset_index(drop=True)
            inherited = inherited.drop(columns=[*metadata], errors="ignore")
            metadata = inherited.join(metadata)
        conditions, metadata = reconcile(used["label"], metadata)
        steps = (*self.steps, f"cut from {start:g} to {stop:g} around events")
        origins = {"source": used["trial"].to_numpy(), "onset": cut.onsets}
        if self.origins is not None:
            earlier = self.origins.iloc[used["trial"]]
            origins = {"source": earlier["source"], "onset": earlier["onset"] + cut.onsets}
        return Recording(
            cut.take(marked.y),
            cut.times,
            marked.channels,
            conditions,
            metadata,
            steps=steps,
            regressors={name: cut.take(x) for name, x in self.regressors.items()},
            origins=origins,
            passband=self.passband,
            notes=(*marked.notes, *notes),
        )

    def _with_events(self, events: Any) -> Recording:
        """The recording with just the events that `epochs` would cut at."""
        names = [] if isinstance(events, Mapping) or np.ndim(events) > 1 else several(events)
        own = () if self.events is None else set(self.events["label"])
        if len(names) == 1 and names[0] in self.channels and names[0] not in own:
            values = self.y[:, :, self.channels.index(names[0])]
            with noting() as notes:
                chosen = epochs.from_trigger(values, self.times, names[0])
            recording = replace(self.drop(channels=names), notes=(*self.notes, *notes))
        else:
            recording, chosen = self, epochs.choose(self.events, events, len(self.y))
        marking = events is None and any(name.startswith("BAD_") for name in own)
        if chosen is not None and (marking or epochs.is_table(events)):
            return marks.apply(recording, chosen, epochs.durations(chosen))
        after = self.splices | splices.find(chosen, self.times, len(self.y))
        return replace(recording, events=splices.marked(chosen, after, self.times))

    def returns(self, kind: Literal["log", "simple", "difference"] = "log") -> Recording:
        """The change from each time to the next, for prices and other levels.

        ``kind`` is "log" for log(b / a), "simple" for b / a − 1, or "difference" for b − a. A
        change is dated by its end, and is missing if either of its levels is, or if a splice
        lies between them.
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
        y[self.splices[:, 1:]] = np.nan
        return self._at(np.arange(len(self.times)) > 0, y, step)

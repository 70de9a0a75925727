"""Make a Recording of a table with a row for each sample."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from stancorr.inputs import limits
from stancorr.inputs.metadata import typed
from stancorr.inputs.names import listing, natural
from stancorr.inputs.recording import Recording
from stancorr.inputs.times import format_time

from .cells import Column, content, parse_labels, parse_numbers
from .dates import dates_from_numbers, join_calendar, parse_dates
from .leftovers import sort_out
from .roles import assign, first_look, role


def from_columns(
    columns: list[Column],
    *,
    channels: Sequence[str] | None = None,
    time: str | None = None,
    trial: str | None = None,
    condition: str | None = None,
    channel: str | None = None,
    variable: str | None = None,
    blanks: Sequence[int] = (),
    decimal: str | None = None,
    likely_decimal: str | None = ".",
    dayfirst: bool | None = None,
) -> Recording:
    """Arrange a table's rows, in any order, as trials and times. See `stancorr.read`.

    ``blanks`` are the numbers of the rows of empty cells, which ``columns`` lack.
    """
    chosen = {"time": time, "trial": trial, "condition": condition}
    chosen |= {"channel": channel, "value": variable}
    columns = join_calendar(columns, [*chosen.values(), *(() if channels is None else channels)])
    roles = assign(columns, channels, chosen)
    rows = roles.values[0].rows

    ids = [parse_labels(column) for column in roles.trial]
    labels = parse_labels(roles.condition) if roles.condition else [""] * len(rows)
    restarts = None
    if roles.time and not roles.channel_name and all(role(c.name) == "block" for c in roles.trial):
        restarts = _restarts(roles.time[0], list(zip(*ids, labels, strict=True)))
    keys = list(zip(*ids, *([restarts] if restarts else []), labels, strict=True))
    ordered = sorted(set(keys), key=lambda key: [natural(part) for part in key])
    trials = _codes(keys, ordered)

    kept, described = sort_out(roles, trials, chosen=channels is not None)
    if roles.channel_name and len(kept) > 1:
        options = listing([column.name for column in kept])
        raise ValueError(f"any of {options} could hold the values; set the variable option")
    metadata = {
        column.name: typed([key[index] for key in ordered])
        for index, column in enumerate(roles.trial)
        if role(column.name) == "block"
    }
    clock = [column for column in roles.time if content(column) != "dates"]
    numbers = parse_numbers(kept + clock, decimal=decimal, likely=likely_decimal)
    values = np.column_stack(numbers[: len(kept)])

    names = [column.name for column in kept]
    slots = np.zeros(len(rows), dtype=int)
    if roles.channel_name:
        tags = parse_labels(roles.channel_name)
        names = sorted(set(tags), key=natural)
        slots = _codes(tags, names)
    series = trials * len(names) + slots
    if roles.time:
        stamps = _times(roles.time, numbers[-1] if clock else None, dayfirst)
        grid, places = _grid(_align(stamps, trials), series)
    else:
        places, length = _count_within(series), 0
        # Rows that alternate with empty ones are only spaced out.
        if blanks and not roles.channel_name and not np.all(np.diff(rows) == 2):
            places, length = _with_blanks(places, np.array(rows), trials, np.array(blanks))
        _warn_of_skipped_rows(rows, trials, places)
        grid = np.arange(max(length, places.max() + 1))

    limits.check_values(len(ordered) * len(grid) * len(names))
    _check_once(series * len(grid) + places, rows, grid, bool(ids))
    y = np.full((len(ordered), len(grid), len(names)), np.nan)
    if roles.channel_name:
        y[trials, places, slots] = values[:, 0]
    else:
        y[trials, places] = values
    if ids and not restarts:
        _warn_of_split_trials(ordered, y)
    conditions = [key[-1] for key in ordered] if roles.condition else None
    metadata |= described
    if "condition" in metadata and conditions is not None:  # Another column was chosen.
        metadata["metadata_condition"] = metadata.pop("condition")
    recording = Recording(y, grid, names, conditions, metadata)
    return recording.select(channels=channels) if roles.channel_name else recording


def _restarts(clock: Column, groups: list[Any]) -> list[str] | None:
    """Each row's trial, where no column names it but the time runs again from its first value."""
    times = first_look(clock) if content(clock) == "numbers" else None
    if times is None or len(set(zip(groups, times.tolist(), strict=True))) == len(times):
        return None
    with warnings.catch_warnings(action="ignore"):
        # Dates that repeat belong to different assets, not to trials.
        if dates_from_numbers(times, clock.name).dtype.kind == "M":
            return None
    starts = np.flatnonzero(np.r_[True, ~(np.diff(times) > 0)])
    if np.any(times[starts] != times[0]) or np.diff(np.r_[starts, len(times)]).min() < 3:
        return None
    warnings.warn(
        f"the time starts again in row {clock.rows[starts[1]]}, so the table is read as "
        f"{len(starts)} trials",
        stacklevel=2,
    )
    return np.searchsorted(starts, np.arange(len(times)), side="right").astype(str).tolist()


def _with_blanks(
    places: np.ndarray, rows: np.ndarray, trials: np.ndarray, blanks: np.ndarray
) -> tuple[np.ndarray, int]:
    """Count a row of empty cells as a missing sample. Also give the least length of a trial."""
    before = np.searchsorted(blanks, rows)
    if trials.max() > 0:  # Between two trials, such a row is only a divider.
        skipped = np.r_[0, np.diff(before) * (np.diff(trials) == 0)]
        for trial in np.unique(trials[skipped > 0]):
            places[trials == trial] += np.cumsum(skipped[trials == trial])
        return places, 0
    # Spreadsheets leave empty rows at the end, so those count only where there are others.
    return places + before, len(rows) + len(blanks) if before[-1] else 0


def _times(columns: list[Column], numbers: np.ndarray | None, dayfirst: bool | None) -> np.ndarray:
    column = columns[0]
    if numbers is None:
        times = parse_dates(column, dayfirst=dayfirst)
    elif np.isnan(numbers).any():
        raise column.problem(np.isnan(numbers).argmax(), "is no time; fill it in or remove the row")
    else:
        times = dates_from_numbers(numbers, column.name)
    if len(columns) == 2 and times.dtype.kind == "M":
        seconds = parse_dates(columns[1], dayfirst=dayfirst) % 86400
        times = times + np.rint(seconds * 1e9).astype("timedelta64[ns]")
    return times


def _align(times: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Count from each trial's start where the trials follow each other on one running clock."""
    order = np.lexsort((times, trials))
    edges = np.flatnonzero(np.diff(trials[order])) + 1
    starts, ends = times[order][np.r_[0, edges]], times[order][np.r_[edges - 1, -1]]
    if len(starts) == 1 or np.any(np.sort(starts)[1:] <= np.sort(ends)[:-1]):
        return times
    warnings.warn(
        "the trials share no times, so each one's time is counted from its start", stacklevel=2
    )
    since = times - starts[trials]
    return since / np.timedelta64(1, "s") if since.dtype.kind == "m" else since


def _grid(times: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and each row's place among them. Rounding error is no difference."""
    grid, places = np.unique(times, return_inverse=True)
    if times.dtype.kind == "M":
        return grid, places
    order = np.lexsort((times, series))
    steps = np.diff(times[order])[np.diff(series[order]) == 0]
    tolerance = 1e-3 * steps[steps > 0].min() if np.any(steps > 0) else 0
    new = np.r_[True, np.diff(grid) > tolerance]
    return grid[new], (np.cumsum(new) - 1)[places]


def _count_within(series: np.ndarray) -> np.ndarray:
    order = np.argsort(series, kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.searchsorted(series[order], series[order])
    return places


def _check_once(cells: np.ndarray, rows: Sequence[Any], grid: np.ndarray, trials: bool) -> None:
    order = np.argsort(cells, kind="stable")
    ties = np.flatnonzero(np.diff(cells[order]) == 0)
    if ties.size:
        first, second = order[ties[0]], order[ties[0] + 1]
        time = format_time(grid[cells[first] % len(grid)])
        fix = (
            "; remove one, or name the column that tells them apart with the trial option or, "
            "if it names channels, the channel option"
        )
        fix = " in one trial; remove one" if trials else fix
        raise ValueError(f"time {time} is repeated, in rows {rows[first]} and {rows[second]}{fix}")


def _warn_of_skipped_rows(rows: Sequence[Any], trials: np.ndarray, places: np.ndarray) -> None:
    skips = np.flatnonzero(
        (np.diff(rows) > np.maximum(1, np.diff(places))) & (np.diff(trials) == 0)
    )
    if 0 < skips.size < len(rows) / 2:
        warnings.warn(
            f"row {rows[skips[0]] + 1} has no data and there is no time column, so it is skipped; "
            "if it stands for a missing sample, write NA in it",
            stacklevel=2,
        )


def _warn_of_split_trials(keys: list[tuple[str, ...]], y: np.ndarray) -> None:
    """One trial number under two conditions is two trials, unless a label was mistyped."""
    seen = ~np.isnan(y).all(axis=2)
    first: dict[tuple[str, ...], int] = {}
    for index, key in enumerate(keys):
        other = first.setdefault(key[:-1], index)
        if other != index and not np.any(seen[index] & seen[other]):
            warnings.warn(
                f"trial {' '.join(key[:-1])} changes its condition from {keys[other][-1]!r} to "
                f"{key[-1]!r}; it counts as one trial of each",
                stacklevel=2,
            )
            return


def _codes(items: Sequence[Any], ordered: Sequence[Any]) -> np.ndarray:
    position = {item: index for index, item in enumerate(ordered)}
    return np.array([position[item] for item in items])

"""Which of a table's columns are the time, the trial, the condition and the channels."""

import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from stancorr.inputs.names import default_channels, find_name, listing

from .cells import Column, clean, content, is_missing, is_number, parse_numbers

_NUMBERED = r"( ?(id|idx|index|n|no|nr|num|number))?"
_ROLES = {
    "time": r"(elapsed ?)?(times?|zeit|temps|tiempo|tempo|tijd)( ?(stamp|point))?( ?(in ?)?(m?s"
    r"|m?secs?|(milli)?seconds|us|μs|min|minutes|h|hours|days|utc|idx|index|elapsed)"
    r"| (since|from|relative) .*)?|date ?time",
    "date": r"dates?|datum|fecha",
    "trial": rf"(trials?|epochs?){_NUMBERED}",
    "condition": r"(conditions?|cond)( ?(id|name|label|code))?",
    "block": rf"(subject|subj|participant|session|run|block){_NUMBERED}",
    "channel": r"channels?|electrode|sensor|region|roi|ticker|symbol|variable",
    "counter": r"|index|id|row|samples?|frame|unnamed: \d+",
}
# In capitals, T, MS and DAY may be tickers, so their values have to step like a clock's.
_TIME_IF_NO_OTHER = r"t([ _]?[(\[]?m?s[)\]]?)?|ms|m?sec|[Ss]econds|[Dd]ay|[Yy]ear"
# Fewer values than this can step evenly by chance.
LEAST_STEPS = 7


class Roles(NamedTuple):
    """The columns by purpose. ``time`` has two where date and time of day are apart.

    ``values`` may be channels, and ``spare`` are the columns that nothing else claims.
    """

    time: list[Column]
    trial: list[Column]
    condition: Column | None
    channel_name: Column | None
    values: list[Column]
    spare: list[Column]


def role(name: Any) -> str | None:
    """What a column of this name is for: a key of ``_ROLES``, or None for a channel."""
    text = unicodedata.normalize("NFKC", clean(name)).casefold().rstrip(":")
    text = re.sub(r"[\s_./#-]+", " ", re.sub(r"(?<=.)[(\[].*[)\]]$", "", text)).strip()
    return next((key for key, pattern in _ROLES.items() if re.fullmatch(pattern, text)), None)


def assign(
    columns: list[Column], channels: Sequence[str] | None, chosen: dict[str, str | None]
) -> Roles:
    """Give each column its purpose.

    ``chosen`` has the user's name, or None, for the time, trial, condition and channel columns,
    and for the column of values that goes with the last.
    """
    headless = not any(column.name for column in columns)
    kinds = {column.number: content(column) for column in columns}
    columns = [column for column in columns if column.name or kinds[column.number] != "nothing"]
    found = _by_name(columns, channels, chosen)
    condition = found["condition"][0] if found["condition"] else None
    trial = [c for c in found["block"] if kinds[c.number] != "nothing"] + found["trial"]
    groups = list(zip(*(column.cells for column in trial + found["condition"]), strict=True))

    rest, channel_name = found[None], None
    if found["channel"]:
        numeric = [column for column in rest if kinds[column.number] == "numbers"]
        value = found["value"] or [c for c in numeric if c.name.casefold() in ("value", "values")]
        if len(value or numeric) == 1 or chosen.get("channel"):
            channel_name = found["channel"][0]
        else:
            rest = sorted(rest + found["channel"], key=lambda column: column.number)
    if found["value"] and not channel_name:
        raise ValueError(
            "the variable option needs a column of channel names; set the channel option"
        )
    time = _time_columns(found, rest, kinds, channels, groups)
    if time and not chosen["time"] and _is_signal(time[0]):
        warnings.warn(
            f"column {time[0].name!r} is taken as the time, and the rows are sorted by it, but its "
            "values look like a signal's; if it is a channel, list it in the channels option",
            stacklevel=2,
        )
    rest = [column for column in rest if all(column is not other for other in time)]
    for column in found["counter"]:
        if not column.name and column is not columns[0] and kinds[column.number] == "numbers":
            raise ValueError(f"column {column.number} has numbers but no name in the header")
    if headless:
        rest = [column for column in rest if kinds[column.number] == "numbers"]
        rest = [c._replace(name=n) for c, n in zip(rest, default_channels(len(rest)), strict=True)]

    if channel_name:
        rest = value or [column for column in rest if kinds[column.number] == "numbers"]
    elif channels is not None:
        known = [column.name for column in rest]
        picked = [rest[find_name(clean(name), known, "channel")].name for name in channels]
        rest = [column for name in picked for column in rest if column.name == name]
    else:
        rest = [column for column in rest if kinds[column.number] == "numbers"]
    if not rest:
        names = listing([column.name for column in columns])
        raise ValueError(f"no column holds a channel's numbers; the columns are {names}")
    taken = {c.number for c in (*time, *trial, *rest, condition, channel_name) if c is not None}
    spare = [c for c in columns if c.name and c.number not in taken]
    return Roles(time, trial, condition, channel_name, rest, spare)


def _by_name(
    columns: list[Column], channels: Sequence[str] | None, chosen: dict[str, str | None]
) -> dict[str | None, list[Column]]:
    names = [column.name for column in columns]
    purposes = [role(name) if any(names) else None for name in names]
    for index, name in enumerate(names):
        vague = name and purposes[index] in ("block", "channel", "counter", "trial")
        if (channels is not None and name in channels) or (vague and _is_measured(columns[index])):
            purposes[index] = None
        elif purposes[index] == "condition" or (purposes[index] == "time" and "date" in purposes):
            # TIME and COND are also tickers.
            purposes[index] = None if _is_signal(columns[index]) else purposes[index]
    for purpose, given in chosen.items():
        if given is not None:
            replaced = (purpose, "date") if purpose == "time" else (purpose,)
            purposes = ["unused" if other in replaced else other for other in purposes]
            purposes[find_name(clean(given), names, "column")] = purpose

    found: dict[str | None, list[Column]] = defaultdict(list)
    for column, use in zip(columns, purposes, strict=True):
        found[use].append(column)
    for purpose in ("time", "trial", "condition"):
        found[purpose] = [c for c in found[purpose] if c.name.casefold() == purpose] or found[
            purpose
        ]
        if len(found[purpose]) > 1:
            options = listing([column.name for column in found[purpose]])
            raise ValueError(
                f"columns {options} could each be the {purpose}; set the {purpose} option"
            )
    return found


def _is_measured(column: Column) -> bool:
    """Whether a column named like "Index" or "ROI" holds fractions, and so is a channel."""
    present = (cell for cell in column.cells if not is_missing(cell))
    sample = [clean(cell) for cell in islice(present, 200)]
    return any(is_number(text) and re.search(r"[.,]\d*[1-9]\d*$", text) for text in sample)


def _is_signal(column: Column) -> bool:
    """Whether a column holds fractions that seldom repeat, and go up and down by uneven steps."""
    values = first_look(column) if _is_measured(column) else None
    if values is None:
        return False
    values = values[~np.isnan(values)]
    if len(np.unique(values)) <= max(LEAST_STEPS, len(values) / 2):
        return False
    return bool(0.25 < np.mean(np.diff(values) > 0) < 0.75) and not _steps_evenly(np.unique(values))


def _time_columns(
    found: dict[str | None, list[Column]],
    rest: list[Column],
    kinds: dict[int, str],
    channels: Sequence[str] | None,
    groups: list[Any],
) -> list[Column]:
    if found["time"]:
        clock = re.match(r"\d+:\d\d", clean(found["time"][0].cells[0]))
        return found["date"][:1] + found["time"] if clock else found["time"]
    if found["date"]:
        return found["date"][:1]
    spare = [column for column in rest if channels is None or column.name not in channels]
    for column in found["counter"] + spare:
        if kinds[column.number] == "dates" or re.fullmatch(_TIME_IF_NO_OTHER, column.name):
            return [column]
    for column in found["counter"]:
        if kinds[column.number] == "numbers":
            # A number that never restarts counts the table's rows, not the time in a trial.
            if groups and len(set(column.cells)) == len(column.cells):
                continue
            if column.name and not keeps_count(column):
                continue
            (counts,) = parse_numbers([column], decimal=None, likely=".")
            plain = np.array_equal(counts, np.arange(1, len(counts) + 1)) and not column.name
            return [] if plain else [column]
    named = [c for c in spare if re.fullmatch(_TIME_IF_NO_OTHER, c.name, re.IGNORECASE)]
    for column in named + spare[:2] + spare[-1:] if len(rest) > 2 else []:
        if kinds[column.number] == "numbers" and _is_clock(column, groups):
            name = repr(column.name) if column.name else column.number
            warnings.warn(f"column {name} steps evenly, so it is taken as the time", stacklevel=2)
            return [column]
    return []


def keeps_count(column: Column) -> bool:
    """Whether a column's values bear out a name like "index": they rise, or can be sorted to."""
    values = first_look(column)
    if values is None or np.isnan(values).any():
        return False
    steps, gaps = np.diff(values), np.diff(np.unique(values))
    rising = not steps.size or np.mean(steps > 0) > 0.8
    # In any order of the rows, a count has each value about as often, and few are skipped.
    uses = np.unique(values, return_counts=True)[1]
    return bool(
        rising or (np.sum(gaps != gaps[:1]) <= len(gaps) / 4 and np.mean(uses == uses.max()) > 0.5)
    )


def _is_clock(column: Column, groups: list[Any]) -> bool:
    """Whether a column steps evenly: down the rows, or once sorted if no trial repeats a value."""
    values = first_look(column)
    if values is None:
        return False
    once = len(set(zip(groups or [()] * len(values), values, strict=True))) == len(values)
    return _steps_evenly(values) or (once and _steps_evenly(np.unique(values)))


def _steps_evenly(values: np.ndarray) -> bool:
    steps = np.diff(values)
    if len(steps) < LEAST_STEPS or not (step := np.median(steps)) > 0:
        return False
    return bool(np.mean(np.abs(steps / step - 1) < 0.05) > 0.7 and np.mean(steps > 0) > 0.8)


def first_look(column: Column) -> np.ndarray | None:
    """A first look at a column. Its faults are reported later, if it is read as a channel."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return parse_numbers([column], decimal=None, likely=".")[0]
    except ValueError:
        return None

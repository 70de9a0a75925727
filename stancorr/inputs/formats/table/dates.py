"""Dates and times of day in a table's column, however they are spelled."""

import re
import unicodedata
import warnings
from collections.abc import Iterable
from itertools import takewhile

import numpy as np

from .cells import Column, clean

_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)? ?([AaPp]\.?[Mm]\.?)?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d),?(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.] ?(\d\d?)[-/.] ?(\d\d?)(?!\d)(.*)")
# How each month's name begins in English, German, French, Spanish, Italian, Dutch, Portuguese.
_MONTHS = (
    *("jan|ene|gen", "fe[bv]", "mar|mrz|mrt|maa", "a[pvb]r", "ma[yig]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|aou|ago", "se[pt]", "o[cktu]t", "nov", "d[ei][cz]"),
)
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


def join_calendar(columns: list[Column], reserved: Iterable[str | None]) -> list[Column]:
    """Replace columns of the year, the month, the day and so on by one of dates, put last.

    ``reserved`` are the names that the user gave another purpose.
    """
    taken = {clean(name).casefold() for name in reserved}
    named = {c.name.casefold(): c for c in columns if c.name.casefold() not in taken}
    parts = [named[name] for name in takewhile(named.__contains__, _CALENDAR)]
    if len(parts) < 2 or not re.fullmatch(r"\d{4}", clean(parts[0].cells[0])):
        return columns

    def date(cells: tuple[object, ...]) -> str:
        year, month, day, *clock = [*map(clean, cells), *("1", "0", "0", "0")[len(cells) - 2 :]]
        text = f"{year}-{month}-{day}" if month.isdecimal() else f"{day} {month} {year}"
        return f"{text} " + ":".join(part.zfill(2) for part in clock) if len(cells) > 3 else text

    joined = parts[0]._replace(
        name=f"date ({', '.join(part.name for part in parts)})",
        cells=[date(cells) for cells in zip(*(part.cells for part in parts), strict=True)],
    )
    return [c for c in columns if all(c is not part for part in parts)] + [joined]


def parse_dates(column: Column, *, dayfirst: bool | None) -> np.ndarray:
    """A column of dates as datetime64, or one of times of day or durations as seconds."""
    import pandas as pd

    if isinstance(column.cells, np.ndarray) and column.cells.dtype.kind in "Mm":
        dates = column.cells
    else:
        texts = [unicodedata.normalize("NFKC", clean(cell)) for cell in column.cells]
        if _CLOCK.fullmatch(texts[0]):
            dates = _clock_times(texts)
        elif re.match(r"-?\d+ days?\b", texts[0]):
            dates = pd.to_timedelta(texts, errors="coerce").to_numpy()
        else:
            matches = [_YEAR_LAST.fullmatch(text) for text in texts]
            if any(matches):
                dayfirst = _day_comes_first(column, matches, dayfirst)
            iso = [_iso(text, bool(dayfirst)) for text in texts]
            parsed = pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce")
            dates = parsed.tz_localize(None).to_numpy()
    bad = np.flatnonzero(np.isnan(dates))
    if bad.size:
        raise column.problem(bad[0], "is not a date or time; write it like 2024-01-31 09:30:00")
    return dates / np.timedelta64(1, "s") if dates.dtype.kind == "m" else dates


def dates_from_numbers(values: np.ndarray, name: str) -> np.ndarray:
    """Dates for numbers like 20240131 or 202401, or for a date column's spreadsheet serials."""
    import pandas as pd

    def within(low: float, high: float) -> bool:
        return bool(np.all((values > low) & (values < high)))

    dated = bool(re.search("date|datum|fecha|month", name, re.IGNORECASE))
    # Over a dozen numbers that all end in 01 to 12 are months, whatever the column's name.
    monthly = within(17e4, 22e4) and (dated or len(np.unique(values)) > 12)
    if np.all(values % 1 == 0) and (within(17e6, 22e6) or monthly):
        days = (values if within(17e6, 22e6) else 100 * values + 1).astype(int).astype(str)
        dates = pd.to_datetime(days, format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return dates.to_numpy()
    serials = np.datetime64("1899-12-30") + np.rint(values.clip(0, 1e5) * 864e5).astype("m8[ms]")
    if dated and within(10_000, 80_000):
        return serials
    if within(32_000, 55_000):  # the years 1988 to 2050, but equally the seconds of a day
        warnings.warn(
            f"column {name!r} is read as plain numbers. If {values[0]:.10g} is a spreadsheet's "
            f"date ({serials[0].astype('M8[D]')}), rename the column 'date'",
            stacklevel=2,
        )
    return values


def _seconds(text: str) -> float:
    match = _CLOCK.fullmatch(text)
    if not match:
        return np.nan
    hours, minutes, seconds, fraction, half = match.groups()
    if fraction and not seconds:  # a stopwatch: 01:30.5
        hours, minutes, seconds = "0", hours, minutes
    hour = int(hours) % 12 + 12 * (half[0] in "Pp") if half else int(hours)
    part = float("0." + fraction[1:]) if fraction else 0
    return 3600 * hour + 60 * int(minutes) + int(seconds or 0) + part


def _clock_times(texts: list[str]) -> np.ndarray:
    seconds = np.array([_seconds(text) for text in texts])
    steps = np.diff(seconds)
    # Rows in order, but for a step back of most of a day, have passed midnight.
    back = steps < 0
    if np.all(steps[back] < -18 * 3600) and len(set(texts)) == len(texts) and seconds.max() < 86400:
        seconds[1:] += 86400 * np.cumsum(back)
    return seconds


def _day_comes_first(
    column: Column, matches: list[re.Match[str] | None], dayfirst: bool | None
) -> bool:
    if dayfirst is not None:
        return dayfirst
    found = {index: match for index, match in enumerate(matches) if match}
    start = min(found)
    first, second, last = ({int(match[group]) for match in found.values()} for group in (1, 3, 4))
    if max(last) <= 31 and len(last) > max(len(first), len(second)):
        raise column.problem(start, "is ambiguous: which part is the year? Write 4-digit years")
    if max(first) > 12 and max(second) > 12:
        one, two = (next(i for i, m in found.items() if int(m[group]) > 12) for group in (1, 3))
        raise column.problem(
            two, f"has the month first, but row {column.rows[one]} has the day first"
        )
    if max(second) > 12:
        return False
    unsure = [index for index, match in found.items() if int(match[1]) != int(match[3])]
    if max(first) > 12 or found[start][2] == "." or not unsure:
        return True
    raise column.problem(
        unsure[0], "is ambiguous: is the day or the month first? Set dayfirst or monthfirst"
    )


def _iso(text: str, dayfirst: bool) -> str:
    """Respell a date as ISO 8601. What is not understood is left for the parser to refuse."""
    text = re.sub(r"^(\d{4}) ?[年년] ?(\d+) ?[月월] ?(\d+) ?[日일]", r"\1-\2-\3", text)
    text = re.sub(r"^(\D+ \d\d?) (\d+:[\d:.]+) (\d{4})$", r"\1 \3 \2", text)  # C's ctime
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day, rest = match.groups()
    elif match := _YEAR_LAST.fullmatch(text):
        day, _, month, year, rest = match.groups()
        if not dayfirst:
            day, month = month, day
    elif match := re.fullmatch(r"(\d\d?)/(\d{4})", text):
        (month, year), day, rest = match.groups(), "1", ""
    elif match := re.fullmatch(r"(\d{4}) ?(?:-?M|[年년] ?)(\d\d?) ?[月월]?", text):
        (year, month), day, rest = match.groups(), "1", ""
    elif match := re.fullmatch(r"(\d{4})-?Q([1-4])", text):
        year, month, day, rest = match[1], str(3 * int(match[2]) - 2), "1", ""
    else:
        date, rest = re.findall(r"(.*?)([ T]\d+:\d\d.*)?$", text)[0]
        plain = unicodedata.normalize("NFD", date).encode("ascii", "ignore").decode().lower()
        words, numbers = re.findall("[a-z]{3,}", plain), re.findall(r"\d+", plain)
        months = [i for word in words for i, name in enumerate(_MONTHS, 1) if re.match(name, word)]
        if not months or len(numbers) not in (1, 2):
            return text
        month = str(months[-1])
        day, year = ["1", *numbers][-2:]
        if len(day) == 4:
            day, year = year, day
    if len(year) == 2:
        year = ("19" if int(year) > 68 else "20") + year
    rest = re.sub(r" ?(UTC|GMT)$", "", rest.lstrip("T ,"))
    if clock := _CLOCK.match(rest):
        minutes, second = divmod(_seconds(clock[0].strip()), 60)
        rest = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{second:012.9f}{rest[clock.end() :]}"
    return f"{year}-{int(month):02}-{int(day):02}" + (f"T{rest}" if rest else "")

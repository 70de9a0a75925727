"""Stop at a second table, such as yearly totals under monthly returns."""

import warnings
from typing import Any

import numpy as np

from .cells import Column, content, is_missing, is_value, parse_numbers
from .dates import dates_from_numbers, parse_dates
from .roles import role
from .sheets import Row


def first_table(rows: list[Row], heading: list[Any]) -> list[Row]:
    """The rows before any second table. A header that is only repeated does not begin one."""
    labelled = any(role(name) in ("trial", "condition", "block", "channel") for name in heading)
    data: list[Row] = []
    between: list[Row] = []
    for index, row in enumerate(rows):
        if not _has_values(row):
            between += [row] if data else []
            continue
        if between and len(data) > 2:
            headers = [other for other in between if sum(map(bool, other.cells)) > 1]
            renamed = heading and headers and all(h.cells != heading for h in headers)
            apart = between[0].number > data[-1].number + 1 or between[0] not in headers
            if (renamed and apart) or (not labelled and _starts_over(data, row)):
                warnings.warn(
                    f"a second table begins in row {between[0].number}, and is left out; to read "
                    "it, save it as a file of its own",
                    stacklevel=2,
                )
                return rows[: index - len(between)]
        data.append(row)
        between = []
    return rows


def _has_values(row: Row) -> bool:
    try:
        float(row.cells[-1])
    except (TypeError, ValueError):
        return any(map(is_value, row.cells)) or all(map(is_missing, row.cells))
    return True


def _starts_over(data: list[Row], row: Row) -> bool:
    """Whether the first column is a clock that does not run on in this row."""
    before = [each.cells[0] for each in (data[:1] + data[1:][-30:])]
    times = _times(before)
    if times is None or not (np.all(times[1:] > times[:-1]) or np.all(times[1:] < times[:-1])):
        return False
    both = _times([*before, row.cells[0]])
    if both is None or both.dtype.kind != times.dtype.kind:
        return times.dtype.kind == "M"
    span, step = (both[-2] - both[0]).astype(float), (both[-1] - both[-2]).astype(float)
    if times.dtype.kind == "M":
        return bool(step / span <= 0)
    # Numbers that go back to their start begin another trial; years that jump to months do not.
    return bool(abs(step / span) > 1000)


def _times(cells: list[Any]) -> np.ndarray | None:
    column = Column("", cells, range(len(cells)), 1)
    try:
        with warnings.catch_warnings(action="ignore"):
            if content(column) == "dates":
                return parse_dates(column, dayfirst=None)
            numbers = parse_numbers([column], decimal=None, likely=".")[0]
            return dates_from_numbers(numbers, "month")
    except ValueError:
        return None

"""The small tables that describe recordings, such as BIDS' participants.tsv and events.tsv."""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .formats.table import sheets
from .formats.table.cells import Column, clean, is_missing, is_number, parse_labels, parse_numbers
from .metadata import typed
from .names import listing

if TYPE_CHECKING:
    import pandas as pd

_TIMES = ("onset", "time", "date")
_PEOPLE = ("participant_id", "subject")
EVENT_LABELS = ("label", "trial_type", "condition", "type", "value")
_NAMES = ("name", "session_id", "filename")
_KNOWN = (*_TIMES, *_PEOPLE, *EVENT_LABELS, *_NAMES, "duration", "status")
# Among labels, "none" and "-" may be levels, although they are missing among numbers.
_ABSENT = ("", "n/a", "N/A", "NA", "NaN", "nan", "#N/A")


def read_events(path: Path) -> pd.DataFrame:
    """A table with a row for each event that has a time."""
    return _read(path, _TIMES)


def read_participants(path: Path) -> pd.DataFrame:
    """A table indexed by its column of participants, or else by its first."""
    table = _read(path, _PEOPLE)
    return table.set_index(next((name for name in _PEOPLE if name in table), table.columns[0]))


def read_table(path: Path, *keys: str) -> pd.DataFrame:
    """A table whose rows are named, in text, by the first of ``keys`` that it has."""
    table = _read(path, keys)
    if not set(keys) & set(table):
        raise ValueError(f"{path} needs a column {keys[0]!r}, but has {listing(list(table))}")
    return table


def _read(path: Path, keys: tuple[str, ...]) -> pd.DataFrame:
    """Each row needs a value in the first column of ``keys`` that the table has."""
    import pandas as pd

    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            columns = {each.name: each for each in _columns(path, keys)}
            key = next((name for name in keys if name in columns), None)
            table = pd.DataFrame({name: _values(each, keys, key) for name, each in columns.items()})
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for warning in caught:
        warnings.warn(f"{path.name}: {warning.message}", warning.category, stacklevel=1)
    return table


def _columns(path: Path, keys: tuple[str, ...]) -> list[Column]:
    text = sheets.read_text(path, encoding=None)
    first = next((line for line in text.split("\n") if re.search("[\t,;]", line)), "")
    sheet, _ = sheets.split_rows(text, delimiter=max("\t,;", key=first.count))
    rows = [sheets.Row(number, [*map(clean, cells)]) for number, cells in sheet]
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise ValueError("it is empty")
    # Lines of one cell above a wider table are its title.
    headers = [row for row in rows if set(keys) & set(map(_usual_name, row.cells))]
    header = (headers or [row for row in rows if any(row.cells[1:])] or rows)[0]
    names = [_usual_name(cell) for cell in header.cells]
    key = next((names.index(name) for name in keys if name in names), 0)
    body = []
    for number, cells in rows[rows.index(header) + 1 :]:
        if any(cells[len(names) :]):
            raise ValueError(f"row {number} has more cells than the names in row {header.number}")
        if len(cells) == 1 < len(names) and not is_number(cells[0]):
            continue  # a footnote
        cells += [""] * (len(names) - len(cells))
        if is_missing(cells[key]):
            warnings.warn(f"row {number} has no {names[key]!r}, and is left out", stacklevel=1)
        else:
            body.append(sheets.Row(number, cells))
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise ValueError(f"it has two columns named {twice[0]!r}")
    numbers = [row.number for row in body]
    return [
        Column(name, [row.cells[k] for row in body], numbers, k + 1)
        for k, name in enumerate(names)
        if name
    ]


def _usual_name(cell: str) -> str:
    """One spelling for "Trial Type" and "trial_type". Other names stay as they are."""
    plain = re.sub(r"\W+", "_", cell.casefold())
    return plain if plain in _KNOWN else cell


def _values(column: Column, keys: tuple[str, ...], key: str | None) -> Any:
    given = [k for k, cell in enumerate(column.cells) if cell not in _ABSENT]
    cells = [column.cells[k] for k in given]
    identifies = column.name in _PEOPLE + _NAMES or (keys == _PEOPLE and column.number == 1)
    coded = column.name in EVENT_LABELS or any(re.match(r"0\d+$|\d{16}", cell) for cell in cells)
    timed = column.name == key and column.name != "date" and not identifies
    numeric = sum(map(is_number, cells)) > sum(not is_missing(cell) for cell in cells) / 2
    if numeric and (timed or not (identifies or coded)):
        try:
            (values,) = parse_numbers([column], decimal=None, likely=".")
            whole = np.all((values % 1 == 0) & (abs(values) < 2**53))
            return values.astype(np.int64) if whole else values
        except ValueError as error:
            problem = str(error).partition(" Set the decimal option")[0]
            if timed:
                raise ValueError(problem) from None
            # The analysis may have no use for this column, so it must not stop the reading.
            warnings.warn(f"{problem} (until then, the column is text)", stacklevel=1)
    if cells and not (identifies or numeric):
        cells = parse_labels(column._replace(cells=cells, rows=[column.rows[k] for k in given]))
    labels = dict(zip(given, cells, strict=True))
    texts = [labels.get(k) for k in range(len(column.cells))]
    return texts if column.name == key in _NAMES else typed(texts)

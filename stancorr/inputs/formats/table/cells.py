"""The numbers and labels in a table's cells, however they are spelled."""

import contextlib
import datetime
import math
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stancorr.inputs.names import label

_MISSING = {"", "na", "n/a", "n.a.", "nan", "<na>", "nat", "null", "none", "missing", "#n/a"}
_MISSING |= {"-", "--", "—", ".", "?"}
_SHEET_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|NV|WERT!|ZAHL!)")
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1b\u200b\u200e\u200f\ufeff]")
_DATE_OR_CLOCK = re.compile(
    r"\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d|\d+:\d\d|\d{4}-?(M?\d\d|Q\d)$|\d\d?/\d{4}$|-?\d+ days? "
    r"|\d{8}T\d{4}|\d{4}[- ][^\W\d_]{3,9}\b|\d{4} ?[年년]|\w{3} \w{3} \d\d? \d+:\d\d"
    r"|(\w+,? )?(\d\d?\w{0,2}\.?[- /]?)?[^\W\d_]{3,9}\.?([- /]\d\d?\w{0,2})?,?[- /]\d{4}\b"
    r"|\d\d?[- ]?[^\W\d_]{3,4}[- ]?\d\d|(?i:jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec)-\d\d$"
)
_GROUPED = {
    mark: re.compile(rf"[1-9]\d{{0,2}}([{group} '’]\d{{2,3}})*[{group} '’]\d{{3}}(\{mark}\d*)?")
    for mark, group in (".,", ",.")
}


class Column(NamedTuple):
    """A table's column. ``rows`` and ``number`` say where the user finds each cell."""

    name: str
    cells: Any
    rows: Sequence[Any]
    number: int

    def at(self, index: Any) -> str:
        """A cell's place, for a message."""
        return f"row {self.rows[index]}, column {repr(self.name) if self.name else self.number}"

    def problem(self, index: Any, what: str) -> ValueError:
        """An error that gives a cell's place and content."""
        return ValueError(f"{self.at(index)}: {str(self.cells[index])[:60]!r} {what}")


def clean(cell: Any) -> str:
    """A cell as text, without stray spaces, control codes or decomposed accents."""
    text = "" if cell is None else label(cell)
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty or says that it has no value."""
    text = clean(cell)
    return text.lower() in _MISSING or bool(_SHEET_ERROR.fullmatch(text))


def is_date(cell: Any) -> bool:
    """Whether a cell looks like a date, a time of day or a duration."""
    if isinstance(cell, str):
        return not is_number(cell) and bool(_DATE_OR_CLOCK.match(clean(cell)))
    kinds = datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64
    return isinstance(cell, kinds) and not is_missing(cell)


def is_number(cell: Any) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return not is_missing(cell) and any(_number(cell, mark) is not None for mark in ".,")


def is_value(cell: Any) -> bool:
    """Whether a cell is a number or a date."""
    return is_number(cell) or is_date(cell)


def content(column: Column) -> str:
    """What a column holds, by a sample of it: "numbers", "dates", "text" or "nothing"."""
    cells = column.cells
    sample = [cell for cell in cells[:: max(1, len(cells) // 50)] if not is_missing(cell)]
    sample = sample or [cell for cell in cells if not is_missing(cell)][:50]
    if not sample:
        return "nothing"
    if sum(map(is_date, sample)) > len(sample) / 2:
        return "dates"
    return "numbers" if sum(map(is_number, sample)) >= len(sample) / 5 else "text"


def _number(cell: Any, mark: str) -> float | None:
    """A cell's value where ``mark`` is the decimal mark: NaN if missing, None if no number."""
    if not isinstance(cell, str):
        if isinstance(cell, complex | np.datetime64 | np.timedelta64 | bool | np.bool_):
            return None
        try:
            return float(cell)
        except (TypeError, ValueError):
            return math.nan if is_missing(cell) else None
    if is_missing(cell):
        return math.nan
    text = re.sub("[−–]", "-", unicodedata.normalize("NFKC", clean(cell)))
    text = re.sub("[$€£¥]", "", text).strip()
    sign, scale = 1, 1
    if text.startswith("(") and text.endswith(")"):
        text, sign = text[1:-1], -1
    elif text.endswith("-"):
        text, sign = text[:-1], -1
    elif text.startswith(("-", "+")):
        text, sign = text[1:], -1 if text[0] == "-" else 1
    if text.endswith("%"):
        text, scale = text[:-1], 100
    text = text.strip()
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^\d{mark}]", "", text)
    exponent = r"([eE][-+]?\d+|D[-+]\d+)?"  # Fortran writes D
    if not re.fullmatch(rf"(\d+\{mark}?\d*|\{mark}\d+){exponent}|(?i:inf(inity)?)", text):
        return None
    return sign * float(text.replace(",", ".").replace("D", "e")) / scale


def _numbers(cells: Any, mark: str) -> np.ndarray | int:
    """A column's values under one decimal mark, or the index of the first that has none."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "fiu":
        return cells.astype(float)
    other = "," if mark == "." else "."
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        if type(cell) is str and other not in cell and "_" not in cell:
            try:
                values[index] = float(cell.replace(",", "."))
                continue
            except ValueError:
                pass
        value = _number(cell, mark)
        if value is None:
            return index
        values[index] = value
    return values


def parse_numbers(
    columns: Sequence[Column], *, decimal: str | None, likely: str | None
) -> list[np.ndarray]:
    """Each column's values, with NaN for missing.

    A column that reads both ways, like 1,234, takes the decimal mark that the other columns
    show. ``likely`` is the mark to assume for it when they show none and it holds that mark.
    """
    marks = decimal or ".,"
    readings = []
    for column in columns:
        tried = {mark: _numbers(column.cells, mark) for mark in marks}
        good = {mark: got for mark, got in tried.items() if isinstance(got, np.ndarray)}
        if not good:
            raise _not_numbers(column, [got for got in tried.values() if isinstance(got, int)])
        readings.append(good)
    shown = {mark for good in readings if len(good) == 1 for mark in good}
    shown = shown or _mark_by_thousands(columns, readings)

    result = []
    for column, good in zip(columns, readings, strict=True):
        values, *others = good.values()
        if others and not np.array_equal(values, others[0], equal_nan=True):
            index = np.argmax(np.abs(values - others[0]) > 0)
            if len(shown) == 1:
                values = good[min(shown)]
            elif likely and likely in column.cells[index]:
                values = good[likely]
            else:
                raise column.problem(
                    index,
                    f"is ambiguous: {values[index]:g} or {others[0][index]:g}? Set the decimal "
                    "option to '.' or ','",
                )
        if np.isinf(values).any():
            raise column.problem(
                np.isinf(values).argmax(), "is infinite; correct it or leave the cell empty"
            )
        for index in np.flatnonzero(np.isnan(values)):
            if isinstance(cell := column.cells[index], str) and _SHEET_ERROR.match(cell):
                warnings.warn(f"{column.at(index)}: {cell} counts as missing", stacklevel=2)
                break
        result.append(values)
    return result


def _mark_by_thousands(
    columns: Sequence[Column], readings: list[dict[str, np.ndarray]]
) -> set[str]:
    """The decimal mark, if a column has numbers like 2,577 beside whole ones in the hundreds."""
    for column, good in zip(columns, readings, strict=True):
        gap = good["."] - good[","]
        plain, marked = np.abs(good["."][gap == 0]), np.flatnonzero(np.abs(gap) > 0)
        if marked.size and np.all(plain % 1 == 0) and 100 <= plain.max(initial=0) < 1000:
            index = marked[0]
            mark = "," if "." in column.cells[index] else "."
            warnings.warn(
                f"{column.at(index)}: {column.cells[index]!r} is taken as {good[mark][index]:g}; "
                "if that is wrong, set the decimal option",
                stacklevel=3,
            )
            return {mark}
    return set()


def _not_numbers(column: Column, failures: list[int]) -> ValueError:
    for index, cell in enumerate(column.cells):
        if not is_missing(cell) and not is_number(cell):
            return column.problem(index, "is not a number; correct it or leave the cell empty")
    if len(failures) == 1:
        return column.problem(failures[0], "does not use the decimal mark that was asked for")
    first = min(failures)
    return column.problem(
        max(failures),
        f"has another decimal mark than {column.cells[first]!r} in row {column.rows[first]}",
    )


def parse_labels(column: Column) -> list[str]:
    """A trial or condition column's labels, with the spellings of each made one."""
    spelled = {cell: _label(cell) for cell in set(column.cells)}
    labels = [spelled[cell] if cell in spelled else _label(cell) for cell in column.cells]
    given = [text for text in labels if text]
    # Merged cells, and tables typed by hand, name a block in its first row only.
    if labels[0] and len(given) <= len(labels) / 2:
        for index in range(1, len(labels)):
            labels[index] = labels[index] or labels[index - 1]
    if "" in labels:
        raise ValueError(f"{column.at(labels.index(''))} is empty; fill it in or remove the row")

    usual: dict[str, str] = {}
    for text, _ in sorted(Counter(labels).items(), key=lambda item: (-item[1], item[0])):
        key = unicodedata.normalize("NFKC", text).rstrip(".")
        # In a short code, such as the genotypes Aa and AA, case carries meaning.
        chosen = usual.setdefault(key.casefold() if len(key) > 2 else key, text)
        if chosen != text:
            place = column.at(labels.index(text))
            warnings.warn(f"{place}: {text!r} is taken to mean {chosen!r}", stacklevel=2)
            labels = [chosen if other == text else other for other in labels]
    return labels


def _label(cell: Any) -> str:
    text = clean(cell)
    if text.lower() in ("nan", "<na>", "nat", "#n/a") or _SHEET_ERROR.fullmatch(text):
        return ""
    if re.fullmatch(r"-?\d+([.,]0+|([.,]\d+)?[eE][-+]\d+)", text):
        with contextlib.suppress(ValueError):
            return label(float(text.replace(",", ".")))
    return text

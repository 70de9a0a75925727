"""Find the table among a sheet's titles, units, totals and notes."""

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from itertools import accumulate, zip_longest
from typing import Any

from .cells import Column, clean, is_date, is_missing, is_number, is_value
from .roles import role
from .second_table import first_table
from .sheets import Row

_UNIT = re.compile(r"[(\[].*[)\]]|[-–—%]*|[mµμunfpk]?(s|V|T|Hz|m|g)|sec|a\.?u\.?|°[CF]|K|USD|EUR")
_COMMENT = ("#", "%", "//")
_SUMMARY = re.compile(
    r"((grand|sub) ?)?totals?|sum(me)?|gesamt|mean|average|median|min|max|sd|st\.? ?dev|std|count"
)


def find_columns(
    sheet: list[Row], *, header: int | None, ragged: bool, spaced: bool = False
) -> tuple[list[Column], list[int]]:
    """The table's columns, and the numbers of its rows of empty cells.

    Parameters
    ----------
    header
        The number of the row of names; 0 if there is none, None to look for it.
    ragged
        Whether rows may end early as a matter of course, as in a workbook.
    spaced
        Whether spaces part the cells, so that each word of a comment is one.
    """
    rows = [row for row in sheet if any(cell != "" and clean(cell) for cell in row.cells)]
    if not rows:
        raise ValueError("it is empty")
    numeric = _value_columns(rows)
    if not numeric:
        raise ValueError("it has no rows of numbers")
    if header is None:
        rows = _without_comments(rows, spaced)
    top = _find_header(rows, numeric) if header is None else header
    if not top and header is None:
        _check_orientation(rows, numeric)
    heading = next((row.cells for row in rows if row.number == top), [])
    if header and not heading:
        raise ValueError(f"row {header} is empty, so it cannot be the header")
    names = [clean(cell) for cell in heading]
    if header is None:
        names, top = _join_header_rows(names, top, rows, numeric)
    if names and names[0].startswith("# "):  # as numpy.savetxt writes it
        names[0] = names[0][2:]
    body = _body(first_table([row for row in rows if row.number > top], heading), heading, numeric)
    if names[:1] == ["#"] and len(names) == len(body[0].cells) + 1:
        del names[0]
    elif names and _has_row_names(body, len(names)):
        names.insert(0, "")
    if not ragged:
        _check_widths(body, names)
    numbers = [row.number for row in body]
    cells = zip_longest(*(row.cells for row in body), fillvalue="")
    columns = [
        Column(name or "", _without_unit(name or "", column or [""] * len(body)), numbers, number)
        for number, (name, column) in enumerate(zip_longest(names, cells), 1)
    ]
    filled = {row.number for row in rows}
    end = min((number for number in filled if number > numbers[-1]), default=math.inf)
    blanks = [
        row.number
        for row in sheet
        if top < row.number < end
        and row.number not in filled
        # A workbook does not tell a row of empty cells from the space around its table.
        and (numbers[0] < row.number < numbers[-1] if ragged else len(row.cells) > 1 and not spaced)
        and not any(map(clean, row.cells))
    ]
    return columns, blanks


def _without_comments(rows: list[Row], spaced: bool) -> list[Row]:
    """Drop the comment lines, but for the last on top if it may name the columns."""

    def is_comment(row: Row) -> bool:
        first = row.cells[0]
        if not isinstance(first, str) or not first.startswith(_COMMENT):
            return False
        return not is_missing(first) and (spaced or first.startswith(("# ", "% ", "//")))

    plain = [row for row in rows if not is_comment(row)]
    if not plain or len(plain) == len(rows):
        return rows
    widths = {len(row.cells) for row in plain[:20]}
    headers: list[Row] = []
    for row in reversed(rows[: rows.index(plain[0])]):
        words = [row.cells[0].lstrip("#%/ "), *row.cells[1:]]
        words = words[1:] if spaced and not words[0] else words
        prose = spaced and any(re.search(r"[=<>]|:$", word) for word in words)
        if len(words) in widths and not prose and not any(map(is_value, words[:1])):
            headers.insert(0, Row(row.number, words))
        if not all(map(_UNIT.fullmatch, words)):
            break
    return headers + plain


def _join_header_rows(
    names: list[str], top: int, rows: list[Row], numeric: list[int]
) -> tuple[list[str], int]:
    """Where one row of names has repeats, as "Close" over each ticker, join it with the others."""

    def distinct(names: list[str]) -> bool:
        own = [names[index] for index in numeric if index < len(names) and names[index]]
        return len(set(own)) == len(own)

    if distinct(names):
        return names, top
    near = [row for row in rows[:500] if abs(row.number - top) <= 2]
    near = [row for row in near if not any(map(is_value, row.cells[:1])) or row.number == top]
    near = [row for row in near if row.number == top or not any(map(_is_fraction, row.cells))]
    levels: list[list[str]] = []
    own = {}
    for row in near:
        cells = [clean(cell) for cell in row.cells]
        if sum(map(bool, cells[1:])) > 1 and not all(map(_UNIT.fullmatch, cells[1:])):
            # Merged cells name a group in its first column only.
            padded = cells + [""] * (len(names) - len(cells))
            filled: Iterable[str] = accumulate(padded, lambda left, cell: cell or left)
            levels.append(list(filled))
        for index, cell in enumerate(cells):
            if role(cell) in ("time", "date", "trial", "condition", "block"):
                own[index] = cell
    joined = [" ".join(filter(None, parts)) for parts in zip_longest(*levels, fillvalue="")]
    joined = [own.get(index, name) for index, name in enumerate(joined)]
    if len(levels) < 2 or not distinct(joined):
        return names, top
    return joined, near[-1].number


def _is_fraction(cell: Any) -> bool:
    return is_number(cell) and not clean(cell).isdecimal()


def _without_unit(name: str, cells: Sequence[Any]) -> Sequence[Any]:
    """Drop a unit that the header gives, as in "Time (ms)", where it also follows the numbers."""
    unit = re.search(r"[(\[]([^\d()\[\]%]+)[)\]]$", name)
    if not unit:
        return cells
    ending = re.compile(rf"(?<=\d)\s*{re.escape(unit[1])}\s*$")
    return [ending.sub("", cell) if isinstance(cell, str) else cell for cell in cells]


def _value_columns(rows: list[Row]) -> list[int]:
    """The columns that hold numbers or dates, judged by the later rows."""
    later = rows[len(rows) // 4 :]
    sample = later[:: max(1, len(later) // 20)]
    found = []
    for index, cells in enumerate(zip_longest(*(row.cells for row in sample), fillvalue="")):
        values = sum(map(is_value, cells))
        if values and values >= sum(not is_missing(cell) for cell in cells) / 3:
            found.append(index)
    return found


def _picked(row: Row, numeric: list[int]) -> list[Any]:
    return [row.cells[index] for index in numeric if index < len(row.cells)]


def _find_header(rows: list[Row], numeric: list[int]) -> int:
    above: list[Row] = []
    # Numbers in the lines above a header that names the time or the trial are not yet data.
    full = max(2, len(numeric))
    sure = next((r.number for r in rows[:30] if len(r.cells) >= full and _names_a_role(r)), 0)
    for row in rows[:500]:
        cells = [cell for cell in _picked(row, numeric) if not is_missing(cell)]
        filled = len(cells) >= min(2, len(numeric))
        if filled and all(map(is_value, cells)) and (row.number > sure or len(cells) >= full):
            break
        above.append(row)

    def merit(row: Row) -> tuple[bool, bool, int, int]:
        names = [name for name in map(clean, _picked(row, numeric)) if name]
        wide = len(names) >= max(min(2, len(numeric)), len(numeric) - 1)
        units = all(_UNIT.fullmatch(name) for name in names)
        words = {name for name in names if not is_value(name)}
        return wide and _names_a_role(row), not units, len(words), row.number * (-1) ** units

    candidates = [
        row
        for row in above
        if sum(bool(clean(cell)) for cell in _picked(row, numeric)) > len(numeric) / 2
        or (len(numeric) == 2 and row is above[-1] and not clean(row.cells[0]))
    ]
    if candidates:
        best = max(candidates, key=merit)
        words = sum(bool(clean(cell)) and not is_value(cell) for cell in _picked(best, numeric))
        if merit(best)[0] or words >= len(numeric) / 2:
            return best.number
        raise ValueError(
            f"row {best.number} mixes text and numbers, so it could be names or data. Set the "
            f"header option to {best.number}, or to 0 if the columns have no names"
        )
    return _numbered_header(rows[len(above) :], numeric)


def _check_orientation(rows: list[Row], numeric: list[int]) -> None:
    """Names down the side of a wide table, and none along its top, mean a row for each channel."""
    names = {clean(row.cells[0]) for row in rows}
    if numeric[0] > 0 and len(numeric) > len(rows) == len(names):
        raise ValueError(
            f"column 1 has a name for each row, such as {clean(rows[-1].cells[0])!r} in row "
            f"{rows[-1].number}, and no row names the columns. Transpose the table, so that each "
            "channel is a column"
        )


def _names_a_role(row: Row) -> bool:
    return any(role(cell) in ("time", "date", "trial", "condition") for cell in row.cells[:200])


def _numbered_header(rows: list[Row], numeric: list[int]) -> int:
    """The first row's number if it names the columns 0, 1, 2, ..., and 0 if it is data."""
    first = [text for text in map(clean, _picked(rows[0], numeric)) if text] if rows else []
    if len(first) < 2 or not all(text.isdecimal() for text in first) or len({*first}) < len(first):
        return 0
    below = [clean(cell) for row in rows[1:20] for cell in _picked(row, numeric)]
    if sum(text.lstrip("-").isdecimal() for text in below) > len(below) * 0.6:
        return 0
    if [int(text) for text in first] in ([*range(len(first))], [*range(1, len(first) + 1)]):
        return rows[0].number
    raise ValueError(
        f"row {rows[0].number} has only whole numbers, so it could be names or data. Set the "
        f"header option to {rows[0].number}, or to 0 if the columns have no names"
    )


def _body(rows: list[Row], heading: list[Any], numeric: list[int]) -> list[Row]:
    """The rows of data: no comments, repeated headers, units, totals or notes."""

    def is_note(row: Row) -> bool:
        cells = [cell for cell in row.cells if clean(cell)]
        if any(map(is_value, _picked(row, numeric))):
            return not heading and not is_value(cells[0]) and len(cells) < len(numeric)
        return not all(map(is_missing, cells)) or all(_UNIT.fullmatch(clean(c)) for c in cells)

    def is_comment(cell: Any) -> bool:
        return isinstance(cell, str) and cell.startswith(("# ", "##"))

    def is_summary(row: Row) -> bool:
        # A condition that is called "mean" also labels other rows.
        return any(
            _SUMMARY.fullmatch(clean(cell).casefold().rstrip(":"))
            and sum(other.cells[index : index + 1] == [cell] for other in rows) == 1
            for index, cell in enumerate(row.cells[:4])
        )

    rows = [row for row in rows if row.cells != heading and not is_comment(row.cells[0])]
    start = next((index for index, row in enumerate(rows) if not is_note(row)), len(rows))
    del rows[:start]
    while rows and (is_note(rows[-1]) or is_summary(rows[-1]) or _is_footnote(rows[-1], rows[0])):
        row = rows.pop()
        if any(map(is_number, row.cells)):
            warnings.warn(f"row {row.number} is a total or a note, and is left out", stacklevel=2)
    if not rows:
        raise ValueError("it has no rows of numbers under its header")
    titles = [row for row in rows if len(numeric) > 1 and _is_title(row)]
    if titles:
        warnings.warn(
            f"row {titles[0].number} holds only the text {clean(titles[0].cells[0])[:40]!r}; such "
            "rows are left out",
            stacklevel=2,
        )
        rows = [row for row in rows if not _is_title(row)]
    return rows


def _is_title(row: Row) -> bool:
    first, *others = row.cells
    return not any(others) and 0 not in others and not is_value(first) and not is_missing(first)


def _is_footnote(row: Row, first: Row) -> bool:
    """Whether a row is like "Exported, 2024-01-31": text where the data has a value, and short."""
    cells = [cell for cell in row.cells if clean(cell)]
    if len(cells) == 1 and clean(cells[0])[0].isalpha():  # "Copyright 2024" resembles a date.
        return not is_missing(cells[0]) and clean(first.cells[0])[:1].isdecimal()
    text = not is_missing(row.cells[0]) and not is_value(row.cells[0])
    return text and is_value(first.cells[0]) and len(cells) == 2 < len(first.cells)


def _has_row_names(body: list[Row], names: int) -> bool:
    """Whether the first column has no cell in the header, as R's write.table leaves it."""
    if any(len(row.cells) != names + 1 for row in body) or not clean(body[0].cells[-1]):
        return False
    firsts = [clean(row.cells[0]) for row in body]
    counts = [str(number) for number in range(len(body) + 1)]
    return all(map(is_date, firsts[:20])) or firsts in (counts[1:], counts[:-1])


def _check_widths(body: list[Row], names: list[str]) -> None:
    named = [number for number, name in enumerate(names, 1) if name]
    width = named[-1] if named else len(body[0].cells)
    short = None
    for row in body:
        if any(map(clean, row.cells[max(width, len(names)) :])):
            raise ValueError(
                f"row {row.number} has {len(row.cells)} cells, but the table has {width} columns. "
                "A cell that holds the delimiter, such as a decimal comma, needs quotation marks"
            )
        if len(row.cells) < width:
            short = short or row
    if short:
        warnings.warn(
            f"row {short.number} has only {len(short.cells)} of {width} cells; in rows that end "
            "early, the last columns count as missing",
            stacklevel=2,
        )

"""The rows of cells in a delimited text file or a workbook."""

import codecs
import csv
import gzip
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from stancorr.inputs import limits
from stancorr.inputs.formats.kinds import TEXT_SUFFIXES, damaged
from stancorr.inputs.names import listing

from .cells import is_number, is_value

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MARKED = re.compile(r"""\s*(?:'(.*)'|="(.*)"|'([-+=@\d].*))\s*""")
_OTHER_SCRIPTS = ["cp1251", "cp932", "gbk", "cp949", "big5", "cp1253", "cp1255", "cp1256"]


class Row(NamedTuple):
    """A row's cells, and its number as an editor shows it."""

    number: int
    cells: list[Any]


def text_rows(path: Path, *, encoding: str | None, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows of a delimited text file, and its delimiter."""
    return split_rows(read_text(path, encoding=encoding), delimiter=delimiter)


def read_text(path: Path, *, encoding: str | None) -> str:
    """A file's text, unpacked and decoded, with one kind of line end."""
    text = _decode(_unpack(path), encoding).lstrip("\ufeff").rstrip("\x1a\x00")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def split_rows(text: str, *, delimiter: str | None) -> tuple[list[Row], str]:
    """Like `text_rows`, for text that has been read."""
    if declared := re.match(r'"?sep=(.)"?\1*(?=\n)', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    text = _unwrap_rows(text)
    delimiter = delimiter or _find_delimiter(text)
    if delimiter == " ":
        text = re.sub(r"[ \t]+", " ", text).replace(" \n", "\n")
    limits.check_cells(text.count(delimiter) + text.count("\n"))

    # A quote in a comment line must not open a cell that swallows the table.
    lines = (line.replace('"', "") if line[0] == "#" else line for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    marked = "'" in text or '="' in text
    rows, start = [], 1
    unclosed = "a quotation mark opens a cell and is not closed"
    try:
        for cells in reader:
            if reader.line_num > start and any(
                cell.count("\n") > 1 and cell.count(delimiter) > cell.count("\n") for cell in cells
            ):
                raise ValueError(f"row {start}: {unclosed}")
            rows.append(Row(start, [_unmark(cell) for cell in cells] if marked else cells))
            start = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"row {start}: a cell is too long; perhaps {unclosed}") from None
    return rows, delimiter


def _unpack(path: Path) -> bytes:
    """The bytes of a plain or gzipped file, or of the one table in a zip archive."""
    limits.check_size(path.stat().st_size, limits.TABLE_BYTES, "bytes")
    with path.open("rb") as file:
        head = file.read(4)
    if head.startswith(b"\x1f\x8b"):
        with damaged("gzip"), gzip.open(path) as unpacked:
            return _read_to_limit(unpacked)
    if head != b"PK\x03\x04":
        return path.read_bytes()
    with damaged("zip"), zipfile.ZipFile(path) as archive:
        names = [
            name
            for name in archive.namelist()
            if name.lower().endswith(TEXT_SUFFIXES)
            and not re.search(r"(^|/)(\.|readme)", name.lower())
        ]
        if len(names) != 1:
            raise limits.Refusal(
                f"it is an archive of {listing(archive.namelist(), 4)}, not of one text table; "
                "unpack it, and give a file or the folder"
            )
        limits.check_size(archive.getinfo(names[0]).file_size, limits.TABLE_BYTES, "bytes")
        return _read_to_limit(archive.open(names[0]))


def _read_to_limit(file: Any) -> bytes:
    raw = bytearray()
    while chunk := file.read(1 << 24):
        raw += chunk
        limits.check_size(len(raw), limits.TABLE_BYTES, "bytes")
    return bytes(raw)


def _unwrap_rows(text: str) -> str:
    """Undo what a spreadsheet saves after opening a file into one column: each row in quotes."""
    wrapped = re.compile(r'^"((?:[^"\n]|"")*)"$', re.MULTILINE)
    lines = [line for line in text[:200_000].split("\n")[:20] if line]
    if lines and all(map(wrapped.fullmatch, lines[: max(1, len(lines) - 1)])):
        return wrapped.sub(lambda match: match[1].replace('""', '"'), text)
    return text


def _unmark(cell: str) -> str:
    """A cell without the marks that keep it text: 'x', ="x", or an apostrophe before a sign."""
    match = _MARKED.fullmatch(cell)
    return match[match.lastindex or 0] if match else cell


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    head = raw[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8", "strict" if encoding else "surrogateescape")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}; try cp1252 or utf-8") from None
    except UnicodeDecodeError as error:
        row = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"row {row} is not {encoding} text; set the encoding option") from None
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:2000])) > len(text[:2000]) / 50:
        raise ValueError(
            "it is not a text table, nor an xlsx, Parquet, npy, npz, mat, HDF5, netCDF, EDF, BDF, "
            "BrainVision, EEGLAB or FIF file. Open it with its own library, and give the array to "
            "stancorr.Recording"
        )
    stray = None if text.isascii() else re.search("[\udc80-\udcff]", text)
    if not stray:
        return text

    # Western text has its accented letters one or two at a time; other scripts, in whole words.
    guess = "cp1252"
    if re.search("[\udc80-\udcff]{3}", text):
        from charset_normalizer import from_bytes

        words = dict.fromkeys(re.findall(rb"[\x80-\xff][\x40-\xff]*", raw[:1_000_000]))
        best = from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS).best()
        guess = best.encoding if best else guess
    row = text.count("\n", 0, stray.start()) + 1
    if guess == "cp1252":
        # Byte by byte, which also mends a UTF-8 file that was edited in the code page.
        table = {0xDC00 + byte: bytes([byte]).decode(guess, "replace") for byte in range(128, 256)}
        text = text.translate(table)
    else:
        text = raw.decode(guess, "replace")
    example = re.findall(r"\w*[^\x00-\x7f]+\w*", text.split("\n", row)[row - 1])[:3]
    warnings.warn(
        f"row {row} is not UTF-8. Read as {guess}, it has {listing(example)}; if that is wrong, "
        "set the encoding option",
        stacklevel=2,
    )
    return text


def _find_delimiter(text: str) -> str:
    """The delimiter that leaves the most of the text in cells that are numbers or dates."""
    lines = [line for line in text[:200_000].split("\n")[:300] if re.search(r"\d", line)][-20:]

    def score(delimiter: str) -> int:
        digits = 0
        for line in lines:
            line = line[:2000].replace("\t", " ") if delimiter == " " else line[:2000]
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            # A date is recognised by its beginning, and must not claim the cells after it.
            cells = [
                c for c in map(_unmark, cells) if is_number(c) or not re.search(r"[;\t|]|,\S", c)
            ]
            if delimiter in line:
                digits += sum(len(re.findall(r"\d", cell)) for cell in cells if is_value(cell))
        return digits

    scores = {delimiter: score(delimiter) for delimiter in "\t;|, "}
    # Spaces also occur inside cells, so they win only by a wide margin.
    scores[" "] = scores[" "] * 3 // 4
    return max(scores, key=scores.__getitem__) if any(scores.values()) else ","


def workbook_rows(path: Path, *, sheet: str | None) -> list[Row]:
    """The rows of the named sheet of an xlsx workbook, or of its only sheet of numbers."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limits.check_size(size, limits.TABLE_BYTES, "bytes unpacked")
    content = io.BytesIO(path.read_bytes())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        with closing(load_workbook(content, read_only=True)) as book:
            sheet = _choose_sheet(book, sheet)
            rows = _sheet_rows(book[sheet])
        if any(isinstance(cell, str) and cell[:1] == "=" for row in rows for cell in row.cells):
            with closing(load_workbook(content, read_only=True, data_only=True)) as book:
                for row, results in zip(rows, _sheet_rows(book[sheet]), strict=True):
                    row.cells[:] = [
                        # A formula whose result was never stored stays as its text.
                        cell if result == "" and not _gives_blank(cell) else result
                        for cell, result in zip(row.cells, results.cells, strict=True)
                    ]
    return rows


def _gives_blank(formula: Any) -> bool:
    return '""' in str(formula)


def _sheet_rows(sheet: Any, last: int | None = None) -> list[Row]:
    sheet.reset_dimensions()  # some programs store a wrong extent
    rows, count = [], 0
    cells: Iterable[Any]
    for number, cells in enumerate(sheet.iter_rows(max_row=last, values_only=True), 1):
        # Array formulas are objects that keep their text in an attribute.
        rows.append(Row(number, ["" if c is None else getattr(c, "text", c) for c in cells]))
        count += len(rows[-1].cells) + 1
        limits.check_size(count, limits.TABLE_CELLS, "cells")
    return rows


def _choose_sheet(book: Any, wanted: str | None) -> str:
    names = [sheet.title for sheet in book.worksheets]
    if wanted is not None:
        found = [name for name in names if name.casefold() == str(wanted).casefold()]
        if not found:
            raise limits.Refusal(f"there is no sheet {wanted!r}; the sheets are {listing(names)}")
        return found[0]
    names = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"] or names
    tables = [
        name
        for name in names
        if sum(sum(map(is_value, row.cells[:20])) > 1 for row in _sheet_rows(book[name], 100)) > 2
    ]
    if len(tables) > 1:
        raise limits.Refusal(f"sheets {listing(tables)} all hold numbers; set the sheet option")
    return (tables or names)[0]

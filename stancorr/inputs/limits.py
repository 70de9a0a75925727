"""Sizes beyond which a file is refused before it is loaded."""

from stancorr.memory import require_memory

TABLE_BYTES = 1_000_000_000  # after decompression
TABLE_CELLS = 50_000_000
ARRAY_VALUES = 500_000_000
MATLAB_CELLS = 5_000_000  # the elements of all cell and struct arrays

# Reading takes at least this much memory: a value is loaded and copied, and a cell is a string.
_BYTES_A_VALUE, _BYTES_A_CELL = 16, 100
_ADVICE = "Save only the channels and times that you need"


class Refusal(ValueError):
    """Our own verdict on a file, as opposed to a library's failure to parse it."""


def check_size(size: int, limit: int, unit: str) -> None:
    """Raise ValueError if ``size`` is over ``limit``."""
    if size > limit:
        raise Refusal(
            f"it is too large: {size:,} {unit} or more, and the limit is {limit:,}. {_ADVICE}"
        )


def check_values(count: int) -> None:
    """Raise ValueError if this many numbers are over the limit, or beyond the free memory."""
    check_size(count, ARRAY_VALUES, "values")
    _check_memory(_BYTES_A_VALUE * count, f"{count:,} values")


def check_cells(count: int) -> None:
    """Like `check_values`, for the cells of a text table."""
    check_size(count, TABLE_CELLS, "cells")
    _check_memory(_BYTES_A_CELL * count, f"{count:,} cells")


def _check_memory(size: int, content: str) -> None:
    try:
        require_memory(size, f"it is too large: holding {content}", _ADVICE)
    except MemoryError as error:
        raise Refusal(str(error)) from None

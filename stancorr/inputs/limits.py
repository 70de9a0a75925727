"""Sizes beyond which a file is refused before it is loaded."""

TABLE_BYTES = 1_000_000_000  # after decompression
TABLE_CELLS = 50_000_000
ARRAY_VALUES = 500_000_000


class Refusal(ValueError):
    """Our own verdict on a file, as opposed to a library's failure to parse it."""


def check_size(size: int, limit: int, unit: str) -> None:
    """Raise ValueError if ``size`` is over ``limit``."""
    if size > limit:
        raise Refusal(
            f"it is too large: {size:,} {unit} or more, and the limit is {limit:,}. Save only the "
            "channels and times that you need"
        )

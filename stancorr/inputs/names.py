"""Names of channels, conditions and columns: as text, in messages, and looked up."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np


def default_channels(count: int) -> tuple[str, ...]:
    """Names for unnamed channels; the number is the channel's index."""
    return tuple(f"ch{index}" for index in range(count))


def listing(names: Sequence[object], most: int = 12) -> str:
    """Names for a message, cut short when there are many."""
    shown = ", ".join(repr(str(name)) for name in names[:most]) or "none"
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def label(value: object) -> str:
    """A name as text. Whole numbers lose their ".0", which only a file format added."""
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def find_name(name: str, known: Sequence[str], what: str) -> int:
    """The position of a name, in another case if need be."""
    if name in known:
        return known.index(name)
    close = [i for i, other in enumerate(known) if other.casefold() == name.strip().casefold()]
    if len(close) != 1:
        raise ValueError(f"there is no {what} {name!r}; the {what}s are {listing(known, 70)}")
    return close[0]


def several(items: Any) -> list[Any]:
    """One item or many, as a list."""
    return [items] if isinstance(items, str) or not hasattr(items, "__iter__") else list(items)


def natural(text: str) -> tuple[list[Any], str]:
    """A sort key that puts "trial 2" before "trial 10"."""
    parts = re.split(r"(\d{1,18})", text.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], text

"""Plain arrays as bytes, with no pickle."""

import json
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from stancorr.types import Array


def pack(facts: Any, groups: Mapping[str, Mapping[str, Array]], *, compress: bool) -> bytes:
    """``facts`` is anything that JSON holds.

    Of a draw, only the top byte (sign and exponent) can be compressed. Doing no more is quick, and
    saves a tenth.
    """
    listing, tops, rests = [], [], []
    for group, members in groups.items():
        for name, values in members.items():
            little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
            cells = little.reshape(-1).view(np.uint8).reshape(-1, values.itemsize)
            listing.append([group, name, little.dtype.str, values.shape])
            tops.append(cells[:, -1].tobytes())
            rests.append(cells[:, :-1].tobytes())
    head = json.dumps([facts, listing]).encode() + b"\n"
    return b"".join([zlib.compress(b"".join([head, *tops]), int(compress)), *rests])


def unpack(content: bytes) -> tuple[Any, dict[str, dict[str, Array]]]:
    """A group with no members is left out."""
    reader = zlib.decompressobj()
    head, _, tail = reader.decompress(content).partition(b"\n")
    tops, rests = (np.frombuffer(part, np.uint8) for part in (tail, reader.unused_data))
    facts, listing = json.loads(head)
    groups: dict[str, dict[str, Array]] = {}
    for group, name, kind, shape in listing:
        count, width = math.prod(shape), np.dtype(kind).itemsize - 1
        cells = np.column_stack([rests[: count * width].reshape(count, width), tops[:count]])
        tops, rests = tops[count:], rests[count * width :]
        groups.setdefault(group, {})[name] = cells.reshape(-1).view(kind).reshape(shape)
    return facts, groups

"""Count the values in a MATLAB file from before v7.3, without loading it.

SciPy lists only the outermost variables, so this follows the tags of the Level 5 format into
structs and cells. An element is a tag, which gives its type and length, and then its bytes.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from stancorr.inputs import limits

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_CHUNK = 1 << 20


def check_size(path: Path) -> None:
    """Refuse a file with too many values, or with tags that would make SciPy run wild."""
    with path.open("rb") as file:
        head = file.read(128)
        if 0 in head[:4]:  # Level 4 has nothing but matrices.
            from scipy.io import whosmat

            size = sum(math.prod(map(int, shape)) for _, shape, _ in whosmat(path))
            return limits.check_values(size)
        order = "<" if head[126:] == b"IM" else ">"
        values = cells = unpacked = 0
        while tag := file.read(8):
            kind, length = struct.unpack(f"{order}II", tag)
            end = file.tell() + length
            stream = _Stream(_chunks(file, length, kind == _COMPRESSED), order)
            if kind == _COMPRESSED:
                kind, length = struct.unpack(f"{order}II", stream.read(8))
            if kind != _MATRIX:
                raise ValueError("a variable is not a matrix")
            unpacked += length
            limits.check_size(unpacked, 8 * limits.ARRAY_VALUES, "bytes unpacked")
            for count, nests in _counts(stream, length):
                values, cells = values + count, cells + count * nests
                limits.check_size(cells, limits.MATLAB_CELLS, "cells and structs")
                limits.check_size(values, limits.ARRAY_VALUES, "values")
            file.seek(end)
    return limits.check_values(values)


def _chunks(file: IO[bytes], length: int, compressed: bool) -> Iterator[bytes]:
    unpacker = zlib.decompressobj()
    while length and (chunk := file.read(min(length, _CHUNK))):
        length -= len(chunk)
        if not compressed:
            yield chunk
        while compressed and (part := unpacker.decompress(chunk, _CHUNK)):
            chunk = unpacker.unconsumed_tail
            yield part


class _Stream:
    """A variable's bytes, unpacked only as far as they are read."""

    def __init__(self, chunks: Iterator[bytes], order: str) -> None:
        self.order, self.position = order, 0
        self._chunks, self._buffer, self._start = chunks, b"", 0

    def read(self, count: int) -> bytes:
        while self._start + len(self._buffer) < self.position + count:
            passed = min(self.position - self._start, len(self._buffer))
            chunk = next(self._chunks, None)
            if chunk is None:
                raise ValueError("it ends within a variable")
            self._buffer, self._start = self._buffer[passed:] + chunk, self._start + passed
        offset = self.position - self._start
        self.position += count
        return self._buffer[offset : offset + count]


def _counts(stream: _Stream, length: int) -> Iterator[tuple[int, bool]]:
    """For a matrix element and each one inside it: its size, and whether it holds others."""
    end = stream.position + length
    index = array_class = count = parts = 0
    while stream.position < end:
        (word,) = struct.unpack(f"{stream.order}I", stream.read(4))
        if word >> 16:  # Up to four bytes share their tag.
            kind, size, room = word & 0xFFFF, word >> 16, 4
        else:
            kind, (size,) = word, struct.unpack(f"{stream.order}I", stream.read(4))
            room = -(-size // 8) * 8
        after = stream.position + room
        nests = array_class in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE)
        if after > end + 7 or not (kind in _PLAIN_TYPES or (kind == _MATRIX and nests)):
            raise ValueError("an element has an impossible type or length")
        if kind == _MATRIX:
            yield from _counts(stream, size)
        elif index == 0:
            (flags,) = struct.unpack(f"{stream.order}I", stream.read(4))
            array_class = flags & 0xFF
            # Flags, shape, name and values, with two more if sparse and one more if complex.
            parts = 4 + 2 * (array_class == _SPARSE) + bool(flags & 0x800)
        elif index == 1 and array_class not in (_SPARSE, _OPAQUE):
            if size > 4 * 64:
                raise ValueError("an array has too many dimensions")
            count = math.prod(struct.unpack(f"{stream.order}{size // 4}I", stream.read(size)))
            yield count, nests
            if nests and count > length:
                raise ValueError("a struct or cell has more elements than bytes")
        stream.position, index = after, index + 1
    if index and not nests and index != parts:
        raise ValueError("an array lacks some of its parts")

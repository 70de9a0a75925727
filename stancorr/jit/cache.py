"""Compiled kernels on disk, in the folders that numba chooses.

Its own store would keep a kernel whose callee, in another file, has since been updated. It also
numbers its files, so that processes which compile at once can take each other's for their own.
"""

import functools
import hashlib
import os
import pickle
import uuid
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps

_OWN_FILES = set(Path(__file__).parent.glob("*.py"))


def keep_safely(kernel: Any) -> None:
    """Replace the store of a kernel that numba caches."""
    cache, files = kernel._cache, _sources(kernel.py_func.__globals__) | _OWN_FILES
    stamp = _digest(numba.__version__, sorted(map(_checksum, files)))
    cache._cache_file = _Store(Path(cache.cache_path), cache._impl.filename_base, stamp)
    if kernel.targetoptions.get("_nrt") is False:
        # It needs none of numba's run time, whose set-up imports half of SciPy.
        cache.load_overload = cache._load_overload


class _Store:
    """A file for each signature and processor, named after them and after the source."""

    def __init__(self, folder: Path, name: str, stamp: str) -> None:
        self._folder, self._name, self._stamp = folder, name, stamp

    def load(self, key: Any) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return pickle.loads(self._file(key).read_bytes())

    def save(self, key: Any, compiled: Any) -> None:
        part = self._folder / f"{self._name}.{self._stamp}.{uuid.uuid4().hex[:12]}.part"
        with suppress(OSError):  # A full disk only costs the next run its time.
            part.write_bytes(dumps(compiled))
            os.replace(part, self._file(key))
            for file in self._folder.glob(f"{self._name}.*"):
                if self._stamp not in file.name:
                    file.unlink()

    def _file(self, key: Any) -> Path:
        signature, processor, _ = key
        return self._folder / f"{self._name}.{self._stamp}.{_digest(signature, processor)}.nbc"


def _sources(module: dict[str, Any]) -> set[Path]:
    """A module's file, and those of the kernels that it imports, directly or not."""
    known = (x.py_func.__globals__ for x in list(module.values()) if isinstance(x, Dispatcher))
    others = {other["__file__"]: other for other in known if other is not module}
    return {Path(module["__file__"])}.union(*map(_sources, others.values()))


@functools.cache
def _checksum(file: Path) -> int:
    return zlib.crc32(file.read_bytes())


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]

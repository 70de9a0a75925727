"""Write a file whole or not at all, even when the disk fills."""

import io
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

# HDF5 reads back only its own records and its buffer of small arrays, which lie far below this.
_LARGEST_RECORD = 2**22


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """A scratch file to write, which becomes ``path`` only if the block ends without error."""
    target = Path(path).expanduser().resolve()
    taken = FileExistsError(f"{path} exists. Pass overwrite=True, or choose another name.")
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file name, such as fit.nc.")
    if target.exists() and not overwrite:
        raise taken
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{target.stem[:40]}-{secrets.token_hex(4)}.partial")
    try:
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        if not overwrite:
            try:
                os.link(scratch, target)  # Unlike a rename, fails if the name was taken meanwhile.
                return
            except OSError:  # taken, or a file system without hard links
                if target.exists():
                    raise taken from None
        os.replace(scratch, target)
    except OSError as error:
        if error.errno is None or str(error.filename or scratch) != str(scratch):
            raise
        # The user has never heard of the scratch file.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        scratch.unlink(missing_ok=True)


class ForgivingFile(io.FileIO):
    """A new file that holds back a failure to write until it is closed.

    HDF5 cannot recover from a failed write, and crashes the process when it closes the file. So
    writing seems to go on, and what HDF5 may read back is kept in memory.
    """

    def __init__(self, path: Path) -> None:
        self._failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []
        super().__init__(path, "w+")

    def write(self, content: Any, /) -> int:
        view, start = memoryview(content).cast("B"), self.tell()
        done = 0
        try:
            while self._failure is None and done < len(view):
                done += super().write(view[done:])
        except OSError as error:
            self._failure = OSError(error.errno, error.strerror)
        if self._failure is not None and len(view) <= _LARGEST_RECORD:
            self._unwritten.append((start, bytes(view)))
        self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any, /) -> int:
        view, start = memoryview(buffer).cast("B"), self.tell()
        count = super().readinto(view) or 0
        if self._failure is None:
            return count
        view[count:] = bytes(len(view) - count)
        for offset, content in self._unwritten:
            low, high = max(start, offset), min(start + len(view), offset + len(content))
            if low < high:
                view[low - start : high - start] = content[low - offset : high - offset]
        self.seek(start + len(view))
        return len(view)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or OSError(error.errno, error.strerror)
            return self.tell() if size is None else size

    def close(self) -> None:
        super().close()
        failure, self._failure = self._failure, None
        self._unwritten.clear()
        if failure is not None:
            raise failure

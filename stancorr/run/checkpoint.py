"""An append-only journal of segments, from which a killed run resumes.

The file is a signature line, a line of JSON that identifies the run, and one record per
segment: its length and CRC-32, then an ``.npz`` archive of plain arrays. A record counts only
if it is whole, so a kill in mid-write costs that segment and nothing else.
"""

import contextlib
import functools
import hashlib
import io
import json
import os
import struct
import sys
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from stancorr.mcmc.scan import State
from stancorr.types import Array
from stancorr.version import __version__

from .segment import Chain, Segment

_SIGNATURE = b"stancorr checkpoint\n"
_FORMAT = 1
_FRAME = struct.Struct("<QI")


class Checkpoint:
    """An open journal. ``identity`` holds everything that the draws depend on."""

    def __init__(self, path: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        self.path = Path(path).expanduser()
        if self.path.is_dir():
            raise ValueError(
                f"checkpoint must name a file, but {self.path} is a folder. "
                f"Try {self.path / 'fit.checkpoint'}."
            )
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._file = self.path.open("a+b")
        self._failed = False
        try:
            self._lock()
            writer = {"format": _FORMAT, "stancorr version": __version__, "sampler": _sampler()}
            self._claim(writer | identity)
        except BaseException:
            self.close()
            raise

    def replay(self) -> Iterator[Segment]:
        """Yield the stored segments in order, then cut the file after the last whole one."""
        size = os.fstat(self._file.fileno()).st_size
        end = self._file.tell()
        while end + _FRAME.size <= size:
            length, checksum = _FRAME.unpack(self._file.read(_FRAME.size))
            if not 0 < length <= size - self._file.tell():
                break
            payload = self._file.read(length)
            if zlib.crc32(payload) != checksum:
                break
            end = self._file.tell()
            yield _decode(payload)
        self._file.truncate(end)

    def append(self, segment: Segment) -> None:
        """Record a segment. If the disk is full, the run is worth more than its journal."""
        if self._failed:
            return
        payload = _encode(segment)
        try:
            self._write(_FRAME.pack(len(payload), zlib.crc32(payload)) + payload)
        except OSError as error:
            self._failed = True
            warnings.warn(
                f"The checkpoint {self.path} cannot be written ({error.strerror}). Sampling goes "
                "on, but a restart would resume from this point. Make room before saving the fit.",
                stacklevel=2,
            )

    def close(self) -> None:
        with contextlib.suppress(OSError):  # Only what `_write` has already reported is pending.
            self._file.close()

    def _write(self, content: bytes) -> None:
        self._file.write(content)
        self._file.flush()
        os.fsync(self._file.fileno())

    def _lock(self) -> None:
        if sys.platform == "win32":
            return
        import fcntl

        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(
                f"The checkpoint {self.path} is in use by another run. "
                "Wait for that run, or give this one a file of its own."
            ) from None
        except OSError:
            pass  # Some network file systems have no locks.

    def _claim(self, identity: dict[str, Any]) -> None:
        """Write the header to a new file, or check that of an old one."""
        header = _SIGNATURE + json.dumps(identity).encode() + b"\n"
        self._file.seek(0)
        signature, line = self._file.read(len(_SIGNATURE)), self._file.readline(2**16)
        if signature + line == header:
            return
        if header.startswith(signature + line):  # empty, or killed while writing the header
            self._file.truncate(0)
            self._write(header)
            return
        try:
            stored = json.loads(line) if signature == _SIGNATURE else None
        except ValueError:
            stored = None
        if not isinstance(stored, dict):
            raise ValueError(
                f"{self.path} exists and is not a stancorr checkpoint. Choose another path."
            )
        if any(stored.get(name) != identity[name] for name in ("format", "sampler")):
            raise ValueError(
                f"The checkpoint {self.path} was written by a build of stancorr "
                f"{stored.get('stancorr version')} with another sampler, whose chains this one "
                "cannot continue. Finish the run with that build, or delete the checkpoint to "
                "start afresh."
            )
        differences = [
            "the data, model or sampler differ"
            if name == "job"
            else f"its {name} is {stored.get(name)}, not {value}"
            for name, value in identity.items()
            if stored.get(name) != value
        ]
        raise ValueError(
            f"The checkpoint {self.path} belongs to another run: {'; '.join(differences)}. "
            "Repeat the original call to resume it, or choose another path to start afresh."
        )


@functools.cache
def _sampler() -> str:
    """A digest of all the package's code, any of which may give a chain's state its meaning.

    A version number would not tell apart two installs from between releases.
    """
    package, digest = Path(__file__).parents[1], hashlib.sha256(__version__.encode())
    for file in sorted(package.rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


def _encode(segment: Segment) -> bytes:
    number, iteration, rng_state, state = segment.chain
    assert state is not None
    scalars = [number, iteration, rng_state, state.log_density, segment.cpu_seconds]
    arrays: dict[str, Any] = {
        "scalars": np.frombuffer(json.dumps(scalars).encode(), np.uint8),
        "position": state.position,
    }
    groups = {"tuning": state.tuning, "draws": segment.draws, "stats": segment.stats}
    for group, members in groups.items():
        arrays.update({f"{group}/{name}": values for name, values in members.items()})
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def _decode(payload: bytes) -> Segment:
    groups: dict[str, dict[str, Array]] = {"tuning": {}, "draws": {}, "stats": {}}
    with np.load(io.BytesIO(payload), allow_pickle=False) as archive:
        number, iteration, rng_state, log_density, cpu = json.loads(archive["scalars"].tobytes())
        for key in archive.files:
            group, _, name = key.partition("/")
            if group in groups:
                groups[group][name] = archive[key]
        state = State(archive["position"], log_density, groups["tuning"])
    chain = Chain(number, iteration, rng_state, state)
    return Segment(chain, groups["draws"], groups["stats"], cpu)

"""A journal of a run, from which it resumes after a kill.

The file is a signature line, a line of JSON that identifies the run, and then records, each with
its length and CRC-32. A segment's draws are appended. Its chain's state follows, and takes the
place of that chain's last state but one. So a kill in mid-write leaves the last state whole, and
costs that segment and nothing else.
"""

import contextlib
import functools
import hashlib
import json
import os
import struct
import sys
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from stancorr.mcmc.scan import State
from stancorr.version import __version__

from .records import pack, unpack
from .segment import Chain, Segment
from .trace import Trace

_SIGNATURE = b"stancorr checkpoint\n"
_FORMAT = 2
_FRAME = struct.Struct("<?QQI")  # whether it is a state, its room, its length and its checksum
_SPARE = 64  # for the digits of a state's numbers, which vary


class _Place(NamedTuple):
    start: int
    room: int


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
        self.path.open("ab").close()
        self._file = self.path.open("r+b")
        self._scratch = self.path.resolve().with_name(f".{self.path.name}.partial")
        self._failed = False
        self._places: dict[int, list[_Place]] = {}  # of each chain's states, the latest last
        try:
            self._lock()
            writer = {"format": _FORMAT, "stancorr version": __version__, "sampler": _sampler()}
            self._header = _SIGNATURE + json.dumps(writer | identity).encode() + b"\n"
            self._claim(writer | identity)
            self._scratch.unlink(missing_ok=True)
        except BaseException:
            self.close()
            raise

    def restore(self, trace: Trace) -> None:
        """Fill a new trace with what is stored, and follow it from here on."""
        self._trace, reached = trace, [trace.tune] * len(trace.chains)
        states: list[tuple[Segment, _Place]] = []
        for place, payload in self._records():
            (trace.thin, number, iteration, *rest), groups = unpack(payload)
            if rest:
                rng_state, log_density, cpu_seconds = rest
                state = State(groups["state"]["position"], log_density, groups.get("tuning", {}))
                chain = Chain(number, iteration, rng_state, state)
                states.append((Segment(chain, {}, {}, cpu_seconds), place))
            else:
                chain, reached[number] = Chain(number, iteration, {}, None), iteration
                trace.add(Segment(chain, groups.get("draws", {}), groups["stats"], 0.0))

        def worth(segment: Segment) -> int:
            """A state is of no use without the draws that led to it."""
            number, iteration, *_ = segment.chain
            return iteration if iteration <= reached[number] else 0

        for segment, place in sorted(states, key=lambda each: worth(each[0])):
            self._places.setdefault(number := segment.chain.number, []).append(place)
            if worth(segment):
                trace.chains[number], trace.cpu_seconds[number] = segment.chain, segment.cpu_seconds

    def rewrite(self, trace: Trace) -> None:
        """Replace the file, in one step, by one that holds this trace, and follow that."""
        self._trace, self._places = trace, {}
        with self._writing(), self._file as old:
            self._file = self._scratch.open("w+b")
            try:
                self._lock()
                self._write(self._header)
                for segment in trace.segments():
                    self._record(segment)
                if sys.platform == "win32":  # It renames no file that is open.
                    old.close()
                    self._file.close()
                os.replace(self._scratch, self.path.resolve())
                if self._file.closed:
                    self._file = self.path.open("r+b")
            finally:
                self._scratch.unlink(missing_ok=True)

    def append(self, segment: Segment) -> None:
        """Record a segment that the trace has just been given."""
        if not self._failed:
            with self._writing():
                self._record(segment)

    def close(self) -> None:
        with contextlib.suppress(OSError):  # Only what `_write` has already reported is pending.
            self._file.close()

    def _records(self) -> Iterator[tuple[_Place, bytes]]:
        """The whole records. The file is then cut where draws are lost, or it ends too soon."""
        size, start = os.fstat(self._file.fileno()).st_size, len(self._header)
        while self._file.seek(start) + _FRAME.size <= size:
            is_state, room, length, checksum = _FRAME.unpack(self._file.read(_FRAME.size))
            if not 0 < room <= size - self._file.tell():
                break
            payload = self._file.read(min(length, room))
            if payload and zlib.crc32(payload) == checksum:
                yield _Place(start, room), payload
            elif not is_state:
                break
            start += _FRAME.size + room
        self._file.truncate(start)

    def _record(self, segment: Segment) -> None:
        number, iteration, rng_state, state = segment.chain
        assert state is not None
        facts = [self._trace.thin, number, iteration]
        if segment.stats:
            payload = pack(facts, {"draws": segment.draws, "stats": segment.stats}, compress=True)
            self._put(payload, _Place(self._file.seek(0, os.SEEK_END), len(payload)), False)
        scalars = [*facts, rng_state, state.log_density, self._trace.cpu_seconds[number]]
        groups = {"state": {"position": state.position}, "tuning": state.tuning}
        payload, places = pack(scalars, groups, compress=False), self._places.setdefault(number, [])
        if len(places) > 1 and len(payload) <= places[-2].room:
            places.append(places.pop(-2))
        else:
            places.append(_Place(self._file.seek(0, os.SEEK_END), len(payload) + _SPARE))
        self._put(payload, places[-1], True)

    def _put(self, payload: bytes, place: _Place, is_state: bool) -> None:
        self._file.seek(place.start)
        self._file.write(_FRAME.pack(is_state, place.room, len(payload), zlib.crc32(payload)))
        self._write(payload.ljust(place.room, b"\0"))

    def _write(self, content: bytes) -> None:
        self._file.write(content)
        self._file.flush()
        os.fsync(self._file.fileno())

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """If the disk is full, the run is worth more than its journal."""
        try:
            yield
        except OSError as error:
            self._failed = True
            warnings.warn(
                f"The checkpoint {self.path} cannot be written ({error.strerror}). Sampling goes "
                "on, but a restart would resume from this point. Make room before saving the fit.",
                stacklevel=2,
            )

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
        header = self._header
        signature, line = self._file.read(len(_SIGNATURE)), self._file.readline(2**16)
        if signature + line == header:
            return
        if header.startswith(signature + line):  # empty, or killed while writing the header
            self._file.truncate(self._file.seek(0))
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

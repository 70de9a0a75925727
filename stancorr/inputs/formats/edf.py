"""What EDF and BDF headers say that MNE passes over: channels' types and rates, and pauses."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stancorr.inputs.channels import Channel, is_auxiliary, is_signal
from stancorr.inputs.names import label, listing
from stancorr.inputs.splices import BOUNDARY

_ANNOTATIONS = ("EDF Annotations", "BDF Annotations")


class Header(NamedTuple):
    names: list[str]
    samples: list[int]  # of each channel in a record
    seconds: float  # that a record lasts
    width: int  # of a sample, in bytes
    paused: bool

    @property
    def rates(self) -> dict[str, float]:
        """Of the channels that hold measurements, in Hz."""
        return {
            name: count / self.seconds
            for name, count in zip(self.names, self.samples, strict=True)
            if name not in _ANNOTATIONS and name.lower() not in ("status", "trigger")
        }


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        head = file.read(256)
        count = int(head[252:256].split(b"\0")[0])
        body = file.read(256 * count)
    names = [body[16 * k : 16 * k + 16].strip().decode("latin-1") for k in range(count)]
    samples = [int(body[216 * count + 8 * k :][:8].split(b"\0")[0]) for k in range(count)]
    seconds = float(head[244:252].split(b"\0")[0]) or 1.0
    return Header(names, samples, seconds, 3 if head[0] == 255 else 2, head[193:197] == b"DF+D")


def kind_of(name: str) -> str:
    """The type in a label such as "EOG horizontal", as EDF+ defines them, if it is auxiliary."""
    kind, _, sensor = name.lower().partition(" ")
    return kind if sensor and is_auxiliary(kind) else ""


def load(path: Path, kind: str, wanted: Any, table: Mapping[str, Channel]) -> Any:
    """MNE's Raw, at the rate of the signals, and with a splice wherever it was paused."""
    import mne

    header = read_header(path)
    rates = header.rates
    if wanted is None:
        kinds = {name: table.get(name, Channel()).kind or kind_of(name) for name in rates}
        counts = Counter(rate for name, rate in rates.items() if is_signal(kinds[name]))
        usual = max(counts or rates.values(), key=lambda rate: (counts[rate], rate), default=0)
        odd = [name for name in rates if rates[name] != usual and kinds[name] != "trig"]
        if odd:
            shown = listing([f"{name} ({rates[name]:g} Hz)" for name in odd])
            warnings.warn(
                f"channel {shown} has another sampling rate than the others' {usual:g} Hz, and is "
                "left out unless named",
                stacklevel=2,
            )
    else:  # MNE resamples to the fastest channel that it reads.
        named = {label(name).strip().casefold() for name in wanted}
        fastest = max((rates[name] for name in rates if name.casefold() in named), default=np.inf)
        odd = [name for name in rates if rates[name] > fastest]
    reader = mne.io.read_raw_edf if kind == "EDF" else mne.io.read_raw_bdf
    with warnings.catch_warnings():
        if header.paused:
            warnings.filterwarnings("ignore", "(Omitted|Limited) .* annotation")
        raw = reader(path, exclude=odd, verbose="warning")
    return raw.set_annotations(_annotations_of_paused(path, header)) if header.paused else raw


def warn_of_object(path: Path, names: list[str], *, spliced: bool) -> None:
    """Warn of what MNE hid when it read these channels of the file."""
    header = read_header(path)
    fastest = max((rate for name, rate in header.rates.items() if name in names), default=0)
    if slow := [name for name in names if header.rates.get(name, fastest) < fastest]:
        warnings.warn(
            f"channel {listing(slow)} was recorded at a lower rate than the others' {fastest:g} "
            "Hz, and is resampled, so it holds nothing as fast as they do",
            stacklevel=2,
        )
    if header.paused and not spliced and np.any(_jumps(_record_starts(path, header), header)):
        warnings.warn(
            f"{path.name} was paused, but MNE joins its records, so its later events are "
            "misplaced; give the file itself to stancorr.read",
            stacklevel=2,
        )


def _record_starts(path: Path, header: Header) -> np.ndarray:
    """In seconds from the first. Each record's annotations begin with its time."""
    own = next((k for k, name in enumerate(header.names) if name in _ANNOTATIONS), None)
    if own is None:
        raise ValueError("it is marked as discontinuous, but has no annotations to say where")
    first, size = 256 * (len(header.names) + 1), header.width * sum(header.samples)
    starts = []
    with path.open("rb") as file:
        for record in range((path.stat().st_size - first) // size):
            file.seek(first + record * size + header.width * sum(header.samples[:own]))
            if not (time := re.match(rb"[+-]\d+\.?\d*", file.read(40))):
                raise ValueError(f"it is discontinuous, but record {record} has no time")
            starts.append(float(time[0]))
    return np.array(starts) - starts[0]


def _jumps(starts: np.ndarray, header: Header) -> np.ndarray:
    sample = header.seconds / max(header.samples)
    return np.flatnonzero(np.abs(np.diff(starts) - header.seconds) > sample / 2) + 1


def _annotations_of_paused(path: Path, header: Header) -> Any:
    """The annotations and pauses, on a clock that stood still while the recording did."""
    import mne

    starts, own = _record_starts(path, header), mne.read_annotations(path)

    def moved(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        record = np.maximum(np.searchsorted(starts, times + 1e-9) - 1, 0)
        into = times - starts[record]
        return record * header.seconds + np.clip(into, 0, header.seconds), into < header.seconds

    (onsets, recorded), (ends, _) = moved(own.onset), moved(own.onset + own.duration)
    recorded |= (ends > onsets) & np.char.startswith(np.char.lower([*own.description, ""]), "bad")[
        :-1
    ]
    if lost := np.sum(~recorded):
        warnings.warn(f"{lost} annotation(s) lie in its pauses, and are left out", stacklevel=2)
    found = mne.Annotations(onsets[recorded], (ends - onsets)[recorded], own.description[recorded])
    for record in _jumps(starts, header):
        found.append(record * header.seconds, 0, BOUNDARY)
    return found

"""Which of an amplifier's channels are signals to fit."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .names import find_name, label, listing

# The types of brain signals in MNE, BIDS, EEGLAB and FieldTrip. Every other type is auxiliary.
_SIGNAL = re.compile(
    r"[is]?eeg|ecog|dbs|lfp|csd|mag|grad|meg(mag|grad.*|planar|other)?|hbo|hbr|f?nirs.*|"
)
_AUXILIARY = r"[hv]?eog|ecg|ekg|emg|resp|gsr|eda|temp|sao2|spo2"
TRIGGERS = ("stim", "trig")


class Channel(NamedTuple):
    """What a file or a table says of a channel. The type is in lower case, and "" if unknown."""

    kind: str = ""
    bad: bool | None = None


def is_signal(kind: str) -> bool:
    return bool(_SIGNAL.fullmatch(kind))


def is_auxiliary(kind: str) -> bool:
    """Whether a type in free text is surely no brain signal."""
    return bool(re.fullmatch(rf"{_AUXILIARY}|misc|trig|stim|event|ref|light|sound", kind))


def overruled(own: Mapping[str, Channel], table: Mapping[str, Channel]) -> dict[str, Channel]:
    """A file's channels, with what a BIDS table says of them in place of what the file does."""
    listed = {name.casefold(): channel for name, channel in table.items()}
    folded = {name.casefold() for name in own}
    if strangers := [name for name in table if name.casefold() not in folded]:
        warnings.warn(
            f"channels.tsv lists {listing(strangers)}, which the file lacks", stacklevel=2
        )
    merged = {}
    for name, channel in own.items():
        kind, bad = table.get(name) or listed.get(name.casefold(), Channel())
        merged[name] = Channel(kind or channel.kind, channel.bad if bad is None else bad)
    return merged


def choose(channels: Mapping[str, Channel], wanted: Sequence[Any] | None) -> tuple[list[int], Any]:
    """The positions of those wanted, or else of the good signals, and notes of the others."""
    names = list(channels)
    bad = [name for name in names if channels[name].bad]
    if wanted is not None:
        picks = [find_name(label(name), names, "channel") for name in wanted]
        if asked := [names[pick] for pick in picks if names[pick] in bad]:
            warnings.warn(f"channel {listing(asked)} is marked bad, but is read", stacklevel=2)
        return picks, []
    good = [name for name in names if name not in bad and channels[name].kind not in TRIGGERS]
    if not good:
        raise ValueError("every channel is marked bad or is a trigger; name those to keep")
    kept = [name for name in good if is_signal(channels[name].kind)] or good
    notes = [f"channel {listing(bad, 40)} is marked bad, and is left out"] if bad else []
    if others := [f"{n} ({channels[n].kind})" for n in names if n not in kept and n not in bad]:
        notes.append(f"channel {listing(others, 40)} is auxiliary, and is left out unless named")
    return [names.index(name) for name in kept], notes

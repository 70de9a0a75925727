"""MNE's objects, and the files that MNE reads: FIF, EDF, BDF and BrainVision."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from stancorr.inputs import limits
from stancorr.inputs.metadata import reconcile
from stancorr.inputs.names import find_name, label
from stancorr.inputs.recording import Recording
from stancorr.inputs.splices import BOUNDARY

_AUXILIARY = ("eog", "ecg", "emg", "misc", "resp", "ref_meg", "chpi", "syst", "exci", "ias")
_SPLICE = re.compile(r"((bad|edge) )?boundary|new segment.*", re.IGNORECASE)


def load(path: Path, kind: str) -> Any:
    """The Raw, Epochs or list of Evoked in a file. The samples are not yet in memory."""
    import mne

    if kind == "FIF":
        readers = {"raw": mne.io.read_raw_fif, "epochs": mne.read_epochs}
        content = mne.what(path)
        if content == "evoked":
            return mne.read_evokeds(path, verbose="error")
        if content in readers:
            return readers[content](path, preload=False, verbose="error")
        if content == "unknown":
            raise ValueError("MNE finds nothing in it")
        raise limits.Refusal(
            f"it holds MNE's {content!r}, not a recording; give a raw, epochs or evoked file"
        )
    if kind == "BrainVision":
        return mne.io.read_raw_brainvision(path, verbose="warning")
    with path.open("rb") as file:
        if file.read(197)[193:] == b"DF+D":
            warnings.warn(
                f"it is marked as discontinuous ({kind}+D), but its records are taken to follow "
                "each other; if it was paused, its later times and events are wrong",
                stacklevel=2,
            )
    return (mne.io.read_raw_edf if kind == "EDF" else mne.io.read_raw_bdf)(path, verbose="warning")


def from_mne(data: Any, channels: Any = None, condition: str | None = None) -> Recording:
    """Epochs, Raw, Evoked, or the list of Evoked in a file, which become trials.

    Unless asked for, bad and auxiliary channels are left out.
    """
    import mne

    first = data[0] if isinstance(data, list) else data
    if not isinstance(first, mne.BaseEpochs | mne.io.BaseRaw | mne.Evoked):
        raise ValueError(f"of MNE's objects, give Epochs, Raw or Evoked, not {type(data).__name__}")
    picks = _picks(first, channels)
    trials = len(data.events) if isinstance(data, mne.BaseEpochs) else 1
    length = int(first.n_times) if isinstance(first, mne.io.BaseRaw) else len(first.times)
    limits.check_values(trials * length * len(picks))
    conditions = metadata = events = None
    if isinstance(data, mne.io.BaseRaw):
        y = data.get_data(picks, reject_by_annotation="NaN", verbose="error")
        events = _events(data)
    elif isinstance(data, mne.BaseEpochs):
        y = data.get_data(picks, verbose="error")
        # Only now are the events final: loading the data drops rejected epochs.
        names = {code: name for name, code in data.event_id.items()}
        conditions, metadata = [names[code] for code in data.events[:, 2]], data.metadata
        if metadata is not None:
            metadata = metadata.reset_index(drop=True)
    elif isinstance(data, list) and len(data) > 1:
        if not all(np.array_equal(evoked.times, first.times) for evoked in data):
            raise ValueError("its averages have different times; crop them alike, or give one")
        y = np.array([evoked.get_data(picks) for evoked in data])
        conditions = [evoked.comment for evoked in data]
    else:
        y = first.get_data(picks)
    return Recording(
        np.swapaxes(y, -1, -2),
        first.times,
        [first.ch_names[pick] for pick in picks],
        *reconcile(conditions, metadata, condition),
        events=events,
    )


def _picks(data: Any, channels: Any) -> list[int]:
    if channels is not None:
        return [find_name(label(name), data.ch_names, "channel") for name in channels]
    kinds = data.get_channel_types()
    good = [
        index
        for index, name in enumerate(data.ch_names)
        if name not in data.info["bads"] and kinds[index] != "stim"
    ]
    if not good:
        raise ValueError("every channel is marked bad or is a trigger; name those to keep")
    return [index for index in good if kinds[index] not in _AUXILIARY] or good


def _events(raw: Any) -> dict[str, list[Any]]:
    """The annotations, and the trigger channel's codes where no annotation marks them already."""
    import mne

    rate, notes = raw.info["sfreq"], raw.annotations
    times, labels = [], []
    for onset, text in zip(notes.onset - raw.first_time, notes.description, strict=True):
        spliced = _SPLICE.fullmatch(text)
        if onset > 0 if spliced else not text.lower().startswith(("bad", "edge")):
            times.append(onset)
            labels.append(BOUNDARY if spliced else str(text))
    if "stim" in raw.get_channel_types():
        marked = {round(time * rate) for time in times}
        # BioSemi keeps the amplifier's state in the higher bits.
        mask = 0xFFFF if "Status" in raw.ch_names else None
        found = mne.find_events(raw, shortest_event=1, mask=mask, verbose="error")
        for sample, code in zip(found[:, 0] - raw.first_samp, found[:, 2], strict=True):
            if sample not in marked:
                times.append(sample / rate)
                labels.append(str(code))
    return {"time": times, "label": labels}

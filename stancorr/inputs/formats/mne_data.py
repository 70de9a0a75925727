"""MNE's objects, and the files that MNE reads: FIF, EDF, BDF and BrainVision."""

import warnings
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stancorr.inputs import limits, marks, triggers
from stancorr.inputs.channels import TRIGGERS, Channel, choose, overruled
from stancorr.inputs.epochs import borne_out
from stancorr.inputs.filtering import Passband
from stancorr.inputs.metadata import among, reconcile
from stancorr.inputs.names import listing
from stancorr.inputs.notes import noting
from stancorr.inputs.recording import Recording
from stancorr.inputs.splices import BOUNDARY

from . import edf

_NEW_STRETCH = 2**16  # BioSemi's bit for the start of a stretch. The triggers lie below it.


def load(path: Path, kind: str, channels: Any, table: Mapping[str, Channel]) -> Any:
    """The Raw, Epochs or list of Evoked in a file. The samples are not yet in memory."""
    import mne

    if kind == "BrainVision":
        return mne.io.read_raw_brainvision(path, verbose="warning")
    if kind != "FIF":
        return edf.load(path, kind, channels, table)
    with suppress(ValueError):  # mne.what takes a recording with active shielding for an average.
        return mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error")
    content = mne.what(path)
    if content == "epochs":
        return mne.read_epochs(path, preload=False, verbose="error")
    if content == "evoked" and (
        averages := mne.read_evokeds(path, allow_maxshield="yes", verbose="error")
    ):
        return averages
    if content == "evoked":
        raise limits.Refusal("it holds only a description of channels, not a recording")
    if content == "unknown":
        raise ValueError("MNE finds nothing in it")
    raise limits.Refusal(
        f"it holds MNE's {content!r}, not a recording; give a raw, epochs or evoked file"
    )


def holds_recording(path: Path) -> bool:
    """Whether a FIF file does, whatever its name."""
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        load(path, "FIF", None, {})
        return True
    return False


def continues(first: Path, later: Path) -> bool:
    """Whether MNE reads a FIF file as a part of another, which it split for its size."""
    with warnings.catch_warnings(action="ignore"), suppress(Exception):  # Reading it will say why.
        data = load(first, "FIF", None, {})
        if hasattr(data, "filenames"):
            return later.name in [Path(name).name for name in data.filenames]
        return len(data._raw) > 1
    return False


def from_mne(
    data: Any,
    channels: Any = None,
    condition: str | None = None,
    table: Mapping[str, Channel] | None = None,
) -> Recording:
    """Epochs, Raw, Evoked, or the list of Evoked in a file, which become trials.

    Unless asked for, bad and auxiliary channels are left out. ``table`` overrules the file on
    which those are.
    """
    import mne

    first = data[0] if isinstance(data, list) else data
    if not isinstance(first, mne.BaseEpochs | mne.io.BaseRaw | mne.Evoked):
        raise ValueError(f"of MNE's objects, give Epochs, Raw or Evoked, not {type(data).__name__}")
    with noting() as warned:
        known = overruled(_channels(first), table or {})
        picks, notes = choose(known, channels)
        names, info = [first.ch_names[pick] for pick in picks], first.info
        trials = len(data.events) if isinstance(data, mne.BaseEpochs) else 1
        length = int(first.n_times) if isinstance(first, mne.io.BaseRaw) else len(first.times)
        limits.check_values(trials * length * len(picks))
        if isinstance(data, mne.io.BaseRaw):
            recording = _from_raw(data, picks, known)
        elif isinstance(data, mne.BaseEpochs):
            recording = _from_epochs(data, picks, condition)
        else:
            each = data if isinstance(data, list) else [data]
            if not all(np.array_equal(evoked.times, first.times) for evoked in each):
                raise ValueError("its averages have different times; crop them alike, or give one")
            comments = [evoked.comment for evoked in each] if len(each) > 1 else None
            y = [evoked.get_data(picks).T for evoked in each]
            recording = Recording(y, first.times, names, comments)
        if not isinstance(data, mne.io.BaseRaw) and (waiting := _projections(info, names)):
            warnings.warn(
                f"its projection {listing(waiting)} is not applied; for that, call apply_proj()",
                stacklevel=2,
            )
        if info.get("maxshield") and {"mag", "grad"} & set(first.get_channel_types(picks)):
            warnings.warn(
                "it was recorded with active shielding, whose fields distort all MEG channels "
                "together; process it with MaxFilter or mne.preprocessing.maxwell_filter first",
                stacklevel=2,
            )
    low, high = info["highpass"] or 0, info["lowpass"] or info["sfreq"] / 2
    # An amplifier's broad band is no choice that decimating could undo.
    passband = Passband(low, high, info["sfreq"]) if high < 8 * low else None
    return replace(recording, notes=(*notes, *recording.notes, *warned), passband=passband)


def _channels(data: Any) -> dict[str, Channel]:
    labelled = _edf_file(data) is not None
    return {
        name: Channel(
            (labelled and kind == "eeg" and edf.kind_of(name)) or kind, name in data.info["bads"]
        )
        for name, kind in zip(data.ch_names, data.get_channel_types(), strict=True)
    }


def _edf_file(data: Any) -> Path | None:
    path = Path(next(iter(getattr(data, "filenames", ())), None) or "")
    return path if path.suffix.lower() in (".edf", ".bdf") and path.is_file() else None


def _projections(info: Any, names: list[str]) -> list[str]:
    """Those that are still to be applied to any of these channels."""
    return [
        each["desc"]
        for each in info["projs"]
        if not each["active"] and set(each["data"]["col_names"]) & set(names)
    ]


def _from_epochs(epochs: Any, picks: list[int], condition: str | None) -> Recording:
    y = np.swapaxes(epochs.get_data(picks, verbose="error"), 1, 2)
    # Only now are the events final: loading the data drops rejected epochs.
    labels = {code: name for name, code in epochs.event_id.items()}
    conditions, metadata = [labels[code] for code in epochs.events[:, 2]], epochs.metadata
    if metadata is not None:
        metadata = metadata.reset_index(drop=True)
    reasons = Counter(log[0] for log in epochs.drop_log if log and log != ("IGNORED",))
    why = ", ".join(f"{reason} ({count})" for reason, count in reasons.most_common(8))
    # The events count the samples of the continuous recording, whose rate MNE keeps to itself.
    onsets = epochs.events[:, 0] / float(np.ravel(epochs._raw_sfreq)[0])
    return Recording(
        y,
        epochs.times,
        [epochs.ch_names[pick] for pick in picks],
        *reconcile(conditions, metadata, among(condition, metadata)),
        events=_splices_in(epochs),
        origins=borne_out(y, epochs.times, onsets),
        notes=[f"MNE dropped {reasons.total()} epoch(s), for {why}"] if reasons else [],
    )


def _splices_in(epochs: Any) -> dict[str, Any] | None:
    """MNE cuts across a join if it is told to, and across any that is not labelled as bad."""
    if epochs.annotations is None or not any(map(marks.is_splice, epochs.annotations.description)):
        return None
    rows = [
        (trial, onset)
        for trial, own in enumerate(epochs.get_annotations_per_epoch())
        for onset, _, text, *_ in own
        if marks.is_splice(text) and epochs.tmin < onset <= epochs.tmax
    ]
    trial, time = np.reshape(list(dict.fromkeys(rows)), (-1, 2)).T
    return {"trial": trial.astype(int), "time": time, "label": [BOUNDARY] * len(time)}


def _from_raw(raw: Any, picks: list[int], known: Mapping[str, Channel]) -> Recording:
    """As `mne.Epochs` sees it: with its projections applied."""
    import pandas as pd

    names, notes = [raw.ch_names[pick] for pick in picks], []
    if waiting := _projections(raw.info, names):
        raw = raw.copy()
        raw.info["bads"] = [name for name, channel in known.items() if channel.bad]
        raw.apply_proj(verbose="error")
        notes.append(f"its projection {listing(waiting)} is applied, as in mne.Epochs")
    rate, own = raw.info["sfreq"], raw.annotations
    times, labels = (own.onset - raw.first_time).tolist(), [str(text) for text in own.description]
    places = np.rint(np.multiply(times, rate)).astype(int).tolist()
    coded, pauses = _triggers(raw, [name for name in known if known[name].kind in TRIGGERS])
    samples, codes = np.array(coded, dtype=np.int64).reshape(-1, 2).T
    repeated = triggers.repeated_by(samples, codes, places, labels)
    if repeated.any():
        notes.append(f"{repeated.sum()} trigger(s) are also annotations, whose labels they take")
    if np.any(samples[~repeated] == 0):
        notes.append("the trigger that is on at the first sample began earlier, and is no event")
    new = ~repeated & (samples > 0)
    times += [*(samples[new] / rate), *(np.array(pauses) / rate)]
    labels += [*map(str, codes[new]), *[BOUNDARY] * len(pauses)]
    if file := _edf_file(raw):
        edf.warn_of_object(file, names, spliced=any(map(marks.is_splice, labels)))
    recording = Recording(raw.get_data(picks, verbose="error").T, raw.times, names, notes=notes)
    if not times:
        return recording
    table = pd.DataFrame({"trial": 0, "time": times, "label": labels})
    return marks.apply(
        recording, table, np.pad(own.duration, (0, len(times) - len(own))), as_mne=True
    )


def _triggers(raw: Any, names: list[str]) -> tuple[list[tuple[int, int]], list[int]]:
    """The samples and codes on the channels that `mne.find_events` reads, and BioSemi's pauses."""
    found: set[tuple[int, int]] = set()
    pauses: list[int] = []
    # Neuromag's other trigger channels are the lines of one of these.
    for name in [name for name in ("STI101", "STI 014") if name in names][:1] or names:
        values = raw.get_data([raw.ch_names.index(name)], verbose="error")[0]
        file = _edf_file(raw)
        if name.lower() == "status":
            state, values = np.divmod(np.nan_to_num(values).astype(np.int64), _NEW_STRETCH)
            if file is None or file.suffix.lower() == ".bdf":
                pauses += (np.flatnonzero(np.diff(state & 1) > 0) + 1).tolist()
        elif file and raw.get_channel_types([raw.ch_names.index(name)]) != ["stim"]:
            values = values * (1e6 if 0 < np.abs(values).max() < 0.1 else 1)  # It was taken for µV.
        found.update(zip(*(each.tolist() for each in triggers.decode(values, name)), strict=True))
    return sorted(found), pauses

"""Small files as labs have them, for what no library writes."""

import mne
import numpy as np
import pandas as pd
from scipy.io import savemat

NAMES = ["C3", "C4", "Pz"]
RATE = 100


def noise(*shape, r=0.0, seed=0):
    """White noise with channels last, of which the first two correlate by ``r``."""
    y = np.random.default_rng(seed).normal(size=shape)
    y[..., 1] = r * y[..., 0] + np.sqrt(1 - r**2) * y[..., 1]
    return y


def place(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def make_raw(y, names=NAMES, kinds="eeg"):
    return mne.io.RawArray(y.T, mne.create_info(names, RATE, kinds), verbose="error")


def write_fif(path, raw=None):
    (raw or make_raw(noise(2000, 3))).save(place(path), verbose="error")
    return path


def write_table(path, **columns):
    pd.DataFrame(columns).to_csv(place(path), sep="\t", index=False, na_rep="n/a")
    return path


def write_series(path, y=None, names=NAMES):
    y = noise(60, 3) if y is None else y
    return write_table(path, **dict(zip(names, y.T, strict=True)))


def write_events(path, onsets=(2, 5, 8, 11), labels=("go", "stop") * 2, duration=0, **others):
    return write_table(path, onset=onsets, duration=duration, trial_type=labels, **others)


def microvolts(names=NAMES):
    return dict(zip(names, np.rint(20 * noise(2000, len(names))).T, strict=True))


def write_edf(path, signals=None, notes=None):
    """20 records of EDF or BDF, by the suffix. ``notes`` has EDF+D's annotations for each."""
    width, signals = 3 if path.suffix == ".bdf" else 2, dict(signals or microvolts())
    if notes:
        text = b"".join(note.encode().ljust(120, b"\0") for note in notes)
        signals["EDF Annotations"] = np.frombuffer(text, "<i2")
    count, low, high = len(signals), -(2 ** (8 * width - 1)), 2 ** (8 * width - 1) - 1
    records = [np.rint(values).reshape(20, -1) for values in signals.values()]
    fields = [("", 160), ("01.01.20", 8), ("00.00.00", 8), (256 * (count + 1), 8)]
    fields += [("EDF+D" if notes else "24BIT" * (width == 3), 44), (20, 8), (1, 8), (count, 4)]
    fields += [(name, 16) for name in signals]
    for field in [("", 80), ("uV", 8), (low, 8), (high, 8), (low, 8), (high, 8), ("", 80)]:
        fields += [field] * count
    fields += [(record.shape[1], 8) for record in records] + [("", 32)] * count
    header = "".join(str(value).ljust(size) for value, size in fields).encode()
    samples = np.hstack(records).astype("<i4").view(np.uint8).reshape(-1, 4)[:, :width]
    start = b"\xffBIOSEMI" if width == 3 else b"0       "
    place(path).write_bytes(start + header + samples.tobytes())
    return path


def struct(rows, *fields):
    return np.array([tuple(row) for row in rows], [(name, object) for name in fields])


def write_set(path, y, events=(("start", 1.0),), columns=("type", "latency", "epoch"), **fields):
    """An EEGLAB file. Latencies and epochs count from 1, and epochs start at -0.2 s."""
    eeg = {"data": y.T, "srate": float(RATE), "nbchan": y.shape[-1], "pnts": y.shape[-2]}
    eeg |= {"trials": len(y) if y.ndim == 3 else 1, "xmin": -0.2 if y.ndim == 3 else 0.0}
    eeg |= {"event": struct(events, *columns[: len(events[0])])}
    eeg |= {"chanlocs": struct(zip(NAMES), "labels")}
    savemat(place(path), {"EEG": eeg | fields}, appendmat=False)
    return path


def events_of(recording):
    events = recording.events
    return [] if events is None else [(round(t, 2), n) for t, n in events[["time", "label"]].values]

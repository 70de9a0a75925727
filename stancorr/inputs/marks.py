"""Annotations that are no events: splices and bad stretches, however a format labels them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from . import splices
from .names import listing

if TYPE_CHECKING:
    import pandas as pd

    from .recording import Recording

# MNE's labels, also as the comments that BrainVision makes of them; BrainVision's; EEGLAB's.
_SPLICE = re.compile(
    r"(comment/)?((bad[ _])?boundary|edge.*)|(new segment|dc correction)(/.*)?|-99", re.IGNORECASE
)
_BAD = re.compile(r"(comment/)?bad.*", re.IGNORECASE | re.DOTALL)
_SKIP = re.compile(r"(comment/)?bad_acq_skip", re.IGNORECASE)


def is_splice(text: str) -> bool:
    return bool(_SPLICE.fullmatch(text))


def sort_out(labels: Sequence[str], *, as_mne: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Which labels mark a splice, and which a bad stretch.

    As in MNE, they start with "edge" and "bad". But in a table, "bad" beside "good" is a condition.
    """
    known = set() if as_mne else {text.casefold() for text in labels}
    spliced = np.array([is_splice(text) for text in labels], dtype=bool)
    bad = [
        bool(_BAD.fullmatch(text)) and text.casefold().replace("bad", "good", 1) not in known
        for text in labels
    ]
    return spliced, np.array(bad, dtype=bool) & ~spliced


def apply(
    recording: Recording, table: pd.DataFrame, durations: Any, *, as_mne: bool = False
) -> Recording:
    """The recording with the events of a table, whose marks join its splices and bad stretches.

    ``table`` begins with the columns trial, time and label. As in MNE, a bad stretch is missing
    between its nearest samples, and rules out every trial that it reaches into at all.
    """
    import pandas as pd

    spliced, bad = sort_out(table["label"].tolist(), as_mne=as_mne)
    times, trials = recording.times, len(recording.y)
    if times.dtype.kind == "M" or len(times) < 2:  # A duration has no unit there.
        bad[:] = False
    table = table.assign(label=table["label"].mask(spliced, splices.BOUNDARY))
    after = recording.splices | splices.find(table, times, trials)
    y, rows, notes = recording.y.copy() if bad.any() else recording.y, [], []
    if bad.any():
        step = np.median(np.diff(times))
        marked = table.assign(stop=table["time"] + np.nan_to_num(durations).clip(0))[bad]
        for trial, start, stop, text in marked[["trial", "time", "stop", "label"]].to_numpy():
            first, last = np.searchsorted(times + step / 2, [start, stop], side="right")
            y[trial, first:last] = np.nan
            if _SKIP.fullmatch(text) and 0 < last < len(times):
                after[trial, last] = True
            first = np.searchsorted(times, start, side="right") - 1
            last = max(first, np.searchsorted(times, stop) - 1)
            if last >= 0 and start < times[-1] + step:
                rows.append((trial, times[max(first, 0)], times[last]))
        lost = np.sum(np.isnan(y).all(axis=2) & ~np.isnan(recording.y).all(axis=2))
        if lost or recording.bad_stretches is None:
            names = listing(list(dict.fromkeys(marked["label"])), 5)
            notes.append(
                f"{bad.sum()} stretch(es) are marked as bad ({names}): {lost} samples are missing"
            )
    if new := after.sum() - recording.splices.sum():
        notes.append(f"it has {new} splice(s), which no filter or trial crosses")
    stretches = recording.bad_stretches
    if rows:
        stretches = pd.concat([stretches, pd.DataFrame(rows, columns=["trial", "start", "stop"])])
    return replace(
        recording,
        y=y,
        events=splices.marked(table[~bad], after, times),
        bad_stretches=stretches,
        notes=(*recording.notes, *notes),
    )

"""Places where a recording was paused or joined, across which its samples have nothing in common.

They are kept among the events, so that they follow the trials and times wherever those go.
"""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

BOUNDARY = "boundary"


def find(events: pd.DataFrame | None, times: np.ndarray, trials: int) -> np.ndarray:
    """Shape (trials, time): True at the first sample after each splice."""
    after = np.zeros((trials, len(times)), dtype=bool)
    if events is None or len(times) < 2:
        return after
    marks = events[events["label"] == BOUNDARY]
    if len(marks):
        # A table may have rounded the time up, and EEGLAB puts it halfway between two samples.
        places = np.searchsorted(times + np.diff(times).min() / 4, marks["time"].to_numpy())
        inside = (places > 0) & (places < len(times))
        after[marks["trial"].to_numpy()[inside], places[inside]] = True
    return after


def marked(
    events: pd.DataFrame | None, after: np.ndarray, times: np.ndarray
) -> pd.DataFrame | None:
    """The events, with the splices of the mask ``after`` in place of their own."""
    if events is not None:
        events = events[events["label"] != BOUNDARY]
    if not after.any():
        return events
    import pandas as pd

    trial, place = np.nonzero(after)
    marks = pd.DataFrame({"trial": trial, "time": times[place], "label": BOUNDARY})
    return marks if events is None or events.empty else pd.concat([events, marks])


def among(after: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """The mask of splices for the kept times."""
    count = np.cumsum(after, axis=1)[:, keep]
    return np.diff(count, axis=1, prepend=count[:, :1]) > 0


def stretches(after: np.ndarray) -> list[slice]:
    """The unbroken stretches of one trial, from its row of the mask."""
    edges = [0, *np.flatnonzero(after).tolist(), len(after)]
    return [slice(start, stop) for start, stop in pairwise(edges)]

"""The signals that are tested: the recording's values, or each band's rhythm or envelope."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from stancorr.design import Design
from stancorr.design.formula import Term
from stancorr.inputs.recording import Recording
from stancorr.rhythms.envelopes import envelopes
from stancorr.rhythms.signal import analytic, without_evoked
from stancorr.types import Array

from .hypotheses import Hypothesis
from .scores import cells_of, without_response


class Signal(NamedTuple):
    y: Array  # (trial, time, channel), real or complex
    times: Array
    regressors: dict[Term, Array]  # each product of them in the formula, as (trial, time)


def make_signals(
    recording: Recording,
    design: Design,
    hypotheses: list[Hypothesis],
    bands: Mapping[str, tuple[float, float] | None],
    measure: str,
) -> list[Signal]:
    """A regressor leaves the mean first, so that a shared response cannot pass for coupling."""
    centred = {name: x - np.nanmean(x) for name, x in recording.regressors.items()}
    slopes = {h.slope for h in hypotheses if h.slope}
    regressors = {term: np.nan_to_num(prod(centred[n] for n in term)) for term in sorted(slopes)}
    if regressors:
        # Those that the formula leaves out have responses too, and at related times.
        every = {(name,): np.nan_to_num(x) for name, x in centred.items()} | regressors
        y = without_response(recording, np.array(list(every.values())))
        recording = replace(recording, y=y)
    signals = []
    for band in bands.values():
        y, times = (recording.y, recording.times) if band is None else analytic(recording, band)[:2]
        if measure == "envelope":
            cells, filled = cells_of(recording, design)
            y = envelopes(without_evoked(y, cells) if filled else y)
        kept = np.searchsorted(recording.times, times)
        signals.append(Signal(y, times, {term: x[:, kept] for term, x in regressors.items()}))
    return signals

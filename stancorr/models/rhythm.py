"""From a recording and ``frequencies`` to the signal that a model fits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stancorr.arguments import check_choice
from stancorr.inputs.filtering import describe
from stancorr.inputs.recording import Recording
from stancorr.models.distributions import Process
from stancorr.rhythms.envelopes import envelopes
from stancorr.rhythms.measures import MEASURES
from stancorr.rhythms.signal import analytic, without_evoked
from stancorr.types import Array

Frequencies = str | tuple[float, float]


@dataclass(frozen=True)
class Banded:
    """``recording`` holds the real part of a band's signal and ``imag`` the rest, or envelopes.

    ``centred`` says whether the evoked response was taken out.
    """

    recording: Recording
    imag: Array | None
    frequencies: tuple[float, float]
    reach: float
    measure: str
    centred: bool

    def steps(self) -> list[str]:
        step = np.diff(self.recording._seconds).min()
        return [
            f"filtered to {describe(self.frequencies)} by a finite filter of {2 * self.reach:.3g} "
            f"s, with no values kept within {self.reach:.3g} s of an edge, gap or splice",
            f"turned into the analytic signal, sampled every {step:.3g} s",
            *["freed of the mean over each condition's trials"] * self.centred,
            *["orthogonalised symmetrically and reduced to amplitudes"] * (self.imag is None),
        ]

    def settings(self, methods: str) -> dict[str, Any]:
        *steps, last = self.steps()
        words = [f"The signals were {', '.join(steps)}, and {last}."]
        if self.imag is not None:
            words.append(
                "They were taken as circular and complex, with zero-lag and lagged coupling in "
                "each pair, and each measure was computed from each draw of the coherency."
            )
        found = {"frequencies": self.frequencies, "measure": self.measure}
        return found | {"methods": " ".join([*words, methods])}


def take_band(
    recording: Recording,
    frequencies: Frequencies | None,
    measure: str | None,
    mean: Any,
    replicates: Array | None = None,
    subjects: Array | None = None,
) -> Banded | None:
    """None if no band is asked for."""
    if frequencies is None:
        if measure is not None:
            raise ValueError(f"measure={measure!r} needs a band, such as frequencies=(8, 13).")
        return None
    if isinstance(frequencies, Mapping):
        raise ValueError(
            "A model takes one band. Build one for each, and fit them side by side: "
            "sc.sample_many({name: model, ...}, seed=1)."
        )
    check_choice("measure", measure := measure or "lagged", (*MEASURES, "delay"))
    centred = isinstance(mean, Process)
    if not (centred or (np.ndim(mean) == 0 and mean == 0)):
        raise ValueError(
            "With frequencies=, leave mean unset to take the evoked response out, or pass mean=0 "
            "to leave it in."
        )
    z, times, band, reach = analytic(recording, frequencies)
    sets = np.zeros(len(z), int) if replicates is None else replicates
    if centred := centred and np.bincount(sets).max() > 1:
        z = without_evoked(z, sets)
    y, imag = z.real.copy(), None if measure == "envelope" else z.imag
    if imag is None:
        subjects = np.zeros(len(z), int) if subjects is None else subjects
        for subject in np.unique(subjects):
            y[subjects == subject] = envelopes(z[subjects == subject])
    thinned = recording._at(np.isin(recording.times, times), y)
    return Banded(thinned, imag, band, reach, measure, bool(centred))

"""Two sensors that each see two real sources, and the methods that labs use to find their coupling.

The sources are different trials of one channel, less their evoked response, so they are
independent until something is planted.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import signal

from examples import datasets
from stancorr import Recording
from stancorr.rhythms.measures import FORMULAS

from .planted import CONDITIONS, gaussian_window

MIXING = np.array([[1, 0.2], [0.7, 1]])
# Name -> (channel, band) on which designs are developed. Any other is held out.
NOISES = {"eeg": ("Pz", (8, 13)), "meg": ("MEG1", (15, 35))}
# Name -> (coherency of the sources in both conditions, and what the bump adds in the first: to
# that coherency, to the first source's amplitude, and as a phase-locked response).
CHANGES = {
    "null": (0, 0, 0, 0),
    "lagged": (0, 0.6, 0, 0),
    "weak": (0, 0.35, 0, 0),
    "power": (0, 0, 2, 0),
    "power over coupling": (0.6, 0, 2, 0),
    "steady": (0.6, 0, 0, 0),
    "evoked": (0, 0, 0, 1),
}
SMOOTHINGS = (0, 0.02, 0.04, 0.06, 0.08, 0.12, 0.16, 0.25, 1)  # sds, as shares of the trial


class Case(NamedTuple):
    """A recording that is not yet filtered, the band to look in, and the truth.

    The truth is the coherency of the second sensor with the first, of shape (condition, time).
    """

    recording: Recording
    band: tuple[float, float]
    truth: np.ndarray

    def true(self, measure: str, times: np.ndarray) -> np.ndarray:
        """A measure at some of the recording's times: (condition, time)."""
        return FORMULAS[measure](self.truth[:, np.searchsorted(self.recording.times, times)])


@cache
def sources(name: str, channel: str, eeg: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The times, and each trial's analytic signal over all frequencies.

    ``eeg`` is the path of an npz of PhysioNet's motor EEG, with y, times and channels.
    """
    if name == "meg":
        whole = datasets.meg().select(channels=channel).decimate(2)
    elif eeg is None:
        raise ValueError("the EEG noise needs the path of the motor EEG")
    else:
        with np.load(eeg) as file:
            whole = Recording(file["y"], file["times"], file["channels"]).select(channels=channel)
    y = signal.detrend(whole.y[..., 0] - whole.y[..., 0].mean(axis=0))
    kept = np.flatnonzero(whole.times < whole.times[0] + 3 - 1e-9)
    return whole.times[kept], signal.hilbert(np.hstack([y, y[:, ::-1]]))[:, kept]


def mixed(
    name: str,
    change: str,
    seed: int,
    *,
    eeg: str | None = None,
    channel: str | None = None,
    band: tuple[float, float] | None = None,
    lag: float = 90,
    centre: float = 0.55,
    width: float = 0.08,
    trials: tuple[int, int] = (40, 40),
) -> Case:
    """Conditions "planted" and "plain". The second source leads by ``lag`` degrees.

    If there are too few trials to go round, some serve once as each source.
    """
    band = band or NOISES[name][1]
    times, pool = sources(name, channel or NOISES[name][0], eeg)
    order = np.random.default_rng(seed).permutation(len(pool))
    first, second = pool[order[: sum(trials)]], pool[np.roll(order, len(pool) // 2)[: sum(trials)]]
    bump = np.exp(-0.5 * ((np.arange(len(times)) / len(times) - centre) / width) ** 2)
    bump = np.array([bump, 0 * bump])
    steady, coupling, louder, evoked = CHANGES[change]
    c = (steady + coupling * bump) * np.exp(1j * np.radians(lag))
    gain = 1 + louder * bump

    row = np.repeat([0, 1], trials)
    second = c[row] * first + np.sqrt(1 - np.abs(c[row]) ** 2) * second
    y = np.stack([gain[row] * first, second], axis=-1).real
    if evoked:  # As large as the rhythm, and a quarter cycle apart in the two sources.
        size = np.sqrt(2) * Recording(pool.real[..., None], times).bandpass(band).y.std()
        wave = evoked * size * bump[row] * np.exp(1j * np.pi * sum(band) * times)
        y += (wave[..., None] * [1, 1j]).real

    spectrum = np.array([[gain**2, gain * c.conj()], [gain * c, np.ones_like(c)]])
    seen = np.einsum("ai,ijct,bj->abct", MIXING, spectrum, MIXING)
    truth = seen[1, 0] / np.sqrt(seen[0, 0].real * seen[1, 1].real)
    return Case(
        Recording(y @ MIXING.T, times, ("s1", "s2"), np.array(CONDITIONS)[row]), band, truth
    )


def products(case: Case) -> np.ndarray:
    """Each trial's a conj(b), |a|² and |b|², of shape (3, trial, time).

    As a lab would: a Butterworth filter, each condition's evoked response out, and Hilbert.
    """
    y = case.recording.bandpass(case.band).y.copy()
    for condition in CONDITIONS:
        rows = case.recording.conditions == condition
        y[rows] -= y[rows].mean(axis=0)
    b, a = np.moveaxis(signal.hilbert(y, axis=1), -1, 0)
    return np.array([a * b.conj(), np.abs(a) ** 2, np.abs(b) ** 2])


def _smoothed(values: np.ndarray, sd: float) -> np.ndarray:
    return values @ gaussian_window(values.shape[-1], sd).T if sd else values


def _measure(sums: np.ndarray, measure: str) -> np.ndarray:
    return FORMULAS[measure](sums[0] / np.sqrt(sums[1].real * sums[2].real))


def raw_estimate(case: Case, measure: str = "lagged", sd: float = 0) -> np.ndarray:
    """The measure across trials, with the cross-spectra smoothed over time: (condition, time)."""
    each = products(case)
    sums = [each[:, case.recording.conditions == name].sum(axis=1) for name in CONDITIONS]
    return _measure(_smoothed(np.stack(sums, axis=1), sd), measure)


def cluster_test(
    case: Case, seed: int, *, measure: str = "lagged", sd: float = 0, permutations: int = 1000
) -> float:
    """The p of a cluster-mass test of the conditions' difference in a measure, by permuting trials.

    The difference is scaled by its sd over the permutations, and clusters form beyond 1.96.
    """
    each = _smoothed(products(case), sd)[..., :: max(1, len(case.recording.times) // 100)]
    planted = case.recording.conditions == CONDITIONS[0]
    shuffled = np.random.default_rng(seed).permuted(np.tile(planted, (permutations - 1, 1)), axis=1)
    sums = np.vstack([planted, shuffled]).astype(complex) @ each
    difference = _measure(sums, measure) - _measure(each.sum(axis=1)[:, None] - sums, measure)
    score = (difference - difference.mean(axis=0)) / difference.std(axis=0)
    sides, largest = np.array([score, -score]), np.zeros(permutations)
    mass = np.zeros((2, permutations))
    for column in np.moveaxis(sides, -1, 0):
        mass = np.where(column > 1.96, mass + column, 0)
        largest = np.maximum(largest, mass.max(axis=0))
    return float(np.mean(largest >= largest[0]))

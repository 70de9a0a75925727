"""Designs with no true difference, whose units are unequal in noise or are not independent."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.signal import lfilter

from stancorr import Recording

Made = tuple[Recording, str]
Case = Callable[[np.random.Generator], Made]


def slow(rng: np.random.Generator, shape: tuple, memory: float, axis: int = 1) -> np.ndarray:
    """Stationary AR(1) noise of variance 1 along an axis."""
    noise = rng.normal(size=shape)
    np.moveaxis(noise, axis, 0)[1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], noise, axis=axis)


def correlated(y: np.ndarray, rho: float) -> np.ndarray:
    return y @ np.linalg.cholesky(rho + (1 - rho) * np.eye(y.shape[-1])).T


def labels(counts: Sequence[int]) -> np.ndarray:
    return np.repeat(list("abc")[: len(counts)], counts)


def spectra(counts: tuple, memories: tuple, rho: float, rng: np.random.Generator) -> Made:
    y = np.concatenate([slow(rng, (n, 100, 3), m) for n, m in zip(counts, memories, strict=True)])
    return Recording(correlated(y, rho), conditions=labels(counts)), "condition"


def slow_for_a_while(rng: np.random.Generator) -> Made:
    y = rng.normal(size=(75, 100, 3))
    y[:15, 40:70] = slow(rng, (15, 30, 3), 0.9)
    return Recording(y, conditions=labels((15, 60))), "condition"


def shorter(rng: np.random.Generator) -> Made:
    y = correlated(slow(rng, (50, 100, 3), 0.5), 0.3)
    y[:10, 30:] = np.nan
    return Recording(y, conditions=labels((10, 40))), "condition"


def subjects(
    counts: tuple, trials: tuple, rng: np.random.Generator, rho: float = 0, spreads: tuple = ()
) -> Made:
    """Groups of ``counts`` subjects with ``trials`` each. One pair varies by ``spreads``."""
    group = np.repeat(range(len(counts)), counts)
    subject = np.repeat(range(len(group)), np.take(trials, group))
    y = correlated(rng.normal(size=(len(subject), 60, 3)), rho)
    if spreads:
        own = np.tanh(rng.normal(0, np.take(spreads, group)))[subject, np.newaxis]
        y[..., 1] = own * y[..., 0] + np.sqrt(1 - own**2) * y[..., 1]
    metadata = {"subject": subject, "group": labels(counts)[subject]}
    return Recording(y, metadata=metadata), "group + (1 | subject)"


def older_have_fewer(rng: np.random.Generator) -> Made:
    age = np.sort(rng.uniform(20, 80, 14))
    subject = np.repeat(range(14), np.geomspace(30, 4, 14).astype(int))
    y = correlated(rng.normal(size=(len(subject), 60, 3)), 0.3)
    return Recording(y, metadata={"subject": subject, "age": age[subject]}), "age + (1 | subject)"


def drift(counts: tuple, times: int, size: float, rng: np.random.Generator) -> Made:
    """Each channel has a waveform, or with 1 time an offset, that changes slowly over trials."""
    trials = sum(counts)
    y = rng.normal(size=(trials, 100, 3)) + size * slow(rng, (trials, times, 3), 0.95, 0)
    return Recording(
        y, conditions=np.repeat(np.resize(["a", "b"], len(counts)), counts)
    ), "condition"


def overlapping(count: int, step: int, known: bool, rng: np.random.Generator) -> Made:
    """Two blocks of trials of 100 samples, ``step`` apart. The recording may not know it."""
    series = Recording(correlated(rng.normal(size=(2 * (count * step + 100), 3)), 0.3))
    starts = step * np.arange(count)
    cut = series.epochs(0, 99, {"a": starts, "b": starts + count * step + 100})
    return cut if known else Recording(cut.y, conditions=cut.conditions), "condition"


UNEQUAL: dict[str, Case] = {
    "15 slow trials, 60 white": partial(spectra, (15, 60), (0.9, 0), 0),
    "15 slow trials, 60 white, at 0.7": partial(spectra, (15, 60), (0.9, 0), 0.7),
    "8 slow trials, 50 white": partial(spectra, (8, 50), (0.8, 0), 0.3),
    "12 white trials, 48 slow": partial(spectra, (12, 48), (0, 0.9), 0.4),
    "10, 20 and 40 trials, ever whiter": partial(spectra, (10, 20, 40), (0.9, 0.5, 0), 0.2),
    "15 trials slow for a while, 60 white": slow_for_a_while,
    "10 short trials, 40 long": shorter,
    "8 subjects of 4 trials, 8 of 30": partial(subjects, (8, 8), (4, 30)),
    "5 subjects of 4 trials, 15 of 20": partial(subjects, (5, 15), (4, 20), rho=0.4),
    "12 subjects of 5 trials, 5 of 30": partial(subjects, (12, 5), (5, 30)),
    "4, 6 and 8 subjects of 4, 10 and 25": partial(subjects, (4, 6, 8), (4, 10, 25)),
    "6 subjects who vary, 14 alike": partial(subjects, (6, 14), (8, 8), spreads=(0.2, 0.05)),
    "older subjects have fewer trials": older_have_fewer,
}
DEPENDENT: dict[str, Case] = {
    "independent, 2 blocks of 30": partial(drift, (30, 30), 1, 0),
    "waveforms drift, 2 blocks of 30": partial(drift, (30, 30), 100, 0.7),
    "offsets drift, 2 blocks of 30": partial(drift, (30, 30), 1, 0.5),
    "waveforms drift, blocks of 20 and 70": partial(drift, (20, 70), 100, 0.7),
    "offsets drift, 6 blocks of 15": partial(drift, (15,) * 6, 1, 0.5),
    "overlap of 90%": partial(overlapping, 190, 10, True),
    "overlap of 50%": partial(overlapping, 40, 50, True),
    "overlap of 75%, not recorded": partial(overlapping, 60, 25, False),
}

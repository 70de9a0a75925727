"""Known changes of correlation in real noise, and the two methods that labs use to find them.

Each case is a seeded function that returns a `Case`: a recording and the truth.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from examples import datasets
from stancorr import Recording

NOISES = ("meg", "beta", "eeg")
CHANNELS = {"meg": (0, 4, 8), "beta": (0, 4, 8), "eeg": ("P3", "FC4", "T7")}
CONDITIONS = ("planted", "plain")
# Name -> (height, profile). A profile takes the distance from the centre, in trials.
SHAPES: dict[str, tuple[float, Callable[[np.ndarray], np.ndarray]]] = {
    "null": (0.0, np.zeros_like),
    "brief": (0.3, lambda d: np.exp(-0.5 * (d / 0.05) ** 2)),
    "slow": (0.2, lambda d: np.exp(-0.5 * (d / 0.15) ** 2)),
    # The rest are for checking a design on shapes that it was not developed on.
    "spike": (0.45, lambda d: np.exp(-0.5 * (d / 0.02) ** 2)),
    "boxcar": (0.2, lambda d: 1.0 * (np.abs(d) < 0.1)),
    "step": (0.15, lambda d: 1.0 * (d > 0)),
    "biphasic": (0.25, lambda d: d / 0.06 * np.exp(0.5 - 0.5 * (d / 0.06) ** 2)),
    "ramp": (0.25, lambda d: np.where(np.abs(d) < 0.2, 0.5 + d / 0.4, 0)),
    "decay": (0.4, lambda d: np.where(d > 0, np.exp(-np.abs(d) / 0.08), 0)),
    "twice": (0.25, lambda d: np.exp(-0.5 * ((np.abs(d) - 0.15) / 0.04) ** 2)),
}


class Case(NamedTuple):
    """A recording and its truth, of shape (time, channel, channel).

    The truth is the correlation in condition "planted" less that in "plain". The change is put
    into the pair of channels 0 and 1; it moves channel 1's other correlations a little too.
    """

    recording: Recording
    truth: np.ndarray


@cache
def noise(name: str, channels: tuple | None = None, eeg: str | None = None) -> Recording:
    """Real trials with their evoked response: "meg", "beta" (MEG at 13 to 30 Hz) or "eeg".

    ``eeg`` is the path of an npz of the UCI alcoholism EEG, with y, times and channels.
    """
    channels = channels or CHANNELS[name]
    if name == "eeg":
        if eeg is None:
            raise ValueError("the EEG noise needs the path of the UCI alcoholism EEG")
        with np.load(eeg) as file:  # Trial 0 is a copy of trial 1.
            whole = Recording(file["y"][1:, ::2], file["times"][::2], file["channels"])
        return whole.select(channels=channels)
    meg = datasets.meg().select(channels=channels)
    meg = Recording(meg.y, meg.times, meg.channels)
    return (meg.bandpass((13, 30)) if name == "beta" else meg).decimate(3)


def planted(
    name: str,
    shape: str,
    seed: int,
    *,
    eeg: str | None = None,
    channels: Sequence | None = None,
    centre: float = 0.55,
    height: float | None = None,
    trials: int = 40,
) -> Case:
    """Two disjoint random groups of real trials, with a change planted in the first."""
    source = noise(name, channels and tuple(channels), eeg)
    changed, truth = _changed(source, shape, centre, height)
    order = np.random.default_rng(seed).permutation(len(source.y))
    y = np.concatenate([changed[order[:trials]], source.y[order[trials : 2 * trials]]])
    recording = Recording(y, source.times, source.channels, np.repeat(CONDITIONS, trials))
    return Case(recording, truth.copy())


@cache
def _changed(
    source: Recording, shape: str, centre: float, height: float | None
) -> tuple[np.ndarray, np.ndarray]:
    changed = remix(source.y, bump(source.y, shape, centre, height))
    return changed, pooled_correlation(changed) - pooled_correlation(source.y)


def subjects(
    shape: str,
    seed: int,
    *,
    name: str = "meg",
    eeg: str | None = None,
    channels: Sequence | None = None,
    centre: float = 0.55,
    height: float | None = None,
    count: int = 12,
    trials: int = 18,
    spread: float = 0.15,
) -> Case:
    """Real trials dealt out to subjects, each with a steady shift of its own in the pair.

    The metadata are ``subject`` and ``group``, "patient" or "control", and the groups never
    differ. Half of each subject's trials are in condition "planted", and have ``shape`` added.
    """
    source = noise(name, channels and tuple(channels), eeg)
    if count * trials > len(source.y):
        raise ValueError(f"{count} × {trials} trials are asked for, of {len(source.y)}")
    rng = np.random.default_rng(seed)
    dealt = rng.permutation(len(source.y))[: count * trials].reshape(count, trials)
    change, half = bump(source.y, shape, centre, height), trials // 2
    y, truths = [], []
    for rows, shift in zip(dealt, rng.normal(0, spread, count), strict=True):
        changed, plain = remix(source.y, shift + change), remix(source.y, shift)
        y += [changed[rows[:half]], plain[rows[half:]]]
        truths.append(pooled_correlation(changed) - pooled_correlation(plain))
    metadata = pd.DataFrame(
        {
            "subject": np.repeat([f"s{index + 1:02}" for index in range(count)], trials),
            "group": np.repeat(
                np.where(np.arange(count) < count / 2, "patient", "control"), trials
            ),
        }
    )
    conditions = np.tile(np.repeat(CONDITIONS, [half, trials - half]), count)
    recording = Recording(
        np.concatenate(y), source.times, source.channels, conditions, metadata=metadata
    )
    return Case(recording, np.mean(truths, axis=0))


def drift(
    seed: int, *, trials: int = 30, times: int = 100, channels: int = 6, correlation: float = 0.7
) -> Case:
    """White noise of sd 1 on a steady offset of sd 3 in each trial; here the truth is ρ itself."""
    rng = np.random.default_rng(seed)
    matrix = np.where(np.eye(channels), 1, correlation)
    y = 3 * rng.normal(size=(trials, 1, channels)) + rng.normal(size=(trials, times, channels))
    recording = Recording(y @ np.linalg.cholesky(matrix).T, np.arange(times) / times)
    return Case(recording, np.tile(matrix, (times, 1, 1)))


def bump(y: np.ndarray, shape: str, centre: float, height: float | None) -> np.ndarray:
    """The change at each time. It points down if the pair correlates above 0.3."""
    usual, profile = SHAPES[shape]
    sign = -1 if pooled_correlation(y)[:, 0, 1].mean() > 0.3 else 1
    distance = np.arange(y.shape[1]) / y.shape[1] - centre
    return sign * (usual if height is None else height) * profile(distance)


def remix(y: np.ndarray, change: np.ndarray | float) -> np.ndarray:
    """Move the pooled correlation of channels 0 and 1 by ``change``; means and variances stay."""
    mean, sd = y.mean(axis=0), y.std(axis=0)
    a, b = np.moveaxis(((y - mean) / sd)[..., :2], -1, 0)
    old = np.mean(a * b, axis=0)
    new = np.clip(old + change, np.minimum(old, -0.98), np.maximum(old, 0.98))
    mixed = new * a + np.sqrt((1 - new**2) / (1 - old**2)) * (b - old * a)
    result = y.copy()
    result[..., 1] = mean[:, 1] + sd[:, 1] * mixed
    return result


def pooled_correlation(y: np.ndarray) -> np.ndarray:
    """The correlation across trials at each time: (time, channel, channel)."""
    scores = np.moveaxis((y - y.mean(axis=0)) / y.std(axis=0), 0, -1)
    return scores @ scores.mT / len(y)


def gaussian_window(length: int, sd: float) -> np.ndarray:
    """A (time, time) matrix whose rows of weights sum to 1; ``sd`` is a share of the trial."""
    position = np.arange(length) / length
    weights = np.exp(-0.5 * ((position[:, None] - position) / sd) ** 2)
    return weights / weights.sum(axis=1, keepdims=True)


def windowed_z(recording: Recording, sd: float = 0.03, step: int = 1) -> np.ndarray:
    """Each trial's Fisher z in a Gaussian window, after each condition's evoked mean is removed.

    The shape is (trial, every ``step``-th time, pair), with pairs as in `numpy.triu_indices`.
    """
    residuals = recording.y.copy()
    for condition in np.unique(recording.conditions):
        rows = recording.conditions == condition
        residuals[rows] -= residuals[rows].mean(axis=0)
    window = gaussian_window(len(recording.times), sd)[::step]
    a, b = np.triu_indices(len(recording.channels), 1)
    power = window @ residuals**2
    products = np.array([window @ (trial[:, a] * trial[:, b]) for trial in residuals])
    r = products / np.sqrt(power[..., a] * power[..., b])
    return np.arctanh(np.clip(r, -0.9999, 0.9999))


def cluster_test(
    recording: Recording,
    seed: int,
    *,
    sd: float = 0.03,
    step: int = 1,
    permutations: int = 1000,
    pair: int | None = 0,
    by_subject: bool = False,
) -> np.ndarray:
    """MNE's cluster-mass permutation test of two conditions: each pair's smallest p.

    With ``pair``, that pair alone is tested, corrected over time. With None all are, corrected
    over pairs too. ``by_subject`` tests the subjects' mean differences by flipping their signs.
    """
    from mne import stats
    from scipy import sparse
    from scipy.stats import t

    z = windowed_z(recording, sd, step)
    z = z if pair is None else z[..., [pair]]
    _, length, pairs = z.shape
    z = z.transpose(0, 2, 1).reshape(len(z), -1)
    first = recording.conditions == recording.conditions[0]
    # Neighbours in time are joined within a pair, never across pairs.
    adjacency = (
        sparse.kron(sparse.eye(pairs), sparse.eye(length, k=1), "coo") if pairs > 1 else None
    )
    options = {"n_permutations": permutations, "adjacency": adjacency, "rng": seed, "tail": 0}
    options |= {"out_type": "indices", "verbose": "error"}
    if by_subject:
        subject = recording.metadata["subject"].to_numpy()
        differences = np.array(
            [
                z[(subject == name) & first].mean(axis=0)
                - z[(subject == name) & ~first].mean(axis=0)
                for name in np.unique(subject)
            ]
        )
        _, clusters, p, _ = stats.permutation_cluster_1samp_test(differences, **options)
    else:
        _, clusters, p, _ = stats.permutation_cluster_test(
            [z[first], z[~first]],
            threshold=t.ppf(0.975, len(z) - 2),
            stat_fun=stats.ttest_ind_no_p,
            **options,
        )
    smallest = np.ones(pairs)
    for cluster, value in zip(clusters, p, strict=True):
        index = cluster[0][0] // length
        smallest[index] = min(smallest[index], value)
    return smallest


def cross_validated_window(recording: Recording, seed: int, *, splits: int = 20) -> np.ndarray:
    """The smoothed difference of the pooled correlations, first condition less second.

    Each pair's width is the one with which a random half of the trials best predicts the other
    half's raw difference. The shape is (time, channel, channel).
    """
    rng = np.random.default_rng(seed)
    first, second = (part.y for part in recording.by_condition().values())
    windows = np.array([gaussian_window(first.shape[1], sd) for sd in np.geomspace(0.01, 1, 13)])

    def difference(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return (pooled_correlation(one) - pooled_correlation(other)).reshape(one.shape[1], -1)

    loss = 0.0
    for _ in range(splits):
        halves = (np.array_split(rng.permutation(y), 2) for y in (first, second))
        one, other = map(difference, *halves)
        loss += ((windows @ one - other) ** 2 + (windows @ other - one) ** 2).sum(axis=1)
    smooth = windows @ difference(first, second)
    best = np.take_along_axis(smooth, np.argmin(loss, axis=0)[None, None], axis=0)
    return best.reshape(-1, first.shape[2], first.shape[2])

"""`detect` on whole studies, beside a paired max-t test, bctpy's network test and gPPI.

python -m benchmarks.detection_studies arithmetic arithmetic-null --arithmetic EEGMAT.npz
python -m benchmarks.detection_studies semantic semantic-planted --semantic FMRI.npz
"""

import argparse
import contextlib
import io
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from importlib.util import find_spec

import numpy as np
from scipy import stats

import stancorr as sc
from benchmarks.detection import LEVEL, Row, main, rate

WITHIN = "condition + (1 + condition | subject)"
TASK = "words + pictures + (1 + words + pictures | subject)"
THRESHOLD = 0.01


def eegmat(path: str) -> sc.Recording:
    with np.load(path) as file:
        parts = (file[name] for name in ("y", "times", "channels", "conditions"))
        return sc.Recording(*parts, metadata={"subject": file["subject"]})


def fisher(recording: sc.Recording) -> np.ndarray:
    """Each subject's z over all samples of each condition: (condition, subject, a, b)."""
    subject, size = recording.metadata["subject"].to_numpy(), len(recording.channels)
    r = [
        [
            np.corrcoef(
                recording.y[(subject == s) & (recording.conditions == c)].reshape(-1, size).T
            )
            for s in np.unique(subject)
        ]
        for c in np.unique(recording.conditions)
    ]
    return np.arctanh(np.array(r) * (1 - np.eye(size)))


def max_t(z: np.ndarray, seed: int, permutations: int) -> np.ndarray:
    from mne.stats import permutation_t_test

    differences = (z[0] - z[1])[:, *np.tril_indices(z.shape[-1], -1)]
    return permutation_t_test(differences, permutations, rng=seed, verbose="error")[1]


@cache
def has_bctpy() -> bool:
    if find_spec("bct") is None:
        print("bctpy is not installed, so it is skipped")
    return find_spec("bct") is not None


def bct_networks(z: np.ndarray, seed: int, permutations: int) -> tuple[float, np.ndarray]:
    """The smallest p of bctpy's paired test, and the pairs of that network."""
    import bct

    t = stats.t.isf(THRESHOLD / 2, z.shape[1] - 1)
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            p, labels, _ = bct.nbs_bct(z[0].T, z[1].T, t, permutations, paired=True, seed=seed)
    except bct.BCTParamError:  # No pair passes.
        p, labels = np.ones(1), np.zeros(z.shape[2:])
    return p.min(), labels[np.tril_indices(z.shape[-1], -1)] == p.argmin() + 1


def arithmetic(options: argparse.Namespace) -> Iterator[Row]:
    whole = eegmat(options.arithmetic)
    alpha = whole.bandpass((8, 13))
    result = sc.detect(alpha, WITHIN, steady=True, seed=1)
    ours = result.table["p_familywise"] <= LEVEL
    theirs = max_t(fisher(alpha), 1, 2000) <= LEVEL
    yield {"steady": ours.sum(), "max-t": theirs.sum(), "both": np.sum(ours & theirs)}
    largest = result.networks(THRESHOLD).query("network == 1")
    ours = (result.table["a"] + result.table["b"]).isin(largest["a"] + largest["b"])
    row: Row = {"network": ours.sum(), "p": largest["p_network"].min()}
    if options.rival and has_bctpy():
        p, theirs = bct_networks(fisher(alpha), 1, options.rival)
        row |= {"bctpy's": theirs.sum(), "its p": p, "both": np.sum(ours & theirs)}
    yield row
    table = sc.detect(
        whole, WITHIN, frequencies=(8, 13), measure="coherence", steady=True, seed=1
    ).table
    row = table.query("a == 'Fz' and b == 'Fp1'").iloc[0]
    yield {"coherence": np.sum(table["p_familywise"] <= LEVEL)} | dict(row.drop(["start", "end"]))


def dealt(alpha: sc.Recording, share: float, seed: int) -> sc.Recording:
    """The rest of 14 people in 7 channels, with 3 pieces of each against the other 5.

    In the three, four channels get a ``share`` of another person's signal in common.
    """
    rng = np.random.default_rng([seed, 1])
    people = rng.choice(np.unique(alpha.metadata["subject"]), 14, replace=False)
    chosen = alpha.metadata["subject"].isin(people).to_numpy()
    part = alpha.select(trials=chosen, channels=rng.choice(len(alpha.channels), 7, replace=False))
    few = rng.permuted(np.tile(np.arange(8) < 3, (14, 1)), axis=1).ravel()
    source = alpha.y[rng.choice(np.flatnonzero(~chosen), few.sum(), replace=False), :, :1]
    y = part.y.copy()
    y[few, :, :4] += share * source / source.std(1, keepdims=True) * y[few, :, :4].std(1)[:, None]
    return replace(part, y=y, conditions=np.where(few, "few", "many"))


def arithmetic_null(options: argparse.Namespace) -> Iterator[Row]:
    """With a tenth of the runs for a planted network, where the rivals run too."""
    alpha = eegmat(options.arithmetic).select(condition="rest").bandpass((8, 13)).window(1, 3)
    for share, seeds in ((0, options.seeds), (0.45, options.seeds[::10])):
        p = []
        for seed in seeds:
            recording = dealt(alpha, share, seed)
            result = sc.detect(recording, WITHIN, steady=True, permutations=500, seed=seed)
            row = [result.table["p_familywise"].min(), result.networks()["p_network"].min()]
            if share and options.rival and has_bctpy():
                z = fisher(recording)
                row += [
                    max_t(z, seed, options.rival).min(),
                    bct_networks(z, seed, options.rival)[0],
                ]
            p.append(row)
        names = ("steady", "network", "max-t", "bctpy")
        yield {"share": share} | dict(zip(names, map(rate, np.transpose(p) <= LEVEL), strict=False))


def scans(path: str) -> sc.Recording:
    with np.load(path) as file:
        x = dict(zip(file["regressor_names"], np.moveaxis(file["regressors"], 2, 0), strict=True))
        recording = sc.Recording(
            *(file[name] for name in ("y", "times", "channels")),
            metadata={"subject": file["subject"]},
            regressors={name: x[name] for name in ("words", "pictures")},
        )
        return recording.regress(file["confounds"])


def gppi(recording: sc.Recording) -> float:
    """The p of the words' interaction, for the second region on the first as the seed."""
    slopes = []
    x = np.stack(list(recording.regressors.values()), axis=2)
    for y, own in zip(recording.y, x - x.mean(axis=1, keepdims=True), strict=True):
        seed, target = stats.zscore(y[:, :2]).T
        design = np.column_stack([own * seed[:, np.newaxis], own, seed, np.ones(len(y))])
        slopes.append(np.linalg.lstsq(design, target)[0][0])
    return stats.ttest_1samp(slopes, 0).pvalue


def semantic(options: argparse.Namespace) -> Iterator[Row]:
    table = sc.detect(scans(options.semantic), TASK, seed=1).table
    yield {"smallest p_familywise": table.groupby("term")["p_familywise"].min().to_dict()}


def semantic_planted(options: argparse.Namespace) -> Iterator[Row]:
    """Each person's timing, with the noise of two other people and a response in both regions."""
    study = scans(options.semantic)
    noise = stats.zscore(study.regress(["words", "pictures"]).y, axis=1)
    words, pictures = study.regressors.values()
    for slope in (0, 0.07):
        p, effects = [], []
        for seed in options.seeds:
            rng = np.random.default_rng([seed, 1])
            order = rng.permutation(len(noise))
            a, b = noise[order, :, rng.integers(4)], noise[np.roll(order, 1), :, rng.integers(4)]
            rho = rng.normal(0.2, 0.1, (len(a), 1)) + slope * words
            y = np.stack([a, rho * a + np.sqrt(1 - rho**2) * b], axis=2)
            y += (words + 0.6 * pictures)[..., np.newaxis] * rng.normal(1, 0.3, (len(a), 1, 2))
            recording = replace(study.select(channels=[0, 1]), y=y)
            row = sc.detect(recording, TASK, permutations=200, seed=seed).table.iloc[0]
            p.append([row["p"], gppi(recording)])
            effects.append(row["effect"])
        found = dict(zip(("detect", "gPPI"), map(rate, np.transpose(p) <= LEVEL), strict=True))
        yield {
            "slope": slope,
            "effect": f"{np.mean(effects):.4f} ± {stats.sem(effects):.4f}",
        } | found


if __name__ == "__main__":
    main(__doc__, arithmetic, arithmetic_null, semantic, semantic_planted)

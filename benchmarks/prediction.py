"""How well `predict` covers the future of simulated series, and `loo` against refitting.

python -m benchmarks.prediction bands [first seed] [runs]
python -m benchmarks.prediction loo [seed]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

import stancorr as sc
from stancorr.geometry.stored_pairs import Pattern

FITTED, CHANNELS = 400, 3
AHEAD = np.array([1, 5, 10, 20, 40, 80, 160, 400])
RUN = {"chains": 2, "tune": 300, "draws": 1000, "cores": 1, "progress": False}
KINDS = ("slow", "fast", "rough", "jumps")
PATTERN = Pattern(*np.tril_indices(CHANNELS, -1), range(CHANNELS))


def wander(kind, length, rng):
    """A stationary curve of sd 1."""
    lags = abs(np.subtract.outer(*[np.arange(length)] * 2))
    if kind == "jumps":
        return rng.standard_normal(length)[np.cumsum(rng.random(length) < 1 / 150)]
    x = np.sqrt(5) * lags / {"slow": 100, "fast": 30, "rough": 130}[kind]
    covariance = np.exp(-x) * (1 if kind == "rough" else 1 + x + x**2 / 3)
    return np.linalg.cholesky(covariance + 1e-8 * np.eye(length)) @ rng.standard_normal(length)


def observe(z, log_sd, trials, rng):
    """From curves (pair or channel, time): correlations, sds and trials."""
    corr, noise = PATTERN.from_chart(z), rng.standard_normal((CHANNELS, trials, z.shape[1]))
    y = PATTERN.multiply(PATTERN.cholesky(corr)[:, None], noise) * np.exp(log_sd)[:, None]
    return corr.T, np.exp(log_sd).T, np.moveaxis(y, 0, -1)


def series(kind, seed, length):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    curves = 0.4 * np.array([wander(kind, length, rng) for _ in range(2 * CHANNELS)])
    return observe(0.3 + curves[:CHANNELS], curves[CHANNELS:], 1, rng)


def fit_series(kind, seed):
    *truth, y = series(kind, seed, FITTED + AHEAD[-1])
    return sc.DynamicModel(y[0, :FITTED], np.arange(FITTED)).sample(seed=seed, **RUN), truth


def score(fit, truth):
    later = fit.predict(FITTED - 1 + AHEAD, seed=1)
    for name, chart, true in zip(("correlation", "sd"), (np.arctanh, np.log), truth, strict=True):
        table, true = later.table(name), true[FITTED - 1 + AHEAD].ravel()
        ends = table[["lower", "upper"]].to_numpy().reshape(len(AHEAD), -1, 2)
        width, charted = (np.diff(x)[..., 0] for x in (ends, chart(ends)))
        yield pd.DataFrame(
            {
                "quantity": name,
                "ahead": np.repeat(AHEAD, width.shape[1]),
                "covered": (table["lower"] <= true) & (true <= table["upper"]),
                "width": width.ravel(),
                "ratio": (charted / charted[-1]).ravel(),
                "r_hat": fit.diagnostics().loc["corr", "r_hat"],
            }
        )


def show(table):
    print(f"R-hat of the correlations: at most {table['r_hat'].max():.3f}")
    for by in (["quantity"], ["quantity", "kind"]):
        for column in ("covered", "width"):
            print(column, table.pivot_table(column, by, "ahead").round(2), sep="\n")
    print("each curve's widest band over its farthest, in Fisher's z and in log sd")
    worst = table.groupby(["quantity", "kind", "seed", "curve"])["ratio"].max()
    print(worst.groupby("quantity").describe(percentiles=[0.5, 0.95]).round(2))


def gather(fits):
    parts = [
        part.assign(kind=kind, seed=seed, curve=part.index % CHANNELS)
        for kind, seed, fit, truth in fits
        for part in score(fit, truth)
    ]
    return pd.concat(parts, ignore_index=True)


def bands(first=100, runs=12):
    seeds = range(first, first + runs)
    show(gather((kind, seed, *fit_series(kind, seed)) for seed in seeds for kind in KINDS))


def study(seed, subjects=8, trials=6, length=20):
    """Each subject's curves are the population's, plus levels and slow waves of their own."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, length)

    def curves(size):
        level, sine, cosine = size * rng.standard_normal((3, 2 * CHANNELS, 1))
        return level + (sine * np.sin(4 * t) + cosine * np.cos(4 * t)) / 2

    shared = curves(0.3)
    own = [np.split(shared + curves(0.15), 2) for _ in range(subjects)]
    y = np.concatenate([observe(*each, trials, rng)[2] for each in own])
    return sc.Recording(y, t, metadata={"subject": np.repeat(np.arange(subjects), trials)})


def held_out(whole, refit, **options):
    """The log predictive density of each unit of ``whole``, under the draws of ``refit``."""
    groups, theirs = whole.idata.to_dict(), refit.idata.to_dict()
    drawn = {name: x for name, x in theirs["/process"].items() if "draw" in x.dims}
    groups |= {"/posterior": theirs["/posterior"], "/process": groups["/process"].assign(drawn)}
    values = type(whole)(xr.DataTree.from_dict(groups)).log_likelihood(**options).values
    return logsumexp(values, axis=(0, 1), b=1 / values[..., 0].size)


def report(name, estimate, exact):
    errors = estimate.elpd_i.values - exact
    print(
        f"{name}: loo {estimate.elpd:.1f} (se {estimate.se:.1f}), refitted {sum(exact):.1f}, "
        f"in sample {estimate.elpd + estimate.p:.1f}; a unit's error is at most "
        f"{abs(errors).max():.2f}, and Pareto k at most {float(estimate.pareto_k.max()):.2f}",
        flush=True,
    )


def loo(seed=100):
    def fit(model, *arguments):
        return model(*arguments, weight=1.0).sample(seed=seed, **RUN)

    y = series("slow", seed, 125)[2][0]
    whole, exact = fit(sc.DynamicModel, y), []
    for k in range(25):
        rest = np.where((np.arange(125) // 5 == k)[:, None], np.nan, y)
        exact.append(held_out(whole, fit(sc.DynamicModel, rest), block=5)[k])
    report("series", whole.loo(), exact)
    recording, formula = study(seed), "1 + (1 | subject)"
    whole, exact = fit(sc.StudyModel, recording, formula), []
    for k in range(8):
        rest = recording.select(trials=np.flatnonzero(np.arange(48) // 6 != k))
        exact.append(held_out(whole, fit(sc.StudyModel, rest, formula))[k])
    report("study", whole.loo(), exact)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"bands": bands, "loo": loo}[sys.argv[1]](*map(int, sys.argv[2:]))

"""Convergence and accuracy of draws shaped (chain, draw, ...), judged alike for every method."""

import warnings
from typing import Any

import numpy as np

import stancorr as sc
from benchmarks.harness import Row
from stancorr.results.mixing import ess_and_r_hat, mixing_of
from stancorr.results.summaries import band
from stancorr.types import Array


def worst_mixing(draws: Array) -> tuple[float, float]:
    """The lowest bulk ESS and the highest R-hat. A quantity that never moved has none and ∞."""
    ess, r_hat = ess_and_r_hat(draws)
    if np.isnan(ess).any():
        return 0.0, np.inf
    return float(ess.min()), float(r_hat.max())


def mixing(corr: Array, hyperparameters: Array | None = None) -> Row:
    """``ess`` is the lowest of any correlation, in the bulk or at either end of its band."""
    bulk, r_hat = worst_mixing(corr)
    tail = float(np.nan_to_num(mixing_of(corr).ess_tail).min())
    scores = {"ess": min(bulk, tail), "bulk_ess": bulk, "tail_ess": tail, "r_hat": r_hat}
    if hyperparameters is not None:
        scores["hyper_ess"], scores["hyper_r_hat"] = worst_mixing(hyperparameters)
    return scores


def fit_mixing(fit: Any) -> Row:
    """`mixing` for one of our fits, with its divergences and its gradients after warm-up."""
    posterior = fit.idata["posterior"]
    hyper = [posterior[name].values for name in ("amplitude", "length_scale") if name in posterior]
    hyper = [values.reshape(*values.shape[:2], -1) for values in hyper]
    return mixing(posterior["corr"].values, np.concatenate(hyper, 2) if hyper else None) | {
        "divergences": fit.divergences,
        "gradients": float(fit.idata["sample_stats"]["n_steps"].sum()),
    }


def mixing_cells(row: Row) -> list[str]:
    """R-hat, ESS, both again for the hyperparameters, and whether they meet our standard."""
    correlations = row["r_hat"] <= 1.02 and row["ess"] >= 400
    hyperparameters = row["hyper_r_hat"] <= 1.05 and row["hyper_ess"] >= 100
    return [
        f"{row['r_hat']:.3f}",
        f"{row['ess']:.0f}",
        f"{row['hyper_r_hat']:.3f}",
        f"{row['hyper_ess']:.0f}",
        "yes" if correlations and hyperparameters else "**no**",
    ]


def bands(draws: Array) -> Array:
    """The posterior mean and the ends of the 95% band, stacked on a new first axis."""
    return np.array(band(draws, 0.95))


def rmse(estimate: Array, truth: Array) -> float:
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def accuracy(interval: Array, truth: Array) -> Row:
    """Score the output of `bands`."""
    mean, lower, upper = interval
    return {
        "rmse": rmse(mean, truth),
        "coverage": float(np.mean((lower <= truth) & (truth <= upper))),
        "width": float(np.mean(upper - lower)),
    }


def sample(method: Any, **options: Any) -> Any:
    """Call a model's ``sample`` or ``sample_nuts`` quietly: the studies report convergence."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sc.ConvergenceWarning)
        return method(**{"cores": 1, "progress": False} | options)


def true_corr(fit: Any, case: Any) -> Array:
    """The simulation's true correlations for the pairs that a (perhaps banded) fit holds."""
    posterior = fit.idata["posterior"]
    index = {name: i for i, name in enumerate(posterior["channel"].values)}
    rows, cols = (np.array([index[name] for name in posterior[side].values]) for side in "ab")
    return case.corr[:, rows * (rows - 1) // 2 + cols]

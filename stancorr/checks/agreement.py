"""Whether two fits are draws from one posterior, to within Monte Carlo error."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stancorr.results.fit import Fit
from stancorr.results.mixing import LENIENT, MIN_DRAWS, mean_ess
from stancorr.results.summaries import cell_blocks, is_fixed
from stancorr.types import Array

FALSE_ALARM = 0.01
_STATISTICS = ("mean", "spread")
# A standard error rests on a sum of autocorrelations, and is about as uncertain as a sample sd
# with this share of the ESS for its degrees of freedom.
_FREEDOM_PER_ESS = 0.1


@dataclass(frozen=True, repr=False, eq=False)
class Agreement:
    """The result of `agreement`, which is true if the fits agree.

    Attributes
    ----------
    verdict
        "agree", "differ", or "inconclusive" if no difference shows but a fit has not mixed.
    table
        A row for each variable: the number of ``cells``; the ``worst`` cell and statistic, with
        its difference ``z`` in Monte Carlo errors and the ``limit`` on that; the root mean square
        of all its z, which is near 1; and each fit's least bulk ESS, also per CPU second.
    """

    verdict: str
    table: pd.DataFrame
    samplers: tuple[str, str]
    notes: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return self.verdict == "agree"

    def __bool__(self) -> bool:
        return self.passed

    def _sentence(self) -> str:
        said = {
            "agree": "The fit agrees with {}, within Monte Carlo error.",
            "differ": "The fit DIFFERS from that of {}.",
            "inconclusive": "The comparison with {} is inconclusive.",
        }
        return " ".join([said[self.verdict].format(self.samplers[1]), *self.notes])

    def __repr__(self) -> str:
        formats: Any = {name: "{:,.0f}".format for name in self.table if name.startswith("ess")}
        table = self.table.rename_axis(None).to_string(
            formatters=formats, float_format="{:.1f}".format
        )
        return "\n".join(
            [
                f"a: {self.samplers[0]}, b: {self.samplers[1]}; z is a − b in Monte Carlo errors",
                table,
                f"Verdict: {self.verdict}.",
                *self.notes,
            ]
        )


def agreement(a: Fit, b: Fit) -> Agreement:
    """Compare the mean and the spread (mean absolute deviation) of every quantity in two fits.

    The limits allow for the number of comparisons, by Bonferroni's rule, which holds however they
    are correlated: fits of one posterior are said to differ at most about 1% of the time. Each
    variable gets an equal share of that, so that thousands of correlations do not mask a
    hyperparameter. Quantities with the same constant value in both fits are passed over.
    """
    for fit in (a, b):
        if not isinstance(fit, Fit):
            raise TypeError(f"agreement takes two fits, not a {type(fit).__name__}.")
        if fit.idata["posterior"].sizes["draw"] < MIN_DRAWS:
            raise ValueError(f"agreement needs at least {MIN_DRAWS} draws in each chain.")
    first, second = a._compared(), b._compared()
    names = [str(name) for name in first.data_vars if name in second.data_vars]
    for name in names:
        _check_alike(first[name], second[name])
    scores = {name: _scores(first[name].values, second[name].values) for name in names}
    scores = {name: score for name, score in scores.items() if not np.isnan(score[0]).all()}
    if not scores:
        raise ValueError("The two fits have no variable in common that varies.")
    mixing = {"a": a.diagnostics(), "b": b.diagnostics()}
    rows, unmixed = {}, []
    for name, (z, freedom) in scores.items():
        row = rows[name] = _judge(first[name], z, freedom, FALSE_ALARM / len(scores))
        for side, fit in (("a", a), ("b", b)):
            r_hat, ess = mixing[side].reindex([name])[["r_hat", "ess_bulk"]].iloc[0]
            row[f"ess_{side}"] = ess
            row[f"ess_per_s_{side}"] = ess / fit.cpu_seconds if fit.cpu_seconds else np.nan
            if r_hat > LENIENT[0] or ess < LENIENT[1]:
                unmixed.append(f"{name} in {side} (R-hat {r_hat:.2f}, ESS {ess:.0f})")
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("variable")
    differing = table.index[table["z"].abs() > table["limit"]]
    notes = [f"Beyond Monte Carlo error: {', '.join(differing)}."] * (len(differing) > 0)
    if unmixed:
        notes.append(f"Sample for longer, as these have not mixed: {', '.join(unmixed)}.")
    if lone := sorted(map(str, set(first.data_vars) ^ set(second.data_vars))):
        notes.append(f"Not compared, being in one fit only: {', '.join(lone)}.")
    verdict = "differ" if len(differing) else "inconclusive" if unmixed else "agree"
    return Agreement(verdict, table, (a.sampler, b.sampler), tuple(notes))


def _check_alike(first: xr.DataArray, second: xr.DataArray) -> None:
    advice = "agreement is for two fits of the same quantities."
    if first.shape[2:] != second.shape[2:]:
        raise ValueError(
            f"{first.name} has shape {first.shape[2:]} in one fit and {second.shape[2:]} in the "
            f"other. {advice}"
        )
    for one, other in zip(first.dims[2:], second.dims[2:], strict=True):
        if not np.array_equal(first[one].values, second[other].values):
            raise ValueError(f"The fits have different {one} labels for {first.name}. {advice}")


def _scores(first: Array, second: Array) -> Array:
    """z and its degrees of freedom, of shape (2, statistic, cell). NaN marks a cell passed over."""
    if is_fixed(first) and is_fixed(second):
        first, second = first[:1, :MIN_DRAWS], second[:1, :MIN_DRAWS]
    (mean_a, variance_a, ess_a), (mean_b, variance_b, ess_b) = _moments(first), _moments(second)
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = variance_a + variance_b
        # Rounding, in a unit length say, is no difference.
        rounding = 1e-13 * (np.abs(mean_a[0]) + np.abs(mean_b[0]))
        z = (mean_a - mean_b) / np.sqrt(variance + rounding**2)
        still = (np.maximum(mean_a[1], mean_b[1]) <= rounding) & (np.abs(z[0]) < 1)
        # Welch and Satterthwaite's degrees of freedom
        ess = 1 / ((variance_a / variance) ** 2 / ess_a + (variance_b / variance) ** 2 / ess_b)
    z[:, still] = np.nan
    z[:, np.isfinite(mean_a[0]) != np.isfinite(mean_b[0])] = np.inf
    return np.array([z, np.maximum(_FREEDOM_PER_ESS * np.nan_to_num(ess, nan=1e6), 3)])


def _moments(draws: Array) -> Array:
    """Each statistic, its Monte Carlo variance and its ESS, of shape (3, statistic, cell)."""
    result = np.empty((3, len(_STATISTICS), draws[0, 0].size))
    with np.errstate(invalid="ignore"):
        for where, block in cell_blocks(draws):
            # About the median, the centre's own error has no first-order effect on the spread.
            deviations = np.abs(block - np.median(block, axis=1, keepdims=True))
            for k, values in enumerate((block, deviations)):
                ess = np.nan_to_num(mean_ess(values, len(draws)), nan=values.shape[1])
                result[:, k, where] = values.mean(axis=1), values.var(axis=1) / ess, ess
    return result


def _judge(variable: xr.DataArray, z: Array, freedom: Array, level: float) -> dict[str, Any]:
    from scipy.special import stdtrit

    compared = ~np.isnan(z)
    limits = -stdtrit(freedom, level / (2 * compared.sum()))
    statistic, cell = np.unravel_index(np.nanargmax(np.abs(z) / limits), z.shape)
    place = zip(variable.dims[2:], np.unravel_index(cell, variable.shape[2:]), strict=True)
    labels = [variable.get_index(dim)[index] for dim, index in place]
    where = ", ".join(f"{item:.4g}" if isinstance(item, float) else str(item) for item in labels)
    return {
        "cells": int(compared.any(axis=0).sum()),
        "worst": _STATISTICS[statistic] + f" [{where}]" * bool(where),
        "z": z[statistic, cell],
        "limit": limits[statistic, cell],
        "rms_z": np.sqrt(np.mean(z[compared] ** 2)),
    }

"""A fit's data under its draws: log likelihood, leaving one out, and replicates."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stancorr.arguments import whole_number
from stancorr.types import Array

from . import observation
from .fit import Fit
from .mixing import ess_and_r_hat
from .observation import Law
from .subjects import Subject
from .summaries import band, require_memory, spans
from .tree import SAMPLE_DIMS, process_of

# Draws at which a subject's curves are integrated out, and at which the integral is checked.
_INTEGRATED, _CHECKED = 2000, 400


class Predictive:
    """Uses about ``draws`` evenly spaced draws in all, or every one.

    A *sample* is one chain's draw. Those of one draw lie next to each other.
    """

    def __init__(self, fit: Fit, likelihood: str | None, draws: int | None = None) -> None:
        if fit.settings.get("steady"):
            raise ValueError("A steady fit is of whole matrices, and predicts no single samples.")
        if "observed_data" not in fit.idata:
            raise ValueError("A prediction holds no data. Use the fit that it came from.")
        self._fit, self._settings, self._pattern = fit, fit.settings, fit._pattern()
        observed = fit.idata["observed_data"].dataset
        self._y = observed["y"] + 1j * observed["y_imag"] if "y_imag" in observed else observed["y"]
        self._posterior = fit.idata["posterior"].to_dataset()
        self._chains, self._draws = (
            self._posterior.sizes["chain"],
            range(self._posterior.sizes["draw"]),
        )
        if draws is not None:
            self._thin(whole_number("draws", draws, 1))
        family = self._settings["likelihood"] if likelihood is None else likelihood
        if likelihood is None and family == "edited":
            raise ValueError(
                "This fit comes from an edited Stan program, whose likelihood is not known here. "
                'If it is still a shipped one, pass likelihood="normal" or "student-t"; otherwise '
                "compute what you need in the program's generated quantities."
            )
        if family not in ("normal", "student-t"):
            raise ValueError(f'likelihood must be "normal" or "student-t", not {family!r}.')
        self._nu = fit._draws("nu") if family == "student-t" else None
        self._inner: list[Array] = []  # each subject's log ratios, once it is integrated out

    def replicates(self, rng: np.random.Generator) -> xr.DataArray:
        require_memory(self._count * self._y.size, "Ask for fewer draws.")
        y, result = self._y.values, np.empty((self._count, *self._y.shape), self._y.dtype)
        for samples, trials, law in self._laws(rng):
            for k, sample in enumerate(samples):
                result[sample, trials] = law.replicate(k, y[trials], rng)
        return self._keep("posterior_predictive", result, self._y)

    def check(self, rng: np.random.Generator, prob: float) -> pd.DataFrame:
        """Statistics of the standardised residuals, in the data and in replicates, draw by draw."""
        totals: list[Any] = [0.0] * self._count
        for samples, trials, law in self._laws(rng):
            y = self._y.values[trials]
            for k, sample in enumerate(samples):
                both = law.residuals(k, y), law.noise(k, y, rng)
                totals[sample] += np.array([observation.sums(z, self._pattern) for z in both])
        found = observation.statistics(np.array(totals), self._pattern)
        actual, replicated = np.concatenate(list(found.values()), axis=-1).swapaxes(0, 1)
        labels = [
            self._posterior["pair" if x == "correlation" else "channel"].values for x in found
        ]
        interval = band(replicated[None], prob)
        table = {
            "statistic": np.repeat(list(found), [len(names) for names in labels]),
            "channel": np.concatenate(labels),
            "observed": actual.mean(axis=0),
            "replicated": interval.mean,
            "lower": interval.lower,
            "upper": interval.upper,
            "p_value": (replicated >= actual).mean(axis=0),
        }
        return pd.DataFrame(table).dropna(subset="observed").reset_index(drop=True)

    def log_likelihood(self, block: int | None) -> xr.DataArray:
        if self._settings.get("group"):
            if block is not None:
                raise ValueError(
                    f"A study leaves out a whole {self._settings['group']}: drop block."
                )
            return self._of_subjects()
        y, length = self._y.values, self._y.sizes["time"]
        starts = np.arange(0, length, length if block is None else whole_number("block", block, 1))
        result = np.empty((self._count, len(y), len(starts)))
        for samples, trials, law in self._laws(np.random.default_rng(0)):
            sums = np.add.reduceat(law.log_density(y[trials]), starts, axis=-1)
            result[_slice(samples), trials] = sums
        trials, blocks = np.nonzero(np.add.reduceat((~np.isnan(y)).sum(axis=-1), starts, axis=1))
        numbers = self._y["trial"].values[trials]
        like = xr.DataArray(trials, {"trial": numbers})
        if block is not None:
            sides = {"trial": numbers, "start": self._y["time"].values[starts[blocks]]}
            like = xr.DataArray(trials, {k: ("block", v) for k, v in sides.items()}, "block")
        return self._keep("log_likelihood", result[:, trials, blocks], like)

    def loo(self, block: int | None) -> Any:
        import arviz_stats
        from arviz_stats.base import array_stats

        if (weight := self._settings["weight"]) == 0:
            raise ValueError("These are draws from the prior, which no trial has entered.")
        if block is None and self._y.notnull().any(("time", "channel")).sum() < 2:
            # Short blocks are easier to remove, but one must outlast the noise's memory.
            length, memory = self._y.sizes["time"], 2 ** math.ceil(math.log2(2 / weight))
            block = max(round(length ** (1 / 3)), min(memory, length // 4))
        values = self.log_likelihood(block)
        if values.shape[-1] < 2:
            raise ValueError(
                f"Leaving one {values.dims[-1]} out needs at least two; this fit has one."
            )
        efficiency = float(np.nanmean(ess_and_r_hat(values.values)[0])) / values[..., 0].size
        log_weights, pareto_k = (weight * values).azstats.psislw(r_eff=efficiency, dim=SAMPLE_DIMS)
        if self._inner:  # A subject whose own curves were integrated out poorly is unreliable too.
            pareto_k = np.fmax(pareto_k, array_stats.psislw(-np.array(self._inner))[1])
        return arviz_stats.loo(
            self._fit.idata,
            pointwise=True,
            reff=efficiency,
            log_weights=log_weights,
            pareto_k=pareto_k,
        )

    def _of_subjects(self) -> xr.DataArray:
        if (weight := self._settings["weight"]) == 0:
            raise ValueError("These are draws from the prior, which no subject has entered.")
        self._thin(_INTEGRATED)
        rng = np.random.default_rng(0)
        found = {name: each.log_marginal(_CHECKED, rng) for name, each in self._subjects()}
        values, self._inner = ([each[k] for each in found.values()] for k in (0, 1))
        like = xr.DataArray(list(found), {"subject": list(found)})
        return self._keep("log_likelihood", np.transpose(values) / weight, like)

    def _laws(self, rng: np.random.Generator) -> Iterator[tuple[range, Array, Law]]:
        """Some samples, some trials that share their curves, and what those make of these."""
        fit, everything = self._fit, range(self._count)
        if self._settings.get("group") or "covariate" in self._posterior.dims:
            for _, subject in self._subjects():
                for span in spans(self._count, subject.values_each):
                    for trials, law in subject.laws(span, rng):
                        yield everything[span], trials, law
            return
        constant = fit.idata["constant_data"].dataset
        cell = constant.get(
            "trial_cell", constant.get("cell_of_trial", 0 * self._y["trial"])
        ).values
        names = ["mean", "sd", *fit._pairwise()]
        for k, curves in enumerate(zip(*map(fit._curves, names), strict=True)):
            trials, length = np.flatnonzero(cell == k), self._y.sizes["time"]
            each = len(trials) * length * (self._pattern.channels + self._pattern.pairs)
            for span in spans(len(self._draws) * bool(each), self._chains * each):
                draws = _slice(self._draws[span])
                blocks = (_samples(x.read(draws, slice(None), slice(None))) for x in curves)
                mean, sd, corr, *imag = (np.moveaxis(x, -1, 0).astype(float) for x in blocks)
                corr = corr + 1j * imag[0] if imag else corr
                nu = None if self._nu is None else _samples(self._nu[:, draws])
                samples = everything[span.start * self._chains : span.stop * self._chains]
                yield samples, trials, Law(self._pattern, corr, mean, sd, nu)

    def _subjects(self) -> Iterator[tuple[Any, Subject]]:
        idata, draws = self._fit.idata, _slice(self._draws)
        if self._settings.get("rank"):
            raise ValueError(
                "With rank=, a study of subjects or numbers does not keep each trial's matrix, and "
                "has no prior for a new subject's. Fit one subject, with factors only, to check it."
            )
        if (process := process_of(idata)) is None or self._settings.get("curve_prior") == "edited":
            raise ValueError(
                "With subjects or numeric covariates, this needs the prior of each trial's curves, "
                "which this fit does not hold. Release 0.2.0 and sample_nuts do not keep it, and "
                "an edit of the Stan program may change it. Use sample() with the shipped prior."
            )
        process = process.isel(draw=draws)
        process = process.drop_vars([x for x in process if str(x).startswith("episode")])
        if self._nu is not None:
            process["nu"] = SAMPLE_DIMS, self._nu[:, draws]
        process = process.stack(sample=("draw", "chain"), create_index=False).transpose(
            "sample", ...
        )
        subject, weight = process["trial_subject"].values, self._settings["weight"]
        for name in dict.fromkeys(subject.tolist()):
            trials = np.flatnonzero(subject == name)
            yield name, Subject(process, trials, self._y.values, self._pattern, weight)

    @property
    def _count(self) -> int:
        return self._chains * len(self._draws)

    def _thin(self, draws: int) -> None:
        each = -(-draws // self._chains)
        self._draws = self._draws[:: max(len(self._draws) // each, 1)][:each]

    def _keep(self, group: str, values: Array, like: xr.DataArray) -> xr.DataArray:
        """Label values (sample, ...), and put them where ArviZ looks for them."""
        values = values.reshape(-1, self._chains, *values.shape[1:]).swapaxes(0, 1)
        samples = {
            "chain": self._posterior["chain"],
            "draw": self._posterior["draw"][_slice(self._draws)],
        }
        labelled = xr.DataArray(values, {**samples, **like.coords}, (*SAMPLE_DIMS, *like.dims), "y")
        parts = {"y": labelled.real} | (
            {"y_imag": labelled.imag} if np.iscomplexobj(values) else {}
        )
        self._fit.idata[group] = xr.DataTree(xr.Dataset(parts))
        return labelled


def _slice(draws: range) -> slice:
    return slice(draws.start, draws.stop, draws.step)


def _samples(values: Array) -> Array:
    return values.swapaxes(0, 1).reshape(-1, *values.shape[2:])

"""The fit of a dynamic model: curves over time, as tables, figures and predictions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from stancorr.geometry.stored_pairs import Pattern
from stancorr.run.driver import checked_seed, whole_number
from stancorr.types import Array

from . import observation
from .fit import Fit
from .summaries import Band, band, check_prob, require_memory, spans
from .tables import cell_table, pick_channels, pick_pairs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUANTITIES = {"correlation": "corr", "covariance": "cov", "mean": "mean", "sd": "sd"}
# In a series of this many points, a length scale of this few steps is suspicious.
_LONG_ENOUGH, _FEW_STEPS = 40, 2.0


class DynamicFit(Fit):
    """Posterior draws of correlations, means and sds over time, in the data's units."""

    @property
    def times(self) -> Array:
        return self._variable("corr")["time"].values

    def mean(self, *, prob: float = 0.95) -> pd.DataFrame:
        """The table of means: time, channel, mean, lower, upper, ess_bulk, r_hat."""
        return self.summary("mean", prob=prob)

    def sd(self, *, prob: float = 0.95) -> pd.DataFrame:
        """The table of standard deviations, laid out like `mean`."""
        return self.summary("sd", prob=prob)

    def covariance(self, *, prob: float = 0.95) -> pd.DataFrame:
        """The table of covariances between channels: time, a, b, mean, lower, upper."""
        return cell_table(self._variable("corr"), self._curves("cov", prob)._asdict())

    def _elapsed(self, times: Array) -> Array:
        """Since the first fitted time, in the unit of the length scales."""
        unit = np.timedelta64(1, "D") if self.times.dtype.kind == "M" else 1.0
        return (times - self.times[0]) / unit

    def _causes(self) -> list[str]:
        posterior = self.idata["posterior"]
        if self.settings.get("likelihood") != "normal" or len(self.times) < _LONG_ENOUGH:
            return []
        shortest = posterior["length_scale"].median("draw").min("chain").to_series()
        steps = shortest.drop("mean", errors="ignore") / np.median(
            np.diff(self._elapsed(self.times))
        )
        if steps.min() > _FEW_STEPS:
            return []
        return [
            f"The {steps.idxmin()} curves change almost from one time point to the next. Outliers "
            "can cause that, and likelihood='student-t' allows for them."
        ]

    def plot(
        self,
        quantity: str = "correlation",
        *,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
        prob: float = 0.95,
    ) -> "Figure":
        """Posterior means with pointwise bands, in a panel for each pair or channel.

        Parameters
        ----------
        quantity
            "correlation", "covariance", "mean" or "sd".
        channels, pairs
            What to show. With neither, a fit with more than 66 curves shows the 12 that change
            most against the width of their bands; `plot_heatmap` shows them all.
        """
        from stancorr.report import fit_plots

        name = _variable_name(quantity)
        chosen, labels = self._choose(name, channels, pairs)
        curves = Band(*(part[:, chosen] for part in self._curves(name, prob)))
        crowded = channels is None and pairs is None and len(chosen) > fit_plots.MAX_PANELS
        return fit_plots.curves(self.times, curves, labels, name, prob, shortlist=crowded)

    def plot_heatmap(
        self,
        quantity: str = "correlation",
        *,
        channels: Sequence[str] | None = None,
        pairs: Sequence[tuple[str, str]] | None = None,
    ) -> "Figure":
        """Posterior means as colours, with a row for each pair or channel. See `plot`."""
        from stancorr.report import fit_plots

        name = _variable_name(quantity)
        chosen, labels = self._choose(name, channels, pairs)
        if name == "cov":
            means = self._curves(name, 0.95).mean
        else:
            means = self._draws(name).mean(axis=(0, 1))
        return fit_plots.heatmap(self.times, means[:, chosen], labels, name)

    def predict(self, times: Any, *, seed: int | None) -> "DynamicFit":
        """The posterior at other times, between or beyond the fitted ones, as a fit without data.

        A fitted time keeps its draws. A plugged-in mean or sd is interpolated linearly, and held
        level beyond the ends.
        """
        from stancorr.inputs.recording import as_times

        from .prediction import predict

        times = np.unique(as_times(times if np.ndim(times) else [times]))
        if times.size == 0:
            raise ValueError("times is empty. Give at least one time to predict at.")
        dated = self.times.dtype.kind == "M"
        if (times.dtype.kind == "M") != dated:
            raise ValueError(
                f"times must be {'dates' if dated else 'numbers'}, like the fitted ones, which "
                f"run from {self.times[0]} to {self.times[-1]}."
            )
        posterior = self.idata["posterior"].to_dataset()
        size = self._draws("corr")[:, :, 0].size + 2 * self._draws("sd")[:, :, 0].size
        require_memory(size * len(times), "Predict at fewer times.")
        grid, wanted = self._elapsed(self.times), self._elapsed(times)
        rng = np.random.default_rng(checked_seed(seed))
        draws = predict(self.idata, self.settings, self._pattern(), grid, wanted, rng)
        predicted = posterior.drop_dims("time").assign_coords(time=times)
        predicted = predicted.assign({k: (posterior[k].dims, v) for k, v in draws.items()})
        kept = {name: self.idata[name].to_dataset() for name in ("sample_stats", "constant_data")}
        root = xr.Dataset(attrs=dict(self.idata.attrs))
        return DynamicFit(xr.DataTree.from_dict({"/": root, "posterior": predicted, **kept}))

    def posterior_predictive(
        self, *, seed: int | None, draws: int = 100, likelihood: str | None = None
    ) -> xr.DataArray:
        """New data (chain, draw, trial, time, channel) from about ``draws`` spaced draws in all.

        They are also put in ``idata.posterior_predictive``, and are missing where the data are.
        For an edited Stan program, ``likelihood`` must say "normal" or "student-t".
        """
        y, student_t = self._observed(), self._is_student_t(likelihood)
        posterior = self._thinned(draws)
        samples = (posterior.sizes["chain"], posterior.sizes["draw"])
        require_memory(samples[0] * samples[1] * y.size, "Ask for fewer draws.")
        rng = np.random.default_rng(checked_seed(seed))
        result = np.empty(samples + y.shape)
        made = observation.replicates(posterior, y.values, self._pattern(), student_t, rng)
        for where, (mean, sd, z) in zip(np.ndindex(samples), made, strict=True):
            result[where] = mean + sd * z
        return self._add_group("posterior_predictive", result, posterior, y)

    def predictive_check(
        self,
        *,
        seed: int | None,
        draws: int = 200,
        prob: float = 0.95,
        likelihood: str | None = None,
    ) -> pd.DataFrame:
        """Statistics of the standardised residuals, beside those of data from the fitted model.

        Columns: statistic, channel (or pair), observed, replicated with its lower and upper
        bounds, and p_value, the chance that a replicate exceeds the data. A p-value near 0 or 1
        marks a feature that the model misses.
        """
        check_prob(prob)
        y, student_t = self._observed().values, self._is_student_t(likelihood)
        rng = np.random.default_rng(checked_seed(seed))
        posterior = self._thinned(draws)
        return observation.check_table(posterior, y, self._pattern(), student_t, rng, prob)

    def plot_predictive_check(
        self,
        *,
        seed: int | None,
        draws: int = 200,
        prob: float = 0.95,
        likelihood: str | None = None,
    ) -> "Figure":
        """`predictive_check` as a figure, with a panel for each statistic."""
        from stancorr.report import fit_plots

        table = self.predictive_check(seed=seed, draws=draws, prob=prob, likelihood=likelihood)
        return fit_plots.checks(table, prob)

    def log_likelihood(self, *, likelihood: str | None = None) -> xr.DataArray:
        """Each trial's log likelihood (chain, draw, trial), without the likelihood weight.

        It is also put in ``idata.log_likelihood``, where ArviZ looks for it. A trial that is wholly
        missing is left out, and the others keep their numbers.
        """
        y, student_t = self._trials_with_data(), self._is_student_t(likelihood)
        posterior = self.idata["posterior"].to_dataset()
        values = observation.trial_log_likelihood(posterior, y.values, self._pattern(), student_t)
        return self._add_group(
            "log_likelihood", values, posterior, y[:, 0, 0].reset_coords(drop=True)
        )

    def loo(self, *, likelihood: str | None = None) -> Any:
        """ArviZ's leave-one-trial-out estimate of predictive accuracy, for its ``compare``.

        Each trial entered the posterior raised to the likelihood weight w, so the importance
        ratios that remove it are p(trial | draw)^-w. ArviZ's own ``loo`` assumes w = 1.
        """
        import arviz_stats

        from .mixing import ess_and_r_hat

        if self._trials_with_data().sizes["trial"] < 2:
            raise ValueError("Leaving one trial out needs at least two trials; this fit has one.")
        weight = self.settings["weight"]
        if weight == 0:
            raise ValueError("These are draws from the prior, which no trial has entered.")
        values = self.log_likelihood(likelihood=likelihood)
        efficiency = float(np.nanmean(ess_and_r_hat(values.values)[0])) / values[..., 0].size
        weighted = weight * values
        log_weights, pareto_k = weighted.azstats.psislw(r_eff=efficiency, dim=["chain", "draw"])
        return arviz_stats.loo(
            self.idata, pointwise=True, reff=efficiency, log_weights=log_weights, pareto_k=pareto_k
        )

    def _curves(self, name: str, prob: float) -> Band:
        if name != "cov":
            return self._band(name, prob)
        corr, sd, (a, b) = self._draws("corr"), self._draws("sd"), self._pair_indices()
        parts = [
            band(corr[:, :, span] * sd[:, :, span][..., a] * sd[:, :, span][..., b], prob)
            for span in spans(corr.shape[2], corr[:, :, 0].size)
        ]
        return Band(*np.concatenate(parts, axis=1))

    def _choose(
        self, name: str, channels: Sequence[str] | None, pairs: Sequence[tuple[str, str]] | None
    ) -> tuple[list[int], list[tuple[str, ...]]]:
        """The columns of a quantity to plot, and the one or two channels that name each."""
        if name in ("corr", "cov"):
            stored = self._pair_names()
            chosen = pick_pairs(stored, self.channels, channels, pairs)
            return chosen, [stored[k] for k in chosen]
        if pairs is not None:
            raise ValueError(f"The {name} belongs to single channels: pass channels=, not pairs=.")
        names = self.channels
        chosen = pick_channels(names, channels)
        return chosen, [(names[k],) for k in chosen]

    def _pattern(self) -> Pattern:
        order = self.settings.get("order") or range(len(self.channels))
        return Pattern(*self._pair_indices(), order)

    def _observed(self) -> xr.DataArray:
        if "observed_data" not in self.idata:
            raise ValueError("A prediction holds no data. Use the fit that it came from.")
        return self.idata["observed_data"].dataset["y"]

    def _trials_with_data(self) -> xr.DataArray:
        return self._observed().dropna("trial", how="all")

    def _is_student_t(self, likelihood: str | None) -> bool:
        family = self.settings["likelihood"] if likelihood is None else likelihood
        if likelihood is None and family == "edited":
            raise ValueError(
                "This fit comes from an edited Stan program, whose likelihood is not known here. "
                'If it is still a shipped one, pass likelihood="normal" or "student-t"; otherwise '
                "compute what you need in the program's generated quantities."
            )
        if family not in ("normal", "student-t"):
            raise ValueError(f'likelihood must be "normal" or "student-t", not {family!r}.')
        if family == "student-t":
            self._variable("nu")
        return family == "student-t"

    def _thinned(self, draws: int) -> xr.Dataset:
        posterior = self.idata["posterior"].to_dataset()
        each = -(-whole_number("draws", draws, 1) // posterior.sizes["chain"])
        step = max(posterior.sizes["draw"] // each, 1)
        return posterior.isel(draw=slice(0, each * step, step))

    def _add_group(
        self, group: str, values: Array, posterior: xr.Dataset, like: xr.DataArray
    ) -> xr.DataArray:
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], **like.coords}
        labelled = xr.DataArray(values, coords, ("chain", "draw", *like.dims), name="y")
        self.idata[group] = xr.DataTree(labelled.to_dataset())
        return labelled


def _variable_name(quantity: str) -> str:
    if quantity in _QUANTITIES.values():
        return quantity
    if quantity not in _QUANTITIES:
        raise ValueError(f"quantity must be one of {', '.join(_QUANTITIES)}, not {quantity!r}.")
    return _QUANTITIES[quantity]
